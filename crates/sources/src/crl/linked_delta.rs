//! Follows a base CRL's link to its delta (RFC 5280 §5.2.6). A delta that cannot be had is a warning,
//! and never a failure of its base.

use std::sync::Arc;
use std::time::Duration;

use recant_pki::{Certificate, crl};
use recant_service::fetch::{Fetcher, is_url, shown};
use recant_store::{IssuerId, SourceState, Store, StoreError};

use super::verified::VerifiedCrl;
use super::{CrlImport, verify};
use crate::{Digest, PassError, Source, SourceFormat, SourceProblem, digest};

/// The base is not read again while its delta is awaited, so the wait is short.
const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_LINKS: usize = 4;

/// Goes among a source's digests when it has itself brought a delta of this CRL's scope.
pub fn mark(crl: &VerifiedCrl) -> Digest {
    digest(format!("a delta for {}", crl.facts.coverage).as_bytes())
}

fn is_delta_of(delta: &VerifiedCrl, base: &VerifiedCrl) -> bool {
    delta.facts.is_delta
        && delta.issuer == base.issuer
        && delta.facts.coverage == base.facts.coverage
}

/// The complete CRLs that name a delta which is not among them.
pub fn bases_in(crls: &[Arc<VerifiedCrl>]) -> Vec<&Arc<VerifiedCrl>> {
    let lacks_delta = |base: &VerifiedCrl| !crls.iter().any(|other| is_delta_of(other, base));
    crls.iter()
        .filter(|crl| crl.names_delta && !crl.facts.is_delta && lacks_delta(crl))
        .collect()
}

fn unavailable(why: &str) -> String {
    format!("its delta cannot be had, so revocations since this CRL are missing: {why}")
}

/// The delta at the first link that has one, with that link as it may be shown. One that is out of date,
/// or older than its base, may be a stale mirror's: the other links are tried, and the newest is taken.
async fn fetch(base: &VerifiedCrl, issuer: &Certificate) -> Result<(String, VerifiedCrl), String> {
    let mut failure = match base.links.delta.first() {
        Some(url) => format!("it is at {}, and only HTTP(S) is fetched", shown(url)),
        None => "it is named by no URL".into(),
    } + "; make the delta a source of its own";
    let urls: Vec<_> = base
        .links
        .delta
        .iter()
        .filter(|url| is_url(url))
        .take(MAX_LINKS)
        .collect();
    let mut newest: Option<(String, VerifiedCrl)> = None;
    for url in urls {
        let fetching = async { Fetcher::new(TIMEOUT)?.get(url, crl::MAX_FILE, None).await };
        let found = match fetching.await {
            Ok(fetched) => verify(fetched.body, vec![(base.issuer, issuer.clone())]).await,
            Err(error) => Err(error.to_string()),
        };
        match found.map(|crls| crls.into_iter().rfind(|crl| is_delta_of(crl, base))) {
            Ok(Some(delta)) => {
                let is_stale =
                    delta.facts.is_older_than(&base.facts) || delta.check_in_date().is_err();
                if newest
                    .as_ref()
                    .is_none_or(|(_, other)| other.facts.is_older_than(&delta.facts))
                {
                    newest = Some((shown(url), delta));
                }
                if !is_stale {
                    break;
                }
            }
            Ok(None) => failure = format!("{}: it is not a delta of the same scope", shown(url)),
            Err(why) => failure = format!("{}: {why}", shown(url)),
        }
    }
    newest.ok_or(failure)
}

impl Source {
    fn has_sibling_at_link(&self, base: &VerifiedCrl) -> bool {
        let is_linked = |place: &str| base.links.delta.iter().any(|url| shown(url) == place);
        self.options
            .siblings
            .iter()
            .any(|sibling| is_linked(&sibling.place))
    }

