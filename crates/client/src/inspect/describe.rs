//! Puts a certificate, a CRL, or an OCSP request or response into words.

use recant_pki::crl::{Crl, RawEntry};
use recant_pki::request::RequestContents;
use recant_pki::response::{ParsedResponse, UnverifiedResponse, refusal_name};
use recant_pki::text::printable;
use recant_pki::{Certificate, Profile, Serial, Status, Timestamp};
use recant_service::now;
use recant_settings::bounded;

const FIRST_FEW_ENTRIES: usize = 20;

/// How many of a CRL's entries are shown.
#[derive(Clone, Copy)]
pub enum EntriesShown {
    /// The first 20, and a count of the rest.
    FirstFew,
    All,
}

/// A title, and labelled rows under it.
struct Description {
    text: String,
}

impl Description {
    fn titled(title: &str) -> Self {
        let text = format!("{title}\n");
        Self { text }
    }

    fn row(&mut self, label: &str, value: impl ToString) {
        self.text += &format!("  {label:<16} {}\n", printable(&value.to_string()));
    }

    /// A row for each of `values`, and none if there are none.
    fn rows(&mut self, label: &str, values: impl IntoIterator<Item = impl ToString>) {
        for value in values {
            self.row(label, value);
        }
    }

    fn serial_in_both_bases(&mut self, serial: Serial) {
        self.row(
            "serial",
            format!("{serial} (decimal {})", serial.to_decimal()),
        );
    }

    fn validity(&mut self, start: Timestamp, end: Option<Timestamp>) {
        let end = match end {
            Some(end) if end <= now() => format!("{end} (EXPIRED)"),
            Some(end) => end.to_string(),
            None => "no end is given".into(),
        };
        self.row("valid from", start);
        self.row("valid until", end);
    }

    /// The two hashes in a CertID.
    fn issuer_hashes(&mut self, algorithm: &str, of_name: &[u8], of_key: &[u8]) {
        let algorithm = algorithm.trim_start_matches("id-");
        self.row(
            "issuer's name",
            format!("{algorithm} {}", hex::encode_upper(of_name)),
        );
        self.row(
            "issuer's key",
            format!("{algorithm} {}", hex::encode_upper(of_key)),
        );
    }
}

/// Returns `None` if `der` is none of the things that are explained.
pub fn describe_der(der: &[u8], shown: EntriesShown) -> Option<String> {
    if let Ok(crl) = Crl::unverified(der) {
        return Some(describe_crl(&crl, shown));
    }
    // Only a CRL is ever this large.
    if der.len() > bounded::MAX_FILE {
        return None;
    }
    if let Ok(certificates) = Certificate::all_in(der) {
        return Some(certificates.iter().map(describe_certificate).collect());
    }
    if let Some(description) = describe_request(der) {
        return Some(description);
    }
    Some(match ParsedResponse::from_der(der).ok()? {
        ParsedResponse::Signed(response) => describe_response(&response),
        ParsedResponse::Refused(status) => {
            format!(
                "OCSP response\n  an unsigned refusal: {}\n",
                refusal_name(status)
            )
        }
    })
}

fn describe_certificate(certificate: &Certificate) -> String {
    let title = if certificate.is_ca() {
        "CA certificate"
    } else if certificate.is_precertificate() {
        "Precertificate"
    } else {
        "Certificate"
    };
    let key_hash = hex::encode(certificate.key_hash());
    let mut out = Description::titled(title);
    out.row("subject", certificate.subject());
    out.rows("name", certificate.alt_names());
    out.row("issuer", certificate.issuer());
    out.serial_in_both_bases(certificate.serial());
    out.validity(certificate.not_before(), Some(certificate.not_after()));
    out.row(
        "key",
        format!("{}, SHA-256 {key_hash}", certificate.key().kind),
    );
    out.row("signed with", certificate.signed_with());
    out.rows("OCSP", certificate.ocsp_urls());
    out.rows("CRL", certificate.crl_urls());
    out.rows("delta CRL", certificate.delta_urls());
    out.rows("issuer at", certificate.issuer_urls());
    out.text
}

fn describe_crl(crl: &Crl, shown: EntriesShown) -> String {
    let is_delta = crl.links.base.is_some();
    let mut out = Description::titled(if is_delta { "Delta CRL" } else { "CRL" });
    out.row("issuer", crl.issuer_name());
    out.rows("number", &crl.number);
    out.rows("base", &crl.links.base);
    out.validity(crl.this_update, crl.next_update);
    out.row("scope", &crl.coverage);
    out.rows("delta CRL", &crl.links.delta);
    let count = crl.entries().count();
    out.row("entries", count);
    let limit = match shown {
        EntriesShown::FirstFew => FIRST_FEW_ENTRIES,
        EntriesShown::All => count,
    };
    for entry in crl.entries().take(limit) {
        match entry {
            Ok(entry) => out.row("", describe_entry(entry, crl.this_update)),
            Err(error) => out.row("", format!("unreadable: {error}")),
        }
    }
    if count > limit {
        out.row("", format!("and {} more; --all shows them", count - limit));
    }
    out.text
}

/// An entry as Recant would take it, followed by anything that is odd about it.
fn describe_entry(raw: RawEntry, this_update: Timestamp) -> String {
    let settled = raw.claim.clone().settle(Timestamp::MAX, Profile::Private);
    let mut text = match raw.entry(this_update) {
        None => "unreadable: its serial is too long".into(),
        Some(entry) if entry.removed => format!("{} released from its hold", entry.serial),
        Some(entry) => {
            let revoked = format!("{} {}", entry.serial, Status::Revoked(entry.revocation));
            match entry.revocation.invalid_since {
                Some(since) => format!("{revoked}, invalid since {since}"),
                None => revoked,
            }
        }
    };
    for warning in settled.unwrap_or_default().warnings {
        text += &format!("; {warning}");
    }
    text
}

fn describe_request(der: &[u8]) -> Option<String> {
    let RequestContents {
        certificates,
        nonce,
    } = RequestContents::from_der(der).ok()?;
    let mut out = Description::titled("OCSP request");
    for cert_id in certificates {
        let [of_name, of_key] = &cert_id.digests;
        out.serial_in_both_bases(cert_id.serial);
        out.issuer_hashes(&cert_id.hash, of_name, of_key);
    }
    out.rows("nonce", nonce.map(|nonce| hex::encode_upper(nonce.inner())));
    Some(out.text)
}

fn describe_response(response: &UnverifiedResponse) -> String {
    let mut out = Description::titled("OCSP response");
    out.row("produced at", response.produced_at);
    out.rows("responder", response.responder());
    out.row("signed with", response.signed_with());
    out.rows("nonce", response.nonce().map(hex::encode_upper));
    for carried in response.certificates() {
        out.row(
            "carries",
            format!("{}, valid until {}", carried.subject(), carried.not_after()),
        );
    }
    for single in response.singles() {
        out.row("serial", single.serial);
        match single.status.known() {
            Some(status) => out.row("status", status),
            None => out.row("status", "unknown"),
        }
        out.validity(single.this_update, single.next_update);
        if let Some(issuer) = single.issuer {
            let [of_name, of_key] = issuer.digests();
            out.issuer_hashes(issuer.hash().name(), of_name, of_key);
        }
    }
    out.text
}
