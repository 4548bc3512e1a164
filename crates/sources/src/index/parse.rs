//! Parses one line of an OpenSSL index.
//!
//! A line has six fields: the status, the expiry, the revocation, the serial, a file name and the
//! subject. One that is damaged is still taken if its serial is sure, so that no revocation is
//! lost.

use recant_pki::claim::{Claim, ClaimError, ClaimedReason, ClaimedStatus, Field};
use recant_pki::text::excerpt;
use recant_pki::{Profile, Reason, SerialError, TimeError, Timestamp};
use recant_store::{CertificateDetails, StatusReport};

use crate::dates::resembles_date;
use crate::lines::LineTooLong;
use crate::sniff::index_fields;

const FIELDS: usize = 6;

/// What is wrong with a line.
#[derive(Debug, thiserror::Error)]
pub enum IndexLineError {
    #[error(transparent)]
    TooLong(#[from] LineTooLong),
    #[error("an index line has six fields with a TAB between each; this has {0}")]
    FieldCount(usize),
    #[error("the status {0:?} is not V, R, E or S")]
    Status(String),
    #[error("the {field} {cause}")]
    Time {
        field: &'static str,
        cause: TimeError,
    },
    #[error(transparent)]
    Serial(#[from] SerialError),
    #[error(transparent)]
    Claim(#[from] ClaimError),
}

/// Whether a line is empty or a comment, apart from a byte order mark or DOS's end-of-file mark.
pub fn is_blank(line: &str) -> bool {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}');
    let text = line.trim_start_matches(is_padding);
    text.is_empty() || text.starts_with('#')
}

/// A line's report, with the change that it comes to, for use outside a pass.
pub fn parse_and_settle(line: &str, now: Timestamp) -> Result<StatusReport, IndexLineError> {
    let (mut report, claim) = parse_line(line)?;
    report.change = claim.settle(now, Profile::Private)?.change;
    Ok(report)
}

/// Which certificate a line is about, and what it claims of its status.
pub fn parse_line(line: &str) -> Result<(StatusReport, Claim), IndexLineError> {
    let mut fields = index_fields(line.trim_start_matches('\u{feff}'));
    while fields.len() > FIELDS && fields.last().is_some_and(|last| last.trim().is_empty()) {
        fields.pop();
    }
    // With no field after it, the serial may have been cut short, and so be another certificate's.
    let [status, expiry, revocation, serial, _file, ref rest @ ..] = fields[..] else {
        return Err(IndexLineError::FieldCount(fields.len()));
    };
    let mut flaws = Vec::new();
    let mut claim = parse_claim(parse_status(status)?, revocation).unwrap_or_else(|flaw| {
        flaws.push(flaw);
        Claim::default()
    });
    let has_six_fields = fields.len() == FIELDS;
    if !has_six_fields {
        flaws.push(IndexLineError::FieldCount(fields.len()));
    }
    let expires_at = match parse_time("expiry", expiry.trim()) {
        Ok(expiry) => Some(expiry),
        Err(flaw) => {
            flaws.push(flaw);
            None
        }
    };
    // One time in its own field shows that the fourth is the serial, whatever else is wrong.
    let is_serial_sure =
        expires_at.is_some() || (has_six_fields && matches!(claim.date, Field::Value(_)));
    for flaw in flaws {
        if !is_serial_sure {
            return Err(flaw);
        }
        claim.flaws.push(flaw.to_string());
    }
    let subject = rest.last().map(|subject| unescape(subject.trim()));
    let subject = subject.filter(|subject| !subject.is_empty());
    let report = StatusReport {
        expires_at,
        details: subject.map(CertificateDetails::Subject),
        ..StatusReport::registering(serial.parse()?)
    };
    Ok((report, claim))
}

fn parse_status(field: &str) -> Result<ClaimedStatus, IndexLineError> {
    match &*field.trim().to_uppercase() {
        "V" => Ok(ClaimedStatus::Good),
        "R" => Ok(ClaimedStatus::Revoked),
        "S" => Ok(ClaimedStatus::Held),
        "E" => Ok(ClaimedStatus::Unstated),
        _ => Err(IndexLineError::Status(excerpt(field))),
    }
}

fn parse_time(field: &'static str, text: &str) -> Result<Timestamp, IndexLineError> {
    Timestamp::from_asn1_text(text).map_err(|cause| IndexLineError::Time { field, cause })
}

/// `revocation` is `time[,reason[,extra]]`, or empty.
fn parse_claim(status: ClaimedStatus, revocation: &str) -> Result<Claim, IndexLineError> {
    let mut parts = revocation.splitn(3, ',').map(str::trim);
    let time = parts.next().unwrap_or_default();
    let reason = parts.next().unwrap_or_default();
    let extra = parts.next().unwrap_or_default();
    let date = match time {
        "" if status == ClaimedStatus::Revoked => {
            Field::Unreadable("there is no revocation time".into())
        }
        "" => Field::Absent,
        // Beside E, only a time says that the certificate is revoked, and stray text is no time.
        _ if status == ClaimedStatus::Unstated && !resembles_date(time) => {
            Field::Value(parse_time("revocation time", time)?)
        }
        _ => parse_time("revocation time", time).into(),
    };
    let known = |reason| Field::Value(ClaimedReason::Reason(reason));
    let compromise_time = || parse_time("compromise time", extra).into();
    let (reason, invalid_since) = match &*reason.to_lowercase() {
        "" => (Field::Absent, Field::Absent),
        "holdinstruction" => (known(Reason::CertificateHold), Field::Absent),
        "keytime" => (known(Reason::KeyCompromise), compromise_time()),
        "cakeytime" => (known(Reason::CaCompromise), compromise_time()),
        _ => (Field::of_reason(reason.parse()), Field::Absent),
    };
    Ok(Claim {
        status,
        date,
        reason,
        invalid_since,
        ..Claim::default()
    })
}

/// OpenSSL writes each byte outside ASCII as `\xHH`. If they are not UTF-8, they are left so.
fn unescape(subject: &str) -> String {
    let mut parts = subject.split("\\x");
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        let hex = part.get(..2).unwrap_or_default();
        if let Ok(byte) = u8::from_str_radix(hex, 16) {
            bytes.push(byte);
            bytes.extend(&part.as_bytes()[2..]);
        } else {
            bytes.extend(b"\\x");
            bytes.extend(part.as_bytes());
        }
    }
    String::from_utf8(bytes).unwrap_or_else(|_| subject.to_owned())
}

#[cfg(test)]
mod tests {
    use recant_pki::{Change, Revocation};

