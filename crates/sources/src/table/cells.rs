//! Reads single cells. A cell is read whole: free text is never searched for a word.

use chrono::{DateTime, Datelike, NaiveTime};
use recant_pki::claim::{ClaimedReason, Field};
use recant_pki::text::{self, excerpt};
use recant_pki::{Reason, ReasonError, Serial, SerialError, SerialFormat, Timestamp};

use super::error::{RowError, TableError};
use crate::dates::{self, DateError, DateOrder};

/// AD CS's reason code for a hold that has been released (MS-CSRA §3.1.4.1.8).
const AD_CS_RELEASED: i64 = 0xFFFF_FFFF;
const DAY: i64 = 86_400;

/// A name or a word without its case, spaces and punctuation.
pub fn fold(text: &str) -> String {
    let lower_case = text.to_lowercase();
    lower_case.chars().filter(|c| c.is_alphanumeric()).collect()
}

/// Whether it is a spreadsheet's error, such as `#N/A` or `#REF!`, where a value was meant to be.
pub fn is_spreadsheet_error(cell: &str) -> bool {
    cell.starts_with("#N/A")
        || (cell.starts_with('#') && !cell.contains(' ') && cell.ends_with(['!', '?']))
}

pub fn has_digit(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit())
}

/// Whether it parses as a serial, and is not just a word such as "face".
pub fn looks_like_serial(text: &str) -> bool {
    has_digit(text) && text.parse::<Serial>().is_ok()
}

/// Whether the reason is a hold, or the end of one.
pub fn is_about_hold(reason: &Field<ClaimedReason>) -> bool {
    matches!(
        reason,
        Field::Value(ClaimedReason::RemoveFromCrl | ClaimedReason::Reason(Reason::CertificateHold))
    )
}

/// Whether it is what some export writes for no value. EJBCA has -1, Go the year 1, and pandas NaT.
pub fn is_absent(cell: &str) -> bool {
    const WORDS: [&str; 13] = [
        "",
        "-",
        "-1",
        "\u{2013}",
        "\u{2014}",
        "null",
        "none",
        "n/a",
        "nan",
        "nat",
        "empty",
        "\\n",
        "not_revoked",
    ];
    WORDS.iter().any(|word| cell.eq_ignore_ascii_case(word))
        || (cell.starts_with("000") && cell.get(4..5) == Some("-"))
}

/// The cell without the marks that tell a spreadsheet to keep it as text: `'0A1B` or `="0A1B"`.
pub fn unguarded(cell: &str) -> &str {
    let cell = cell.strip_prefix('=').unwrap_or(cell);
    let within = |mark| cell.strip_prefix(mark)?.strip_suffix(mark);
    text::trim(
        within('"')
            .or(within('\''))
            .or(cell.strip_prefix('\''))
            .unwrap_or(cell),
    )
}

pub fn serial(cell: &str, format: SerialFormat) -> Result<Serial, SerialError> {
    Serial::parse(unguarded(cell), format)
}

pub fn boolean(cell: &str) -> Option<bool> {
    match &*fold(cell) {
        "true" | "yes" | "y" | "t" | "1" => Some(true),
        "false" | "no" | "n" | "f" | "0" => Some(false),
        _ => None,
    }
}

/// What a status column says. Of two that do not contradict each other, the greater counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CellStatus {
    Expired,
    /// True of a revoked certificate too, so it gives way to a column that says revoked.
    Issued,
    Good,
    Revoked,
    Held,
}

/// Reads a cell of a status column.
pub fn status(cell: &str) -> Option<CellStatus> {
    // certutil writes `21 -- Revoked`, with the word in the system's language.
    let (code, word) = cell.rsplit_once("--").unwrap_or(("", cell));
    let status = match (code.trim(), &*fold(word)) {
        ("21", _) | (_, "revoked" | "r") => CellStatus::Revoked,
        (_, "hold" | "held" | "onhold" | "certificatehold" | "suspended" | "s") => CellStatus::Held,
        (_, "good" | "valid" | "v" | "active" | "ok" | "notrevoked") => CellStatus::Good,
        ("20", _) | (_, "issued") => CellStatus::Issued,
        (_, "expired" | "e") => CellStatus::Expired,
        _ => match reason_in_status(cell)? {
            Reason::CertificateHold => CellStatus::Held,
            _ => CellStatus::Revoked,
        },
    };
    Some(status)
}

