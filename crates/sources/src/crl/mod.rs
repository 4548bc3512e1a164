//! A CA's own CRLs: full, sharded or delta, from a file or a URL.

mod linked_delta;
mod verified;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use recant_pki::crl::{self, Crl};
use recant_pki::{Certificate, Owner};
use recant_service::fetch::Fetcher;
use recant_settings::bounded;
use recant_store::{Actor, Issuer, IssuerId, SourceCrl, SourceState, Store};

use crate::feed::{Feed, ReadFn};
use crate::pass::Pass;
use crate::{PassCounts, PassError, PassMode, PassObserver, Source, SourceProblem, digest};
pub use linked_delta::unavailable_deltas;
use verified::VerifiedCrl;

/// One reading of a CRL source, which may bring several CRLs.
struct CrlImport<'a> {
    source: &'a Source,
    store: &'a Store,
    issuers: Arc<[Issuer]>,
    by: &'a Actor,
    consent: PassMode,
    observer: &'a mut dyn PassObserver,
    state: &'a mut SourceState,
    tally: PassCounts,
    /// What later readings need not apply again.
    digests: Vec<u8>,
    /// What a dry run would have put on record, so that it can go on to a delta.
    unnoted: Vec<(IssuerId, SourceCrl)>,
}

async fn verify(
    file: Vec<u8>,
    issuers: Vec<(IssuerId, Certificate)>,
) -> Result<Vec<VerifiedCrl>, String> {
    let verifying = tokio::task::spawn_blocking(move || verified::verify(file, &issuers));
    verifying.await.map_err(|error| error.to_string())?
}

impl Source {
    async fn crl_file(&mut self) -> Result<Vec<u8>, PassError> {
        let known = self.fetched.take();
        let Some(url) = self.url() else {
            return bounded::read_up_to(&self.path, crl::MAX_FILE)
                .map_err(|error| self.unreadable(error));
        };
        let fetching = async {
            Fetcher::new(Duration::from_secs(300))?
                .get(url, crl::MAX_FILE, known)
                .await
        };
        let fetched = fetching.await.map_err(|error| self.unreadable(error))?;
        Ok(self.fetched.insert(fetched).body.clone())
    }

    pub(crate) async fn read_crls(
        &mut self,
        store: &Store,
        by: &Actor,
        state: &mut SourceState,
        consent: PassMode,
        observer: &mut dyn PassObserver,
    ) -> Result<PassCounts, PassError> {
        let file = self.crl_file().await?;
        let issuers: Arc<[Issuer]> = store.issuers().await?.into();
        let candidates = issuers
            .iter()
            .filter(|issuer| self.issuer.is_none_or(|only| only == issuer.id));
        let candidates = candidates
            .map(|issuer| (issuer.id, issuer.certificate.clone()))
            .collect();
        let crls = verify(file, candidates)
            .await
            .map_err(|why| self.unreadable(why))?;
        let crls: Vec<_> = crls.into_iter().map(Arc::new).collect();
        // What a followed source has served, it must go on serving, or that scope would go stale unseen.
        let scopes: BTreeSet<_> = crls
            .iter()
            .map(|crl| digest(crl.facts.coverage.to_string().as_bytes()))
            .collect();
        if consent == PassMode::Usual
            && state
                .accepted
                .as_chunks()
                .0
                .iter()
                .any(|before| !scopes.contains(before))
        {
            return Err(PassError::Doubtful(
                self.place(),
                format!("its scope has changed, to {}", crls[0].facts.coverage),
            ));
        }
        self.has_linked_delta = !linked_delta::bases_in(&crls).is_empty();
        let mut reading = CrlImport {
            source: self,
            store,
            issuers,
            by,
            consent,
            observer,
            state,
            tally: PassCounts::default(),
            digests: Vec::new(),
            unnoted: Vec::new(),
        };
        let mut theirs = Vec::new();
        for crl in &crls {
            let is_own = reading.is_own(crl).await?;
            reading.apply(crl, &self.place(), is_own).await?;
            if crl.facts.is_delta {
                reading.digests.extend(linked_delta::mark(crl));
            }
            theirs.extend((!is_own).then(|| crl.clone()));
        }
        reading.follow_deltas(&theirs).await?;
        let CrlImport { tally, digests, .. } = reading;
        state.digests = digests;
        // A linked delta sets no limit, since one that cannot be had must not fail its base.
        state.trust.good_until = crls.iter().filter_map(|crl| crl.facts.next_update).min();
        state.accepted = scopes.into_iter().flatten().collect();
        Ok(tally)
    }
}

