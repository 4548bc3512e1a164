//! Tells which entries of a CRL came from `also_lists`, and so are not this issuer's to take in.

use std::collections::BTreeSet;

use recant_pki::crl::Entry;
use recant_pki::{Owner, Serial};
use recant_service::now;
use recant_store::{Issuer, IssuerId, StatusReport, Store, StoreError, UpdateOutcome};

use super::changes_of;
use crate::duty::Duty;
use crate::lock;

/// An entry that was left out as another issuer's, though that issuer has the certificate as good.
#[derive(Clone)]
pub(super) struct Lost {
    issuer: IssuerId,
    entry: Entry,
    /// With the command that revokes it.
    message: String,
}

async fn on_record(
    store: &Store,
    issuer: IssuerId,
    entries: &[Entry],
) -> Result<BTreeSet<Serial>, StoreError> {
    let looks: Vec<_> = entries
        .iter()
        .map(|entry| StatusReport {
            register: false,
            ..StatusReport::bare(entry.serial)
        })
        .collect();
    let found = store
        .preview(issuer, &looks, &Owner::Operators, now())
        .await?;
    let known = entries
        .iter()
        .zip(found)
        .filter(|(_, found)| found.outcome != UpdateOutcome::NotOnRecord);
    Ok(known.map(|(entry, _)| entry.serial).collect())
}

impl Duty {
    /// The other issuers of this name. One that has left `also_lists` is still on the CRLs from before.
    pub(super) async fn namesakes(&self, store: &Store) -> Result<Vec<Issuer>, StoreError> {
        let own = &self.assignment.issuer;
        let mut issuers = store.issuers().await?;
        issuers.retain(|other| {
            other.id != own.id && other.certificate.has_subject_of(&own.certificate)
        });
        Ok(issuers)
    }

    /// Less those that came from `also_lists`, whose serials this issuer may yet give out, or have given.
    /// The CA's own tool has no such setting, so from its CRL only what is plainly another's is left out.
    pub(super) async fn own_entries(
        &self,
        store: &Store,
        batch: &[Entry],
        others: &[Issuer],
        is_recants_crl: bool,
        place: &str,
    ) -> Result<Vec<Entry>, StoreError> {
        let mut entries = batch.to_vec();
        for other in others {
            let here = on_record(store, self.assignment.issuer.id, batch).await?;
            let there = on_record(store, other.id, batch).await?;
            let changed_there = changes_of(store, other.id, batch).await?;
            let is_only_there = |serial| there.contains(&serial) && !here.contains(&serial);
            let is_changed_there = |serial| changed_there.contains_key(&serial);
            for entry in batch {
                if is_only_there(entry.serial) && !is_changed_there(entry.serial) {
                    self.note_good_elsewhere(*entry, other, is_recants_crl, place);
                }
            }
            entries.retain(|&Entry { serial, .. }| {
                let is_theirs = if is_recants_crl {
                    is_changed_there(serial) || is_only_there(serial)
                } else {
                    is_changed_there(serial)
                        && is_only_there(serial)
                        && self.assignment.also_lists.contains(&other.id)
                };
                !is_theirs
            });
        }
        Ok(entries)
    }

    /// Each is logged, since the CRL that lists it is about to go.
    fn note_good_elsewhere(&self, entry: Entry, other: &Issuer, is_left_out: bool, place: &str) {
        let Entry {
            serial, revocation, ..
        } = entry;
        let message = format!(
            "the CRL in {place} lists {serial}, which is on record as good under \"{name}\"; if that is the \
             certificate, run `recant revoke --issuer {name} --serial {serial} --reason {reason}`",
            name = other.name,
            reason = revocation.reason,
        );
        tracing::warn!(issuer = %self.name(), "{message}");
        if is_left_out {
            lock(&self.takeover).lost.push(Lost {
                issuer: other.id,
                entry,
                message,
            });
        }
    }

    /// Reports, as an error, the entries that were left out and that nothing has brought back since.
    pub(crate) async fn report_lost_entries(&self, store: &Store) -> Result<(), StoreError> {
        let mut lost = lock(&self.takeover).lost.clone();
        for issuer in lost.iter().map(|one| one.issuer).collect::<BTreeSet<_>>() {
            let entries: Vec<_> = lost.iter().map(|one| one.entry).collect();
            let changed = changes_of(store, issuer, &entries).await?;
            let is_lost =
                |one: &Lost| one.issuer != issuer || !changed.contains_key(&one.entry.serial);
            lost.retain(is_lost);
            lock(&self.takeover).lost.retain(is_lost);
        }
        if let Some(first) = lost.first() {
            let count = lost.len();
            self.complain(
                "crl_entry",
                format!(
                    "{count} revocations from also_lists are lost, and the log names each: {}",
                    first.message
                ),
            );
        }
        Ok(())
    }
}
