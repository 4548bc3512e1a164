//! The rules of public trust that software can enforce, for issuers under the webpki profile.
//!
//! BR is the CA/Browser Forum's TLS Baseline Requirements. Each check returns the first rule that
//! is broken.

use der::oid::db::{rfc5280 as oid, rfc6960};

use crate::policy::{Policy, Schedule};
use crate::{Certificate, KeyKind, Pss, PssRestriction, Reason, Serial};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// The DER of a key usage that is digitalSignature alone.
const KEY_USAGE: &[u8] = b"\x03\x02\x07\x80";
/// The DER of an extended key usage that is OCSPSigning alone.
const EXTENDED_KEY_USAGE: &[u8] = b"\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x09";
/// The DER of ocsp-nocheck, which is a NULL.
const NO_CHECK: &[u8] = b"\x05\x00";

/// A rule of the Baseline Requirements that is broken.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Violation {
    #[error("OCSP validity must be from 8h up to, but not including, 10d (BR §4.9.9)")]
    OcspValidity,
    #[error(
        "OCSP refresh plus backdate must be at most 4d and end 8h before validity does; under \
         16h, half of it (BR §4.9.9)"
    )]
    OcspRefresh,
    #[error("CRL refresh must be at most 4d (BR §4.9.7)")]
    CrlRefresh,
    #[error("CRL validity must be at most 10d (BR §7.2)")]
    CrlValidity,
    #[error("base_url must say where CRLs are published, by plain HTTP (BR §4.9.7)")]
    CrlBaseUrl,
    #[error(
        "a serial that was never issued must not be `good`, so assume_good is ruled out (BR \
         §4.9.9)"
    )]
    AssumeGood,
    #[error("delta CRLs are not to be used (BR §7.2.2)")]
    DeltaCrl,
    #[error(
        "full_interval plus max_age must be under the 24h in which a revocation is to be \
         published (BR §4.9.5)"
    )]
    PublicationDelay,
    #[error("a signing key must be RSA, P-256, P-384 or P-521 (BR §7.1.3)")]
    SignerKey,
    #[error("an RSA-PSS key must allow a salt as long as its hash (BR §7.1.3.2.1)")]
    PssSalt,
    #[error("the delegate's serial must be positive, of 8 to 20 bytes (BR §7.1.2.8)")]
    DelegateSerial,
    #[error("the delegate needs an authority key identifier (BR §7.1.2.8.2)")]
    DelegateAuthorityKey,
    #[error("the delegate's extended key usage must be OCSPSigning alone (BR §7.1.2.8.5)")]
    DelegateExtendedKeyUsage,
    #[error("the delegate needs a non-critical ocsp-nocheck (BR §7.1.2.8.6)")]
    DelegateNoCheck,
    #[error(
        "the delegate's key usage must be critical, and digitalSignature alone (BR §7.1.2.8.7)"
    )]
    DelegateKeyUsage,
    #[error(
        "the delegate must not be a CA, nor have alternative names, name constraints or a CRL \
         URL (BR §7.1.2.8.2)"
    )]
    DelegateExtensions,
    #[error("the delegate must not have a path length constraint (BR §7.1.2.8.4)")]
    DelegatePathLength,
    #[error("the delegate must not have a unique identifier (BR §7.1.2.8)")]
    DelegateUniqueId,
    #[error("a certificate must not be put on hold (BR §4.9.13)")]
    Hold,
    #[error("a CA's certificate must be revoked with a reason (BR §7.2.2, §7.3)")]
    CaWithoutReason,
    #[error("this reason is not allowed for this certificate (BR §7.2.2)")]
    Reason,
}

fn require(is_met: bool, otherwise: Violation) -> Result<(), Violation> {
    if is_met { Ok(()) } else { Err(otherwise) }
}

/// Checks an issuer's policy. `max_age` is how many seconds an HTTP cache may keep a response.
pub fn check_policy(policy: &Policy, max_age: i64) -> Result<(), Violation> {
    check_ocsp_schedule(&policy.ocsp.schedule)?;
    let crl = &policy.crl;
    require(crl.schedule.refresh <= 4 * DAY, Violation::CrlRefresh)?;
    require(crl.schedule.validity <= 10 * DAY, Violation::CrlValidity)?;
    let base_url = crl.base_url.as_deref().unwrap_or_default();
    require(base_url.starts_with("http://"), Violation::CrlBaseUrl)?;
    require(!policy.ocsp.assume_good, Violation::AssumeGood)?;
    require(crl.delta.is_none(), Violation::DeltaCrl)?;
    require(
        crl.full_interval + max_age < DAY,
        Violation::PublicationDelay,
    )
}

