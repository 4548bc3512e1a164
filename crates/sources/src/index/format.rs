//! Formats a record as a line of an OpenSSL index.

use recant_pki::{Reason, Revocation, Timestamp};
use recant_store::Record;

/// `YYYYMMDDhhmmssZ`.
fn generalized_time(time: Timestamp) -> String {
    time.to_string().replace(['-', ':', 'T'], "")
}

/// A time as an index has it: UTCTime through 2049, and then GeneralizedTime (RFC 5280 §4.1.2.5).
pub fn format_time(time: Timestamp) -> String {
    let generalized = generalized_time(time);
    if generalized.as_str() < "2050" {
        generalized[2..].into()
    } else {
        generalized
    }
}

/// A record's line, with its line ending. An unknown expiry is written as the year 9999.
pub fn format_line(record: &Record) -> String {
    let (status, revocation) = match record.status_with_holds.status.revocation() {
        Some(revocation) => ('R', revocation_field(revocation)),
        None => ('V', String::new()),
    };
    let expiry = format_time(record.expires_at.unwrap_or(Timestamp::MAX));
    let serial = record.serial;
    let subject = match record.subject.as_deref() {
        None | Some("") => format!("/CN={serial}"),
        Some(subject) => escape(&slash_form(subject)),
    };
    format!("{status}\t{expiry}\t{revocation}\t{serial}\tunknown\t{subject}\n")
}

/// OpenSSL knows neither privilegeWithdrawn nor aACompromise, so those reasons are left out.
fn revocation_field(revocation: Revocation) -> String {
    let at = format_time(revocation.at);
    let invalid_since = revocation.invalid_since.map(generalized_time);
    match (revocation.reason, invalid_since) {
        (Reason::KeyCompromise, Some(since)) => format!("{at},keyTime,{since}"),
        (Reason::CaCompromise, Some(since)) => format!("{at},CAkeyTime,{since}"),
        (Reason::Unspecified | Reason::PrivilegeWithdrawn | Reason::AaCompromise, _) => at,
        (reason, _) => format!("{at},{reason}"),
    }
}

/// A subject as `/O=Corp/CN=a`, from that form, from RFC 4514's `CN=a,O=Corp`, or from a common
/// name.
fn slash_form(subject: &str) -> String {
    if subject.starts_with('/') {
        return subject.into();
    }
    if !subject.contains('=') {
        return format!("/CN={subject}");
    }
    // A NUL stands for an escaped comma while the name is split.
    let name = subject.replace('/', "\\/").replace("\\,", "\0");
    name.rsplit(',')
        .map(|part| format!("/{}", part.replace('\0', ",")))
        .collect()
}

/// Writes each byte that is not printable ASCII as `\xHH`.
fn escape(subject: &str) -> String {
    let mut escaped = String::new();
    for byte in subject.bytes() {
        match byte {
            b' '..=b'~' => escaped.push(byte.into()),
            _ => escaped += &format!("\\x{byte:02X}"),
        }
    }
    escaped
}
