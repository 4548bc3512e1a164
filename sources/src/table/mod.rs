//! Another CA's export, as CSV or JSON lines. Columns are found by name.

mod row;

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use recant_pki::Serial;
use recant_store::{Issuer, IssuerId};

use row::Fault;

use crate::feed::{Chunk, Feed, Item};
use crate::lines::{DELIMITERS, Line, Lines, MAX_LINE, cells};
use crate::{Format, Options, Problem};

/// Our name for each column, then the others that it goes by, the likeliest first.
const COLUMNS: [&str; 9] = [
    "serial serialnumber serialno sn certificateserialnumber certserial serialhex serialnumberhex",
    "expiry expires expiresat expiration expirationdate expirydate expiredate notafter validto validuntil certificateexpirationdate",
    "status certstatus certificatestatus requestdisposition disposition state",
    "reason revocationreason revokedreason reasoncode revocationreasoncode",
    "date revokedat revocationdate revocationtime revokeddate revokedon daterevoked effectiverevocationdate",
    "revoked isrevoked",
    "subject subjectdn distinguishedname issuedcommonname commonname",
    "issuer issuerdn",
    "certificate pem binarycertificate",
];
/// How many lines from the top are searched for a header.
const PREAMBLE: usize = 12;

/// The cell for each of [`COLUMNS`].
type Row = [Option<String>; COLUMNS.len()];

pub struct Table<'a> {
    pub path: Arc<Path>,
    pub issuers: &'a [Issuer],
    pub only: Option<IssuerId>,
    pub options: &'a Options,
}

