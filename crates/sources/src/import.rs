//! Reads a source into the store once: sets up its pass, and saves what the next pass needs.

use recant_pki::Owner;
use recant_service::files::stamp;
use recant_store::{Actor, SourceNote, SourceState, Store};

use crate::error::PassError;
use crate::format::SourceFormat;
use crate::importer::Importer;
use crate::pass::{Pass, PassCounts, PassMode, PassObserver, TrialPolicy};
use crate::source::Source;
use crate::{export, index};

impl Source {
    /// Makes one pass, which reads everything, whatever earlier passes applied.
    ///
    /// `actor` is for the audit trail.
    pub async fn import(
        &mut self,
        store: &Store,
        actor: &Actor,
        mode: PassMode,
        observer: &mut dyn PassObserver,
    ) -> Result<PassCounts, PassError> {
        let mut importer = Importer::new(store);
        let result = self.import_with(&mut importer, actor, mode, observer).await;
        importer.flush().await?;
        result
    }

    /// [`Self::import`], for one of many sources. Whether it succeeds or not, the caller must
    /// flush `importer` before it ends or waits.
    pub async fn import_with(
        &mut self,
        importer: &mut Importer,
        actor: &Actor,
        mode: PassMode,
        observer: &mut dyn PassObserver,
    ) -> Result<PassCounts, PassError> {
        let actor = Actor {
            comment: Some(format!("import of {}", self.name)),
            ..actor.clone()
        };
        let keeps_state = match self.format {
            SourceFormat::Recant | SourceFormat::Certificates => false,
            SourceFormat::Crl => self.options.is_followed(),
            _ => true,
        };
        importer.flush_before(self).await?;
        let mut state = SourceState::default();
        if let Some(issuer) = self.issuer {
            importer.flush_for(issuer).await?;
            state = self.stored_state(&importer.store).await?;
        }
        state.digests.clear();
        let counts = self
            .pass(importer, &actor, &mut state, mode, observer)
            .await?;
        // An upload that has lost its line endings is all header. A followed table may just be new.
        if self.format == SourceFormat::Csv
            && counts == PassCounts::default()
            && !self.options.is_followed()
        {
            observer.warning(&self.problem("it has a header and no rows"));
        }
        if let Some(issuer) = self.issuer
            && keeps_state
            && mode != PassMode::DryRun
        {
            state.read_at = Some(importer.store.now());
            importer.note(issuer, SourceNote::State(state));
        }
        Ok(counts)
    }

    /// Reads the source to its end. A record that it no longer lists is left as it is.
    ///
    /// `state` says what earlier passes applied. It is updated, and the caller stores it.
    pub(crate) async fn pass(
        &mut self,
        importer: &mut Importer,
        actor: &Actor,
        state: &mut SourceState,
        mode: PassMode,
        observer: &mut dyn PassObserver,
    ) -> Result<PassCounts, PassError> {
        if self.format == SourceFormat::Crl {
            return self.read_crls(importer, actor, state, mode, observer).await;
        }
        let store = &importer.store.clone();
        if self.format == SourceFormat::Recant && mode != PassMode::DryRun {
            let restored = export::restore_issuers(self, store, actor).await;
            importer.issuer_cache.clear().await;
            restored?;
        }
        let stamp_at_start = stamp(&self.path);
        let issuers = importer.issuers().await?;
        let has_records = store.has_records(self.issuer).await?;
        let mut counts = PassCounts::default();
        let mut next_crl_number = None;
        if self.format == SourceFormat::OpensslIndex {
            next_crl_number = index::next_crl_number(&self.path).unwrap_or_else(|problem| {
                observer.problem(&problem);
                counts.problems += 1;
                None
            });
        }

        // Where nothing is on record yet, nothing can be contradicted or revoked by mistake.
        let actor = Actor {
            owner: Owner::Source(self.name.clone()),
            metered: actor.metered && has_records,
            ..actor.clone()
        };
        let may_do_harm =
            has_records || self.format.is_table() || self.options.max_revocations.is_some();
        let trial = if self.format.can_revoke() && may_do_harm {
            TrialPolicy::TryFirst
        } else {
            TrialPolicy::Skip
        };
        let mut pass = Pass::new(self, store, issuers, actor, mode, observer);
        pass.run(&self.reader(), state, trial).await?;
        if let Some(next) = next_crl_number
            && let Some(issuer) = self.issuer
            && mode != PassMode::DryRun
        {
            importer.note(issuer, SourceNote::CrlSeed(next));
        }
        // A file that changed during the pass may have been read half old and half new.
        if stamp(&self.path) == stamp_at_start {
            pass.release_holds().await?;
            state.digests = pass.digests.concat();
        }
        let counts = counts + pass.counts;
        self.has_unlisted = pass.has_unlisted;
        Ok(counts)
    }
}
