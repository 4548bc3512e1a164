//! Signs answers as they are asked for. Only a delegate's key is ever used here.

use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use recant_pki::crl::Coverage;
use recant_pki::live::{IssuerDigests, LiveRequest, LiveStatus};
use recant_pki::policy::{OcspPolicy, Schedule};
use recant_pki::{Status, Timestamp};
use recant_service::now;
use recant_store::{Issuer, IssuerId, Store, StoreError, ToSign, TrustLimit};
use tokio::sync::{mpsc, oneshot};

use crate::{Signer, blocking, lock, metrics};

/// Questions that share a read of the database.
const BATCH: usize = 60;
const MAX_WAITING: usize = 512;

/// Half of the cores at most, so that a refresh always has the rest.
static POOL: LazyLock<rayon::ThreadPool> = LazyLock::new(|| {
    crate::ocsp::batch::pool(
        "live",
        std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)),
    )
});

/// An issuer that is answered live.
pub struct LiveIssuer {
    issuer: Issuer,
    digests: [IssuerDigests; 4],
    policy: OcspPolicy,
    /// Whoever renews the delegate stores it here, so that no request ever causes a renewal.
    signer: Arc<ArcSwapOption<Signer>>,
    grounds: Mutex<Option<(Instant, Grounds)>>,
}

/// What `good` rests on.
#[derive(Clone, Copy)]
struct Grounds {
    trust: TrustLimit,
    /// Until then, the CA's own CRLs list every revocation.
    covered_until: Timestamp,
}

impl LiveIssuer {
    pub fn new(
        issuer: Issuer,
        policy: &OcspPolicy,
        validity: i64,
        signer: Arc<ArcSwapOption<Signer>>,
    ) -> Arc<Self> {
        let policy = OcspPolicy {
            schedule: Schedule {
                validity: validity + policy.schedule.backdate,
                ..policy.schedule
            },
            ..policy.clone()
        };
        Arc::new(Self {
            digests: IssuerDigests::of(&issuer.certificate),
            issuer,
            policy,
            signer,
            grounds: Mutex::default(),
        })
    }

    /// They say until when they hold, so they are read only once a second.
    async fn grounds(&self, store: &Store) -> Result<Grounds, StoreError> {
        if let Some((_, recent)) =
            lock(&self.grounds).filter(|(at, _)| at.elapsed() < Duration::from_secs(1))
        {
            return Ok(recent);
        }
        let mut crls = if self.policy.assume_good {
            store.source_crls(self.issuer.id).await?
        } else {
            Vec::new()
        };
        crls.retain(|crl| !crl.is_delta && crl.next_update > Some(now()));
        let coverages: Vec<_> = crls.iter().map(|crl| &crl.coverage).collect();
        let is_whole = Coverage::is_whole(
            &coverages,
            self.policy.assume_good_shards,
            self.issuer.certificate.may_issue_cas(),
        );
        let covered_until = crls
            .iter()
            .filter_map(|crl| crl.next_update)
            .min()
            .filter(|_| is_whole)
            .unwrap_or(Timestamp::MIN);
        let grounds = Grounds {
            trust: store.trust(self.issuer.id).await?,
            covered_until,
        };
        *lock(&self.grounds) = Some((Instant::now(), grounds));
        Ok(grounds)
    }

