//! Fetches the delta that a complete CRL links to (RFC 5280 §5.2.6).
//!
//! A delta that cannot be had is a warning, and never a failure of its base.

use std::sync::Arc;
use std::time::Duration;

use recant_pki::{Certificate, Help, Timestamp, crl};
use recant_service::fetch::{FetchError, Fetcher, is_url, redacted};
use recant_service::now;
use recant_store::{IssuerId, Store, StoreError};

use super::error::{CrlSourceError, DeltaError};
use super::verified::{CrlSigners, VerifiedCrl, verify_file};
use crate::digest::{Digest, digest, digests_in};
use crate::format::SourceFormat;
use crate::problem::SourceProblem;
use crate::source::Source;

/// The base is not read again while its delta is awaited, so the wait is short.
const FETCH_TIMEOUT: Duration = Duration::from_secs(20);
/// How many of a CRL's links are tried.
const MAX_LINKS: usize = 4;

/// What a source stores among its digests when it has itself brought a delta of this CRL's scope.
pub fn delta_marker(crl: &VerifiedCrl) -> Digest {
    digest(format!("a delta for {}", crl.summary.coverage).as_bytes())
}

/// The complete CRLs that name a delta which is not among `crls`.
pub fn bases_lacking_delta(crls: &[Arc<VerifiedCrl>]) -> Vec<&Arc<VerifiedCrl>> {
    let has_delta = |base: &VerifiedCrl| crls.iter().any(|other| other.is_delta_of(base));
    crls.iter()
        .filter(|crl| crl.names_delta && !crl.summary.is_delta && !has_delta(crl))
        .collect()
}

pub fn unavailable_warning(cause: &str) -> String {
    format!("its delta cannot be had, so revocations since this CRL are missing: {cause}")
}

/// The delta at the first link that has one, with that link as it may be shown.
///
/// A delta that has expired, or is older than its base, may be a stale mirror's. Then the other
/// links are tried, and the newest delta is taken.
pub async fn fetch_newest(
    base: &VerifiedCrl,
    issuer: &Certificate,
    clock: impl Fn() -> Timestamp,
) -> Result<(String, VerifiedCrl), DeltaError> {
    let links = &base.links.delta;
    let mut last_error = match links.first() {
        Some(url) => DeltaError::NotHttp(redacted(url)),
        None => DeltaError::NoUrl,
    };
    let urls: Vec<_> = links
        .iter()
        .filter(|url| is_url(url))
        .take(MAX_LINKS)
        .collect();
    let mut newest: Option<(String, VerifiedCrl)> = None;
    for url in urls {
        let delta = match fetch_from(url, base, issuer, &clock).await {
            Ok(delta) => delta,
            Err(cause) => {
                last_error = DeltaError::Unusable {
                    url: redacted(url),
                    cause,
                };
                continue;
            }
        };
        let is_stale =
            delta.summary.is_older_than(&base.summary) || delta.check_unexpired(clock()).is_err();
        let is_newest = newest
            .as_ref()
            .is_none_or(|(_, other)| other.summary.is_older_than(&delta.summary));
        if is_newest {
            newest = Some((redacted(url), delta));
        }
        if !is_stale {
            break;
        }
    }
    newest.ok_or(last_error)
}

async fn fetch_from(
    url: &str,
    base: &VerifiedCrl,
    issuer: &Certificate,
    clock: impl Fn() -> Timestamp,
) -> Result<VerifiedCrl, CrlSourceError> {
    let fetched = Fetcher::new(FETCH_TIMEOUT)?
        .get(url, crl::MAX_FILE, None)
        .await?;
    let crls = verify_file(fetched.body, CrlSigners::only(base.issuer, issuer), clock()).await?;
    let delta = crls.into_iter().rfind(|crl| crl.is_delta_of(base));
    delta.ok_or(CrlSourceError::NotItsDelta)
}

/// Whether another of the issuer's sources has the URL that `base` links to.
fn has_sibling_at_link(source: &Source, base: &VerifiedCrl) -> bool {
    let is_linked = |location: &str| base.links.delta.iter().any(|url| redacted(url) == location);
    let siblings = &source.options.siblings;
    siblings.iter().any(|sibling| is_linked(&sibling.location))
}

/// Whether another of the issuer's sources brings this delta, to judge by its URL or its last pass.
pub async fn is_brought_by_sibling(
    source: &Source,
    base: &VerifiedCrl,
    store: &Store,
) -> Result<bool, StoreError> {
    if has_sibling_at_link(source, base) {
        return Ok(true);
    }
    let siblings = &source.options.siblings;
    let marker = delta_marker(base);
    let states = store.sources(base.issuer).await?;
    Ok(states
        .iter()
        .filter(|state| siblings.iter().any(|sibling| sibling.name == state.name))
        .any(|state| digests_in(&state.digests).contains(&marker)))
}

/// For `recant config check`: reads one issuer's CRL sources, with no database, and names each
/// linked delta that cannot be had. A source that cannot itself be read is named too.
pub async fn unavailable_deltas(sources: Vec<Source>, issuer: &Certificate) -> Vec<SourceProblem> {
    let mut problems = Vec::new();
    let mut loaded = Vec::new();
    for mut source in sources {
        if source.format != SourceFormat::Crl {
            continue;
        }
        match load_and_verify(&mut source, issuer).await {
            Ok(crls) => loaded.push((source, crls)),
            Err(error) => {
                let message = format!("this CRL cannot be read now: {}", error.one_line());
                problems.push(source.problem(message));
            }
        }
    }
    let all_crls: Vec<_> = loaded.iter().flat_map(|(_, crls)| crls).collect();
    for (source, crls) in &loaded {
        for base in bases_lacking_delta(crls) {
            let is_brought = all_crls.iter().any(|crl| crl.is_delta_of(base));
            if is_brought || has_sibling_at_link(source, base) {
                continue;
            }
            if let Err(error) = check_delta(base, issuer).await {
                problems.push(source.problem(unavailable_warning(&error.one_line())));
            }
        }
    }
    problems
}

async fn load_and_verify(
    source: &mut Source,
    issuer: &Certificate,
) -> Result<Vec<Arc<VerifiedCrl>>, CrlSourceError> {
    let loading = tokio::time::timeout(FETCH_TIMEOUT, source.load_crl_file());
    let file = loading.await.map_err(|_| FetchError::Timeout)??;
    let crls = verify_file(file, CrlSigners::only(IssuerId::default(), issuer), now()).await?;
    Ok(crls.into_iter().map(Arc::new).collect())
}

/// Checks that the delta of `base` can be fetched, follows on from it, and has not expired.
async fn check_delta(base: &VerifiedCrl, issuer: &Certificate) -> Result<(), DeltaError> {
    let (url, delta) = fetch_newest(base, issuer, now).await?;
    delta
        .recency(std::slice::from_ref(&base.summary))
        .and_then(|_| delta.check_unexpired(now()))
        .map_err(|cause| DeltaError::Unusable { url, cause })
}