    /// Whether another of the issuer's sources brings this base's delta: by its URL, or by what it last brought.
    async fn leaves_delta_to_sibling(
        &self,
        base: &VerifiedCrl,
        store: &Store,
    ) -> Result<bool, StoreError> {
        let is_sibling = |name: &str| {
            self.options
                .siblings
                .iter()
                .any(|sibling| sibling.name == name)
        };
        let states = store.sources(base.issuer).await?;
        let has_brought = |state: &SourceState| state.digests.as_chunks().0.contains(&mark(base));
        Ok(self.has_sibling_at_link(base)
            || states
                .iter()
                .any(|state| is_sibling(&state.name) && has_brought(state)))
    }
}

impl CrlImport<'_> {
    /// Reads the deltas that these CRLs link to. They have been verified and applied.
    pub(super) async fn follow_deltas(
        &mut self,
        crls: &[Arc<VerifiedCrl>],
    ) -> Result<(), PassError> {
        for base in bases_in(crls) {
            let issuer = self.issuers.iter().find(|issuer| issuer.id == base.issuer);
            let Some(issuer) = issuer.map(|issuer| issuer.certificate.clone()) else {
                continue;
            };
            if self
                .source
                .leaves_delta_to_sibling(base, self.store)
                .await?
            {
                continue;
            }
            // A file that is imported once, or uploaded, does not get to have anything fetched.
            if self.source.options.interval.is_none() && self.source.url().is_none() {
                let at = base
                    .links
                    .delta
                    .first()
                    .map(|url| format!(", at {}", shown(url)))
                    .unwrap_or_default();
                let warning =
                    format!("it has a delta{at}, which has the revocations since; import that too");
                self.observer.warning(&self.source.problem(warning));
                continue;
            }
            let failure = match fetch(base, &issuer).await {
                Err(why) => why,
                Ok((place, delta)) => match self.apply(&Arc::new(delta), &place, false).await {
                    Ok(()) => continue,
                    Err(error @ PassError::Store(_)) => return Err(error),
                    Err(error) => error.to_string(),
                },
            };
            self.observer
                .warning(&self.source.problem(unavailable(&failure)));
        }
        Ok(())
    }
}

/// For `config check`: reads one issuer's CRL sources, with no database, and names each linked delta
/// that cannot be had. A source that cannot itself be read is named too.
pub async fn unavailable_deltas(sources: Vec<Source>, issuer: &Certificate) -> Vec<SourceProblem> {
    let mut problems = Vec::new();
    let mut read = Vec::new();
    for mut source in sources
        .into_iter()
        .filter(|source| source.format == SourceFormat::Crl)
    {
        let crls = match tokio::time::timeout(TIMEOUT, source.crl_file()).await {
            Ok(Ok(file)) => verify(file, vec![(IssuerId::default(), issuer.clone())]).await,
            Ok(Err(PassError::Unreadable(_, error))) => Err(error.to_string()),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err("no whole reply came in time".into()),
        };
        match crls {
            Ok(crls) => read.push((source, crls.into_iter().map(Arc::new).collect::<Vec<_>>())),
            Err(why) => {
                problems.push(source.problem(format!("this CRL cannot be read now: {why}")))
            }
        }
    }
    let is_brought = |base: &VerifiedCrl| {
        read.iter()
            .flat_map(|(_, crls)| crls)
            .any(|crl| is_delta_of(crl, base))
    };
    for (source, crls) in &read {
        for base in bases_in(crls)
            .into_iter()
            .filter(|base| !is_brought(base) && !source.has_sibling_at_link(base))
        {
            let failure = match fetch(base, issuer).await {
                Ok((place, delta)) => delta
                    .is_latest(std::slice::from_ref(&base.facts))
                    .and_then(|_| delta.check_in_date())
                    .err()
                    .map(|why| format!("{place}: {why}")),
                Err(why) => Some(why),
            };
            problems.extend(failure.map(|why| source.problem(unavailable(&why))));
        }
    }
    problems
}
