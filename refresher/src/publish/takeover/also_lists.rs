//! Tells which entries of a CRL came from `also_lists`, and so are not this issuer's to record.
//!
//! Recording such an entry would revoke a serial that this issuer has given, or may yet give, to
//! another certificate.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;

use recant_pki::crl::{Crl, Entry};
use recant_pki::{Diagnostic, Owner, Serial};
use recant_store::{Issuer, IssuerId, StatusReport, Store, StoreError, UpdateOutcome};

use super::history::is_numbered_by_recant;
use crate::context::{IssuerContext, with_same_subject};
use crate::problems::Cause;
use crate::tasks::lock;

/// Sorts one CRL's entries between this issuer and the CA's other keys.
pub(super) struct OtherKeys<'a> {
    context: &'a IssuerContext,
    lost: &'a LostEntries,
    /// Every issuer with the same subject. One that has left `also_lists` is still on older CRLs.
    issuers: Vec<Issuer>,
    /// The CA's own tool has no `also_lists`, so less is left out of its CRL than of Recant's.
    is_recants_crl: bool,
    location: &'a str,
}

impl<'a> OtherKeys<'a> {
    pub async fn find(
        context: &'a IssuerContext,
        lost: &'a LostEntries,
        crl: &Crl<'_>,
        location: &'a str,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            context,
            lost,
            issuers: with_same_subject(&context.issuer, context.store.issuers().await?),
            is_recants_crl: is_numbered_by_recant(crl),
            location,
        })
    }

    /// The entries of `batch` that no other key accounts for.
    pub async fn own_entries(&self, batch: &[Entry]) -> Result<Vec<Entry>, StoreError> {
        let store = &self.context.store;
        let mut own = batch.to_vec();
        for other in &self.issuers {
            let here = on_record(store, self.context.id(), batch).await?;
            let there = on_record(store, other.id, batch).await?;
            let changes_there = recorded_changes(store, other.id, batch).await?;
            let is_only_there = |serial| there.contains(&serial) && !here.contains(&serial);
            let is_changed_there = |serial| changes_there.contains_key(&serial);
            let is_theirs = |serial| {
                if self.is_recants_crl {
                    is_changed_there(serial) || is_only_there(serial)
                } else {
                    is_changed_there(serial)
                        && is_only_there(serial)
                        && self.context.also_lists.contains(&other.id)
                }
            };
            for entry in batch {
                if is_only_there(entry.serial) && !is_changed_there(entry.serial) {
                    self.note_good_elsewhere(*entry, other);
                }
            }
            own.retain(|entry| !is_theirs(entry.serial));
        }
        Ok(own)
    }

    /// Logs an entry that another issuer has as good, since the CRL that lists it is about to go.
    fn note_good_elsewhere(&self, entry: Entry, other: &Issuer) {
        let message = format!(
            "the CRL in {location} lists {serial}, which is on record as good under \"{name}\"; \
             if that is the certificate, run \
             `recant revoke --issuer {name} --serial {serial} --reason {reason}`",
            location = self.location,
            serial = entry.serial,
            name = other.name,
            reason = entry.revocation.reason,
        );
        tracing::warn!(issuer = %self.context.name(), "{message}");
        if self.is_recants_crl {
            lock(&self.lost.0).push(LostEntry {
                issuer: other.id,
                entry,
                message,
            });
        }
    }
}

/// The entries that were left out as another issuer's, although that issuer has them as good.
#[derive(Default)]
pub(super) struct LostEntries(Mutex<Vec<LostEntry>>);

#[derive(Clone)]
struct LostEntry {
    issuer: IssuerId,
    entry: Entry,
    /// Says which command revokes it.
    message: String,
}

impl LostEntries {
    /// Forgets those that have been revoked since, and reports the rest as a problem.
    pub async fn report(&self, context: &IssuerContext) -> Result<(), StoreError> {
        let mut lost = lock(&self.0).clone();
        let issuers: BTreeSet<_> = lost.iter().map(|one| one.issuer).collect();
        for issuer in issuers {
            let entries: Vec<_> = lost.iter().map(|one| one.entry).collect();
            let changes = recorded_changes(&context.store, issuer, &entries).await?;
            let is_still_lost =
                |one: &LostEntry| one.issuer != issuer || !changes.contains_key(&one.entry.serial);
            lost.retain(is_still_lost);
            lock(&self.0).retain(is_still_lost);
        }
        if let Some(first) = lost.first() {
            let problem = Diagnostic::new(format!(
                "{} revocations from also_lists are lost, and the log names each: {}",
                lost.len(),
                first.message
            ));
            context.problems.report(Cause::CrlEntry, &problem);
        }
        Ok(())
    }
}

/// What an issuer has on record for these serials: an entry if revoked, and a removal if released.
pub(super) async fn recorded_changes(
    store: &Store,
    issuer: IssuerId,
    entries: &[Entry],
) -> Result<HashMap<Serial, Entry>, StoreError> {
    let serials = entries.iter().map(|entry| entry.serial).collect();
    let changes = store.delta_entries(issuer, &serials).await?;
    let by_serial = changes.into_iter().map(|(entry, _)| (entry.serial, entry));
    Ok(by_serial.collect())
}

/// The serials among `entries` that an issuer has a record of, whatever their status.
async fn on_record(
    store: &Store,
    issuer: IssuerId,
    entries: &[Entry],
) -> Result<BTreeSet<Serial>, StoreError> {
    let lookup = |entry: &Entry| StatusReport {
        register: false,
        ..StatusReport::registering(entry.serial)
    };
    let lookups: Vec<_> = entries.iter().map(lookup).collect();
    let results = store
        .preview(issuer, &lookups, &Owner::Operators, store.now())
        .await?;
    let known = entries
        .iter()
        .zip(results)
        .filter(|(_, result)| result.outcome != UpdateOutcome::NotOnRecord);
    Ok(known.map(|(entry, _)| entry.serial).collect())
}
