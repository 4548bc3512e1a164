//! Finds the OCSP request in the path of a GET (RFC 6960 §A.1), however the client escaped it.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use crate::request::{self, ParsedRequest, Rejection};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// How many places in one path are tried, which bounds the work that a path can cause.
const MAX_STARTS: usize = 8;

/// No base64 has a dot in it.
pub fn names_a_file(path: &str) -> bool {
    path.rsplit('/')
        .next()
        .is_some_and(|last| last.contains('.'))
}

/// A slash may end a prefix or be part of the base64. A request is a SEQUENCE, so its base64
/// begins with `M`, and each `/M` is tried in turn.
pub fn candidates(path: &str) -> impl Iterator<Item = Vec<u8>> {
    let mut text = Vec::with_capacity(path.len());
    // Most of a path needs no decoding, and is copied in runs.
    for (index, run) in path.as_bytes().split(|byte| *byte == b'%').enumerate() {
        let mut escaped = [0];
        match run.split_at_checked(2) {
            _ if index == 0 => text.extend_from_slice(run),
            Some((digits, rest)) if hex::decode_to_slice(digits, &mut escaped).is_ok() => {
                text.extend(Some(escaped[0]).filter(|byte| !matches!(byte, b'\r' | b'\n')));
                text.extend_from_slice(rest);
            }
            _ => text.extend([b"%", run].concat()),
        }
    }
    for byte in &mut text {
        *byte = match *byte {
            b' ' | b'-' => b'+',
            b'_' => b'/',
            other => other,
        };
    }
    let starts = (0..text.len()).map(move |at| {
        text[at..]
            .strip_prefix(b"/")
            .filter(|rest| rest.starts_with(b"M"))
            .map(|rest| BASE64.decode(rest))
    });
    starts.flatten().take(MAX_STARTS).flatten()
}

pub fn read(path: &str) -> ParsedRequest {
    let mut first_fault = None;
    for der in candidates(path) {
        match request::read(&der) {
            ParsedRequest {
                id: Err(fault @ Rejection::Malformed(_)),
                ..
            } => first_fault = first_fault.or(Some(fault)),
            understood => return understood,
        }
    }
    Err(first_fault.unwrap_or(Rejection::Malformed("the path holds no base64 request"))).into()
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
    use proptest::prelude::*;
    use recant_testkit::{Ca, seeded};

    use super::*;
    use crate::{Certificate, Hash, IssuerHash, Serial};

    fn decode(path: &str) -> Result<crate::CertId, Rejection> {
        read(path).id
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
