//! Explains a certificate, a CRL, or an OCSP request or response. Nothing is verified.

use anyhow::{Context, bail};
use base64::Engine;
use recant_pki::answer::{ParsedResponse, UnverifiedResponse, refusal_name};
use recant_pki::crl::{Crl, Entry, RawEntry};
use recant_pki::text::{self, printable};
use recant_pki::{Certificate, CertificateError, Status, Timestamp, path, pem, request};
use recant_settings::bounded;

/// How many of a CRL's entries are shown, unless all are asked for.
const SAMPLE: usize = 20;
/// For base64, hex and logs, which are copied several times over as they are searched.
const MAX_TEXT: usize = 256 << 20;

struct Page(String);

impl Page {
    fn titled(title: &str) -> Self {
        Self(format!("{title}\n"))
    }

    fn row(&mut self, label: &str, value: impl ToString) {
        self.0 += &format!("  {label:<16} {}\n", printable(&value.to_string()));
    }

    fn rows(&mut self, label: &str, values: impl IntoIterator<Item = impl ToString>) {
        values.into_iter().for_each(|value| self.row(label, value));
    }

    fn span(&mut self, from: Timestamp, to: Option<Timestamp>) {
        self.row("valid from", from);
        self.row(
            "valid until",
            to.map_or("no end is given".into(), |to| {
                format!(
                    "{to}{}",
                    if to <= recant_service::now() {
                        " (EXPIRED)"
                    } else {
                        ""
                    }
                )
            }),
        );
    }

    fn issuer_hashes(&mut self, hash: &str, [name, key]: [&[u8]; 2]) {
        self.row(
            "issuer's name",
            format!(
                "{} {}",
                hash.trim_start_matches("id-"),
                hex::encode_upper(name)
            ),
        );
        self.row(
            "issuer's key",
            format!(
                "{} {}",
                hash.trim_start_matches("id-"),
                hex::encode_upper(key)
            ),
        );
    }
}

fn certificate(certificate: &Certificate) -> Page {
    let mut page = Page::titled(
        match (certificate.is_ca(), certificate.is_precertificate()) {
            (true, _) => "CA certificate",
            (false, true) => "Precertificate",
            (false, false) => "Certificate",
        },
    );
    page.row("subject", certificate.subject());
    page.rows("name", certificate.alt_names());
    page.row("issuer", certificate.issuer());
    page.row(
        "serial",
        format!(
            "{} (decimal {})",
            certificate.serial(),
            certificate.serial().to_decimal()
        ),
    );
    page.span(certificate.not_before(), Some(certificate.not_after()));
    page.row(
        "key",
        format!(
            "{}, SHA-256 {}",
            certificate.key().kind,
            hex::encode(certificate.key_hash())
        ),
    );
    page.row("signed with", certificate.signed_with());
    page.rows("OCSP", certificate.ocsp_urls());
    page.rows("CRL", certificate.crl_urls());
    page.rows("delta CRL", certificate.delta_urls());
    page.rows("issuer at", certificate.issuer_urls());
    page
}

/// An entry as Recant takes it, with whatever is odd about it.
fn describe(listing: RawEntry, crl: &Crl) -> String {
    let warnings = listing
        .claim
        .clone()
        .settle(Timestamp::MAX, false)
        .unwrap_or_default()
        .warnings;
    let said = match listing.entry(crl.this_update) {
        None => "unreadable: its serial is too long".into(),
        Some(entry) if entry.removed => format!("{} released from its hold", entry.serial),
        Some(Entry {
            serial, revocation, ..
        }) => {
            let since = revocation
                .invalid_since
                .map(|since| format!(", invalid since {since}"));
            format!(
                "{serial} {}{}",
                Status::Revoked(revocation),
                since.unwrap_or_default()
            )
        }
    };
    [said]
        .into_iter()
        .chain(warnings)
        .collect::<Vec<_>>()
        .join("; ")
}

fn crl(crl: &Crl, all: bool) -> Page {
    let mut page = Page::titled(if crl.links.base.is_some() {
        "Delta CRL"
    } else {
        "CRL"
    });
    page.row("issuer", crl.issuer_name());
    page.rows("number", &crl.number);
    page.rows("base", &crl.links.base);
    page.span(crl.this_update, crl.next_update);
    page.row("scope", &crl.coverage);
    page.rows("delta CRL", &crl.links.delta);
    let count = crl.entries().count();
    page.row("entries", count);
    for entry in crl.entries().take(if all { count } else { SAMPLE }) {
        page.row(
            "",
            entry.map_or_else(
                |error| format!("unreadable: {error}"),
                |listing| describe(listing, crl),
            ),
        );
    }
    page.rows(
        "",
        (!all && count > SAMPLE).then(|| format!("and {} more; --all shows them", count - SAMPLE)),
    );
    page
}

