//! OpenSSL's and easy-rsa's `index.txt`, and the `crlnumber` file beside it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use recant_pki::claim::{Claim, ClaimedReason, ClaimedStatus, Field};
use recant_pki::crl::CrlNumber;
use recant_pki::text::excerpt;
use recant_pki::{Change, Reason, Revocation, Serial, Timestamp};
use recant_store::{BATCH, CertificateDetails, IssuerId, Record, StatusReport};

use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::lines::{self, TextLine, TextLines};
use crate::{SourceProblem, digest};

pub(crate) fn crl_number_file(index: &Path) -> PathBuf {
    index.with_file_name("crlnumber")
}

/// The folders beside an index in which `openssl ca` and easy-rsa keep what they have issued, of those
/// that can be read. An index has no keys or alternative names, and these do.
pub fn certificate_folders(index: &Path) -> Vec<PathBuf> {
    let folders =
        ["issued", "newcerts", "certs_by_serial", "renewed"].map(|name| index.with_file_name(name));
    folders
        .into_iter()
        .filter(|folder| folder.read_dir().is_ok())
        .collect()
}

/// The number that the CA's own tool would give its next CRL.
pub fn next_crl_number(index: &Path) -> Result<Option<CrlNumber>, SourceProblem> {
    let path = crl_number_file(index);
    match recant_settings::bounded::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(SourceProblem::new(&path, None, error)),
        Ok(bytes) if bytes.trim_ascii().is_empty() => Ok(None),
        Ok(bytes) => CrlNumber::from_hex(&recant_pki::text::decode(&bytes))
            .map(Some)
            .map_err(|error| SourceProblem::new(&path, Some(1), error)),
    }
}

/// The CA changes lines in place and adds them at the end, so most runs of lines are the same as
/// at the last pass, and are passed over unparsed.
pub(crate) fn read(file: impl Read, path: &Path, issuer: IssuerId, feed: &Feed) -> io::Result<()> {
    let mut progress = 0;
    let (mut lines, path): (_, std::sync::Arc<Path>) = (lines::of_text(file)?, path.into());
    loop {
        let (mut run, mut bytes) = (Vec::new(), Vec::new());
        while run.len() < BATCH && bytes.len() < 1 << 20 {
            let Some(line) = lines.next().transpose()? else {
                break;
            };
            bytes.extend_from_slice(line.text.as_deref().unwrap_or("\0").as_bytes());
            bytes.push(b'\n');
            run.push(line);
        }
        if run.is_empty() {
            return Ok(());
        }
        progress += bytes.len() as u64;
        let mut chunk = FeedChunk {
            digests: vec![digest(&bytes)],
            progress,
            ..FeedChunk::default()
        };
        run.retain(|line| !line.text.as_ref().is_ok_and(|text| is_blank(text)));
        if feed.applied(&chunk.digests[0]) {
            chunk.unchanged = std::mem::take(&mut run).len();
        }
        for TextLine { number, text } in run {
            match text
                .map_err(|error| error.to_string())
                .and_then(|text| parse(&text))
            {
                Ok((report, claim)) => feed.take(
                    &mut chunk,
                    FeedItem::new(issuer, &path, Some(number), report),
                    claim,
                ),
                Err(message) => {
                    chunk
                        .problems
                        .push(SourceProblem::new(&path, Some(number), message))
                }
            }
        }
        if !chunk.is_settled() {
            chunk.digests.clear();
        }
        feed.send(chunk)?;
    }
}

/// The serial of each unexpired certificate in an index, and whether it is revoked.
pub fn statuses(path: &Path, now: Timestamp) -> Result<Vec<(Serial, bool)>, SourceProblem> {
    let (unreadable, mut found) = (|error| SourceProblem::new(path, None, error), Vec::new());
    for line in File::open(path)
        .and_then(TextLines::new)
        .map_err(unreadable)?
    {
        let TextLine { number, text } = line.map_err(unreadable)?;
        let text = text.map_err(|error| SourceProblem::new(path, Some(number), error))?;
        if !is_blank(&text) {
            let report = settled(&text, now)
                .map_err(|message| SourceProblem::new(path, Some(number), message))?;
            let revoked = matches!(report.change, Some(Change::Revoke(_)));
            found.extend((report.expires_at > Some(now)).then_some((report.serial, revoked)));
        }
    }
    Ok(found)
}