fn check_ocsp_schedule(schedule: &Schedule) -> Result<(), Violation> {
    // The BR's validity interval counts both of its ends.
    let interval = schedule.validity + 1;
    require(
        (8 * HOUR..=10 * DAY).contains(&interval),
        Violation::OcspValidity,
    )?;

    // Both are counted from thisUpdate, so backdating uses up the time allowed.
    let replaced_after = schedule.refresh + schedule.backdate;
    let deadline = if interval < 16 * HOUR {
        interval / 2
    } else {
        (schedule.validity - 8 * HOUR).min(4 * DAY)
    };
    require(replaced_after <= deadline, Violation::OcspRefresh)
}

/// Checks the certificate of a key that signs: the CA's own, or its OCSP delegate's.
pub fn check_signer(signer: &Certificate, is_delegate: bool) -> Result<(), Violation> {
    let is_allowed_key = matches!(
        signer.key().kind,
        KeyKind::Rsa { .. } | KeyKind::P256 | KeyKind::P384 | KeyKind::P521
    );
    require(is_allowed_key, Violation::SignerKey)?;
    if let PssRestriction::Only(least) = signer.key().pss_restriction() {
        require(
            least.salt <= Pss::usual(least.hash).salt,
            Violation::PssSalt,
        )?;
    }
    if is_delegate {
        check_delegate(signer)?;
    }
    Ok(())
}

fn check_delegate(delegate: &Certificate) -> Result<(), Violation> {
    let has = |id| delegate.raw_extension(id).is_some();
    let with_value = |id, value: &[u8]| {
        let extension = delegate.raw_extension(id)?;
        (extension.extn_value.as_bytes() == value).then_some(extension)
    };
    require(
        is_allowed_serial(delegate.serial()),
        Violation::DelegateSerial,
    )?;
    require(
        has(oid::ID_CE_AUTHORITY_KEY_IDENTIFIER),
        Violation::DelegateAuthorityKey,
    )?;

    let extended_key_usage = with_value(oid::ID_CE_EXT_KEY_USAGE, EXTENDED_KEY_USAGE);
    require(
        extended_key_usage.is_some(),
        Violation::DelegateExtendedKeyUsage,
    )?;

    let no_check = with_value(rfc6960::ID_PKIX_OCSP_NOCHECK, NO_CHECK);
    require(
        no_check.is_some_and(|extension| !extension.critical),
        Violation::DelegateNoCheck,
    )?;

    let key_usage = with_value(oid::ID_CE_KEY_USAGE, KEY_USAGE);
    require(
        key_usage.is_some_and(|extension| extension.critical),
        Violation::DelegateKeyUsage,
    )?;

    let has_forbidden_extension = delegate.is_ca()
        || has(oid::ID_CE_SUBJECT_ALT_NAME)
        || has(oid::ID_CE_NAME_CONSTRAINTS)
        || has(oid::ID_CE_CRL_DISTRIBUTION_POINTS);
    require(!has_forbidden_extension, Violation::DelegateExtensions)?;
    require(
        delegate.path_length().is_none(),
        Violation::DelegatePathLength,
    )?;
    require(
        !delegate.has_unique_identifier(),
        Violation::DelegateUniqueId,
    )
}

fn is_allowed_serial(serial: Serial) -> bool {
    let bytes = serial.signed_bytes();
    let is_negative = bytes[0] >= 0x80;
    (8..=20).contains(&bytes.len()) && !is_negative
}

/// Checks the reason for revoking a certificate. `of_a_ca` is whether that is a CA's certificate.
pub fn check_reason(reason: Reason, of_a_ca: bool) -> Result<(), Violation> {
    match reason {
        Reason::CertificateHold => Err(Violation::Hold),
        Reason::Unspecified if of_a_ca => Err(Violation::CaWithoutReason),
        Reason::CaCompromise if !of_a_ca => Err(Violation::Reason),
        Reason::AaCompromise => Err(Violation::Reason),
        _ => Ok(()),
    }
}

