//! Signs answers as they are asked for. Only a delegate's key is ever used here.

use std::sync::{Arc, LazyLock, Mutex};
use std::time::Instant;

use arc_swap::{ArcSwap, ArcSwapOption};
use recant_pki::Timestamp;
use recant_pki::live::{Digests, Finding, Question};
use recant_pki::policy::{OcspPolicy, Schedule};
use recant_pki::response::{ResponderId, assemble};
use recant_service::now;
use recant_store::{Issuer, IssuerId, Store, StoreError, ToSign};
use tokio::sync::{mpsc, oneshot};

use crate::{Signer, blocking, lock, metrics};

/// Questions that share a read of the database.
const BATCH: usize = 60;
const MAX_WAITING: usize = 512;

/// Half of the cores at most, so that a refresh always has the rest.
static POOL: LazyLock<rayon::ThreadPool> = LazyLock::new(|| {
    crate::signing::pool(
        "live",
        std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)),
    )
});

/// An issuer that is answered live.
pub struct LiveIssuer {
    issuer: Issuer,
    digests: [Digests; 4],
    policy: OcspPolicy,
    /// Whoever renews the delegate stores it here, so that no request ever causes a renewal.
    signer: Arc<ArcSwapOption<Signer>>,
}

impl LiveIssuer {
    pub fn new(
        issuer: Issuer,
        policy: &OcspPolicy,
        validity: i64,
        signer: Arc<ArcSwapOption<Signer>>,
    ) -> Arc<Self> {
        let policy = OcspPolicy {
            schedule: Schedule { validity: validity + policy.schedule.backdate, ..policy.schedule },
            ..policy.clone()
        };
        Arc::new(Self { digests: Digests::of(&issuer.certificate), issuer, policy, signer })
    }

    fn sign(
        &self,
        signer: &Signer,
        question: &Question,
        records: Vec<Option<Result<ToSign, StoreError>>>,
        now: Timestamp,
    ) -> Option<Vec<u8>> {
        let finding = |record: Option<Result<ToSign, _>>| {
            let record = record.transpose().ok()?;
            let window = self.policy.schedule.window(
                now,
                record.as_ref().and_then(crate::signing::floor),
                signer.expiry(),
            )?;
            Some(Finding {
                status: record.map(|record| record.status),
                window,
                archive_cutoff: self.policy.archive_cutoff(now),
            })
        };
        let findings = records.into_iter().map(finding).collect::<Option<Vec<_>>>()?;
        let by = (ResponderId::of(signer.certificate.key()), signer.key.algorithm());
        let part = question.answer(&findings, by, now, |data| signer.key.sign(data)).ok()?;
        Some(assemble(&part, Some(signer.certificate.der())))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Declined {
    /// It is out of bounds, or not about one issuer that is answered live.
    NotOurs,
    Busy,
    /// There is no delegate to sign with, or no database.
    Unable,
}

struct Asked {
    question: Question,
    issuer: Arc<LiveIssuer>,
    signer: Arc<Signer>,
    reply: oneshot::Sender<Vec<u8>>,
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
        *left = (*left + std::mem::replace(at, Instant::now()).elapsed().as_secs_f64() * self.rate)
            .min(self.rate);
        let allowed = *left >= 1.0;
        *left -= f64::from(allowed);
        allowed
    }

    /// Returns the DER OCSPResponse.
    pub async fn sign(&self, question: Question) -> Result<Vec<u8>, Declined> {
        let issuer = self
            .issuers
            .load()
            .iter()
            .find(|issuer| question.is_for(&issuer.digests))
            .cloned()
            .ok_or(Declined::NotOurs)?;
        let signer = issuer.signer.load_full().filter(|signer| signer.is_delegate).ok_or(Declined::Unable)?;
        let (reply, answered) = oneshot::channel();
        if !self.is_within_rate() || self.queue.try_send(Asked { question, issuer, signer, reply }).is_err() {
            return Err(Declined::Busy);
        }
        answered.await.map_err(|_| Declined::Unable)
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
        signers.iter().filter_map(|signer| signer.delegate_id()).collect(),
        batch[0].issuer.issuer.name.clone(),
    );
    let Ok(records) = store
        .read_live(&keys, &delegates)
        .await
        .inspect_err(|error| tracing::debug!(%error, "cannot answer live"))
    else {
        return recant_service::metrics::count_error(name.as_str(), "live");
    };
    let (now, mut records) = (now(), records.into_iter());
    metrics::count_live(name.as_str(), batch.len());
    blocking(move || {
        POOL.scope(|scope| {
            for Asked { question, issuer, signer, reply } in batch.drain(..) {
                let own = records.by_ref().take(question.certificates.len()).collect();
                scope.spawn(move |_| {
                    drop(issuer.sign(&signer, &question, own, now).map(|der| reply.send(der)))
                });
            }
        });
    })
    .await;
}
