//! Puts a configured issuer in the database, unless that would harm certificates in use.

use recant_pki::Certificate;
use recant_pki::policy::{CrlPolicy, Policy};
use recant_store::{Issuer, Store};

use super::error::RegisterError;
use super::opened::OpenedIssuer;
use crate::config::IssuerConfig;
use crate::keys::{Keyring, choose_ca};

/// Registers an issuer, or finds it if it is there. It opens a key only to tell which CA of a chain
/// is meant. `known` starts as the database's issuers, and is kept up to date.
pub async fn register(
    store: &Store,
    known: &mut Vec<Issuer>,
    config: &IssuerConfig,
) -> Result<Issuer, RegisterError> {
    let ca = choose_ca(config, &mut Keyring::new(), known)?;
    register_ca(store, known, config, &ca).await
}

/// The same, for an issuer whose keys have been opened.
pub(super) async fn register_opened(
    store: &Store,
    known: &mut Vec<Issuer>,
    OpenedIssuer { config, keys }: &OpenedIssuer,
) -> Result<Issuer, RegisterError> {
    // With no key to go by, the database may know better which CA of a chain is meant.
    if config.key.is_none() && config.ocsp.signer_cert.is_none() {
        register(store, known, config).await
    } else {
        register_ca(store, known, config, &keys.ca).await
    }
}

/// Whether an issuer that was refused can be registered now.
pub(super) async fn check_registration(
    store: &Store,
    opened: &OpenedIssuer,
) -> Result<Issuer, RegisterError> {
    register_opened(store, &mut store.issuers().await?, opened).await
}

async fn register_ca(
    store: &Store,
    known: &mut Vec<Issuer>,
    config: &IssuerConfig,
    ca: &Certificate,
) -> Result<Issuer, RegisterError> {
    let policy = config.policy();
    let name = config.name.clone();
    let now = store.now();
    let issuer = store
        .register_issuer_among(known, &name, ca, &policy, now)
        .await?;

    check_policy_change(store, &issuer, &issuer.policy, &policy).await?;
    Ok(issuer)
}

/// Refuses to replace the policy `old` by one that would harm certificates in use.
pub(crate) async fn check_policy_change(
    store: &Store,
    issuer: &Issuer,
    old: &Policy,
    new: &Policy,
) -> Result<(), RegisterError> {
    let now = store.now();
    if let Some(kept) = shards_kept(&old.crl, &new.crl) {
        let stranded = store.count_beyond_shards(issuer.id, kept, now).await?;
        // A certificate from before there were shards cannot name one.
        let unknown = if old.crl.shards > 0 {
            stranded.possible
        } else {
            0
        };
        if stranded.known + unknown > 0 {
            return Err(RegisterError::StrandsCertificates {
                issuer: issuer.name.clone(),
                beyond: stranded.known,
                unknown,
                old_shards: old.crl.shards,
            });
        }
    }
    let becomes_webpki = new.webpki && !old.webpki;
    if becomes_webpki && store.counts(issuer.id, now).await?.held > 0 {
        return Err(RegisterError::HoldsUnderWebpki(issuer.name.clone()));
    }
    Ok(())
}

/// If a new policy changes the shards' URLs: how many shards a certificate may name, and still
/// find its own.
fn shards_kept(old: &CrlPolicy, new: &CrlPolicy) -> Option<u16> {
    let is_same_url = old.base_url == new.base_url;
    let is_unchanged = is_same_url && old.shards == new.shards;
    if is_unchanged || (old.shards == 0 && new.shards == 0) {
        None
    } else if is_same_url || old.shards == 0 {
        Some(new.shards)
    } else {
        Some(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fewer_shards_keep_the_first_ones_and_a_new_url_keeps_none() {
        let policy = |shards, host: &str| CrlPolicy {
            shards,
            base_url: Some(format!("http://{host}")),
            ..CrlPolicy::default()
        };
        for (old, new, expected) in [
            (policy(4, "a"), policy(4, "a"), None),
            (policy(0, "a"), policy(0, "b"), None),
            (policy(4, "a"), policy(2, "a"), Some(2)),
            (policy(0, "a"), policy(4, "b"), Some(4)),
            (policy(4, "a"), policy(4, "b"), Some(0)),
        ] {
            assert_eq!(shards_kept(&old, &new), expected);
        }
    }
}
