//! What each column of a table is, by its name.
//!
//! Every column that could be a thing is kept as one, so that `row` can see whether they agree.

use recant_pki::claim::Convention;
use recant_pki::text::excerpt;
use recant_pki::{Serial, SerialFormat};

use super::{RawRow, cells, fold};
use crate::SourceOptions;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Column {
    Serial,
    Expiry,
    Status,
    Reason,
    Date,
    Revoked,
    Subject,
    Issuer,
    Certificate,
    /// In a list: whether this row is to be revoked.
    Revoke,
}

/// Each column's own name, and then the folded names that it goes by, the likeliest first.
const NAMES: [(Column, &str, &str); 10] = [
    (
        Column::Serial,
        "serial",
        "serial serials serialnumber serialnumbers serialno serialhex serialnumberhex sn",
    ),
    (
        Column::Expiry,
        "expiry",
        "expiry expires expiresat expiration expirationdate expirydate expiredate notafter validto validuntil",
    ),
    (
        Column::Status,
        "status",
        "status requestdisposition disposition revocationstatus revocationstate revokedstatus revokestatus \
         ocspstatus crlstatus currentstatus state",
    ),
    (
        Column::Reason,
        "reason",
        "revocationreasoncode reasoncode revocationcode revocationreason revokedreason revokereason \
         reasonforrevocation crlreason reason",
    ),
    (
        Column::Date,
        "date",
        "effectiverevocationdate revokedeffectivewhen revokedat revocationdate revocationtime revokeddate \
         revokedon daterevoked revokedwhen revokedate revokedtime revoketime dateofrevocation \
         revocationtimestamp revocationdatetime revokedtimestamp revokedsince revocationtimerfc3339",
    ),
    (Column::Revoked, "revoked", "revoked isrevoked"),
    (
        Column::Subject,
        "subject",
        "subject subjectdn distinguishedname issuedcommonname commonname",
    ),
    (
        Column::Issuer,
        "issuer",
        "authoritykeyidentifier authoritykeyid aki issuer issuerdn issuername issuercn issuercommonname \
         issuerdistinguishedname issuingca issuingauthority certificateauthority certificationauthority \
         caname ca issuedby",
    ),
    (
        Column::Certificate,
        "certificate",
        "certificate pem binarycertificate",
    ),
    (
        Column::Revoke,
        "revoke",
        "revoke torevoke toberevoked shouldrevoke shouldberevoked needsrevocation markedforrevocation revokenow \
         action keep donotrevoke exclude",
    ),
];

/// Beside "serial" in a name, these say that it is the issuer's own.
const ISSUERS_SERIAL: [&str; 6] = ["issuer", "issuing", "authority", "parent", "signer", "root"];
/// And these that it may be a device's, or that of the certificate which replaces the one that is meant.
const OTHER_SERIAL: [&str; 14] = [
    "device",
    "hardware",
    "token",
    "card",
    "yubikey",
    "laptop",
    "chassis",
    "machine",
    "product",
    "asset",
    "new",
    "replac",
    "successor",
    "next",
];
/// Only AD CS has these columns.
const AD_CS: [&str; 5] = [
    "requestdisposition",
    "effectiverevocationdate",
    "issuedrequestid",
    "revokedwhen",
    "revokedeffectivewhen",
];

/// How well a record does as a header. The greater is the better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HeaderFit {
    /// Whether its serial column has one of the usual names.
    pub is_exact: bool,
    known_columns: usize,
    width: usize,
}

/// A header, and what its columns are.
#[derive(Clone)]
pub struct Header {
    /// As they were written.
    pub names: Vec<String>,
    /// Folded, and without the words that say nothing.
    keys: Vec<String>,
    /// For each of [`NAMES`], the columns that could be it, the likeliest first.
    places: [Vec<usize>; NAMES.len()],
    chosen_statuses: Vec<usize>,
    pub convention: Convention,
    /// A column called just "Date", which was not taken to be the revocation's.
    pub bare_date: Option<usize>,
}

