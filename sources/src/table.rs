//! Another CA's export, as CSV or JSON lines. Columns are found by name.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use chrono::NaiveTime;
use recant_pki::text::excerpt;
use recant_pki::{Certificate, Change, Reason, Revocation, Serial, SerialFormat, Timestamp};
use recant_store::{Details, Issuer, IssuerId, Report};

use crate::dates::{self, DateError};
use crate::feed::{Chunk, Feed, Item};
use crate::lines::{DELIMITERS, Line, Lines, MAX_LINE, cells};
use crate::{Format, Options, Problem};

/// Our name for each column, then the others that it goes by, the likeliest first.
const COLUMNS: [&str; 8] = [
    "serial serialnumber serialno sn certificateserialnumber certserial serialhex serialnumberhex",
    "expiry expires expiresat expiration expirationdate expirydate expiredate notafter validto validuntil certificateexpirationdate",
    "status certstatus certificatestatus requestdisposition disposition state revoked isrevoked",
    "reason revocationreason revokedreason reasoncode revocationreasoncode",
    "date revokedat revocationdate revocationtime revokeddate revokedon daterevoked effectiverevocationdate",
    "subject subjectdn distinguishedname issuedcommonname commonname",
    "issuer issuerdn",
    "certificate pem binarycertificate",
];
/// How many lines from the top are searched for a header.
const PREAMBLE: usize = 12;

/// For each of [`COLUMNS`]: the file's name for it, folded, and the cell.
type Row = [Option<(String, String)>; COLUMNS.len()];

enum Fault {
    OfLine(String),
    /// Other lines may be misread with no sign of it.
    OfFile(String),
}

