//! The CRL URLs that an issuer's certificates carry, which a public CA discloses to CCADB.

use std::collections::BTreeSet;

use recant_pki::crl::Scope;
use recant_store::{BeyondShards, Issuer, Store, StoreError};

/// Which of an issuer's CRL URLs to list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UrlKind {
    /// Those of full CRLs.
    Full,
    /// Those of shards.
    Shard,
}

impl UrlKind {
    fn of_url(url: &str) -> Self {
        match Scope::shard_in(url) {
            Some(_) => Self::Shard,
            None => Self::Full,
        }
    }

    fn includes(self, scope: Scope) -> bool {
        match self {
            Self::Full => scope == Scope::Full,
            Self::Shard => matches!(scope, Scope::Shard(_)),
        }
    }
}

/// The `http://` CRL URLs of one kind in the issuer's unexpired certificates.
///
/// If some certificates are on record only by serial, the configured URLs stand in for theirs.
pub async fn urls_in_certificates(
    store: &Store,
    issuer: &Issuer,
    kind: UrlKind,
) -> Result<BTreeSet<String>, StoreError> {
    let mut urls = BTreeSet::new();
    let mut page = store.certificates(issuer.id, None).await?;
    while let Some(last) = page.last() {
        let found = page
            .iter()
            .filter(|certificate| certificate.not_after() >= store.now())
            .flat_map(|certificate| certificate.crl_urls())
            .filter(|url| url.starts_with("http://") && UrlKind::of_url(url) == kind);
        urls.extend(found);
        page = store.certificates(issuer.id, Some(&last.serial())).await?;
    }

    let policy = &issuer.policy.crl;
    let BeyondShards {
        known: beyond,
        possible: unknown,
    } = store
        .count_beyond_shards(issuer.id, policy.shards, store.now())
        .await?;
    if beyond > 0 {
        tracing::warn!("{beyond} certificates name a shard that is not served; raise `shards`");
    }
    if unknown > 0 && policy.base_url.is_some() {
        tracing::warn!(
            "{unknown} certificates are on record only by serial, so the configured URLs are \
             listed for them"
        );
        let scopes = policy.scopes().filter(|scope| kind.includes(*scope));
        urls.extend(scopes.map(|scope| policy.url(&issuer.name, scope)));
    }
    Ok(urls)
}