fn key(name: &str) -> String {
    let folded = fold(name);
    let is_known = |key: &str| {
        NAMES
            .iter()
            .any(|(.., names)| names.split_whitespace().any(|known| known == key))
    };
    let unzoned = folded
        .strip_suffix("utc")
        .or_else(|| folded.strip_suffix("gmt"))
        .unwrap_or(&folded);
    // certutil's own names begin with "Request.", and "Request Reason" is something else.
    let of_request = unzoned
        .strip_prefix("request")
        .filter(|rest| rest.starts_with("revo"));
    let shorter = [
        Some(unzoned),
        unzoned.strip_prefix("certificate"),
        unzoned.strip_prefix("cert"),
        of_request,
    ];
    shorter
        .into_iter()
        .flatten()
        .find(|key| is_known(key))
        .unwrap_or(&folded)
        .to_owned()
}

/// Whether a name that is not one of the usual ones still says that it is a serial.
fn mentions_serial(name: &str) -> bool {
    let words: Vec<_> = name
        .split([' ', '_', '-', '.'])
        .map(fold)
        .filter(|word| !word.is_empty())
        .collect();
    let folded = words.concat();
    let is_issuers = words.iter().any(|word| word == "ca")
        || folded.starts_with("caserial")
        || ISSUERS_SERIAL.iter().any(|word| folded.contains(word));
    let is_labelled_value = name.parse::<Serial>().is_ok() || name.contains('=');
    folded.contains("serial") && words.len() <= 4 && !is_issuers && !is_labelled_value
}

/// The column that `--column` names: by its name as written, or folded, or as `#2` by its position.
fn given_place(names: &[String], given: &str) -> Vec<usize> {
    let those = |is_it: &dyn Fn(&str) -> bool| {
        (0..names.len())
            .filter(|place| is_it(&names[*place]))
            .collect::<Vec<_>>()
    };
    let position = given
        .strip_prefix('#')
        .and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
    let exact = those(&|name| name == given);
    match position {
        _ if given.is_empty() => Vec::new(),
        _ if !exact.is_empty() => exact,
        Some(place) => (place < names.len()).then_some(place).into_iter().collect(),
        None => those(&|name| !fold(name).is_empty() && fold(name) == fold(given)),
    }
}

impl Header {
    pub fn new(names: &[String], options: &SourceOptions) -> Self {
        let keys: Vec<_> = names.iter().map(|name| key(name)).collect();
        let with_key = |wanted: &str| {
            (0..keys.len())
                .filter(|place| keys[*place] == wanted)
                .collect::<Vec<_>>()
        };
        let mut places = NAMES.map(|(.., known)| {
            known
                .split_whitespace()
                .flat_map(with_key)
                .collect::<Vec<_>>()
        });
        let others = (0..names.len()).filter(|place| mentions_serial(&names[*place]));
        let others: Vec<_> = others
            .filter(|place| !places[Column::Serial as usize].contains(place))
            .collect();
        places[Column::Serial as usize].extend(others);
        // Among other columns a bare "Date" may be any date. Among the manual's own names it is as the manual says.
        let is_own =
            |name: &String| name.is_empty() || NAMES.iter().any(|(_, own, _)| *own == fold(name));
        let mut bare_date = with_key("date").first().copied();
        if names.iter().all(is_own) {
            places[Column::Date as usize].extend(bare_date.take());
        }

        let given = NAMES.map(|(_, own, _)| {
            options
                .columns
                .get(own)
                .map(|given| given_place(names, given))
        });
        let is_given = |place: &usize| given.iter().flatten().any(|places| places.contains(place));
        let statuses =
            [Column::Status, Column::Revoked].map(|column| places[column as usize].clone());
        let chosen_statuses = statuses.concat().into_iter().filter(is_given).collect();
        for (places, given) in places.iter_mut().zip(&given) {
            match given {
                Some(given) => places.clone_from(given),
                None => places.retain(|place| !is_given(place)),
            }
        }
        let has_date =
            given[Column::Date as usize].is_some() || !places[Column::Date as usize].is_empty();
        let bare_date = bare_date.filter(|place| !has_date && !is_given(place));
        let is_ad_cs = keys.iter().any(|key| AD_CS.contains(&key.as_str()));
        let convention = if is_ad_cs {
            Convention::AdCs
        } else {
            Convention::Plain
        };
        Self {
            names: names.to_vec(),
            keys,
            places,
            chosen_statuses,
            convention,
            bare_date,
        }
    }