    use super::*;

    fn time(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    fn read(fields: [&str; 4]) -> Result<StatusReport, IndexLineError> {
        parse_and_settle(
            &format!("{}\tunknown\t/CN=a", fields.join("\t")),
            time("2030-01-01"),
        )
    }

    #[test]
    fn every_revocation_form_has_its_reason() {
        let since = Some(time("2025-02-03T04:05:06Z"));
        for (form, reason, invalid_since) in [
            ("", Reason::Unspecified, None),
            (",unspecified", Reason::Unspecified, None),
            (",KEYCOMPROMISE", Reason::KeyCompromise, None),
            (",CACompromise", Reason::CaCompromise, None),
            (",affiliationChanged", Reason::AffiliationChanged, None),
            (",superseded", Reason::Superseded, None),
            (",cessationOfOperation", Reason::CessationOfOperation, None),
            (",certificateHold", Reason::CertificateHold, None),
            (",privilegeWithdrawn", Reason::PrivilegeWithdrawn, None),
            (",aACompromise", Reason::AaCompromise, None),
            (
                ",holdInstruction,1.2.840.10040.2.3",
                Reason::CertificateHold,
                None,
            ),
            (",keyTime,20250203040506Z", Reason::KeyCompromise, since),
            (",CAkeyTime,20250203040506Z", Reason::CaCompromise, since),
        ] {
            let report =
                read(["R", "400101000000Z", &format!("250601120000Z{form}"), "1F"]).unwrap();
            let expected = Revocation {
                at: time("2025-06-01T12:00:00Z"),
                reason,
                invalid_since,
            };
            assert_eq!(report.change, Some(Change::Revoke(expected)), "{form}");
        }
    }

    #[test]
    fn statuses_expiries_and_serials_are_read_as_openssl_writes_them() {
        for (expiry, expected) in [
            ("491231235959Z", "2049-12-31T23:59:59Z"),
            ("20500101000000Z", "2050-01-01"),
            ("9901020304Z", "1999-01-02T03:04"),
        ] {
            assert_eq!(
                read(["V", expiry, "", "01"]).unwrap().expires_at,
                Some(time(expected))
            );
        }
        for (serial, expected) in [("00", "00"), ("abc", "0ABC"), ("-05", "-05"), ("80", "80")] {
            assert_eq!(
                read(["V", "400101000000Z", "", serial])
                    .unwrap()
                    .serial
                    .to_string(),
                expected
            );
        }
        assert_eq!(read(["E", "200101000000Z", "", "01"]).unwrap().change, None);
        let hold = Revocation::new(time("2030-01-01"), Reason::CertificateHold);
        assert_eq!(
            read(["S", "400101000000Z", "", "01"]).unwrap().change,
            Some(Change::Revoke(hold))
        );
    }

    #[test]
    fn a_subject_may_hold_tabs_and_escapes() {
        let report = parse_and_settle(
            "V\t400101000000Z\t\t01\tunknown\t/CN=Bj\\xC3\\xB6rn\\\tB\\x",
            time("2030-01-01"),
        )
        .unwrap();
        let Some(CertificateDetails::Subject(subject)) = report.details else {
            panic!("it has no subject");
        };
        assert_eq!(subject, "/CN=Björn\\\tB\\x");
    }

    #[test]
    fn a_bad_line_says_what_is_wrong_with_it() {
        for (fields, complaint) in [
            (["R", "0A", "2025-06-01", "01"], "the expiry"),
            (["E", "400101000000Z", "none", "01"], "the revocation time"),
            (
                ["V", "400101000000Z", "250601120000Z", "01"],
                "there is a revocation time",
            ),
            (["X", "400101000000Z", "", "01"], "not V, R, E or S"),
            (["V", "401301000000Z", "", "01"], "the expiry"),
            (["V", "400101000000Z", "", "0G"], "not a hexadecimal"),
            (["V", "400101000000Z", "", "01\textra"], "this has 7"),
        ] {
            assert!(
                read(fields).unwrap_err().to_string().contains(complaint),
                "{fields:?}"
            );
        }
    }

    #[test]
    fn a_revoked_line_is_revoked_whatever_else_is_wrong_with_it() {
        let then = time("2025-06-01T12:00:00Z");
        let now = time("2030-01-01");
        for (fields, at, reason) in [
            (
                ["R", "400101000000Z", "300101000030Z", "01"],
                now,
                Reason::Unspecified,
            ),
            (
                ["R", "400101000000Z", "300102000000Z,superseded", "01"],
                now,
                Reason::Superseded,
            ),
            (["R", "400101000000Z", "", "01"], now, Reason::Unspecified),
            (
                ["R", "400101000000Z", "yesterday,keyCompromise", "01"],
                now,
                Reason::KeyCompromise,
            ),
            (
                ["R", "400101000000Z", "250601120000Z,stolen", "01"],
                then,
                Reason::Unspecified,
            ),
            (
                ["R", "400101000000Z", "250601120000Z,keyTime", "01"],
                then,
                Reason::KeyCompromise,
            ),
            (
                ["R", "400101000000Z", "250601120000Z,removeFromCRL", "01"],
                then,
                Reason::CertificateHold,
            ),
            (
                ["R", "never", "250601120000Z", "01"],
                then,
                Reason::Unspecified,
            ),
            (
                ["R", "400101000000Z", "250601120000Z", "01\textra"],
                then,
                Reason::Unspecified,
            ),
            (
                ["E", "200101000000Z", "250601120000Z", "01"],
                then,
                Reason::Unspecified,
            ),
        ] {
            let expected = Change::Revoke(Revocation::new(at, reason));
            assert_eq!(read(fields).unwrap().change, Some(expected), "{fields:?}");
        }
    }

    #[test]
    fn a_line_that_ends_within_its_serial_revokes_nothing() {
        assert!(
            parse_line("R\t400101000000Z\t250601120000Z\t0A")
                .unwrap_err()
                .to_string()
                .contains("this has 4")
        );
    }
}
