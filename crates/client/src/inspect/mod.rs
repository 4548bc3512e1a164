//! Explains a certificate, a CRL, or an OCSP request or response. Nothing is verified.
//!
//! This module finds DER in whatever it is given, and `describe` puts each piece into words.

mod describe;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use recant_pki::pem::PemError;
use recant_pki::text::{self, printable};
use recant_pki::{CertificateError, Help, path, pem};

pub use describe::EntriesShown;

use describe::describe_der;

/// The limit for base64, hex and logs, which are copied several times over as they are searched.
const MAX_TEXT_MIB: usize = 256;
/// A shorter word cannot encode anything that is explained.
const MIN_WORD_BYTES: usize = 8;

/// Why nothing could be explained.
#[derive(Debug, thiserror::Error)]
pub enum InspectError {
    #[error("line {line}: {cause}")]
    Pem { line: usize, cause: PemError },
    #[error("{}", CertificateError::Pkcs12)]
    Pkcs12,
    #[error("it is not a CRL in DER or PEM, and anything else may be {MAX_TEXT_MIB} MiB at most")]
    TooLarge,
    #[error("it holds no certificate, CRL, or OCSP request or response")]
    Unrecognized,
}

impl Help for InspectError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Pkcs12 => CertificateError::Pkcs12.help(),
            Self::Pem { .. } | Self::TooLarge | Self::Unrecognized => None,
        }
    }
}

/// Explains what is in `file`: PEM, DER, base64, hex, or text with OCSP GET URLs in it.
pub fn explain(file: &[u8], shown: EntriesShown) -> Result<String, InspectError> {
    let blocks = pem::blocks(file);
    if !blocks.is_empty() {
        return explain_pem(blocks, shown);
    }
    if let Some(description) = describe_der(file, shown) {
        return Ok(description);
    }
    if recant_pki::is_pkcs12(file) {
        return Err(InspectError::Pkcs12);
    }
    if file.len() > MAX_TEXT_MIB << 20 {
        return Err(InspectError::TooLarge);
    }
    explain_text(&text::decode(file), shown).ok_or(InspectError::Unrecognized)
}

/// A broken block is an error only if it is the only block.
fn explain_pem(blocks: Vec<pem::Block>, shown: EntriesShown) -> Result<String, InspectError> {
    let is_only_block = blocks.len() == 1;
    let mut output = String::new();
    for block in blocks {
        let line = block.line;
        output += &match block.der {
            Ok(der) => describe_der(&der, shown).unwrap_or_else(|| {
                // A key is only named, and never shown.
                format!(
                    "A {} block, which is not explained\n",
                    printable(&block.label)
                )
            }),
            Err(cause) if is_only_block => return Err(InspectError::Pem { line, cause }),
            Err(cause) => format!("Line {line}: {cause}\n"),
        };
    }
    Ok(output)
}

/// The text is one value wrapped over several lines, or else has values among its words.
fn explain_text(text: &str, shown: EntriesShown) -> Option<String> {
    if !lists_several_requests(text, shown) {
        let unwrapped: String = text.split_whitespace().collect();
        if let Some(description) = explain_word(&unwrapped, shown) {
            return Some(description);
        }
    }
    let descriptions: String = text
        .split(|c: char| c.is_whitespace() || c == '"')
        .filter(|word| word.len() >= MIN_WORD_BYTES)
        .filter_map(|word| explain_word(word, shown))
        .collect();
    (!descriptions.is_empty()).then_some(descriptions)
}

/// Whether two or more words are OCSP GET URLs or paths. In base64, a request begins with `M`.
fn lists_several_requests(text: &str, shown: EntriesShown) -> bool {
    let mut requests = text
        .split_whitespace()
        .filter(|word| word.contains("/M") && explain_word(word, shown).is_some());
    requests.nth(1).is_some()
}

/// Explains a word that is hex, base64, or a URL or a path that ends in an OCSP request.
fn explain_word(word: &str, shown: EntriesShown) -> Option<String> {
    let as_hex = hex::decode(word.replace(':', "")).ok();
    let as_base64 = STANDARD.decode(word).ok();
    let without_query = word.split('?').next().unwrap_or_default();
    let url_path = format!("/{without_query}");
    as_hex
        .into_iter()
        .chain(as_base64)
        .chain(path::candidates(&url_path))
        .find_map(|der| describe_der(&der, shown))
}
