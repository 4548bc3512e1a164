//! Tells a file's format from how it begins.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use recant_pki::Certificate;

use crate::lines::TextLines;
use crate::{SourceFormat, index, table};

const START: u64 = 256 * 1024;

#[derive(Debug, PartialEq)]
pub enum Detected {
    Records(SourceFormat),
    /// A key, a request or JSON: what a shell pattern picks up beside certificates.
    Bystander,
    Binary,
    Unknown,
}

/// Whether a file has a CA's word on statuses, which reading it as certificates would pass over.
pub fn has_statuses(path: &Path) -> io::Result<bool> {
    if matches!(detect(path)?, Detected::Records(format) if format != SourceFormat::Certificates) {
        return Ok(true);
    }
    for line in TextLines::new(File::open(path)?)? {
        if line?
            .text
            .is_ok_and(|text| text.contains("-----BEGIN X509 CRL-----"))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn detect(path: &Path) -> io::Result<Detected> {
    if path.to_str().is_some_and(recant_service::fetch::is_url) {
        return Ok(Detected::Records(SourceFormat::Crl));
    } else if std::fs::metadata(path)?.is_dir() {
        return Ok(Detected::Records(SourceFormat::Certificates));
    }
    let mut start = Vec::new();
    File::open(path)?.take(START).read_to_end(&mut start)?;
    if table::is_zip(&start) {
        return Ok(Detected::Records(SourceFormat::Csv));
    }
    let text = recant_pki::text::decode(&start);
    let mut lines = text
        .split(['\n', '\r'])
        .map(str::trim_start)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .peekable();
    let named = |extensions: &[&str]| {
        path.extension()
            .is_some_and(|own| extensions.iter().any(|extension| own == *extension))
    };
    let named_as_certificate = named(&["crt", "cer", "cert", "der", "pem"]);
    let blocks = recant_pki::pem::blocks(&start);
    let has_block = |labels: &[&str]| {
        blocks
            .iter()
            .any(|block| labels.iter().any(|label| block.label.ends_with(label)))
    };
    let first = lines.peek().copied().unwrap_or_default();
    let is_binary = crate::lines::is_binary(&start);
    let is_json = first.starts_with(['{', '[']);
    Ok(Detected::Records(
        if is_json && first.contains("\"recant-export\"") {
            SourceFormat::Recant
        } else if text.contains("\"data_source\"") && text.contains("\"driver\"") {
            SourceFormat::Cfssl
        } else if !is_json
            && !index::looks_like(first)
            && !is_binary
            && blocks.is_empty()
            && table::has_header(&start)
        {
            // Before the index, since rows that begin with a status and have TABs between look like its lines.
            SourceFormat::Csv
        } else if first.is_empty() && (named(&["txt"]) || path.extension().is_none())
            || (!is_binary && lines.any(index::looks_like))
        {
            SourceFormat::OpensslIndex
        } else if first.is_empty() && !named_as_certificate {
            return Ok(Detected::Unknown);
        } else if is_json
            && (named(&["jsonl", "ndjson"])
                || (if first == "[" { &text } else { first })
                    .to_lowercase()
                    .contains("serial"))
        {
            SourceFormat::JsonLines
        } else if named(&["csv", "tsv", "xls", "xlsx", "ods"]) {
            SourceFormat::Csv
        } else if has_block(&["CERTIFICATE", "PKCS7", "CMS"])
            || Certificate::is_bundle(&start)
            || Certificate::from_der(&start).is_ok()
        {
            SourceFormat::Certificates
        } else if has_block(&["CRL"])
            || named(&["crl"])
            || first.starts_with("Certificate Revocation List")
            || is_der_crl(&start)
        {
            SourceFormat::Crl
        } else if !blocks.is_empty() || named(&["json", "key", "csr", "req"]) {
            return Ok(Detected::Bystander);
        } else if named_as_certificate {
            SourceFormat::Certificates
        } else {
            return Ok(if is_binary {
                Detected::Binary
            } else {
                Detected::Unknown
            });
        },
    ))
}

/// No certificate or key is too large to have been read whole.
fn is_der_crl(start: &[u8]) -> bool {
    recant_pki::crl::Crl::unverified(start).is_ok()
        || (start.len() as u64 == START && matches!(start, [0x30, 0x83 | 0x84, ..]))
}