impl<T: ToString> From<T> for Fault {
    fn from(message: T) -> Self {
        Self::OfLine(message.to_string())
    }
}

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
                None => aliases.split(' ').find_map(place),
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
            [_, _, None, _, None, ..] => "status",
            _ => return Ok(()),
        };
        Err(io::Error::other(format!(
            "no column is known to be the {missing}\n  help: name it with --column {missing}=NAME"
        )))
    }

    fn row(names: &[String], places: &[Option<usize>; COLUMNS.len()], cells: &[String]) -> Row {
        places.map(|place| {
            Some((names[place?].clone(), cells.get(place?)?.clone())).filter(|(_, cell)| !is_absent(cell))
        })
    }

    pub fn read(&self, format: Format, file: impl Read, feed: &Feed) -> io::Result<()> {
        let (mut chunk, mut lines, mut may_be_decimal) = (Chunk::default(), Lines::new(file)?, None);
        let mut take = |number: usize, row: Result<Row, String>| {
            if let Ok([Some((_, serial)), ..]) = &row {
                may_be_decimal = match may_be_decimal {
                    _ if serial.contains(|c: char| !c.is_ascii_digit()) => Some(false),
                    None if serial.len() >= 16 => Some(true),
                    known => known,
                };
            }
            match row.map_err(Fault::OfLine).and_then(|row| self.record(row, feed.now)) {
                Ok((issuer, report)) => chunk.items.push(Item::new(issuer, &self.path, Some(number), report)),
                Err(Fault::OfLine(message)) => {
                    chunk.problems.push(Problem::new(&self.path, Some(number), message))
                }
                Err(Fault::OfFile(message)) => {
                    return Err(io::Error::other(format!("line {number}: {message}")));
                }
            }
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
            let needed = places[..5].iter().flatten().max().map_or(0, |last| last + 1);
            let has_status = places[2].is_some_and(|place| place < cells.len());
            let fits =
                (cells.len() >= needed || has_status) && cells.iter().skip(names.len()).all(String::is_empty);
            let row = fits.then(|| Self::row(&names, &places, &cells));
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
                [_, _, None, _, None, ..] => {
                    Err("nothing says whether it is revoked; name that field with --column status=NAME"
                        .into())
                }
                _ => Ok(Self::row(&names, &places, &cells)),
            };
            take(number, row)?;
        }
        Ok(())
    }

    fn issuer(&self, named: Option<String>) -> Result<&Issuer, Fault> {
        let mut candidates =
            self.issuers.iter().filter(|issuer| self.only.is_none_or(|only| only == issuer.id));
        let parts = |name: &str| {
            name.split([',', '/'])
                .map(fold)
                .filter(|part| !part.is_empty())
                .collect::<std::collections::BTreeSet<_>>()
        };
        let Some(named) = named else {
            let unsaid = || Fault::OfFile("it does not say who its issuer is\n  help: add --issuer".into());
            return candidates.next().filter(|_| self.only.is_some()).ok_or_else(unsaid);
        };
        let is_it = |Issuer { certificate: ca, .. }: &Issuer| {
            parts(&ca.subject()) == parts(&named) || ca.common_names().contains(&named)
        };
        let found = candidates.find(|issuer| issuer.answers_to(&named) || is_it(issuer));
        Ok(found.ok_or_else(|| {
            format!(
                "its issuer is {:?}, not ours; to pass that column over, give --column issuer=",
                excerpt(&named)
            )
        })?)
    }

    fn time(&self, cell: Option<String>, time_of_day: NaiveTime) -> Result<Option<Timestamp>, Fault> {
        let time = cell
            .filter(|cell| cell != "0")
            .map(|cell| dates::parse(&cell, self.options.date_order, time_of_day))
            .transpose();
        time.map_err(|error| {
            if matches!(error, DateError::Ambiguous(_)) {
                Fault::OfFile(error.to_string())
            } else {
                error.into()
            }
        })
    }

    fn record(&self, row: Row, now: Timestamp) -> Result<(IssuerId, Report), Fault> {
        let asks_if_revoked = row[2].as_ref().is_some_and(|(name, _)| name.ends_with("revoked"));
        let [serial, expiry, status, reason, date, subject, issuer, certificate] =
            row.map(|cell| cell.map(|(_, cell)| cell));
        let serial = serial.unwrap_or_default();
        let serial = Serial::parse(
            serial.trim_start_matches(['\'', '=']).trim_matches('"'),
            self.options.serial_format.unwrap_or(SerialFormat::Hex),
        )?;
        // A certificate is good to the end of its last day, and so its revocation must be listed.
        let end_of_day = NaiveTime::from_hms_opt(23, 59, 59).unwrap_or_default();
        let (issuer, expires_at, date) =
            (self.issuer(issuer)?, self.time(expiry, end_of_day)?, self.time(date, NaiveTime::MIN)?);
        // A local time may be ahead of UTC, and refusing it would leave the certificate good.
        let at = date.map_or(now, |at| if at <= now + 86_400 { at.min(now) } else { at });
        // Windows writes `0x1 -- Reason: Key Compromise`, and `21 -- Revoked`.
        let reason = || {
            reason.as_ref().map_or(Ok(Reason::Unspecified), |text| {
                text.rsplit([':', '=']).next().unwrap_or_default().parse()
            })
        };
        let word = status
            .as_ref()
            .map(|text| fold(text.rsplit("--").next().unwrap_or_default()))
            .unwrap_or_default();
        let change = match (&*word, asks_if_revoked, date) {
            ("revoked" | "r", ..) | ("true" | "yes" | "y" | "t" | "1", true, _) | ("" | "expired" | "e", _, Some(_)) => Some(Change::Revoke(Revocation::new(at, reason()?))),
            ("hold" | "held" | "onhold" | "certificatehold" | "suspended" | "s", ..) => Some(Change::Revoke(Revocation::new(at, Reason::CertificateHold))),
            ("", _, None) if reason() != Ok(Reason::Unspecified) => return Err("it has a reason, but no status and no revocation date".into()),
            ("" | "expired" | "e", _, None) => None,
            ("good" | "valid" | "v" | "active" | "issued" | "ok", ..) | ("false" | "no" | "n" | "f" | "0", true, _) => match date {
                None => Some(Change::Release),
                Some(_) => return Err("it is called good, but has a revocation date; if that is another date, give --column date=".into()),
            },
            _ => return Err(format!("the status {:?} is not good, revoked, hold or expired", excerpt(&status.unwrap_or_default())).into()),
        };
        let whole = certificate
            .filter(|text| text.contains("-----BEGIN"))
            .map(|text| Certificate::first_in(text.as_bytes()))
            .transpose()?;
        let report = match whole {
            Some(whole) if whole.serial() != serial => {
                return Err(format!("its certificate has the serial {}, not {serial}", whole.serial()).into());
            }
            Some(whole) => whole.verify_under(&issuer.certificate).map(|()| Report::of(whole))?,
            None => Report { expires_at, details: subject.map(Details::Subject), ..Report::bare(serial) },
        };
        Ok((issuer.id, Report { change, ..report }))
    }
}

const SAY_WHICH: &str = "\n  help: say which with --serial-format decimal or hex, or with serial_format";