/// [`status`], for a column whose name makes "yes" mean revoked.
pub fn status_or_yes_no(cell: &str) -> Option<CellStatus> {
    match boolean(cell) {
        Some(true) => Some(CellStatus::Revoked),
        Some(false) => Some(CellStatus::Good),
        None => status(cell),
    }
}

/// The reason in a status such as `Revoked (Key Compromise)`.
pub fn reason_in_status(cell: &str) -> Option<Reason> {
    let (word, reason) = cell
        .trim_end_matches(')')
        .split_once(['(', '-', ':', ','])?;
    reason_by_name(reason.trim())
        .ok()
        .filter(|_| fold(word) == "revoked")
}

/// By RFC 5280's name, or by a CA's own for it.
fn reason_by_name(name: &str) -> Result<Reason, ReasonError> {
    match &*fold(name) {
        "hold" | "onhold" | "suspended" => Ok(Reason::CertificateHold),
        "certificateauthoritycompromise" => Ok(Reason::CaCompromise),
        "changeofaffiliation" => Ok(Reason::AffiliationChanged),
        "ceaseofoperation" => Ok(Reason::CessationOfOperation),
        "superceded" => Ok(Reason::Superseded),
        "privilegeswithdrawn" => Ok(Reason::PrivilegeWithdrawn),
        "removefromhold" | "unrevoke" => Err(ReasonError::RemoveFromCrl),
        _ => name.parse(),
    }
}

fn reason_by_code(code: &str) -> Option<Result<Reason, ReasonError>> {
    let code = code.trim();
    let number = match code.strip_prefix("0x") {
        Some(hex) => i64::from_str_radix(hex, 16),
        None => code.strip_suffix(".0").unwrap_or(code).parse(),
    };
    match number.ok()? {
        AD_CS_RELEASED => Some(Err(ReasonError::RemoveFromCrl)),
        code => Some(Reason::from_code(code)),
    }
}

/// `keyCompromise (1)` or `1 - Key Compromise`, if both halves agree.
fn reason_by_code_and_name(cell: &str) -> Option<Result<Reason, ReasonError>> {
    let (left, right) = cell.trim_end_matches(')').split_once(['(', '-', ':'])?;
    let agreed =
        |code, name: &str| reason_by_code(code).filter(|read| *read == reason_by_name(name.trim()));
    agreed(left, right).or_else(|| agreed(right, left))
}

/// How a reason is written.
#[derive(Clone, Copy, PartialEq)]
pub enum ReasonForm {
    /// `0x1 -- Reason: Key Compromise`, which shows that the table is from AD CS.
    Certutil,
    Code,
    Name,
}

/// What a reason column says.
#[derive(Clone)]
pub struct ReasonCell {
    pub reason: Field<ClaimedReason>,
    pub form: ReasonForm,
}

pub fn reason(cell: &str) -> ReasonCell {
    let written_as = |form, read| ReasonCell {
        reason: Field::of_reason(read),
        form,
    };
    if let Some((code, _)) = cell.split_once("--")
        && let Some(read) = code.split('(').next().and_then(reason_by_code)
    {
        return written_as(ReasonForm::Certutil, read);
    }
    if let Some(read) = reason_by_code(cell).or_else(|| reason_by_code_and_name(cell)) {
        return written_as(ReasonForm::Code, read);
    }
    let name = match cell.split_once([':', '=']) {
        Some((label, name)) if fold(label) == "reason" => name,
        _ => cell,
    };
    written_as(ReasonForm::Name, reason_by_name(name.trim()))
}

fn time(
    cell: &str,
    order: Option<DateOrder>,
    default_time: NaiveTime,
) -> Result<Field<Timestamp>, TableError> {
    match dates::parse(cell, order, default_time) {
        Err(error @ DateError::Ambiguous(_)) => Err(TableError::AmbiguousDate(error)),
        Err(_) if cell == "0" => Ok(Field::Absent),
        read => Ok(read.into()),
    }
}

