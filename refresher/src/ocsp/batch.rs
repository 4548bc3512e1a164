//! Turns a job's records into signed responses, on all cores.

use std::sync::LazyLock;

use rayon::prelude::*;
use recant_pki::policy::OcspPolicy;
use recant_pki::response::{ResponderId, ResponseContent};
use recant_pki::{CertId, Certificate, Hash, IssuerHash, Serial, Status, Timestamp};
use recant_store::{DelegateId, SignedResponses, ToSign};

use crate::Signer;
use crate::keys::SignError;

/// Neighbours in a job share a refresh time, so that they stay neighbours on disk.
const NEIGHBOURS: usize = 16;
/// The golden ratio's fraction: its multiples fill the cycle evenly from any start.
const STRIDE: f64 = 0.618_033_988_749_895;

static POOL: LazyLock<rayon::ThreadPool> = LazyLock::new(|| pool("signer", 0));

/// Its threads give way to others, so that signing does not slow a responder on the same machine.
/// With 0, there is one for each core.
pub fn pool(name: &'static str, threads: usize) -> rayon::ThreadPool {
    let builder = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(move |index| format!("{name}-{index}"));
    let builder = builder.start_handler(|_| {
        let _ = rustix::process::nice(5);
    });
    builder
        .build()
        .expect("a process that cannot start threads cannot go on")
}

/// What an answer's thisUpdate must not be before.
pub fn floor(record: &ToSign) -> Option<Timestamp> {
    record
        .status
        .revocation()
        .map(|revocation| revocation.at)
        .max(record.released_at)
        .max(record.this_update)
}

#[derive(Debug, thiserror::Error)]
pub enum SigningError {
    #[error("the OCSP signer {0} expired at {1}\n  help: renew it")]
    Expired(String, Timestamp),
    #[error(transparent)]
    Key(#[from] SignError),
}

/// Everything that is the same for each response of a job.
pub struct Pen<'a> {
    signer: &'a Signer,
    delegate: Option<DelegateId>,
    policy: &'a OcspPolicy,
    responder: ResponderId,
    hashes: [Option<IssuerHash>; 2],
    /// No `good` is valid beyond this.
    good_until: Timestamp,
    now: Timestamp,
    phase: f64,
}

impl<'a> Pen<'a> {
    pub fn new(
        issuer: &Certificate,
        signer: &'a Signer,
        policy: &'a OcspPolicy,
        good_until: Timestamp,
        now: Timestamp,
    ) -> Self {
        let hashes = Hash::ALL.map(|hash| {
            policy
                .hashes
                .contains(&hash)
                .then(|| IssuerHash::of(issuer, hash))
        });
        let responder = ResponderId::of(signer.certificate.key());
        Self {
            signer,
            delegate: signer.delegate_id(),
            policy,
            responder,
            hashes,
            good_until,
            now,
            phase: fastrand::f64(),
        }
    }

    /// An urgent job is signed on the calling thread, and so never waits behind a backlog.
    pub fn sign_all(
        &self,
        records: &[(Serial, ToSign)],
        urgent: bool,
    ) -> Result<Vec<(Serial, SignedResponses)>, SigningError> {
        let sign = |(index, (serial, record)): (usize, &(Serial, ToSign))| {
            let spread = (self.phase + (index / NEIGHBOURS) as f64 * STRIDE).fract();
            Ok((*serial, self.sign(*serial, record, spread)?))
        };
        if urgent {
            records.iter().enumerate().map(sign).collect()
        } else {
            POOL.install(|| {
                records
                    .par_iter()
                    .with_max_len(NEIGHBOURS)
                    .enumerate()
                    .map(sign)
                    .collect()
            })
        }
    }

    fn sign(
        &self,
        serial: Serial,
        record: &ToSign,
        spread: f64,
    ) -> Result<SignedResponses, SigningError> {
        let Self {
            signer,
            policy,
            now,
            ..
        } = *self;
        let expired = || SigningError::Expired(signer.certificate.subject(), signer.expiry());
        let mut window = policy
            .schedule
            .window(now, floor(record), signer.expiry())
            .ok_or_else(expired)?;
        let mut refresh_at = policy.schedule.next_refresh(now, record.refresh_at, spread);
        if record.status == Status::Good && self.good_until < window.next_update {
            // The CA's next CRL may come at any time before then, so this is looked at again half-way.
            window.next_update = self.good_until;
            refresh_at = refresh_at
                .min(now + (policy.schedule.lead() + ((self.good_until - now) / 2).max(2)));
        }
        let [sha1, sha256] = self.hashes.map(|issuer| {
            let statement = ResponseContent {
                responder: self.responder,
                id: CertId {
                    issuer: issuer?,
                    serial,
                },
                status: record.status,
                produced_at: now,
                this_update: window.this_update,
                next_update: window.next_update,
                archive_cutoff: policy.archive_cutoff(now),
            };
            Some(statement.sign(signer.key.algorithm(), |data| signer.key.sign(data)))
        });
        Ok(SignedResponses {
            version: record.version,
            window,
            refresh_at,
            delegate: self.delegate,
            parts: [sha1.transpose()?, sha256.transpose()?],
        })
    }
}
