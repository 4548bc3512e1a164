//! Tells a file's format from how it begins.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::{Format, index};

#[derive(Debug, PartialEq)]
pub enum Detected {
    Records(Format),
    /// A key, a request or JSON: what a shell pattern picks up beside certificates.
    Bystander,
    Unknown,
}

pub fn detect(path: &Path) -> io::Result<Detected> {
    if std::fs::metadata(path)?.is_dir() {
        return Ok(Detected::Records(Format::Certificates));
    }
    let mut start = Vec::new();
    File::open(path)?.take(256 * 1024).read_to_end(&mut start)?;
    let text = recant_pki::text::decode(&start);
    let mut lines = text
        .split(['\n', '\r'])
        .map(str::trim_start)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .peekable();
    let named = |extensions: &[&str]| {
        path.extension().is_some_and(|own| extensions.iter().any(|extension| own == *extension))
    };
    let named_as_certificate = named(&["crt", "cer", "cert", "der", "pem"]);
    let blocks = recant_pki::pem::blocks(&start);
    Ok(if lines.peek().is_none() && !named_as_certificate || lines.any(index::looks_like) {
        Detected::Records(Format::OpensslIndex)
    } else if blocks.iter().any(|block| block.label.ends_with("CERTIFICATE")) {
        Detected::Records(Format::Certificates)
    } else if blocks.iter().any(|block| matches!(&*block.label, "X509 CRL" | "PKCS7")) {
        Detected::Unknown
    } else if !blocks.is_empty() || named(&["json", "key", "csr", "req"]) {
        Detected::Bystander
    } else if named_as_certificate || recant_pki::Certificate::from_der(&start).is_ok() {
        Detected::Records(Format::Certificates)
    } else {
        Detected::Unknown
    })
}
