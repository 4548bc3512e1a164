//! Finds the OCSP request in the path of a GET (RFC 6960 §A.1), however the client escaped it.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use crate::request::{Malformation, ParsedRequest, Rejection};

/// Takes base64 with or without its padding.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// How many starting points in one path are tried, which bounds the work that a path can cause.
const MAX_STARTS: usize = 8;

/// Whether a path ends in a file name, and so is not an OCSP request. No base64 has a dot in it.
pub fn names_a_file(path: &str) -> bool {
    path.rsplit('/')
        .next()
        .is_some_and(|last| last.contains('.'))
}

/// The bytes of each suffix of a path that could be a request in base64, longest first.
///
/// A slash may end a prefix or be part of the base64. A request is a SEQUENCE, so its base64
/// begins with `M`, and each `/M` is tried in turn.
pub fn candidates(path: &str) -> impl Iterator<Item = Vec<u8>> {
    let mut text = percent_decode(path);
    to_standard_alphabet(&mut text);
    let text_len = text.len();
    let decode_from = move |slash: usize| {
        let is_start = text[slash..].starts_with(b"/M");
        is_start.then(|| BASE64.decode(&text[slash + 1..]))
    };
    (0..text_len)
        .filter_map(decode_from)
        .take(MAX_STARTS)
        .filter_map(Result::ok)
}

/// Decodes `%XX`, and drops the escaped line breaks of clients that wrap their base64. Any other
/// `%` is kept.
fn percent_decode(path: &str) -> Vec<u8> {
    let mut text = Vec::with_capacity(path.len());
    // Most of a path needs no decoding, so it is copied in runs.
    let mut runs = path.as_bytes().split(|byte| *byte == b'%');
    text.extend_from_slice(runs.next().unwrap_or_default());
    for run in runs {
        match split_hex_byte(run) {
            Some((b'\r' | b'\n', rest)) => text.extend_from_slice(rest),
            Some((byte, rest)) => {
                text.push(byte);
                text.extend_from_slice(rest);
            }
            None => {
                text.push(b'%');
                text.extend_from_slice(run);
            }
        }
    }
    text
}

/// The byte that the first two hex digits stand for, and what follows them.
fn split_hex_byte(text: &[u8]) -> Option<(u8, &[u8])> {
    let (digits, rest) = text.split_at_checked(2)?;
    let mut byte = [0];
    hex::decode_to_slice(digits, &mut byte).ok()?;
    Some((byte[0], rest))
}

/// Undoes the URL-safe alphabet, and the change of `+` to a space that form decoding makes.
fn to_standard_alphabet(base64: &mut [u8]) {
    for byte in base64 {
        *byte = match *byte {
            b' ' | b'-' => b'+',
            b'_' => b'/',
            other => other,
        };
    }
}

impl ParsedRequest {
    /// Decodes the request in the path of a GET: the first of [`candidates`] that is well formed.
    pub fn from_get_path(path: &str) -> Self {
        let mut first_malformation = None;
        for der in candidates(path) {
            let request = Self::from_der(&der);
            let Err(Rejection::Malformed(malformation)) = request.id else {
                return request;
            };
            first_malformation.get_or_insert(malformation);
        }
        Self::malformed(first_malformation.unwrap_or(Malformation::NotInPath))
    }
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
    use proptest::prelude::*;
    use recant_testkit::{Ca, seeded};

    use super::*;
    use crate::{Certificate, Hash, IssuerHash, Serial, request};

    fn decode(path: &str) -> Result<crate::CertId, Rejection> {
        ParsedRequest::from_get_path(path).id
    }

    #[test]
    fn every_spelling_of_a_get_path_gives_the_same_request() {
        let ca = Certificate::from_der(&Ca::new("paths").der).unwrap();
        let prefixes = prop::sample::select(vec!["", "/", "/ocsp", "/My/Main.ca", "/a_Mb//"]);
        // Runs of 0xFF and 0xFB give `//` and `+`.
        let bytes = prop::collection::vec(prop_oneof![Just(0xFF), Just(0xFB), any::<u8>()], 1..20);
        seeded(
            (bytes, prefixes, prop::sample::select(Hash::ALL.to_vec())),
            |(bytes, prefix, hash)| {
                let id = crate::CertId {
                    issuer: IssuerHash::of(&ca, hash),
                    serial: Serial::from_signed_bytes(&bytes).unwrap(),
                };
                let der = request::encode(&id);
                let plain = STANDARD.encode(&der);
                for spelling in [
                    plain
                        .replace('+', "%2B")
                        .replace('/', "%2F")
                        .replace('=', "%3D"),
                    plain
                        .replace('+', "%2b")
                        .replace('/', "%2f")
                        .replace('=', "%3d"),
                    plain.replace('+', "%20"),
                    plain.replace('=', ""),
                    format!("{}%0A{}", &plain[..64], &plain[64..]),
                    URL_SAFE_NO_PAD.encode(&der),
                    plain,
                ] {
                    assert_eq!(
                        decode(&format!("{prefix}/{spelling}")),
                        Ok(id),
                        "{prefix}/{spelling}"
                    );
                }
            },
        );
    }

    #[test]
    fn no_path_panics_or_passes_for_a_request() {
        seeded("(/M|[A-Za-z0-9+/=%é_ .-]){0,200}", |path| {
            assert!(matches!(decode(&path), Err(Rejection::Malformed(_))))
        });
    }
}
