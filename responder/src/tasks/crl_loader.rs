//! Reads new CRLs from the database.
//!
//! This is a task apart from the follower, so that reading a large CRL delays no revocation. An
//! issuer's CRL numbers only rise, so after a change it reads only the CRLs above the last number.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use recant_pki::Help;
use recant_pki::crl::CrlNumber;
use recant_service::Backoff;
use recant_service::metrics::count_error;
use recant_store::{BATCH, CrlHead, Issuer, IssuerId, StoreError};

use crate::Responder;
use crate::state::catalog::Catalog;
use crate::state::crls::{Reload, ServedCrl};

const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
/// The most bytes of small CRLs that are read in one statement.
const BYTES_PER_QUERY: u64 = 1 << 20;

/// How far one issuer's CRLs have been read.
#[derive(Clone)]
struct Progress {
    /// The highest number among them, if there were any.
    last_number: Option<CrlNumber>,
    /// They reflect every change up to this entry of the log.
    as_of: u64,
}

/// What to read for one issuer.
#[derive(Debug, PartialEq)]
enum Read {
    /// What was announced has been read already.
    Nothing,
    Above(CrlNumber),
    All,
}

impl Read {
    fn for_reload(reload: Reload, progress: Option<&Progress>) -> Self {
        match (reload, progress) {
            (Reload::UpTo(seq), Some(progress)) if seq <= progress.as_of => Self::Nothing,
            (Reload::UpTo(_), Some(progress)) => {
                progress.last_number.clone().map_or(Self::All, Self::Above)
            }
            (Reload::All, _) | (_, None) => Self::All,
        }
    }
}

struct CrlLoader {
    responder: Arc<Responder>,
    progress: HashMap<IssuerId, Progress>,
    backoff: Backoff,
    /// The issuers that have failed in this round.
    failed: Vec<IssuerId>,
}

impl Responder {
    pub(super) async fn load_crls(self: Arc<Self>) {
        let mut loader = CrlLoader {
            responder: self,
            progress: HashMap::default(),
            backoff: Backoff::up_to(MAX_RETRY_DELAY),
            failed: Vec::new(),
        };
        loop {
            loader.load_round().await;
        }
    }
}

impl CrlLoader {
    /// Waits for reloads to be asked for, and does them.
    async fn load_round(&mut self) {
        let responder = self.responder.clone();
        let reloads = responder.crls.next_reloads().await;
        let catalog = responder.catalog.load_full();
        let mut reads = Vec::new();
        for (id, reload) in reloads {
            match Read::for_reload(reload, self.progress.get(&id)) {
                Read::Nothing => {}
                Read::Above(number) => reads.push((id, Some(number))),
                Read::All => reads.push((id, None)),
            }
        }
        reads.retain(|(id, _)| catalog.by_id(*id).is_some());
        for reads in reads.chunks(BATCH) {
            if let Err(error) = self.load(&catalog, reads).await {
                self.report("", &error);
                self.failed.extend(reads.iter().map(|(id, _)| *id));
            }
        }
        responder.crls.finish_reloads(&self.failed);
        if self.failed.is_empty() {
            self.backoff.reset();
            return;
        }
        for id in &self.failed {
            self.progress.remove(id);
        }
        // One issuer's failures must not delay the others' new CRLs.
        tokio::select! {
            () = self.backoff.wait() => {}
            () = responder.crls.reload_was_asked_for() => {}
        }
        responder.crls.reload(self.failed.drain(..), Reload::All);
    }