/// The reason itself if it is allowed, and otherwise one that is. This is for a source's
/// revocation, which must count whatever its reason.
///
/// `of_a_ca` is `None` if only the serial is known. Then cACompromise is taken to mean a CA.
pub fn nearest_reason(reason: Reason, of_a_ca: Option<bool>) -> Reason {
    let is_ca = of_a_ca.unwrap_or(reason == Reason::CaCompromise);
    match check_reason(reason, is_ca) {
        Ok(()) => reason,
        Err(_) if is_ca => Reason::CessationOfOperation,
        Err(_) => Reason::Unspecified,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed_policy() -> Policy {
        let mut policy = Policy::default();
        policy.crl.base_url = Some("http://crl.example".into());
        policy
    }

    #[test]
    fn an_ocsp_schedule_is_held_to_the_second() {
        use Violation::{OcspRefresh, OcspValidity};
        for (validity, replaced_after, expected) in [
            (8 * HOUR - 2, HOUR, Err(OcspValidity)),
            (8 * HOUR - 1, 4 * HOUR, Ok(())),
            (8 * HOUR - 1, 4 * HOUR + 1, Err(OcspRefresh)),
            (DAY, 16 * HOUR, Ok(())),
            (DAY, 16 * HOUR + 1, Err(OcspRefresh)),
            (10 * DAY - 1, 4 * DAY, Ok(())),
            (10 * DAY - 1, 4 * DAY + 1, Err(OcspRefresh)),
            (10 * DAY, DAY, Err(OcspValidity)),
        ] {
            let mut policy = allowed_policy();
            policy.ocsp.schedule = Schedule {
                validity,
                refresh: replaced_after - 60,
                backdate: 60,
            };
            assert_eq!(
                check_policy(&policy, 0),
                expected,
                "{:?}",
                policy.ocsp.schedule
            );
        }
    }

    #[test]
    fn each_setting_that_is_ruled_out_names_its_rule() {
        let with = |change: fn(&mut Policy)| {
            let mut policy = allowed_policy();
            change(&mut policy);
            policy
        };
        for (policy, expected) in [
            (
                with(|policy| policy.crl.schedule.refresh = 4 * DAY + 1),
                Violation::CrlRefresh,
            ),
            (
                with(|policy| policy.crl.schedule.validity = 10 * DAY + 1),
                Violation::CrlValidity,
            ),
            (
                with(|policy| policy.crl.base_url = None),
                Violation::CrlBaseUrl,
            ),
            (
                with(|policy| policy.crl.base_url = Some("https://a".into())),
                Violation::CrlBaseUrl,
            ),
            (
                with(|policy| policy.ocsp.assume_good = true),
                Violation::AssumeGood,
            ),
            (
                with(|policy| policy.crl.delta = Some(HOUR)),
                Violation::DeltaCrl,
            ),
        ] {
            assert_eq!(check_policy(&policy, 0), Err(expected));
        }
    }

    #[test]
    fn signing_delay_and_caching_together_must_publish_a_revocation_within_a_day() {
        for (full_interval, max_age, expected) in [
            (HOUR, 23 * HOUR - 1, Ok(())),
            (HOUR, 23 * HOUR, Err(Violation::PublicationDelay)),
            (DAY, 0, Err(Violation::PublicationDelay)),
        ] {
            let mut policy = allowed_policy();
            policy.crl.full_interval = full_interval;
            assert_eq!(
                check_policy(&policy, max_age),
                expected,
                "{full_interval} + {max_age}"
            );
        }
    }

    #[test]
    fn a_ca_is_revoked_only_with_a_reason_and_nothing_is_put_on_hold() {
        for (reason, of_a_leaf, of_a_ca) in [
            (Reason::Unspecified, Ok(()), Err(Violation::CaWithoutReason)),
            (Reason::KeyCompromise, Ok(()), Ok(())),
            (Reason::CaCompromise, Err(Violation::Reason), Ok(())),
            (
                Reason::AaCompromise,
                Err(Violation::Reason),
                Err(Violation::Reason),
            ),
            (
                Reason::CertificateHold,
                Err(Violation::Hold),
                Err(Violation::Hold),
            ),
        ] {
            assert_eq!(check_reason(reason, false), of_a_leaf, "{reason} of a leaf");
            assert_eq!(check_reason(reason, true), of_a_ca, "{reason} of a CA");
        }
    }

    #[test]
    fn a_sources_reason_is_replaced_only_where_it_is_not_allowed() {
        for (reason, of_a_ca, expected) in [
            (Reason::Superseded, None, Reason::Superseded),
            (Reason::CaCompromise, None, Reason::CaCompromise),
            (Reason::CaCompromise, Some(false), Reason::Unspecified),
            (Reason::CertificateHold, None, Reason::Unspecified),
            (
                Reason::CertificateHold,
                Some(true),
                Reason::CessationOfOperation,
            ),
            (
                Reason::Unspecified,
                Some(true),
                Reason::CessationOfOperation,
            ),
        ] {
            assert_eq!(
                nearest_reason(reason, of_a_ca),
                expected,
                "{reason}, {of_a_ca:?}"
            );
        }
    }
}