fn is_blank(line: &str) -> bool {
    line.trim_start_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}'))
        .chars()
        .next()
        .is_none_or(|c| c == '#')
}

/// A TAB after a backslash is data.
fn fields(line: &str) -> Vec<&str> {
    let mut previous = '\0';
    line.split(|c| std::mem::replace(&mut previous, c) != '\\' && c == '\t')
        .collect()
}

pub(crate) fn looks_like(line: &str) -> bool {
    matches!(fields(line)[..], [status, _, _, _, ..] if matches!(status.trim(), "V" | "R" | "E" | "S"))
}

/// A line with its claim settled, outside any pass.
fn settled(line: &str, now: Timestamp) -> Result<StatusReport, String> {
    let (report, claim) = parse(line)?;
    let ruling = claim
        .settle(now, false)
        .map_err(|objection| objection.to_string())?;
    Ok(StatusReport {
        change: ruling.change,
        ..report
    })
}

fn parse(line: &str) -> Result<(StatusReport, Claim), String> {
    let mut fields = fields(line.trim_start_matches('\u{feff}'));
    while fields.len() > 6 && fields.pop_if(|last| last.trim().is_empty()).is_some() {}
    let misshapen = || {
        format!(
            "an index line has six fields with a TAB between each; this has {}",
            fields.len()
        )
    };
    // With no field after it, the serial may have been cut short, and so be another certificate's.
    let [status, expiry, revocation, serial, _file, ref subject @ ..] = fields[..] else {
        return Err(misshapen());
    };
    let status = match &*status.trim().to_uppercase() {
        "V" => ClaimedStatus::Good,
        "R" => ClaimedStatus::Revoked,
        "S" => ClaimedStatus::Held,
        "E" => ClaimedStatus::Unstated,
        _ => {
            return Err(format!(
                "the status {:?} is not V, R, E or S",
                excerpt(status)
            ));
        }
    };
    let mut claim = claim_of(status, revocation.trim());
    let expiry =
        Timestamp::from_asn1_text(expiry.trim()).map_err(|error| format!("the expiry {error}"));
    // One time in its own place shows that the fourth field is the serial, whatever else is wrong.
    let is_aligned =
        expiry.is_ok() || (subject.len() == 1 && matches!(claim.date, Field::Value(_)));
    claim.flaws.extend((subject.len() != 1).then(misshapen));
    claim.flaws.extend(expiry.clone().err());
    if let Some(flaw) = claim.flaws.first().filter(|_| !is_aligned) {
        return Err(flaw.clone());
    }
    let subject = subject
        .last()
        .map(|subject| unescape(subject.trim()))
        .filter(|subject| !subject.is_empty());
    let report = StatusReport {
        expires_at: expiry.ok(),
        details: subject.map(CertificateDetails::Subject),
        ..StatusReport::bare(serial.parse().map_err(|error| format!("{error}"))?)
    };
    Ok((report, claim))
}

/// `revocation` is `time[,reason[,extra]]`, or empty.
fn claim_of(status: ClaimedStatus, revocation: &str) -> Claim {
    let mut parts = revocation.splitn(3, ',').map(str::trim);
    let [time, word, extra] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let read_time = |what: &str, text: &str| {
        Field::from(Timestamp::from_asn1_text(text).map_err(|error| format!("the {what} {error}")))
    };
    let date = match time {
        "" if status == ClaimedStatus::Revoked => {
            Field::Unreadable("there is no revocation time".into())
        }
        "" => Field::Absent,
        _ => read_time("revocation time", time),
    };
    // Beside E only a time says that it is revoked, and stray text is no time.
    let date = match date {
        Field::Unreadable(why)
            if status == ClaimedStatus::Unstated && !crate::dates::resembles_date(time) =>
        {
            return Claim {
                flaws: vec![why],
                ..Claim::default()
            };
        }
        date => date,
    };
    let named = |reason| Field::Value(ClaimedReason::Reason(reason));
    let (reason, invalid_since) = match &*word.to_lowercase() {
        "" => (Field::Absent, Field::Absent),
        "holdinstruction" => (named(Reason::CertificateHold), Field::Absent),
        "keytime" => (
            named(Reason::KeyCompromise),
            read_time("compromise time", extra),
        ),
        "cakeytime" => (
            named(Reason::CaCompromise),
            read_time("compromise time", extra),
        ),
        _ => (Field::of_reason(word.parse()), Field::Absent),
    };
    Claim {
        status,
        date,
        reason,
        invalid_since,
        ..Claim::default()
    }
}

