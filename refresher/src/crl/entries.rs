//! Gathers a CRL's entries from the database, encoding them as they come.

use std::collections::BTreeMap;

use recant_pki::Timestamp;
use recant_pki::crl::{CrlLinks, CrlWriter, Entry, Scope, WriteError};
use recant_store::{CrlHead, CrlState, IssuerId, Store, StoreError, StoredCrlEntry};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::CrlSetup;
use super::error::BuildError;

/// All of a CRL but its header and signature.
pub(super) struct CrlBody {
    pub writer: CrlWriter,
    pub links: CrlLinks,
    /// The latest revocation date among the entries.
    pub last_revocation: Option<Timestamp>,
    /// The issuer's own entries whose certificates have expired. This CRL is the last that has to
    /// list them (RFC 5280 §3.3).
    pub expired: Vec<Entry>,
    /// The Web PKI's CRLs have no invalidityDate.
    omits_invalidity_date: bool,
}

impl CrlBody {
    /// Reads the body of one CRL. Returns `None` for a delta that has no base to be made from.
    pub async fn gather(
        setup: &CrlSetup,
        state: &CrlState,
        scope: Scope,
    ) -> Result<Option<Self>, BuildError> {
        let previous_size = state.current.get(&scope).map_or(0, |head| head.size);
        let mut body = Self {
            writer: CrlWriter::expecting(previous_size as usize),
            links: CrlLinks::default(),
            last_revocation: None,
            expired: Vec::new(),
            omits_invalidity_date: setup.policy().webpki,
        };
        match scope {
            Scope::Full => body.gather_full(setup, state).await?,
            Scope::Shard(shard) => body.gather_shard(setup, shard).await?,
            Scope::Delta => {
                let Some(base) = state.current.get(&Scope::Full) else {
                    return Ok(None);
                };
                let Some(entries) = changes_since(setup, state, base).await? else {
                    return Ok(None);
                };
                body.links.base = Some(base.header.number.clone());
                for entry in entries {
                    body.push(entry)?;
                }
            }
        }
        Ok(Some(body))
    }

    /// Merges the listed issuers' entries in serial order. Where two issuers have the same serial,
    /// the entry of the first is taken.
    async fn gather_full(&mut self, setup: &CrlSetup, state: &CrlState) -> Result<(), BuildError> {
        let policy = setup.policy();
        if policy.crl.delta.is_some() {
            let url = policy.crl.url(&setup.config.name, Scope::Delta);
            self.links.delta.push(url);
        }
        // An entry is dropped only once its shard, too, has been issued after its expiry.
        let oldest_this_update = state
            .current
            .values()
            .filter(|head| matches!(head.scope, Scope::Shard(_)) && policy.crl.has(head.scope))
            .map(|head| head.header.this_update)
            .fold(setup.store.now() - policy.crl.schedule.backdate, Ord::min);
        let expired_before = oldest_this_update - policy.ocsp.retention;

        let mut cursors = Vec::new();
        for issuer in setup.listed_issuers() {
            cursors.push(EntryCursor::open(setup.store.clone(), issuer).await?);
        }
        while let Some((index, (entry, expires_at))) = lowest_serial(&cursors) {
            self.push(entry)?;
            let is_own = index == 0;
            if is_own && expires_at.is_some_and(|expiry| expiry < expired_before) {
                self.expired.push(entry);
            }
            for cursor in &mut cursors {
                let taken = cursor.page.pop_if(|(next, _)| next.serial == entry.serial);
                if taken.is_some() && cursor.page.is_empty() {
                    cursor.load_next_page().await?;
                }
            }
        }
        Ok(())
    }

    async fn gather_shard(&mut self, setup: &CrlSetup, shard: u16) -> Result<(), BuildError> {
        let policy = &setup.policy().crl;
        // A certificate's URL has the name that the issuer had then, so the shard names them all.
        let names = setup.config.names();
        self.links.own = names
            .map(|name| policy.url(name, Scope::Shard(shard)))
            .collect();
        let store = &setup.store;
        let entries = store.shard_entries(setup.issuer, shard, policy.shards);
        for entry in entries.await? {
            self.push(entry)?;
        }
        Ok(())
    }

    fn push(&mut self, mut entry: Entry) -> Result<(), WriteError> {
        if self.omits_invalidity_date {
            entry.revocation.invalid_since = None;
        }
        self.last_revocation = self.last_revocation.max(Some(entry.revocation.at));
        self.writer.push(entry)
    }
}

/// A delta's entries, in serial order. `None` if the log no longer reaches back to its base.
async fn changes_since(
    setup: &CrlSetup,
    state: &CrlState,
    base: &CrlHead,
) -> Result<Option<Vec<Entry>>, StoreError> {
    if state.last_change <= base.as_of {
        return Ok(Some(Vec::new()));
    }
    let issuers = setup.listed_issuers();
    let Some(serials) = setup.store.changed_since(&issuers, base.as_of).await? else {
        return Ok(None);
    };
    let mut entries = BTreeMap::new();
    for issuer in issuers {
        for (entry, _) in setup.store.delta_entries(issuer, &serials).await? {
            // One issuer's release must not hide another's revocation of the same serial.
            let chosen = entries.entry(entry.serial).or_insert(entry);
            if chosen.removed {
                *chosen = entry;
            }
        }
    }
    Ok(Some(entries.into_values().collect()))
}

/// The next entry with the lowest serial, and the index of the first cursor that has it.
fn lowest_serial(cursors: &[EntryCursor]) -> Option<(usize, StoredCrlEntry)> {
    cursors
        .iter()
        .enumerate()
        .filter_map(|(index, cursor)| Some((index, *cursor.page.last()?)))
        .min_by_key(|(_, (entry, _))| entry.serial)
}

/// One issuer's entries in serial order, a page at a time.
struct EntryCursor {
    /// What is left of the current page, reversed, so that the next entry is the last.
    page: Vec<StoredCrlEntry>,
    /// The next page, which is read while this one is encoded.
    read_ahead: mpsc::Receiver<Result<Vec<StoredCrlEntry>, StoreError>>,
    _reader: AbortOnDropHandle<()>,
}

impl EntryCursor {
    async fn open(store: Store, issuer: IssuerId) -> Result<Self, StoreError> {
        let (sender, read_ahead) = mpsc::channel(1);
        let reader = async move {
            let mut after = None;
            loop {
                let page = store.crl_entries(issuer, after.as_ref()).await;
                let last = page.as_ref().ok().and_then(|page| page.last());
                after = last.map(|(entry, _)| entry.serial);
                if sender.send(page).await.is_err() || after.is_none() {
                    break;
                }
            }
        };
        let mut cursor = Self {
            page: Vec::new(),
            read_ahead,
            _reader: AbortOnDropHandle::new(tokio::spawn(reader)),
        };
        cursor.load_next_page().await?;
        Ok(cursor)
    }

    /// Only an empty page ends the entries. A reader that has died is an error, or the CRL would
    /// be signed with entries missing.
    async fn load_next_page(&mut self) -> Result<(), StoreError> {
        let page = self.read_ahead.recv().await;
        self.page = page.ok_or(StoreError::Conflict)??;
        self.page.reverse();
        Ok(())
    }
}