    fn finding(
        &self,
        record: Option<ToSign>,
        Grounds {
            trust,
            covered_until,
        }: Grounds,
        expiry: Timestamp,
        now: Timestamp,
    ) -> Option<LiveStatus> {
        let (status, until) = match record.as_ref().map(|record| record.status) {
            Some(Status::Good) if trust.has_lapsed(now) => return None,
            Some(Status::Good) => (Some(Status::Good), trust.limit()),
            None if covered_until > now && !trust.has_lapsed(now) => {
                (Some(Status::Good), covered_until.min(trust.limit()))
            }
            other => (other, Timestamp::MAX),
        };
        let window = self.policy.schedule.window(
            now,
            record.as_ref().and_then(crate::ocsp::batch::floor),
            expiry.min(until),
        )?;
        Some(LiveStatus {
            status,
            window,
            archive_cutoff: self.policy.archive_cutoff(now),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Declined {
    /// It is out of bounds, or not about one issuer that is answered live.
    NotOurs,
    Busy,
    /// This issuer has no delegate, or cannot vouch for a record.
    Unsure,
    /// The database or the key has failed.
    Unable,
}

struct Asked {
    question: LiveRequest,
    issuer: Arc<LiveIssuer>,
    signer: Arc<Signer>,
    reply: oneshot::Sender<Result<Vec<u8>, Declined>>,
}

pub struct LiveSigner {
    issuers: ArcSwap<Vec<Arc<LiveIssuer>>>,
    queue: mpsc::Sender<Asked>,
    rate: f64,
    /// A token bucket that holds a second's worth: what is left, and when.
    allowance: Mutex<(f64, Instant)>,
}

impl LiveSigner {
    /// It signs at most `rate` answers a second, and works until it is dropped.
    pub fn start(store: Store, rate: u32) -> Arc<Self> {
        let (queue, asked) = mpsc::channel(MAX_WAITING);
        let asked = Arc::new(tokio::sync::Mutex::new(asked));
        // One reads while the other signs.
        for _ in 0..2 {
            let (store, asked) = (store.clone(), asked.clone());
            tokio::spawn(async move {
                let mut batch = Vec::new();
                while asked.lock().await.recv_many(&mut batch, BATCH).await > 0 {
                    answer(&store, std::mem::take(&mut batch)).await;
                }
            });
        }
        Arc::new(Self {
            issuers: ArcSwap::default(),
            queue,
            rate: rate.into(),
            allowance: (rate.into(), Instant::now()).into(),
        })
    }

    pub fn answer_for(&self, issuers: Vec<Arc<LiveIssuer>>) {
        self.issuers.store(Arc::new(issuers));
    }

    fn is_within_rate(&self) -> bool {
        let (left, at) = &mut *lock(&self.allowance);
        *left = (*left
            + std::mem::replace(at, Instant::now())
                .elapsed()
                .as_secs_f64()
                * self.rate)
            .min(self.rate);
        let allowed = *left >= 1.0;
        *left -= f64::from(allowed);
        allowed
    }

    /// Returns the DER OCSPResponse.
    pub async fn sign(&self, question: LiveRequest) -> Result<Vec<u8>, Declined> {
        let issuer = self
            .issuers
            .load()
            .iter()
            .find(|issuer| question.is_for(&issuer.digests))
            .cloned()
            .ok_or(Declined::NotOurs)?;
        let signer = issuer
            .signer
            .load_full()
            .filter(|signer| signer.is_delegate)
            .ok_or(Declined::Unsure)?;
        let (reply, answered) = oneshot::channel();
        if !self.is_within_rate()
            || self
                .queue
                .try_send(Asked {
                    question,
                    issuer,
                    signer,
                    reply,
                })
                .is_err()
        {
            return Err(Declined::Busy);
        }
        answered.await.unwrap_or(Err(Declined::Unable))
    }
}

async fn answer(store: &Store, mut batch: Vec<Asked>) {
    batch.retain(|asked| !asked.reply.is_closed());
    // By issuer, so that one's retired delegate stops no other's answers.
    batch.sort_by_key(|asked| asked.issuer.issuer.id);
    while let Some(id) = batch.last().map(|asked| asked.issuer.issuer.id) {
        let of_one = batch.split_off(batch.partition_point(|asked| asked.issuer.issuer.id < id));
        answer_issuer(store, id, of_one).await;
    }
}

async fn answer_issuer(store: &Store, id: IssuerId, mut batch: Vec<Asked>) {
    let keys: Vec<_> = batch
        .iter()
        .flat_map(|asked| &asked.question.certificates)
        .map(|(_, serial)| (id, *serial))
        .collect();
    let mut signers: Vec<_> = batch.iter().map(|asked| &asked.signer).collect();
    signers.dedup_by(|a, b| Arc::ptr_eq(a, b));
    let (delegates, name): (Vec<_>, _) = (
        signers
            .iter()
            .filter_map(|signer| signer.delegate_id())
            .collect(),
        batch[0].issuer.issuer.name.clone(),
    );
    let reading = async {
        Ok::<_, StoreError>((
            batch[0].issuer.grounds(store).await?,
            store.read_live(&keys, &delegates).await?,
        ))
    };
    let (grounds, records) = match reading.await {
        Ok(read) => read,
        Err(error) => {
            tracing::debug!(%error, "cannot answer live");
            recant_service::metrics::count_error(name.as_str(), "live");
            let declined = if matches!(error, StoreError::Retired) {
                Declined::Unsure
            } else {
                Declined::Unable
            };
            return batch
                .into_iter()
                .for_each(|asked| drop(asked.reply.send(Err(declined))));
        }
    };
    let (now, mut records) = (now(), records.into_iter());
    metrics::count_live(name.as_str(), batch.len());
    blocking(move || {
        POOL.scope(|scope| {
            for Asked {
                question,
                issuer,
                signer,
                reply,
            } in batch.drain(..)
            {
                let finding = |record: Option<Result<_, _>>| {
                    issuer.finding(record.transpose().ok()?, grounds, signer.expiry(), now)
                };
                let findings: Vec<_> = records
                    .by_ref()
                    .take(question.certificates.len())
                    .map(finding)
                    .collect();
                scope.spawn(move |_| {
                    let findings = findings
                        .into_iter()
                        .collect::<Option<Vec<_>>>()
                        .ok_or(Declined::Unsure);
                    let _ = reply.send(findings.and_then(|findings| {
                        signer
                            .answer(&question, &findings, now)
                            .map_err(|_| Declined::Unable)
                    }));
                });
            }
        });
    })
    .await;
}
