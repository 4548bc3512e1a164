//! The protocol rules, checked against the RFCs' own bytes and against other decoders.
#![allow(clippy::unwrap_used)]

mod crls;
mod delegates;
mod live;
mod ocsp;
mod serials;
mod statuses;

use proptest::prelude::*;
use recant_pki::{Certificate, Reason, Revocation, Serial, Timestamp};
use recant_testkit::Ca;

fn ca() -> (Ca, Certificate) {
    let ca = Ca::new("Test CA");
    let certificate = Certificate::from_der(&ca.der).unwrap();
    (ca, certificate)
}

/// A CA whose name is one RDN of two attributes, in an order that DER would sort.
fn ca_with_unsorted_name() -> (Ca, Certificate) {
    let signer = Ca::new(&"Z".repeat(40));
    let original = Certificate::from_der(&signer.der).unwrap();
    let sorted = original.subject_der();
    let common_name = |text: &[u8]| {
        let len = text.len() as u8;
        [&[0x30, len + 7, 6, 3, 0x55, 4, 3, 0x0C, len], text].concat()
    };
    // It has the same length as the original, and its longer value comes first.
    let unsorted = [&sorted[..4], &common_name(&[b'B'; 30]), &common_name(b"A")].concat();
    let mut der = signer.der.clone();
    while let Some(at) = der
        .windows(sorted.len())
        .position(|window| window == sorted)
    {
        der[at..at + sorted.len()].copy_from_slice(&unsorted);
    }
    let certificate = Certificate::from_der(&der).unwrap();
    assert_eq!(certificate.subject_der(), unsorted);
    (signer, certificate)
}

fn time(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn any_serial() -> impl Strategy<Value = Serial> {
    prop::collection::vec(any::<u8>(), 1..=32)
        .prop_map(|bytes| Serial::from_signed_bytes(&bytes).unwrap())
}

/// From 1970 to 2096, so on both sides of 2050.
fn any_time() -> impl Strategy<Value = Timestamp> {
    (0..4_000_000_000_i64).prop_map(Timestamp::saturating_from_unix)
}

fn any_revocation() -> impl Strategy<Value = Revocation> {
    (
        any_time(),
        prop::sample::select(Reason::ALL.to_vec()),
        prop::option::of(any_time()),
    )
        .prop_map(|(at, reason, invalid_since)| Revocation {
            at,
            reason,
            invalid_since,
        })
}
