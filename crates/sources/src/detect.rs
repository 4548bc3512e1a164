//! Tells a file's format from how it begins, and failing that, from its extension.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use recant_pki::crl::Crl;
use recant_pki::{Certificate, pem};

use crate::format::SourceFormat;
use crate::lines::TextLines;
use crate::{sniff, table};

/// How much of a file is looked at.
const START_BYTES: usize = 256 * 1024;
const CERTIFICATE_EXTENSIONS: [&str; 5] = ["crt", "cer", "cert", "der", "pem"];

/// What a file appears to be.
#[derive(Debug, PartialEq)]
pub enum Detected {
    /// A source of this format.
    Records(SourceFormat),
    /// A key, a request or JSON: what a shell pattern picks up beside certificates.
    Unrelated,
    /// A binary file of no format that Recant reads.
    Binary,
    /// An empty file, or text of no format that Recant reads.
    Unknown,
}

/// Whether a file has statuses in it, which would be missed if it were read as certificates.
pub fn has_statuses(path: &Path) -> io::Result<bool> {
    if matches!(detect(path)?, Detected::Records(format) if format.can_revoke()) {
        return Ok(true);
    }
    // A CRL may follow certificates in one PEM file.
    for line in TextLines::new(File::open(path)?)? {
        if let Ok(text) = line?.text
            && text.contains("-----BEGIN X509 CRL-----")
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Works out what a file, a folder or a URL is. Nothing is fetched: a URL is taken to be a CRL's.
pub fn detect(path: &Path) -> io::Result<Detected> {
    if path.to_str().is_some_and(recant_service::fetch::is_url) {
        return Ok(Detected::Records(SourceFormat::Crl));
    }
    if std::fs::metadata(path)?.is_dir() {
        return Ok(Detected::Records(SourceFormat::Certificates));
    }
    let mut start = Vec::new();
    File::open(path)?
        .take(START_BYTES as u64)
        .read_to_end(&mut start)?;
    Ok(classify(path, &start))
}

fn classify(path: &Path, start: &[u8]) -> Detected {
    if sniff::is_zip(start) {
        return Detected::Records(SourceFormat::Csv);
    }
    let file = FileStart {
        path,
        bytes: start,
        text: &recant_pki::text::decode(start),
        blocks: pem::blocks(start),
        is_binary: sniff::is_binary(start),
    };
    if let Some(format) = file.text_format() {
        return Detected::Records(format);
    }
    let is_named_as_certificate = file.has_extension(&CERTIFICATE_EXTENSIONS);
    if file.first_line().is_empty() && !is_named_as_certificate {
        Detected::Unknown
    } else if file.is_json_lines() {
        Detected::Records(SourceFormat::JsonLines)
    } else if file.has_extension(&["csv", "tsv", "xls", "xlsx", "ods"]) {
        Detected::Records(SourceFormat::Csv)
    } else if file.has_certificates() {
        Detected::Records(SourceFormat::Certificates)
    } else if file.is_crl() {
        Detected::Records(SourceFormat::Crl)
    } else if !file.blocks.is_empty() || file.has_extension(&["json", "key", "csr", "req"]) {
        Detected::Unrelated
    } else if is_named_as_certificate {
        // It is damaged, and the reader will say how.
        Detected::Records(SourceFormat::Certificates)
    } else if file.is_binary {
        Detected::Binary
    } else {
        Detected::Unknown
    }
}

/// The start of a file, in the forms that the tests need.
struct FileStart<'a> {
    path: &'a Path,
    bytes: &'a [u8],
    text: &'a str,
    blocks: Vec<pem::Block>,
    is_binary: bool,
}

impl FileStart<'_> {
    /// The formats that are told by their text, whatever their extension suggests.
    fn text_format(&self) -> Option<SourceFormat> {
        if self.is_json() && self.first_line().contains("\"recant-export\"") {
            Some(SourceFormat::Recant)
        } else if self.text.contains("\"data_source\"") && self.text.contains("\"driver\"") {
            Some(SourceFormat::Cfssl)
        } else if self.is_table_with_header() {
            // Before the index, since rows with a status first and TABs between look like its
            // lines.
            Some(SourceFormat::Csv)
        } else if self.is_index() {
            Some(SourceFormat::OpensslIndex)
        } else {
            None
        }
    }

    /// The lines that are neither blank nor comments.
    fn lines(&self) -> impl Iterator<Item = &str> {
        let lines = self.text.split(['\n', '\r']).map(str::trim_start);
        lines.filter(|line| !line.is_empty() && !line.starts_with('#'))
    }

    fn first_line(&self) -> &str {
        self.lines().next().unwrap_or_default()
    }

    fn has_extension(&self, extensions: &[&str]) -> bool {
        let own = self.path.extension().and_then(|own| own.to_str());
        own.is_some_and(|own| extensions.contains(&own))
    }

    fn has_pem_label(&self, label_end: &str) -> bool {
        self.blocks
            .iter()
            .any(|block| block.label.ends_with(label_end))
    }

    fn is_json(&self) -> bool {
        self.first_line().starts_with(['{', '['])
    }

    fn is_table_with_header(&self) -> bool {
        !self.is_json()
            && !sniff::is_index_line(self.first_line())
            && !self.is_binary
            && self.blocks.is_empty()
            && table::has_header(self.bytes)
    }

    fn is_index(&self) -> bool {
        if self.first_line().is_empty() {
            // A new CA's index is empty.
            return self.has_extension(&["txt"]) || self.path.extension().is_none();
        }
        !self.is_binary && self.lines().any(sniff::is_index_line)
    }

    /// A JSON array of records counts too, so that the reader can say how to convert it.
    fn is_json_lines(&self) -> bool {
        let first_record = match self.first_line() {
            "[" => self.text,
            line => line,
        };
        self.is_json()
            && (self.has_extension(&["jsonl", "ndjson"])
                || first_record.to_lowercase().contains("serial"))
    }

    fn has_certificates(&self) -> bool {
        self.has_pem_label("CERTIFICATE")
            || self.has_pem_label("PKCS7")
            || self.has_pem_label("CMS")
            || Certificate::is_bundle(self.bytes)
            || Certificate::from_der(self.bytes).is_ok()
    }

    fn is_crl(&self) -> bool {
        // A SEQUENCE with a length of three or four bytes. No certificate or key is that large.
        let is_large_der =
            self.bytes.len() == START_BYTES && matches!(self.bytes, [0x30, 0x83 | 0x84, ..]);
        self.has_pem_label("CRL")
            || self.has_extension(&["crl"])
            || self.first_line().starts_with("Certificate Revocation List")
            || Crl::unverified(self.bytes).is_ok()
            || is_large_der
    }
}

