//! Reads a stored CRL back, and checks that it has every revocation that it should.

use std::collections::BTreeSet;

use recant_pki::crl::{Crl, CrlNumber, Entry, Scope};
use recant_pki::{Certificate, Serial, Timestamp};
use recant_store::{CRL_ENTRIES_PAGE, CrlHead, CrlState, StoreError};

use super::differences::{Comparison, Differences, RevocationsOf};
use crate::crl::CrlSetup;

/// For how many seconds a revocation may be on its way to a CRL, while a refresher is running.
pub(crate) const PATIENCE: i64 = 60;

/// What is wrong with a CRL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CrlFaultKind {
    Missing,
    /// Its bytes are gone, or do not verify.
    Damaged,
    /// It lacks revocations, gives another time or reason, or lists a hold that was released.
    Incomplete,
}

/// A CRL that must be built again.
#[derive(Debug)]
pub(crate) struct CrlFault {
    pub scope: Scope,
    pub kind: CrlFaultKind,
    /// How many certificates it gets wrong, and the first of them.
    pub unlisted: u64,
    pub example: Option<Serial>,
    /// The CRL whose replacement mends it: for a delta, its base. The number is that of the CRL that
    /// was judged, if there was one.
    rebuild: (Scope, Option<CrlNumber>),
}

impl CrlFault {
    /// Records it, which has the CRL built again.
    pub async fn record(&self, setup: &CrlSetup) -> Result<(), StoreError> {
        let (scope, number) = &self.rebuild;
        let store = &setup.store;
        store
            .record_crl_fault(setup.issuer, *scope, number.as_ref(), self.unlisted)
            .await
    }
}

/// Checks one issuer's CRLs as they were in `state`.
pub(crate) struct CrlCheck<'a> {
    pub setup: &'a CrlSetup,
    pub ca: &'a Certificate,
    pub state: &'a CrlState,
    /// For how many seconds a change of status may still be on its way.
    pub patience: i64,
}