    /// Loads each issuer's CRLs that are above the number given, or all of them.
    async fn load(
        &mut self,
        catalog: &Catalog,
        reads: &[(IssuerId, Option<CrlNumber>)],
    ) -> Result<(), StoreError> {
        let responder = self.responder.clone();
        let applied = responder.cache.cursor().seq;
        let found = responder.store.crls_after(reads).await?;
        // This connection may be to a replica that is behind the one that announced a new CRL.
        if found.as_of < applied {
            return Err(StoreError::Conflict);
        }
        let mut last_numbers = HashMap::<IssuerId, Option<CrlNumber>>::default();
        let mut wanted = Vec::new();
        for (id, head) in found.heads {
            let Some(issuer) = catalog.by_id(id) else {
                continue;
            };
            match head {
                Ok(head) => {
                    let last = last_numbers.entry(id).or_default();
                    *last = last.take().max(Some(head.header.number.clone()));
                    // After a restore the CRL in memory is the newer, and lists more.
                    let served = responder.crls.get(issuer, head.scope);
                    if served.is_none_or(|served| served.head.header.number < head.header.number) {
                        wanted.push((id, head));
                    }
                }
                Err(error) => self.fail(issuer, &error),
            }
        }
        for (id, above) in reads {
            let last_number = last_numbers.remove(id).flatten();
            // A CRL was withdrawn. If it had the highest number, the next may have a lower one.
            if above.is_some() && last_number.is_none() {
                responder.crls.reload([*id], Reload::All);
            }
            let as_of = found.as_of;
            self.progress.insert(*id, Progress { last_number, as_of });
        }
        // The smallest CRLs go first, since they are the first to list a revocation.
        wanted.sort_by_key(|(_, head)| head.size);
        let mut rest = wanted.as_slice();
        while !rest.is_empty() {
            let count = count_in_one_query(rest.iter().map(|(_, head)| head.size));
            let (batch, later) = rest.split_at(count);
            self.load_bytes(catalog, batch).await?;
            rest = later;
        }
        Ok(())
    }

    /// Reads these CRLs, and begins to serve them.
    async fn load_bytes(
        &mut self,
        catalog: &Catalog,
        batch: &[(IssuerId, CrlHead)],
    ) -> Result<(), StoreError> {
        let responder = self.responder.clone();
        let small = match batch {
            [_only] => vec![None],
            several => responder.store.small_crls(several).await?,
        };
        for ((id, head), der) in batch.iter().zip(small) {
            let Some(issuer) = catalog.by_id(*id) else {
                continue;
            };
            let der = match der {
                Some(der) => Ok(der),
                None => responder.store.crl_bytes(*id, head).await,
            };
            match der {
                Ok(der) => {
                    let crl = ServedCrl::new(head.clone(), &issuer.certificate, der.into()).await;
                    responder.crls.insert(*id, crl);
                }
                Err(error) => self.fail(issuer, &error),
            }
        }
        Ok(())
    }

    fn fail(&mut self, issuer: &Issuer, error: &StoreError) {
        self.report(issuer.name.as_str(), error);
        self.failed.push(issuer.id);
    }

    /// `issuer` is empty if the failure is no one issuer's.
    fn report(&self, issuer: &str, error: &StoreError) {
        count_error(issuer, "crl_load");
        if self.backoff.should_log() {
            tracing::warn!(issuer, error = %error.one_line(), "cannot read the CRL; trying again");
        }
    }
}

/// How many of the CRLs with these sizes the next query is for: as many as fit, or else one.
fn count_in_one_query(sizes: impl Iterator<Item = u64>) -> usize {
    let mut total = 0;
    let fitting = sizes.take(BATCH).take_while(|size| {
        total += size;
        total <= BYTES_PER_QUERY
    });
    fitting.count().max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_crl_does_not_have_an_issuer_s_others_read_again() {
        let seven = || CrlNumber::from_bytes(&[7]).unwrap();
        let read_to_entry_10 = |last_number| {
            Some(Progress {
                last_number,
                as_of: 10,
            })
        };
        let loaded = read_to_entry_10(Some(seven()));
        for (reload, progress, expected) in [
            (Reload::UpTo(11), &loaded, Read::Above(seven())),
            (Reload::UpTo(10), &loaded, Read::Nothing),
            (Reload::UpTo(11), &read_to_entry_10(None), Read::All),
            (Reload::UpTo(1), &None, Read::All),
            (Reload::All, &loaded, Read::All),
        ] {
            assert_eq!(Read::for_reload(reload, progress.as_ref()), expected);
        }
    }

    #[test]
    fn small_crls_share_a_query_and_a_large_one_has_its_own() {
        for (sizes, expected) in [
            (vec![300; 2000], BATCH),
            (vec![400_000; 5], 2),
            (vec![300, 5 << 20], 1),
            (vec![5 << 20; 2], 1),
        ] {
            assert_eq!(count_in_one_query(sizes.into_iter()), expected);
        }
    }
}