#[cfg(test)]
mod tests {
    use super::Detected::{Binary, Records, Unknown, Unrelated};
    use super::SourceFormat::{Certificates, Cfssl, Csv, JsonLines, OpensslIndex, Recant};
    use super::*;

    #[test]
    fn contents_decide_before_the_extension_does() {
        for (name, text, expected) in [
            (
                "a.csv",
                "V\t400101000000Z\t\t01\tx\t/CN=a",
                Records(OpensslIndex),
            ),
            ("index.txt", "", Records(OpensslIndex)),
            ("a.txt", "status\tb\tc\tserial\nV\tx\ty\t01", Records(Csv)),
            ("a.jsonl", r#"{"type":"recant-export"}"#, Records(Recant)),
            ("a.json", r#"{"Serial":"01"}"#, Records(JsonLines)),
            (
                "a.json",
                r#"{"driver":"","data_source":""}"#,
                Records(Cfssl),
            ),
            ("a.json", r#"{"CN":"a"}"#, Unrelated),
            ("a.crt", "damaged", Records(Certificates)),
            ("a.csv", "", Unknown),
            ("a", "%PDF-1.4", Binary),
        ] {
            assert_eq!(
                classify(Path::new(name), text.as_bytes()),
                expected,
                "{text}"
            );
        }
    }
}