    /// `None` unless the record names a serial column.
    pub fn of_header(record: &RawRow, options: &SourceOptions) -> Option<(Self, HeaderFit)> {
        let layout = Self::new(&record.cells, options);
        // A column that is given by its position does not say which line is the header.
        let by_position = options
            .columns
            .get("serial")
            .is_some_and(|given| given.starts_with('#') && !record.cells.contains(given));
        let by_name = by_position.then(|| Self::new(&record.cells, &SourceOptions::default()));
        let named = by_name.as_ref().unwrap_or(&layout);
        let serial = *named
            .of(Column::Serial)
            .first()
            .filter(|_| !layout.of(Column::Serial).is_empty())?;
        let is_exact = NAMES[0]
            .2
            .split_whitespace()
            .any(|known| known == named.keys[serial])
            || (options.columns.contains_key("serial") && !by_position);
        let has_value = |cell: &str| {
            cell.contains(|c: char| c.is_ascii_digit()) && cell.parse::<Serial>().is_ok()
        };
        let is_comment =
            record.text.starts_with('#') && (!is_exact || record.filled().count() == 1);
        let is_prose = !is_exact
            && record
                .filled()
                .any(|cell| cell.split([' ', '\t', ',', ';', '|']).any(has_value));
        let known_columns = layout
            .places
            .iter()
            .filter(|places| !places.is_empty())
            .count();
        let fit = HeaderFit {
            is_exact,
            known_columns,
            width: record.filled().count(),
        };
        (!is_comment && !is_prose).then_some((layout, fit))
    }

    /// The columns that could be this one, the likeliest first.
    pub fn of(&self, column: Column) -> &[usize] {
        &self.places[column as usize]
    }

    /// Whether a flag has picked this column as the status, out of those that could be it anyway.
    pub fn is_chosen_status(&self, place: usize) -> bool {
        self.chosen_statuses.contains(&place)
    }

    /// Whether a yes in this [`Column::Revoke`] means that the row is not to be revoked.
    pub fn is_exemption(&self, place: usize) -> bool {
        matches!(self.key(place), "keep" | "donotrevoke" | "exclude")
    }

    /// Whether this [`Column::Issuer`] has the issuer's key identifier, and not its name.
    pub fn is_key_identifier(&self, place: usize) -> bool {
        matches!(
            self.key(place),
            "authoritykeyidentifier" | "authoritykeyid" | "aki"
        )
    }

    /// Whether this column is taken for nothing.
    pub fn is_unknown(&self, place: usize) -> bool {
        !self.places.iter().any(|places| places.contains(&place))
    }

    pub fn key(&self, place: usize) -> &str {
        &self.keys[place]
    }

    /// A column as `--column` would name it.
    pub fn spelling(&self, place: usize) -> String {
        let name = &self.names[place];
        let is_unique = self.names.iter().filter(|other| *other == name).count() == 1;
        if is_unique {
            format!("{:?}", excerpt(name))
        } else {
            format!("'#{}'", place + 1)
        }
    }