/// A time as OpenSSL writes it: with two digits for the year, through 2049.
pub fn digits(time: Timestamp) -> String {
    let all = time.to_string().replace(['-', ':', 'T'], "");
    if *all < *"2050" { all[2..].into() } else { all }
}

/// A record's line. OpenSSL knows neither privilegeWithdrawn nor aACompromise, so those are left out.
pub fn line(
    Record {
        serial,
        standing,
        expires_at,
        subject,
        ..
    }: &Record,
) -> String {
    let revocation = standing.status.revocation().map(
        |Revocation {
             at,
             reason,
             invalid_since,
         }| {
            let since = invalid_since.map(|since| since.to_string().replace(['-', ':', 'T'], ""));
            match (reason, since) {
                (Reason::KeyCompromise, Some(since)) => format!("{},keyTime,{since}", digits(at)),
                (Reason::CaCompromise, Some(since)) => format!("{},CAkeyTime,{since}", digits(at)),
                (Reason::Unspecified | Reason::PrivilegeWithdrawn | Reason::AaCompromise, _) => {
                    digits(at)
                }
                _ => format!("{},{reason}", digits(at)),
            }
        },
    );
    let subject = match subject {
        Some(one_line) if one_line.starts_with('/') => one_line.clone(),
        Some(name) if name.contains('=') => {
            let name = name.replace('/', "\\/").replace("\\,", "\0");
            name.rsplit(',')
                .map(|part| format!("/{}", part.replace('\0', ",")))
                .collect()
        }
        other => {
            format!(
                "/CN={}",
                other
                    .clone()
                    .filter(|name| !name.is_empty())
                    .unwrap_or(serial.to_string())
            )
        }
    };
    let escaped = |byte: u8| {
        if (b' '..=b'~').contains(&byte) {
            char::from(byte).into()
        } else {
            format!("\\x{byte:02X}")
        }
    };
    let (status, expiry) = (
        if revocation.is_some() { 'R' } else { 'V' },
        digits(expires_at.unwrap_or(Timestamp::MAX)),
    );
    format!(
        "{status}\t{expiry}\t{}\t{serial}\tunknown\t{}\n",
        revocation.unwrap_or_default(),
        subject.bytes().map(escaped).collect::<String>()
    )
}

/// OpenSSL writes each byte outside ASCII as `\xHH`.
fn unescape(subject: &str) -> String {
    let mut parts = subject.split("\\x");
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        match part
            .get(..2)
            .and_then(|digits| u8::from_str_radix(digits, 16).ok())
        {
            Some(byte) => bytes.extend([byte].iter().chain(&part.as_bytes()[2..])),
            None => bytes.extend(b"\\x".iter().chain(part.as_bytes())),
        }
    }
    String::from_utf8(bytes).unwrap_or_else(|_| subject.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    fn read(fields: [&str; 4]) -> Result<StatusReport, String> {
        settled(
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
        let report = settled(
            "V\t400101000000Z\t\t01\tunknown\t/CN=Bj\\xC3\\xB6rn\\\tB\\x",
            time("2030-01-01"),
        )
        .unwrap();
        assert!(
            matches!(report.details, Some(CertificateDetails::Subject(subject)) if subject == "/CN=Björn\\\tB\\x")
        );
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
            assert!(read(fields).unwrap_err().contains(complaint), "{fields:?}");
        }
    }

    #[test]
    fn a_revoked_line_is_revoked_whatever_else_is_wrong_with_it() {
        let (then, now) = (time("2025-06-01T12:00:00Z"), time("2030-01-01"));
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
            parse("R\t400101000000Z\t250601120000Z\t0A")
                .unwrap_err()
                .contains("this has 4")
        );
    }
}
