//! Applies the CRLs of one source, and the deltas that they link to, with a pass for each.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use recant_pki::{Help, Owner};
use recant_service::fetch::redacted;
use recant_store::{
    Actor, BATCH, IssuerId, RecordFilter, SourceCrl, SourceNote, SourceState, StatusFilter, Store,
    StoreError,
};

use super::sequence::Recency;
use super::verified::{CrlSigners, VerifiedCrl, verify_file};
use super::{entries, linked_delta};
use crate::digest::{Digest, digest, digests_in};
use crate::error::{ConfirmationReason, PassError};
use crate::feed::{Feed, ReadFn};
use crate::importer::Importer;
use crate::known_issuers::KnownIssuers;
use crate::pass::{Pass, PassCounts, PassMode, PassObserver, TrialPolicy};
use crate::problem::SourceProblem;
use crate::source::Source;

/// Who made a CRL.
#[derive(Clone, Copy, PartialEq)]
enum CrlAuthor {
    /// The CA's own software.
    Ca,
    /// Recant, whose CRL is being read back, as after a restore. It is no part of the CA's
    /// sequence, and releases nothing, since a hold may be newer than it.
    Recant,
}

/// One reading of a CRL source, which may bring several CRLs.
struct CrlImport<'a> {
    source: &'a Source,
    store: &'a Store,
    importer: &'a mut Importer,
    issuers: Arc<KnownIssuers>,
    actor: &'a Actor,
    mode: PassMode,
    observer: &'a mut dyn PassObserver,
    state: &'a mut SourceState,
    counts: PassCounts,
    /// For what the next reading need not apply again.
    digests: Vec<Digest>,
    /// What a dry run would have recorded as applied, newest first, so that it can go on to a
    /// delta.
    previewed: Vec<(IssuerId, SourceCrl)>,
}

impl Source {
    /// [`Source::pass`], for a source of CRLs.
    pub(crate) async fn read_crls(
        &mut self,
        importer: &mut Importer,
        actor: &Actor,
        state: &mut SourceState,
        mode: PassMode,
        observer: &mut dyn PassObserver,
    ) -> Result<PassCounts, PassError> {
        let file = self.load_crl_file().await;
        let file = file.map_err(|error| self.unreadable(error))?;
        let store = &importer.store.clone();
        let issuers = importer.issuers().await?;
        let signers = match self.issuer.and_then(|id| issuers.by_id(id)) {
            Some(issuer) => CrlSigners::only(issuer.id, &issuer.certificate),
            None if self.issuer.is_some() => CrlSigners::AnyOf(Arc::default()),
            None => CrlSigners::AnyOf(issuers.clone()),
        };
        let crls = verify_file(file, signers, store.now()).await;
        let crls = crls.map_err(|error| self.unreadable(error))?;
        let crls: Vec<_> = crls.into_iter().map(Arc::new).collect();

        // A followed source must go on bringing each scope, or that scope would go stale unseen.
        let scopes: BTreeSet<_> = crls
            .iter()
            .map(|crl| digest(crl.summary.coverage.to_string().as_bytes()))
            .collect();
        let scopes_before = digests_in(&state.accepted);
        if mode == PassMode::Normal && scopes_before.iter().any(|scope| !scopes.contains(scope)) {
            let reason = ConfirmationReason::ScopeChanged(crls[0].summary.coverage.to_string());
            return Err(PassError::NeedsConfirmation {
                location: self.location(),
                reason,
            });
        }
        self.has_linked_delta = !linked_delta::bases_lacking_delta(&crls).is_empty();
        self.newest_crl = crls.iter().map(|crl| crl.summary.this_update).max();

        let mut import = CrlImport {
            source: self,
            store,
            importer,
            issuers,
            actor,
            mode,
            observer,
            state,
            counts: PassCounts::default(),
            digests: Vec::new(),
            previewed: Vec::new(),
        };
        import.apply_all(&crls).await?;
        let CrlImport {
            counts, digests, ..
        } = import;
        state.digests = digests.concat();
        // A linked delta sets no limit, since one that cannot be had must not fail its base.
        state.trust.good_until = crls.iter().filter_map(|crl| crl.summary.next_update).min();
        state.accepted = scopes.into_iter().flatten().collect();
        Ok(counts)
    }
}