    /// The base that a column's name, or the program that wrote it, says its serials are in.
    pub fn stated_format(&self, place: usize) -> Option<SerialFormat> {
        let name = fold(&self.names[place]);
        let is_step_ca = ["provisionerid", "reasoncode"]
            .iter()
            .all(|own| self.keys.iter().any(|key| key == own));
        if name.contains("hex") {
            Some(SerialFormat::Hex)
        } else {
            (name.contains("decimal") || name.ends_with("dec") || is_step_ca)
                .then_some(SerialFormat::Decimal)
        }
    }

    /// Whether the record is a row under this header, with a serial in its place.
    pub fn has_serial_in(&self, record: &RawRow) -> bool {
        let cell = self
            .of(Column::Serial)
            .first()
            .and_then(|place| record.cells.get(*place));
        record
            .cells
            .iter()
            .skip(self.names.len())
            .all(String::is_empty)
            && cell.is_some_and(|cell| cells::serial(cell, SerialFormat::Hex).is_ok())
    }

    /// Whether the record is this header again.
    pub fn is_repeated_by(&self, record: &RawRow) -> bool {
        let names = |cells: &[String]| {
            cells
                .iter()
                .map(|cell| fold(cell))
                .filter(|name| !name.is_empty())
                .collect::<Vec<_>>()
        };
        names(&record.cells) == names(&self.names)
    }

    /// Whether anything says if a row is revoked.
    pub fn check_status(&self) -> Result<(), String> {
        match self.bare_date {
            _ if [Column::Status, Column::Revoked, Column::Date]
                .iter()
                .any(|one| !self.of(*one).is_empty()) =>
            {
                Ok(())
            }
            Some(place) => Err(format!(
                "nothing says that the column {0} is the date of a revocation, and no column is known to be the status\n  \
                 help: if it is, give --column date={0}; or name the status with --column status=NAME",
                self.spelling(place)
            )),
            None => Err(
                "no column is known to be the status\n  help: name it with --column status=NAME"
                    .into(),
            ),
        }
    }

    /// Whether the flags name columns that are there, and [`Self::check_serial`].
    pub fn check(&self, options: &SourceOptions) -> Result<(), String> {
        check_fields(options)?;
        for ((_, own, _), places) in NAMES.iter().zip(&self.places) {
            if let Some(given) = options
                .columns
                .get(*own)
                .filter(|given| !given.is_empty() && places.is_empty())
            {
                return Err(format!("it has no column {given:?}"));
            }
        }
        self.check_serial(options)
    }

    /// Whether some column is plainly the serial of the certificate, and of no other thing.
    pub fn check_serial(&self, options: &SourceOptions) -> Result<(), String> {
        let is_doubtful = |place: &usize| {
            OTHER_SERIAL
                .iter()
                .any(|word| self.keys[*place].contains(word))
        };
        match self.of(Column::Serial) {
            all @ [first, ..]
                if all.iter().all(is_doubtful) && !options.columns.contains_key("serial") =>
            {
                Err(format!(
                    "the column {0} may not be the serial of the certificate that is meant\n  help: if it is, give --column serial={0}",
                    self.spelling(*first)
                ))
            }
            _ => Ok(()),
        }
    }

    /// For a file with no header, in which no flag can name a column.
    pub fn check_missing(options: &SourceOptions) -> Result<(), String> {
        check_fields(options)?;
        let named = options
            .columns
            .get("serial")
            .into_iter()
            .chain(options.columns.values())
            .find(|name| !name.is_empty());
        named.map_or(Ok(()), |name| {
            Err(format!(
                "it has no header with a serial column and the column {name:?}"
            ))
        })
    }
}

pub fn check_fields(options: &SourceOptions) -> Result<(), String> {
    let own = NAMES.map(|(_, own, _)| own);
    match options
        .columns
        .keys()
        .find(|field| !own.contains(&field.as_str()))
    {
        Some(field) => Err(format!(
            "{field:?} is not one of the columns {}",
            own.join(", ")
        )),
        None => Ok(()),
    }
}
