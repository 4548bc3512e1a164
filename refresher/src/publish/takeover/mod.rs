//! Takes in the entries of a CRL that Recant is about to replace, in a file or a bucket.
//!
//! That CRL may be the CA's own tool's, or ours from before a restore. Either can list revocations
//! that the database lacks, and replacing it would turn them into `good`.

mod also_lists;

use std::collections::{BTreeSet, HashMap, HashSet};

use recant_pki::crl::{Crl, CrlNumber, Entry, Scope};
use recant_pki::{Change, Owner, RefusedChange, Revocation, Serial, Timestamp};
use recant_service::now;
use recant_store::{
    Actor, BATCH, CrlHead, CrlState, IssuerId, StatusReport, Store, StoreError, UpdateOutcome,
};

use crate::duty::Duty;
use crate::lock;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TakeoverError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(
        "it has a CRL of this CA whose entries cannot be taken in ({0}), so it is left alone\n  \
         help: revoke what that lists, and move it away"
    )]
    Unusable(String),
}

/// What was done with one CRL's entries.
#[derive(Default)]
struct Taken {
    revoked: usize,
    held: usize,
    /// As those of an issuer in `also_lists`.
    left_out: usize,
}

/// What a refresher remembers of the CRLs that it has found in an issuer's files and bucket.
#[derive(Default)]
pub(crate) struct Memory {
    /// The numbers of the stored CRLs when it started.
    at_start: BTreeSet<CrlNumber>,
    /// The places whose CRL it has found to have nothing that the database lacks.
    cleared: HashSet<String>,
    /// By the digest of each CRL whose entries it has taken in: the entry of the change log by which they were.
    taken: HashMap<[u8; 32], u64>,
    lost: Vec<also_lists::Lost>,
}

/// Recant's numbers are never below the time in milliseconds.
fn is_numbered_like_ours(crl: &Crl) -> bool {
    crl.number
        .as_ref()
        .is_some_and(|number| number.to_f64() >= 1000.0 * crl.this_update.unix() as f64)
}

/// How these certificates stand with an issuer: as an entry if revoked, and as a removal if released.
async fn changes_of(
    store: &Store,
    issuer: IssuerId,
    entries: &[Entry],
) -> Result<HashMap<Serial, Entry>, StoreError> {
    let serials = entries.iter().map(|entry| entry.serial).collect();
    Ok(store
        .delta_entries(issuer, &serials)
        .await?
        .into_iter()
        .map(|(entry, _)| (entry.serial, entry))
        .collect())
}

impl Duty {
    /// For before anything is signed.
    pub(crate) fn note_first_crls(&self, ours: &CrlState) {
        lock(&self.takeover).at_start = ours
            .current
            .values()
            .map(|head| head.heading.number.clone())
            .collect();
    }

    /// Whether Recant's CRL of this number, found at `place`, was made from this database as it is. A low
    /// number alone does not show that: after a restore, CRLs may be signed while a place is out of reach.
    pub(crate) fn is_known_crl(&self, number: &CrlNumber, place: &str, ours: &CrlState) -> bool {
        let mut memory = lock(&self.takeover);
        let is_stored = memory.at_start.contains(number)
            || ours
                .current
                .values()
                .any(|head| head.heading.number == *number);
        if is_stored {
            memory.cleared.insert(place.into());
        }
        memory.cleared.contains(place) && Some(number) <= ours.last_number()
    }

    /// Notes that one of our CRLs is now at `place`.
    pub(crate) fn note_published(&self, place: &str) {
        lock(&self.takeover).cleared.insert(place.into());
    }

    /// Whether `old`, a CRL that this issuer has signed, may now be replaced by the stored CRL `head`.
    /// If not, the caller is to ask again once a newer one has been built. With no `head`, the entries
    /// are only taken in.
    pub(crate) async fn may_replace(
        &self,
        store: &Store,
        old: &[u8],
        place: &str,
        head: Option<&CrlHead>,
    ) -> Result<bool, TakeoverError> {
        let issuer = self.assignment.issuer.id;
        let found =
            Crl::unverified(old).map_err(|error| TakeoverError::Unusable(error.to_string()))?;
        let is_like_ours = is_numbered_like_ours(&found);
        let Crl {
            number,
            this_update,
            ..
        } = found;
        let is_passed = head.is_some_and(|head| number.as_ref() <= Some(&head.heading.number));
        // Read after `old` was, so that another refresher's CRL is among them.
        let ours = store.crl_state(&self.listed_issuers()).await?;
        // The CA's own CRL, which Recant only serves, is no more ours than this one is.
        let is_mirrored = ours
            .current
            .values()
            .any(|head| head.config == CrlHead::MIRRORED)
            && self.assignment.crl.is_err();
        let is_known = is_like_ours
            && ours
                .current
                .values()
                .any(|head| head.heading.this_update >= this_update)
            && number
                .as_ref()
                .is_some_and(|number| self.is_known_crl(number, place, &ours));
        if is_mirrored || is_known {
            return Ok(is_passed);
        }

        let digest = recant_pki::sha256(old);
        let remembered = lock(&self.takeover).taken.get(&digest).copied();
        let taken_as_of = match remembered {
            Some(taken_as_of) if taken_as_of <= ours.head => taken_as_of,
            _ => {
                self.take_in(store, old, place).await?;
                let taken_as_of = store.crl_state(&[issuer]).await?.last_change;
                lock(&self.takeover).taken.insert(digest, taken_as_of);
                taken_as_of
            }
        };
        // With shards or a delta, the full CRL would not otherwise follow for up to `full_interval`.
        let lacks_entries = head.filter(|head| head.as_of < taken_as_of);
        let to_pass = lacks_entries
            .filter(|head| head.scope == Scope::Full)
            .map(|head| &head.heading.number);
        if let Some(seed) = to_pass
            .max(number.as_ref())
            .and_then(|last| CrlNumber::next(Some(last), None, 0).ok())
        {
            store.raise_crl_seed(issuer, &seed).await?;
        }
        self.crl_stale.notify_one();
        let is_replaceable = head.is_some_and(|head| number.as_ref() < Some(&head.heading.number));
        Ok(is_replaceable && lacks_entries.is_none())
    }

