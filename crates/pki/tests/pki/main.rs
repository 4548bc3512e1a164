//! The protocol rules, checked against the RFCs' own bytes and against other decoders.
#![allow(clippy::unwrap_used)]

mod crls;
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