fn fold(name: &str) -> String {
    name.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

/// What exports write for no value. EJBCA has -1, Vault 0, and Go the year 1.
fn is_absent(cell: &str) -> bool {
    ["", "-", "-1", "null", "none", "n/a", "empty", "\\n", "not_revoked"].contains(&&*cell.to_lowercase())
        || cell.starts_with("000") && cell.get(4..5) == Some("-")
}

pub fn has_header(text: &str) -> bool {
    let is_serial = |cell: &String| COLUMNS[0].split(' ').any(|name| name == fold(cell));
    text.split(['\n', '\r'])
        .take(2 * PREAMBLE)
        .any(|line| DELIMITERS.iter().any(|delimiter| cells(line, *delimiter).iter().any(is_serial)))
}

impl Table<'_> {
    /// Where each of [`COLUMNS`] is among these names.
    fn places(&self, names: &[String]) -> [Option<usize>; COLUMNS.len()] {
        COLUMNS.map(|aliases| {
            let place = |wanted: &str| names.iter().position(|name| !name.is_empty() && name == wanted);
            match self.options.columns.get(aliases.split(' ').next().unwrap_or_default()) {
                Some(given) => place(&fold(given)),
                // A bare "Date" may be any date, and gives way to a plainer name.
                None => aliases
                    .split(' ')
                    .skip(usize::from(aliases.starts_with("date")))
                    .chain(aliases.split(' '))
                    .find_map(place),
            }
        })
    }

    fn check_header(&self, names: &[String]) -> io::Result<()> {
        let (places, ours) =
            (self.places(names), COLUMNS.map(|aliases| aliases.split(' ').next().unwrap_or_default()));
        for (field, name) in self.options.columns.iter() {
            match ours.iter().position(|own| own == field) {
                None => {
                    return Err(io::Error::other(format!(
                        "{field:?} is not one of the columns {}",
                        ours.join(", ")
                    )));
                }
                Some(index) if places[index].is_none() && !name.is_empty() => {
                    return Err(io::Error::other(format!("it has no column {name:?}")));
                }
                Some(_) => {}
            }
        }
        let missing = match places {
            [None, ..] => "serial",
            [_, _, None, _, None, None, ..] => "status",
            _ => return Ok(()),
        };
        Err(io::Error::other(format!(
            "no column is known to be the {missing}\n  help: name it with --column {missing}=NAME"
        )))
    }

    fn row(places: &[Option<usize>; COLUMNS.len()], cells: &[String]) -> Row {
        places.map(|place| cells.get(place?).filter(|cell| !is_absent(cell)).cloned())
    }

    pub fn read(&self, format: Format, file: impl Read, feed: &Feed) -> io::Result<()> {
        let (mut chunk, mut lines, mut may_be_decimal) = (Chunk::default(), Lines::new(file)?, None);
        let mut take = |number: usize, row: Result<Row, String>| {
            if let Ok([Some(serial), ..]) = &row
                && serial.parse::<Serial>().is_ok()
            {
                may_be_decimal = match may_be_decimal {
                    _ if serial.contains(|c: char| !c.is_ascii_digit()) => Some(false),
                    None if serial.len() >= 16 => Some(true),
                    known => known,
                };
            }
            let mut guesses = Vec::new();
            match row.map_err(Fault::OfLine).and_then(|row| self.record(row, feed.now, &mut guesses)) {
                Ok((issuer, report)) => chunk.items.push(Item::new(issuer, &self.path, Some(number), report)),
                Err(Fault::OfLine(message)) => {
                    chunk.problems.push(Problem::new(&self.path, Some(number), message))
                }
                Err(Fault::OfFile(message)) => {
                    return Err(io::Error::other(format!("line {number}: {message}")));
                }
            }
            chunk.problems.extend(guesses.first().map(|why| {
                Problem::new(&self.path, Some(number), format!("it is revoked all the same, but {why}"))
            }));
            feed.send_if_full(&mut chunk)
        };
        if format == Format::Csv {
            self.read_csv(&mut lines, &mut take)
        } else {
            self.read_json(&mut lines, &mut take)
        }?;
        if may_be_decimal == Some(true) && self.options.serial_format.is_none() {
            return Err(io::Error::other(format!(
                "its serials are long and have no letters, so they may be decimal{SAY_WHICH}"
            )));
        }
        feed.send(chunk)
    }

    fn read_csv(
        &self,
        lines: &mut Lines<impl Read>,
        take: &mut dyn FnMut(usize, Result<Row, String>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (names, delimiter) = self.header(lines)?;
        let places = self.places(&names);
        while let Some(Line { number, text }) = lines.next().transpose()? {
            let mut text = match text {
                Ok(text) => text,
                Err(error) => {
                    take(number, Err(error.to_string()))?;
                    continue;
                }
            };
            // A quoted cell may go on over several lines.
            let is_open = |text: &str| {
                text.matches('"').count() % 2 == 1
                    && text.split(char::from(delimiter)).any(|cell| cell.starts_with('"'))
            };
            while is_open(&text) {
                match lines.next().transpose()?.map(|line| line.text) {
                    Some(Ok(more)) if text.len() < MAX_LINE => text.extend(["\n", &more]),
                    _ => {
                        return Err(io::Error::other(format!(
                            "line {number}: a quotation mark is never closed"
                        )));
                    }
                }
            }
            let cells = cells(&text, delimiter);
            if cells.iter().all(|cell| cell.trim_matches('\u{1a}').is_empty())
                || cells.iter().map(|cell| fold(cell)).eq(names.iter().cloned())
            {
                continue;
            }
            // A row that was cut short may have lost its revocation.
            let needed = places[..6].iter().flatten().max().map_or(0, |last| last + 1);
            let has_status = places[2].is_some_and(|place| place < cells.len());
            let fits =
                (cells.len() >= needed || has_status) && cells.iter().skip(names.len()).all(String::is_empty);
            let row = fits.then(|| Self::row(&places, &cells));
            take(
                number,
                row.ok_or_else(|| {
                    format!("the header has {} columns, and this line {}", names.len(), cells.len())
                }),
            )?;
        }
        Ok(())
    }

    /// Passes over a title, and returns the folded names and the delimiter.
    fn header(&self, lines: &mut Lines<impl Read>) -> io::Result<(Vec<String>, u8)> {
        let mut nearest = Vec::new();
        for line in lines.take(PREAMBLE) {
            let text = line?.text.unwrap_or_default();
            for delimiter in DELIMITERS {
                let names: Vec<_> = cells(&text, delimiter).iter().map(|cell| fold(cell)).collect();
                if self.check_header(&names).is_ok() {
                    return Ok((names, delimiter));
                } else if self.places(&names)[0].is_some() {
                    nearest = names;
                }
            }
        }
        self.check_header(&nearest).map(|()| (nearest, b','))
    }

    fn read_json(
        &self,
        lines: &mut Lines<impl Read>,
        take: &mut dyn FnMut(usize, Result<Row, String>) -> io::Result<()>,
    ) -> io::Result<()> {
        for line in lines {
            let Line { number, text } = line?;
            let object = match text.as_deref().map(|text| text.trim().trim_start_matches('\u{feff}')) {
                Ok("") => continue,
                Ok(text) if text.starts_with('[') || text == "{" => {
                    return Err(io::Error::other(
                        "it is not one JSON object a line\n  help: `jq -c '.[]'` makes that of an array",
                    ));
                }
                Ok(text) => serde_json::from_str::<BTreeMap<String, serde_json::Value>>(text)
                    .map_err(|error| format!("not a JSON object: {error}")),
                Err(error) => Err(error.to_string()),
            };
            let object = match object {
                Ok(object) => object,
                Err(why) => {
                    take(number, Err(why))?;
                    continue;
                }
            };
            let names: Vec<_> = object.keys().map(|name| fold(name)).collect();
            let places = self.places(&names);
            if self.options.serial_format.is_none()
                && places[0]
                    .and_then(|place| object.values().nth(place))
                    .is_some_and(serde_json::Value::is_number)
            {
                return Err(io::Error::other(format!(
                    "line {number}: the serial is a JSON number, so it may be decimal{SAY_WHICH}"
                )));
            }
            let cells: Vec<_> = object
                .values()
                .map(|value| value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into()))
                .collect();
            let row = match places {
                [_, _, None, _, None, None, ..] => {
                    Err("nothing says whether it is revoked; name that field with --column status=NAME"
                        .into())
                }
                _ => Ok(Self::row(&places, &cells)),
            };
            take(number, row)?;
        }
        Ok(())
    }
}

const SAY_WHICH: &str = "\n  help: say which with --serial-format decimal or hex, or with serial_format";