fn response(basic: &UnverifiedResponse) -> Page {
    let mut page = Page::titled("OCSP response");
    page.row("produced at", basic.produced_at);
    page.rows("responder", basic.responder());
    page.row("signed with", basic.signed_with());
    page.rows("nonce", basic.nonce().map(hex::encode_upper));
    for signer in basic.certificates() {
        page.row(
            "carries",
            format!("{}, valid until {}", signer.subject(), signer.not_after()),
        );
    }
    for single in basic.singles() {
        page.row("serial", single.serial);
        page.row(
            "status",
            single
                .status
                .map_or("unknown".into(), |status| status.to_string()),
        );
        page.span(single.this_update, single.next_update);
        single
            .issuer
            .inspect(|issuer| page.issuer_hashes(issuer.hash().name(), issuer.digests()));
    }
    page
}

fn in_der(der: &[u8], all: bool) -> Option<String> {
    if let Ok(list) = Crl::unverified(der) {
        return Some(crl(&list, all).0);
    } else if der.len() > bounded::MAX_FILE {
        // Only a CRL is ever this large.
        return None;
    } else if let Ok(found) = Certificate::all_in(der) {
        return Some(found.iter().map(|one| certificate(one).0).collect());
    } else if let Ok((certificates, nonce)) = request::contents(der) {
        let mut page = Page::titled("OCSP request");
        for request::AnyCertId {
            hash,
            digests: [name, key],
            serial,
        } in certificates
        {
            page.row(
                "serial",
                format!("{serial} (decimal {})", serial.to_decimal()),
            );
            page.issuer_hashes(&hash, [&name, &key]);
        }
        page.rows("nonce", nonce.map(|nonce| hex::encode_upper(nonce.inner())));
        return Some(page.0);
    }
    Some(match ParsedResponse::read(der).ok()? {
        ParsedResponse::Signed(basic) => response(&basic).0,
        ParsedResponse::Refused(status) => {
            format!(
                "OCSP response\n  an unsigned refusal: {}\n",
                refusal_name(status)
            )
        }
    })
}

/// A word that is hex, base64, or a URL or path that ends in a request.
fn in_word(word: &str, all: bool) -> Option<String> {
    let as_hex = hex::decode(word.replace(':', "")).ok();
    let as_base64 = base64::engine::general_purpose::STANDARD.decode(word).ok();
    let in_url = format!("/{}", word.split('?').next().unwrap_or_default());
    as_hex
        .into_iter()
        .chain(as_base64)
        .chain(path::candidates(&in_url))
        .find_map(|der| in_der(&der, all))
}

/// With `all`, every entry of a CRL is shown.
pub fn explain(file: &[u8], all: bool) -> anyhow::Result<String> {
    let blocks = pem::blocks(file);
    if let [
        pem::Block {
            der: Err(error),
            line,
            ..
        },
    ] = &blocks[..]
    {
        bail!("line {line}: {error}");
    } else if !blocks.is_empty() {
        // A key is only named, and never shown.
        let block = |block: &pem::Block| match &block.der {
            Ok(der) => in_der(der, all).unwrap_or_else(|| {
                format!(
                    "A {} block, which is not explained\n",
                    printable(&block.label)
                )
            }),
            Err(error) => format!("Line {}: {error}\n", block.line),
        };
        return Ok(blocks.iter().map(block).collect());
    }
    if let Some(explained) = in_der(file, all) {
        return Ok(explained);
    } else if recant_pki::is_pkcs12(file) {
        bail!(CertificateError::Pkcs12);
    } else if file.len() > MAX_TEXT {
        bail!(
            "it is not a CRL in DER or PEM, and anything else may be {} MiB at most",
            MAX_TEXT >> 20
        );
    }
    let text = text::decode(file);
    let by_word = || {
        let words = text
            .split(|c: char| c.is_whitespace() || c == '"')
            .filter(|word| word.len() >= 8);
        Some(
            words
                .filter_map(|word| in_word(word, all))
                .collect::<String>(),
        )
        .filter(|found| !found.is_empty())
    };
    // Lines are one value wrapped, unless they are URLs or paths.
    let is_list = text
        .split_whitespace()
        .filter(|word| word.contains("/M"))
        .filter_map(|word| in_word(word, all))
        .nth(1)
        .is_some();
    let joined = || in_word(&text.split_whitespace().collect::<String>(), all).filter(|_| !is_list);
    joined()
        .or_else(by_word)
        .context("it holds no certificate, CRL, or OCSP request or response")
}
