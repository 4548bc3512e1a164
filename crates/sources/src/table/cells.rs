//! What one cell says. A cell is read whole: free text is never searched for a word.

use chrono::{DateTime, Datelike, NaiveTime};
use recant_pki::claim::{ClaimedReason, Field};
use recant_pki::text::{self, excerpt};
use recant_pki::{Reason, ReasonError, Serial, SerialError, SerialFormat, Timestamp};

use super::{RowFailure, fold};
use crate::DateOrder;
use crate::dates::{self, DateError};

/// What exports write for no value. EJBCA has -1, Go the year 1, and pandas NaT.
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

/// Less what spreadsheets are told, to keep a cell as text: `'0A1B` or `="0A1B"`.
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

/// What a status column says. Of two that do not contradict each other, the later counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CellStatus {
    Expired,
    /// True of a revoked certificate too, so it gives way to a column that says revoked.
    Issued,
    Good,
    Revoked,
    Held,
}

/// `is_of_revocation` is whether the column's name makes "yes" mean revoked.
pub fn status(cell: &str, is_of_revocation: bool) -> Option<CellStatus> {
    // certutil writes `21 -- Revoked`, with the word in the system's language.
    let (code, word) = cell.rsplit_once("--").unwrap_or(("", cell));
    Some(
        match (
            code.trim(),
            &*fold(word),
            boolean(cell).filter(|_| is_of_revocation),
        ) {
            ("21", ..) | (_, "revoked" | "r", _) | (.., Some(true)) => CellStatus::Revoked,
            (_, "hold" | "held" | "onhold" | "certificatehold" | "suspended" | "s", _) => {
                CellStatus::Held
            }
            (_, "good" | "valid" | "v" | "active" | "ok" | "notrevoked", _) | (.., Some(false)) => {
                CellStatus::Good
            }
            ("20", ..) | (_, "issued", _) => CellStatus::Issued,
            (_, "expired" | "e", _) => CellStatus::Expired,
            _ if reason_in_status(cell)? == Reason::CertificateHold => CellStatus::Held,
            _ => CellStatus::Revoked,
        },
    )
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
    // AD CS's code for a hold that has been released (MS-CSRA §3.1.4.1.8).
    number.ok().map(|number| {
        if number == 0xFFFF_FFFF {
            Err(ReasonError::RemoveFromCrl)
        } else {
            Reason::from_code(number)
        }
    })
}

pub struct ReasonCell {
    pub reason: Field<ClaimedReason>,
    pub is_code: bool,
    /// Whether it is in certutil's form, `0x1 -- Reason: Key Compromise`.
    pub is_from_certutil: bool,
}

pub fn reason(cell: &str) -> ReasonCell {
    let from_certutil = cell
        .split_once("--")
        .and_then(|(code, _)| reason_by_code(code.split('(').next()?));
    let is_from_certutil = from_certutil.is_some();
    // `keyCompromise (1)` and `1 - Key Compromise` count if both halves agree.
    let both = || {
        let (one, other) = cell.trim_end_matches(')').split_once(['(', '-', ':'])?;
        let agreed = |code, name: &str| {
            reason_by_code(code).filter(|read| *read == reason_by_name(name.trim()))
        };
        agreed(one, other).or_else(|| agreed(other, one))
    };
    let by_code = from_certutil.or_else(|| reason_by_code(cell)).or_else(both);
    let is_code = by_code.is_some();
    let unlabelled = cell
        .split_once([':', '='])
        .filter(|(label, _)| fold(label) == "reason")
        .map_or(cell, |(_, name)| name);
    let read = by_code.unwrap_or_else(|| reason_by_name(unlabelled.trim()));
    ReasonCell {
        reason: Field::of_reason(read),
        is_code,
        is_from_certutil,
    }
}

fn time(
    cell: &str,
    order: Option<DateOrder>,
    time_of_day: NaiveTime,
) -> Result<Field<Timestamp>, RowFailure> {
    match dates::parse(cell, order, time_of_day) {
        Err(error @ DateError::Ambiguous(_)) => {
            Err(RowFailure::OfFile(recant_pki::Help::one_line(&error)))
        }
        Err(_) if cell == "0" => Ok(Field::Absent),
        read => Ok(read.into()),
    }
}

/// A certificate is good to the end of its last day, and so its revocation must be listed until then.
pub fn expiry(cell: &str, order: Option<DateOrder>) -> Result<Field<Timestamp>, RowFailure> {
    time(
        cell,
        order,
        NaiveTime::from_hms_opt(23, 59, 59).unwrap_or_default(),
    )
}

/// A date that a program writes for "never" is absent: the zero of its calendar, the year 9999, or
/// the last day of a far year such as 2099.
pub fn revocation_date(
    cell: &str,
    order: Option<DateOrder>,
) -> Result<Field<Timestamp>, RowFailure> {
    const ZERO_YEARS: [&str; 5] = ["0001", "1601", "1753", "1899", "1900"];
    const DAY: i64 = 86_400;
    let day = cell.split([' ', 'T']).next().unwrap_or_default();
    let is_zero = day
        .split(|c: char| !c.is_ascii_digit())
        .any(|number| ZERO_YEARS.contains(&number))
        || cell.chars().all(|c| "0 .:/-".contains(c))
        || matches!(&*fold(cell), "never" | "no" | "false" | "notrevoked");
    let is_far_years_end = |at: Timestamp| {
        DateTime::from_timestamp(at.unix(), 0)
            .is_some_and(|at| at.year() >= 2099 && (at.month(), at.day()) == (12, 31))
    };
    Ok(match time(cell, order, NaiveTime::MIN)? {
        Field::Value(at)
            if at.unix() < DAY || at > Timestamp::MAX - 366 * DAY || is_far_years_end(at) =>
        {
            Field::Absent
        }
        Field::Unreadable(_) if is_zero => Field::Absent,
        Field::Unreadable(_) if !dates::resembles_date(cell) => Field::Unreadable(format!(
            "its revocation date, {:?}, is not a date",
            excerpt(cell)
        )),
        date => date,
    })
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
            status("Revoked (Key Compromise)", false),
            Some(CellStatus::Revoked)
        );
        assert_eq!(
            status("revoked - certificateHold", false),
            Some(CellStatus::Held)
        );
        for cell in [
            "Revoked - no",
            "Revoked (removeFromCRL)",
            "not revoked: superseded",
        ] {
            assert_eq!(status(cell, false), None, "{cell}");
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
