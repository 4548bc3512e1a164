//! Fingerprints of the settings that shape what is signed.
//!
//! A fingerprint is stored in the database, and a different one has everything signed again. The
//! text that is hashed is therefore a stored format: a change to it would make an upgrade re-sign
//! every response, and would set two releases that run side by side against each other.

use std::fmt::Display;

use recant_pki::policy::{Policy, Schedule};
use recant_store::IssuerId;

use crate::crl::CrlSetup;
use crate::keys::Signer;

/// The fingerprint of an issuer's OCSP responses. With `has_auto_delegate`, `signer` is the CA.
pub(crate) fn of_ocsp(policy: &Policy, signer: &Signer, has_auto_delegate: bool) -> String {
    let ocsp = &policy.ocsp;
    let hashes: String = ocsp.hashes.iter().map(|hash| hash.name()).collect();
    let settings = format!("{hashes} {has_auto_delegate} {}", ocsp.retention);
    digest(ocsp.schedule, &settings, signer)
}

/// The fingerprint of an issuer's CRLs.
pub(crate) fn of_crls(setup: &CrlSetup, signer: &Signer) -> String {
    let name_count = setup.config.names().count();
    let settings = crl_settings(setup.policy(), &setup.also_lists, name_count);
    digest(setup.policy().crl.schedule, &settings, signer)
}

/// The fingerprint of what shapes an issuer's CRLs and is not in its policy.
pub(crate) fn of_crl_signer(signer: &Signer, also_lists: &[IssuerId]) -> String {
    let ids: String = also_lists.iter().map(|id| format!("{id} ")).collect();
    digest_with_signer(ids, signer)
}

fn crl_settings(policy: &Policy, also_lists: &[impl Display], name_count: usize) -> String {
    let base_url = optional(policy.crl.base_url.as_deref().map(quoted));
    let shards = policy.crl.shards;
    let delta = optional(policy.crl.delta);
    let also_lists: Vec<_> = also_lists
        .iter()
        .map(|id| format!("IssuerId({id})"))
        .collect();
    let also_lists = also_lists.join(", ");
    let retention = policy.ocsp.retention;
    let webpki = policy.webpki;
    format!("({base_url}, {shards}, {delta}, [{also_lists}], {retention}, {webpki}, {name_count})")
}

fn optional(value: Option<impl Display>) -> String {
    value.map_or("None".into(), |value| format!("Some({value})"))
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

fn digest(schedule: Schedule, settings: &str, signer: &Signer) -> String {
    let Schedule {
        validity,
        refresh,
        backdate,
    } = schedule;
    digest_with_signer(
        format!("{validity} {refresh} {backdate} {settings} "),
        signer,
    )
}

fn digest_with_signer(text: String, signer: &Signer) -> String {
    let mut bytes = text.into_bytes();
    bytes.extend_from_slice(signer.certificate().der());
    bytes.extend_from_slice(&signer.algorithm().identifier());
    hex::encode(&recant_pki::sha256(&bytes)[..12])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crl_settings_keep_their_stored_form() {
        let mut policy = Policy::default();
        assert_eq!(
            crl_settings(&policy, &[0; 0], 1),
            "(None, 0, None, [], 0, false, 1)"
        );

        policy.crl.base_url = Some("http://ca.example/a\"b".into());
        policy.crl.shards = 4;
        policy.crl.delta = Some(600);
        policy.ocsp.retention = 90;
        policy.webpki = true;
        assert_eq!(
            crl_settings(&policy, &[2, 7], 3),
            r#"(Some("http://ca.example/a\"b"), 4, Some(600), [IssuerId(2), IssuerId(7)], 90, true, 3)"#
        );
    }
}