/// A certificate is good to the end of its last day, and so its revocation must be listed until
/// then.
pub fn expiry(cell: &str, order: Option<DateOrder>) -> Result<Field<Timestamp>, TableError> {
    time(
        cell,
        order,
        NaiveTime::from_hms_opt(23, 59, 59).unwrap_or_default(),
    )
}

/// Reads a revocation date. One that a program writes for "never" is absent.
pub fn revocation_date(
    cell: &str,
    order: Option<DateOrder>,
) -> Result<Field<Timestamp>, TableError> {
    Ok(match time(cell, order, NaiveTime::MIN)? {
        Field::Value(at) if time_means_never(at) => Field::Absent,
        Field::Unreadable(_) if text_means_never(cell) => Field::Absent,
        Field::Unreadable(_) if !dates::resembles_date(cell) => {
            Field::Unreadable(RowError::NotADate(excerpt(cell)).to_string())
        }
        date => date,
    })
}

/// The Unix epoch in some time zone, the year 9999, or the last day of a far year such as 2099.
fn time_means_never(at: Timestamp) -> bool {
    let is_end_of_far_year = DateTime::from_timestamp(at.unix(), 0)
        .is_some_and(|at| at.year() >= 2099 && at.month() == 12 && at.day() == 31);
    at.unix() < DAY || at > Timestamp::MAX - 366 * DAY || is_end_of_far_year
}

/// The first year of some program's calendar, all zeros, or a word for no.
fn text_means_never(cell: &str) -> bool {
    const ZERO_YEARS: [&str; 5] = ["0001", "1601", "1753", "1899", "1900"];
    let day = cell.split([' ', 'T']).next().unwrap_or_default();
    let mut numbers = day.split(|c: char| !c.is_ascii_digit());
    numbers.any(|number| ZERO_YEARS.contains(&number))
        || cell.chars().all(|c| "0 .:/-".contains(c))
        || matches!(&*fold(cell), "never" | "no" | "false" | "notrevoked")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_a_whole_name_or_a_code_and_never_a_word_in_a_sentence() {
        let named = |reason| Field::Value(ClaimedReason::Reason(reason));
        for (cell, expected) in [
            ("KEY_COMPROMISE", Reason::KeyCompromise),
            (
                "0x1 -- Grund: Schlüsselkompromittierung",
                Reason::KeyCompromise,
            ),
            ("keyCompromise (1)", Reason::KeyCompromise),
            ("CERTIFICATE_AUTHORITY_COMPROMISE", Reason::CaCompromise),
            ("Reason: Cease of Operation", Reason::CessationOfOperation),
            ("6 - Certificate Hold", Reason::CertificateHold),
            ("On hold", Reason::CertificateHold),
            ("4.0", Reason::Superseded),
        ] {
            assert_eq!(reason(cell).reason, named(expected), "{cell}");
        }
        for cell in [
            "cardholder left",
            "not this: certificateHold",
            "ticket=6",
            "6 - stolen",
            "7",
        ] {
            assert!(
                matches!(reason(cell).reason, Field::Unreadable(_)),
                "{cell}"
            );
        }
    }

    #[test]
    fn a_status_may_bring_its_reason_and_no_other_words() {
        assert_eq!(
            status("Revoked (Key Compromise)"),
            Some(CellStatus::Revoked)
        );
        assert_eq!(status("revoked - certificateHold"), Some(CellStatus::Held));
        for cell in [
            "Revoked - no",
            "Revoked (removeFromCRL)",
            "not revoked: superseded",
        ] {
            assert_eq!(status(cell), None, "{cell}");
        }
    }

    #[test]
    fn powershells_json_date_is_read() {
        assert_eq!(
            revocation_date("/Date(1774357500000)/", None).unwrap(),
            Field::Value("2026-03-24T13:05:00Z".parse().unwrap())
        );
    }

    #[test]
    fn a_placeholder_is_no_revocation_date() {
        for cell in [
            "0",
            "0.0",
            "1970-01-01 01:00:00",
            "12/30/1899",
            "1/1/1601 12:00 AM",
            "9999-12-31",
            "2099-12-31",
            "00.00.0000",
            "never",
        ] {
            assert_eq!(
                revocation_date(cell, None).unwrap(),
                Field::Absent,
                "{cell}"
            );
        }
    }
}