impl CrlImport<'_> {
    /// Whether Recant made this CRL.
    async fn is_own(&mut self, crl: &VerifiedCrl) -> Result<bool, PassError> {
        if self.source.options.is_own.is_none() && crl.looks_like_ours(self.store).await? {
            let warning = "by its number it is Recant's own, so its holds are the operators'; if it is not, give --own=false";
            self.observer.warning(&self.source.problem(warning));
            return Ok(true);
        }
        Ok(self.source.options.is_own == Some(true))
    }

    /// `place` is where it came from, for messages.
    async fn apply(
        &mut self,
        crl: &Arc<VerifiedCrl>,
        place: &str,
        is_own: bool,
    ) -> Result<(), PassError> {
        let path = Arc::from(Path::new(place));
        if let Err(warning) = crl.check_in_date() {
            self.observer
                .warning(&SourceProblem::new(&path, None, warning));
        }
        // A hold belongs to the scope, whatever file or URL its CRLs come in.
        let owner = if is_own {
            Owner::Operators
        } else {
            Owner::Source(format!("CRL of {}", crl.facts.coverage))
        };
        let unnoted = self
            .unnoted
            .iter()
            .filter(|(issuer, _)| *issuer == crl.issuer);
        let mut applied: Vec<_> = unnoted.map(|(_, facts)| facts.clone()).collect();
        applied.extend(self.store.source_crls(crl.issuer).await?);
        // Our own is no part of the CA's sequence, and releases nothing: a hold may be newer than it.
        let out_of_order = |why| PassError::Unreadable(place.into(), std::io::Error::other(why));
        let is_latest = is_own || crl.is_latest(&applied).map_err(out_of_order)?;

        let actor = Actor {
            owner: owner.clone(),
            metered: false,
            ..self.by.clone()
        };
        let mut pass = Pass::new(
            self.source,
            self.store,
            self.issuers.clone(),
            actor,
            self.consent,
            self.observer,
        );
        let shared = crl.clone();
        let reader: ReadFn = Arc::new(move |feed: &Feed| shared.feed(&path, is_latest, feed));
        pass.run(
            &reader,
            self.state,
            self.source.options.max_revocations.is_some(),
        )
        .await?;
        if !is_own {
            crl.release(&mut pass, &owner, self.store).await?;
        }
        self.tally = self.tally + pass.tally;
        self.digests.extend(pass.digests.as_flattened());
        if self.consent == PassMode::DryRun {
            self.unnoted.insert(0, (crl.issuer, crl.facts.clone()));
            return Ok(());
        }
        crl.take_over(self.source.options.mirrors, self.store)
            .await?;
        // An entry that was refused must not pass for one that the CRL lacks.
        if !is_own && !pass.has_refusals {
            self.store.note_source_crl(crl.issuer, &crl.facts).await?;
        }
        Ok(())
    }
}

/// Whether a file has a CRL, and if so whether its first is a delta.
pub fn kind_in(path: &Path) -> Option<bool> {
    let file = bounded::read_up_to(path, crl::MAX_FILE).ok()?;
    Some(
        Crl::unverified(crl::all_in(file).ok()?.first()?)
            .ok()?
            .links
            .base
            .is_some(),
    )
}
