//! Queues live requests, reads their records in batches, and signs each response.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Instant;

use arc_swap::ArcSwap;
use recant_pki::live::LiveRequest;
use recant_pki::{Help, Timestamp};
use recant_store::{Store, StoreError, ToSign};
use tokio::sync::{mpsc, oneshot};

use super::issuer::{GoodLimits, LiveIssuer, live_status};
use super::rate::RateLimit;
use crate::keys::{Responsiveness, Signer};
use crate::metrics;
use crate::tasks::{blocking, cores, lock, signing_pool};

/// How many requests share a read of the database.
const BATCH: usize = 60;
/// How many requests may wait. Any more are declined.
const MAX_WAITING: usize = 512;
/// One worker reads while the other signs.
const WORKERS: usize = 2;

/// Half of the cores at most, so that a refresh always has the rest.
static POOL: LazyLock<rayon::ThreadPool> =
    LazyLock::new(|| signing_pool("live", cores().div_ceil(2)));

/// A certificate's row, if it has one. A row can be unreadable.
type LiveRecord = Option<Result<ToSign, StoreError>>;

/// Why a request gets no live response. The responder then serves the stored one, if it has one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Declined {
    /// The request is out of bounds, or is not about one issuer that is answered live.
    NotOurs,
    /// The request is over the rate, or the queue is full.
    Busy,
    /// The issuer has no delegate, or cannot vouch for a certificate's status.
    NoStatus,
    /// The database or the key has failed.
    Failed,
}

struct QueuedRequest {
    request: LiveRequest,
    issuer: Arc<LiveIssuer>,
    delegate: Arc<Signer>,
    reply: oneshot::Sender<Result<Vec<u8>, Declined>>,
}

/// Signs a response for each request that it is given, from the database's current records.
pub struct LiveSigner {
    issuers: ArcSwap<Vec<Arc<LiveIssuer>>>,
    queue: mpsc::Sender<QueuedRequest>,
    rate: Mutex<RateLimit>,
}

impl LiveSigner {
    /// Starts a signer with no issuers yet. It signs at most `rate` responses a second, and works
    /// until it is dropped.
    pub fn start(store: Store, rate: u32) -> Arc<Self> {
        let (queue, waiting) = mpsc::channel(MAX_WAITING);
        let waiting = Arc::new(tokio::sync::Mutex::new(waiting));
        for _ in 0..WORKERS {
            let store = store.clone();
            let waiting = waiting.clone();
            tokio::spawn(async move {
                let mut batch = Vec::new();
                while waiting.lock().await.recv_many(&mut batch, BATCH).await > 0 {
                    answer_batch(&store, std::mem::take(&mut batch)).await;
                }
            });
        }
        Arc::new(Self {
            issuers: ArcSwap::default(),
            queue,
            rate: Mutex::new(RateLimit::new(rate, Instant::now())),
        })
    }

    /// Replaces the issuers that it answers for.
    pub(crate) fn set_issuers(&self, issuers: Vec<Arc<LiveIssuer>>) {
        self.issuers.store(Arc::new(issuers));
    }

    /// Returns the DER OCSPResponse to a request.
    pub async fn sign(&self, request: LiveRequest) -> Result<Vec<u8>, Declined> {
        let issuers = self.issuers.load_full();
        let issuer = issuers.iter().find(|issuer| issuer.is_asked_by(&request));
        let issuer = issuer.ok_or(Declined::NotOurs)?.clone();
        let delegate = issuer.delegate().ok_or(Declined::NoStatus)?;
        // A thread that waits for this key would be lost to every other issuer.
        if delegate.responsiveness() != Responsiveness::Answering {
            delegate.probe_if_hung();
            return Err(Declined::Failed);
        }
        if !lock(&self.rate).admit(Instant::now()) {
            return Err(Declined::Busy);
        }
        let (reply, response) = oneshot::channel();
        let queued = QueuedRequest {
            request,
            issuer,
            delegate,
            reply,
        };
        self.queue.try_send(queued).map_err(|_| Declined::Busy)?;
        response.await.unwrap_or(Err(Declined::Failed))
    }
}

/// Answers each issuer's requests apart, so that one's retired delegate stops no other's.
async fn answer_batch(store: &Store, batch: Vec<QueuedRequest>) {
    let mut by_issuer = BTreeMap::<_, Vec<_>>::new();
    for queued in batch {
        if !queued.reply.is_closed() {
            by_issuer
                .entry(queued.issuer.id())
                .or_default()
                .push(queued);
        }
    }
    for requests in by_issuer.into_values() {
        answer_one_issuer(store, requests).await;
    }
}

/// `requests` is not empty.
async fn answer_one_issuer(store: &Store, requests: Vec<QueuedRequest>) {
    let issuer = requests[0].issuer.clone();
    let (limits, records) = match read_records(store, &issuer, &requests).await {
        Ok(read) => read,
        Err(error) => {
            tracing::debug!(error = %error.one_line(), "cannot answer live");
            recant_service::metrics::count_error(issuer.name(), "live");
            let declined = match error {
                StoreError::Retired => Declined::NoStatus,
                _ => Declined::Failed,
            };
            for queued in requests {
                let _ = queued.reply.send(Err(declined));
            }
            return;
        }
    };
    let now = store.now();
    metrics::count_live(issuer.name(), requests.len());
    let mut records = records.into_iter();
    let sign_each = move |scope: &rayon::Scope| {
        for queued in requests {
            let count = queued.request.certificates.len();
            let own_records: Vec<_> = records.by_ref().take(count).collect();
            scope.spawn(move |_| {
                let response = sign_response(&queued, own_records, limits, now);
                let _ = queued.reply.send(response);
            });
        }
    };
    blocking(move || POOL.scope(sign_each)).await;
}

/// Reads the record of every certificate that is asked about, in order. The same read fails if one
/// of the delegates has been retired.
async fn read_records(
    store: &Store,
    issuer: &LiveIssuer,
    requests: &[QueuedRequest],
) -> Result<(GoodLimits, Vec<LiveRecord>), StoreError> {
    let certificates: Vec<_> = requests
        .iter()
        .flat_map(|queued| &queued.request.certificates)
        .map(|(_, serial)| (issuer.id(), *serial))
        .collect();
    let mut signers: Vec<_> = requests.iter().map(|queued| &queued.delegate).collect();
    signers.dedup_by(|a, b| Arc::ptr_eq(a, b));
    let delegates: Vec<_> = signers
        .iter()
        .filter_map(|signer| signer.delegate_id())
        .collect();
    let limits = issuer.good_limits(store).await?;
    Ok((limits, store.read_live(&certificates, &delegates).await?))
}

fn sign_response(
    queued: &QueuedRequest,
    records: Vec<LiveRecord>,
    limits: GoodLimits,
    now: Timestamp,
) -> Result<Vec<u8>, Declined> {
    let delegate = &queued.delegate;
    let policy = queued.issuer.policy();
    let mut statuses = Vec::new();
    for record in records {
        let record = record.transpose().map_err(|_| Declined::NoStatus)?;
        let status = live_status(record.as_ref(), policy, limits, delegate.expiry(), now);
        statuses.push(status.ok_or(Declined::NoStatus)?);
    }
    delegate
        .sign_request(&queued.request, &statuses, now)
        .map_err(|_| Declined::Failed)
}
