//! The rules of public trust that software can enforce. BR is the CA/Browser Forum's TLS Baseline
//! Requirements. Each function returns the first rule that is broken.

use der::oid::db::{rfc5280 as oid, rfc6960};

use crate::policy::Policy;
use crate::{Certificate, KeyKind, Reason};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// The DER of a key usage that is digitalSignature alone.
const KEY_USAGE: &[u8] = b"\x03\x02\x07\x80";
/// The DER of an extended key usage that is OCSPSigning alone.
const EXTENDED_KEY_USAGE: &[u8] = b"\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x09";
/// The DER of ocsp-nocheck, which is a NULL.
const NO_CHECK: &[u8] = b"\x05\x00";

fn first_broken(rules: &[(bool, &'static str)]) -> Result<(), &'static str> {
    rules
        .iter()
        .find(|(holds, _)| !holds)
        .map_or(Ok(()), |(_, rule)| Err(rule))
}

/// `max_age` is how long an HTTP cache may keep an answer.
pub fn check_policy(Policy { ocsp, crl, .. }: &Policy, max_age: i64) -> Result<(), &'static str> {
    // The interval counts both of its ends, and backdating uses up the time allowed for a replacement.
    let (interval, replaced_after) = (
        ocsp.schedule.validity + 1,
        ocsp.schedule.refresh + ocsp.schedule.backdate,
    );
    let due = if interval < 16 * HOUR {
        interval / 2
    } else {
        (interval - 1 - 8 * HOUR).min(4 * DAY)
    };
    first_broken(&[
        (
            (8 * HOUR..=10 * DAY).contains(&interval),
            "OCSP validity must be from 8h up to, but not including, 10d (BR §4.9.9)",
        ),
        (
            replaced_after <= due,
            "OCSP refresh plus backdate must be at most 4d and end 8h before validity does; under 16h, half of it (BR §4.9.9)",
        ),
        (
            crl.schedule.refresh <= 4 * DAY,
            "CRL refresh must be at most 4d (BR §4.9.7)",
        ),
        (
            crl.schedule.validity <= 10 * DAY,
            "CRL validity must be at most 10d (BR §7.2)",
        ),
        (
            crl.base_url
                .as_ref()
                .is_some_and(|url| url.starts_with("http://")),
            "base_url must say where CRLs are published, by plain HTTP (BR §4.9.7)",
        ),
        (
            !ocsp.assume_good,
            "a serial that was never issued must not be `good`, so assume_good is ruled out (BR §4.9.9)",
        ),
        (
            crl.delta.is_none(),
            "delta CRLs are not to be used (BR §7.2.2)",
        ),
        (
            crl.full_interval + max_age < DAY,
            "full_interval plus max_age must be under the 24h in which a revocation is to be published (BR §4.9.5)",
        ),
    ])
}

pub fn check_signer(signer: &Certificate, is_delegate: bool) -> Result<(), &'static str> {
    let allowed = matches!(
        signer.key().kind,
        KeyKind::Rsa { .. } | KeyKind::P256 | KeyKind::P384 | KeyKind::P521
    );
    first_broken(&[(
        allowed,
        "a signing key must be RSA, P-256, P-384 or P-521 (BR §7.1.3)",
    )])?;
    let (extension, serial) = (
        |id| {
            signer
                .raw_extension(id)
                .map(|e| (e.critical, e.extn_value.as_bytes()))
        },
        signer.serial(),
    );
    let lacks = |ids: [_; 3]| ids.into_iter().all(|id| extension(id).is_none());
    let serial_fits =
        (8..=20).contains(&serial.signed_bytes().len()) && serial.signed_bytes()[0] < 0x80;
    let rules = [
        (
            serial_fits,
            "the delegate's serial must be positive, of 8 to 20 bytes (BR §7.1.2.8)",
        ),
        (
            extension(oid::ID_CE_AUTHORITY_KEY_IDENTIFIER).is_some(),
            "the delegate needs an authority key identifier (BR §7.1.2.8.2)",
        ),
        (
            extension(oid::ID_CE_EXT_KEY_USAGE)
                .is_some_and(|(_, value)| value == EXTENDED_KEY_USAGE),
            "the delegate's extended key usage must be OCSPSigning alone (BR §7.1.2.8.5)",
        ),
        (
            extension(rfc6960::ID_PKIX_OCSP_NOCHECK) == Some((false, NO_CHECK)),
            "the delegate needs a non-critical ocsp-nocheck (BR §7.1.2.8.6)",
        ),
        (
            extension(oid::ID_CE_KEY_USAGE) == Some((true, KEY_USAGE)),
            "the delegate's key usage must be critical, and digitalSignature alone (BR §7.1.2.8.7)",
        ),
        (
            !signer.is_ca()
                && lacks([
                    oid::ID_CE_SUBJECT_ALT_NAME,
                    oid::ID_CE_NAME_CONSTRAINTS,
                    oid::ID_CE_CRL_DISTRIBUTION_POINTS,
                ]),
            "the delegate must not be a CA, nor have alternative names, name constraints or a CRL URL (BR §7.1.2.8.2)",
        ),
    ];
    if is_delegate {
        first_broken(&rules)
    } else {
        Ok(())
    }
}

pub fn check_reason(reason: Reason, of_a_ca: bool) -> Result<(), &'static str> {
    first_broken(&[
        (
            reason != Reason::CertificateHold,
            "a certificate must not be put on hold (BR §4.9.13)",
        ),
        (
            reason != Reason::Unspecified || !of_a_ca,
            "a CA's certificate must be revoked with a reason (BR §7.2.2, §7.3)",
        ),
        (
            reason != Reason::AaCompromise && (reason != Reason::CaCompromise || of_a_ca),
            "this reason is not allowed for this certificate (BR §7.2.2)",
        ),
    ])
}

/// The reason itself if it is allowed, and otherwise one that is. `of_a_ca` is `None` if that is not known.
pub fn nearest_reason(reason: Reason, of_a_ca: Option<bool>) -> Reason {
    match check_reason(reason, of_a_ca.unwrap_or(reason == Reason::CaCompromise)) {
        Ok(()) => reason,
        Err(_) if of_a_ca == Some(true) => Reason::CessationOfOperation,
        Err(_) => Reason::Unspecified,
    }
}