    /// For a CRL at `place` that this issuer's key does not verify. `fate` is what becomes of it.
    pub(crate) fn warn_of_unverified(&self, der: &[u8], place: &str, fate: &str) {
        if let Err(why) = Crl::verified(der, &self.assignment.issuer.certificate) {
            tracing::warn!(issuer = %self.name(), "{place} has a CRL whose entries are not taken in, since {why}. It is {fate}");
        }
    }

    /// Every entry that revokes or holds, in serial order. A delta's removals release nothing.
    fn entries_of(&self, crl: &Crl, place: &str) -> Result<Vec<Entry>, TakeoverError> {
        let mut entries = Vec::new();
        for listing in crl.entries() {
            let listing = listing.map_err(|error| TakeoverError::Unusable(error.to_string()))?;
            let serial = listing
                .serial
                .map_err(|error| TakeoverError::Unusable(error.to_string()))?;
            match listing.claim.settle(now(), self.assignment.policy.webpki) {
                Err(objection) => self.complain(
                    "crl_entry",
                    format!("{place}: {objection} (serial {serial})"),
                ),
                Ok(ruling) => {
                    for warning in ruling.warnings {
                        tracing::warn!(issuer = %self.name(), "{place}: {warning} (serial {serial})");
                    }
                    if let Some(Change::Revoke(revocation)) = ruling.change {
                        entries.push(Entry::new(serial, revocation));
                    }
                }
            }
        }
        entries.sort_by_key(|entry| entry.serial);
        Ok(entries)
    }

    async fn take_in(&self, store: &Store, old: &[u8], place: &str) -> Result<(), TakeoverError> {
        let crl = Crl::verified(old, &self.assignment.issuer.certificate);
        let crl = crl.map_err(|error| TakeoverError::Unusable(error.to_string()))?;
        let comment = Some(format!("taken in from the CRL that was in {place}"));
        let actor = Actor {
            metered: false,
            ..Actor::operator("refresher".into(), place.into(), comment)
        };
        let mut taken = Taken::default();
        let others = self.namesakes(store).await?;
        for batch in self.entries_of(&crl, place)?.chunks(BATCH) {
            let own = self
                .own_entries(store, batch, &others, is_numbered_like_ours(&crl), place)
                .await?;
            taken.left_out += batch.len() - own.len();
            self.record(store, own, crl.this_update, &actor, &mut taken)
                .await?;
        }
        if crl.names_delta && !is_numbered_like_ours(&crl) {
            tracing::warn!(
                issuer = %self.name(),
                "the CRL in {place} names a delta, which has the revocations since; take those in with `recant import`"
            );
        }
        let Taken {
            revoked,
            held,
            left_out,
        } = taken;
        let others = match left_out {
            0 => String::new(),
            _ => format!("; left out {left_out} that belong to an issuer in also_lists"),
        };
        let message = format!(
            "{place} has a CRL of this CA that Recant has no record of: took in {revoked} revocations and {held} holds \
             that were missing{others}. Its holds are now the operators'"
        );
        if revoked + held + left_out > 0 {
            tracing::warn!(issuer = %self.name(), "{message}");
        } else {
            tracing::info!(issuer = %self.name(), "{place} has a CRL of this CA; all of its entries are on record already");
        }
        Ok(())
    }

    /// `listed_at` is the thisUpdate of their CRL.
    async fn record(
        &self,
        store: &Store,
        mut entries: Vec<Entry>,
        listed_at: Timestamp,
        actor: &Actor,
        taken: &mut Taken,
    ) -> Result<(), StoreError> {
        let issuer = self.assignment.issuer.id;
        let changed = changes_of(store, issuer, &entries).await?;
        // A hold that has an owner keeps that one alone, and one that has since been released stays so.
        let is_settled = |hold: &Revocation, known: &Entry| {
            !known.removed || known.revocation.at >= listed_at.max(hold.at)
        };
        entries.retain(
            |Entry {
                 serial, revocation, ..
             }| {
                !(revocation.is_hold()
                    && changed
                        .get(serial)
                        .is_some_and(|known| is_settled(revocation, known)))
            },
        );
        let report = |entry: &Entry| StatusReport {
            change: Some(Change::Revoke(entry.revocation)),
            ..StatusReport::bare(entry.serial)
        };
        let mut reports: Vec<_> = entries.iter().map(report).collect();
        // The webpki profile refuses operators some reasons. A source it never refuses, and finds the nearest reason.
        let as_source = Actor {
            owner: Owner::Source(actor.origin.clone()),
            ..actor.clone()
        };
        for actor in [actor, &as_source] {
            if reports.is_empty() {
                break;
            }
            let results = store.apply(issuer, &reports, actor, now()).await?;
            let mut refused = Vec::new();
            for (report, applied) in reports.into_iter().zip(results) {
                match applied.outcome {
                    UpdateOutcome::Changed if applied.standing.holders.is_empty() => {
                        taken.revoked += 1
                    }
                    UpdateOutcome::Changed => taken.held += 1,
                    UpdateOutcome::Refused(RefusedChange::Forbidden(_)) => refused.push(report),
                    UpdateOutcome::Unreadable(error) => return Err(StoreError::Corrupt(error)),
                    _ => {}
                }
            }
            reports = refused;
        }
        Ok(())
    }
}