impl CrlImport<'_> {
    async fn apply_all(&mut self, crls: &[Arc<VerifiedCrl>]) -> Result<(), PassError> {
        let mut from_ca = Vec::new();
        for crl in crls {
            let author = self.author_of(crl).await?;
            self.apply(crl, &self.source.location(), author).await?;
            if crl.summary.is_delta {
                self.digests.push(linked_delta::delta_marker(crl));
            }
            if author == CrlAuthor::Ca {
                from_ca.push(crl.clone());
            }
        }
        for base in linked_delta::bases_lacking_delta(&from_ca) {
            self.apply_linked_delta(base).await?;
        }
        Ok(())
    }

    fn warn(&mut self, warning: impl ToString) {
        self.observer.warning(&self.source.problem(warning));
    }

    async fn author_of(&mut self, crl: &VerifiedCrl) -> Result<CrlAuthor, StoreError> {
        match self.source.options.is_own {
            Some(true) => Ok(CrlAuthor::Recant),
            None if crl.looks_like_ours(self.store).await? => {
                self.warn(
                    "by its number it is Recant's own, so its holds are the operators'; \
                     if it is not, give --own=false",
                );
                Ok(CrlAuthor::Recant)
            }
            Some(false) | None => Ok(CrlAuthor::Ca),
        }
    }

    /// The issuer's CRLs that have been applied, or that this dry run would have applied.
    async fn applied_crls(&mut self, issuer: IssuerId) -> Result<Vec<SourceCrl>, StoreError> {
        let previewed = self.previewed.iter().filter(|(id, _)| *id == issuer);
        let mut applied: Vec<_> = previewed.map(|(_, crl)| crl.clone()).collect();
        self.importer.flush_for(issuer).await?;
        applied.extend(self.store.source_crls(issuer).await?);
        Ok(applied)
    }

    /// Runs a pass over one CRL. `location` is where it came from, for messages.
    async fn apply(
        &mut self,
        crl: &Arc<VerifiedCrl>,
        location: &str,
        author: CrlAuthor,
    ) -> Result<(), PassError> {
        let path = Arc::from(Path::new(location));
        if let Err(warning) = crl.check_unexpired(self.store.now()) {
            self.observer
                .warning(&SourceProblem::new(&path, None, warning));
        }
        let recency = match author {
            CrlAuthor::Recant => Recency::Latest,
            CrlAuthor::Ca => {
                crl.recency(&self.applied_crls(crl.issuer).await?)
                    .map_err(|error| PassError::Unreadable {
                        location: location.into(),
                        cause: error.into(),
                    })?
            }
        };
        let owner = match author {
            CrlAuthor::Recant => Owner::Operators,
            // A hold belongs to the scope, whatever file or URL its CRLs come in.
            CrlAuthor::Ca => Owner::Source(format!("CRL of {}", crl.summary.coverage)),
        };
        let actor = Actor {
            owner: owner.clone(),
            metered: false,
            ..self.actor.clone()
        };
        let trial = match self.source.options.max_revocations {
            Some(_) => TrialPolicy::TryFirst,
            None => TrialPolicy::Skip,
        };
        let shared = crl.clone();
        let reader: ReadFn =
            Arc::new(move |feed: &Feed| entries::read(&shared, &path, recency, feed));
        let issuers = self.issuers.clone();
        let mut pass = Pass::new(
            self.source,
            self.store,
            issuers,
            actor,
            self.mode,
            self.observer,
        );
        pass.run(&reader, self.state, trial).await?;
        if author == CrlAuthor::Ca {
            release_holds(crl, &mut pass, &owner, self.store).await?;
        }
        self.counts = self.counts + pass.counts;
        self.digests.extend(pass.digests);

        if self.mode == PassMode::DryRun {
            self.previewed.insert(0, (crl.issuer, crl.summary.clone()));
            return Ok(());
        }
        if self.source.options.mirrors && !crl.summary.is_delta {
            crl.mirror(self.store).await?;
        } else if let Some(next) = crl.next_number() {
            self.importer.note(crl.issuer, SourceNote::CrlSeed(next));
        }
        // An entry that the store refused must not pass for one that the CRL lacks.
        if author == CrlAuthor::Ca && !pass.has_refusals {
            self.importer
                .note(crl.issuer, SourceNote::AppliedCrl(crl.summary.clone()));
        }
        Ok(())
    }

    /// Fetches and applies the delta of a CRL that has been applied. Only the store can make this
    /// fail.
    async fn apply_linked_delta(&mut self, base: &VerifiedCrl) -> Result<(), PassError> {
        let issuers = self.issuers.clone();
        let Some(issuer) = issuers.by_id(base.issuer) else {
            return Ok(());
        };
        self.importer.flush().await?;
        if linked_delta::is_brought_by_sibling(self.source, base, self.store).await? {
            return Ok(());
        }
        // A file that is imported once, or uploaded, may not make Recant fetch anything.
        if !self.source.options.is_followed() && self.source.url().is_none() {
            let at = match base.links.delta.first() {
                Some(url) => format!(", at {}", redacted(url)),
                None => String::new(),
            };
            self.warn(format!(
                "it has a delta{at}, which has the revocations since; import that too"
            ));
            return Ok(());
        }
        let store = self.store;
        let cause =
            match linked_delta::fetch_newest(base, &issuer.certificate, || store.now()).await {
                Ok((url, delta)) => match self.apply(&Arc::new(delta), &url, CrlAuthor::Ca).await {
                    Ok(()) => return Ok(()),
                    Err(error @ PassError::Store(_)) => return Err(error),
                    Err(error) => error.one_line(),
                },
                Err(error) => error.one_line(),
            };
        self.warn(linked_delta::unavailable_warning(&cause));
        Ok(())
    }
}

/// Releases the holds of `owner` that the CRL removes, or that a complete CRL no longer lists.
async fn release_holds(
    crl: &VerifiedCrl,
    pass: &mut Pass<'_>,
    owner: &Owner,
    store: &Store,
) -> Result<(), StoreError> {
    if !crl.summary.is_delta {
        // All of them are offered, and the pass keeps those that the CRL has on hold.
        let on_hold = RecordFilter {
            status: Some(StatusFilter::Held),
            ..RecordFilter::default()
        };
        let mut page = store.records(crl.issuer, &on_hold, None, BATCH).await?;
        while let Some(last) = page.last() {
            let owned = page
                .iter()
                .filter(|record| record.status_with_holds.holders.contains(owner));
            pass.release_later(crl.issuer, owned.map(|record| record.serial));
            page = store
                .records(crl.issuer, &on_hold, Some(&last.serial), BATCH)
                .await?;
        }
    }
    // Another process may have applied a newer CRL during this pass.
    let applied = store.source_crls(crl.issuer).await?;
    if matches!(crl.recency(&applied), Ok(Recency::Latest)) {
        pass.release_holds().await?;
    }
    Ok(())
}