impl CrlCheck<'_> {
    /// Checks a shard, or the full CRL and its delta.
    pub async fn fault_in(&self, scope: Scope) -> Result<Option<CrlFault>, StoreError> {
        let Some(fault) = self.judge(scope).await? else {
            return Ok(None);
        };
        // Its bytes are deleted once it has been replaced, which then looks like damage.
        let latest = self.setup.store.crl_state(&[self.setup.issuer]).await?;
        let is_unchanged = |scope| number_in(&latest, scope) == number_in(self.state, scope);
        Ok((is_unchanged(scope) && is_unchanged(fault.scope)).then_some(fault))
    }

    async fn judge(&self, scope: Scope) -> Result<Option<CrlFault>, StoreError> {
        let fault = |faulty, kind, differences: &Differences| CrlFault {
            scope: faulty,
            kind,
            unlisted: differences.count(),
            example: differences.first(),
            rebuild: (scope, number_in(self.state, scope).cloned()),
        };
        let der = self.read(scope).await?;
        let crl = self.verify(der.as_deref());
        let differences = self.compare(scope, crl.as_ref()).await?;
        let head = match (self.state.current.get(&scope), crl) {
            (Some(head), Some(_)) => head,
            (Some(_), None) => return Ok(Some(fault(scope, CrlFaultKind::Damaged, &differences))),
            (None, _) => return Ok(Some(fault(scope, CrlFaultKind::Missing, &differences))),
        };
        drop(der);

        let policy = &self.setup.policy().crl;
        let mut patience = self.patience;
        if scope == Scope::Full && self.setup.has_quicker_crls() {
            patience += policy.full_interval;
        }
        let overdue = self.overdue(differences.clone(), head, patience).await?;
        if overdue.count() > 0 {
            return Ok(Some(fault(scope, CrlFaultKind::Incomplete, &overdue)));
        }
        if scope != Scope::Full || policy.delta.is_none() {
            return Ok(None);
        }
        let of_delta = self.judge_delta(differences).await?;
        Ok(of_delta.map(|(kind, differences)| fault(Scope::Delta, kind, &differences)))
    }

    /// The delta must put right whatever the full CRL has wrong.
    async fn judge_delta(
        &self,
        mut differences: Differences,
    ) -> Result<Option<(CrlFaultKind, Differences)>, StoreError> {
        let Some(head) = self.state.current.get(&Scope::Delta) else {
            return Ok(Some((CrlFaultKind::Missing, differences)));
        };
        let der = self.read(Scope::Delta).await?;
        let Some(delta) = self.verify(der.as_deref()) else {
            return Ok(Some((CrlFaultKind::Damaged, differences)));
        };
        differences.apply_delta(entries_of(Some(&delta)));
        let holds = entries_of(Some(&delta)).filter(|entry| entry.revocation.is_hold());
        let holds = holds.map(|entry| entry.serial).collect();
        if self.setup.also_lists.is_empty() {
            self.add_released(&holds, &mut differences).await?;
        }
        // Just after a new base, the delta is still that of the base before.
        let full = self.state.current.get(&Scope::Full);
        let newest = full.filter(|full| full.as_of > head.as_of).unwrap_or(head);
        let overdue = self.overdue(differences, newest, self.patience).await?;
        Ok((overdue.count() > 0).then_some((CrlFaultKind::Incomplete, overdue)))
    }

    async fn read(&self, scope: Scope) -> Result<Option<Vec<u8>>, StoreError> {
        let Some(head) = self.state.current.get(&scope) else {
            return Ok(None);
        };
        match self.setup.store.crl_bytes(self.setup.issuer, head).await {
            Err(StoreError::Conflict) => Ok(None),
            other => other.map(Some),
        }
    }

    fn verify<'der>(&self, der: Option<&'der [u8]>) -> Option<Crl<'der>> {
        Crl::verified(der?, self.ca).ok()
    }

    /// Compares a CRL with the revocations that belong on it now. No CRL lists nothing.
    async fn compare(
        &self,
        scope: Scope,
        crl: Option<&Crl<'_>>,
    ) -> Result<Differences, StoreError> {
        let CrlSetup { store, issuer, .. } = self.setup;
        let issuers = match scope {
            Scope::Shard(_) => vec![*issuer],
            _ => self.setup.listed_issuers(),
        };
        let mut differences = Differences::default();
        let mut unmatched_holds = BTreeSet::new();
        for listed in &issuers {
            let whose = if listed == issuer {
                RevocationsOf::TheIssuer
            } else {
                RevocationsOf::AnotherIssuer
            };
            let mut comparison = Comparison::new(entries_of(crl), whose);
            let mut take = |wanted: Entry| {
                if !comparison.lists(&wanted) {
                    differences.add(wanted);
                }
            };
            if let Scope::Shard(shard) = scope {
                let shards = self.setup.policy().crl.shards;
                let entries = store.shard_entries(*listed, shard, shards).await?;
                entries.into_iter().for_each(take);
            } else {
                let mut after = None;
                loop {
                    let page = store.crl_entries(*listed, after.as_ref()).await?;
                    page.iter().for_each(|(entry, _)| take(*entry));
                    after = page.get(CRL_ENTRIES_PAGE - 1).map(|(last, _)| last.serial);
                    if after.is_none() {
                        break;
                    }
                }
            }
            unmatched_holds = comparison.finish();
        }
        // With also_lists, a hold may be any of the issuers'.
        if issuers.len() == 1 {
            self.add_released(&unmatched_holds, &mut differences)
                .await?;
        }
        Ok(differences)
    }

    /// Adds those of a CRL's holds that have been released.
    async fn add_released(
        &self,
        holds: &BTreeSet<Serial>,
        differences: &mut Differences,
    ) -> Result<(), StoreError> {
        let CrlSetup { store, issuer, .. } = self.setup;
        for (entry, _) in store.delta_entries(*issuer, holds).await? {
            if entry.removed {
                differences.add(entry);
            }
        }
        Ok(())
    }

    /// The differences that no recent change accounts for. The log is read after the revocations
    /// were, so it has any that landed meanwhile.
    async fn overdue(
        &self,
        mut differences: Differences,
        head: &CrlHead,
        patience: i64,
    ) -> Result<Differences, StoreError> {
        if differences.count() == 0 {
            return Ok(differences);
        }
        let store = &self.setup.store;
        let issuers = self.setup.listed_issuers();
        if let Some((seq, at)) = store.first_change_since(&issuers, head.as_of).await?
            && (store.now() - at).abs() < patience
        {
            // Any change that has been pruned is too old to be excused.
            match store.changed_since(&issuers, seq - 1).await? {
                Some(changed) => differences.excuse(&changed),
                None => return Ok(Differences::default()),
            }
        }
        Ok(differences)
    }
}

fn number_in(state: &CrlState, scope: Scope) -> Option<&CrlNumber> {
    state.current.get(&scope).map(|head| &head.header.number)
}

fn entries_of<'der>(crl: Option<&Crl<'der>>) -> impl Iterator<Item = Entry> + use<'der> {
    let raw = crl.map(Crl::entries).into_iter().flatten();
    raw.filter_map(|raw| raw.ok()?.entry(Timestamp::MIN))
}
