//! Turns a job's records into signed responses, on all cores.

use std::sync::LazyLock;

use rayon::prelude::*;
use recant_pki::policy::OcspPolicy;
use recant_pki::response::{ResponderId, Statement};
use recant_pki::{CertId, Certificate, Hash, IssuerHash, Serial, Timestamp};
use recant_store::{DelegateId, Signed, ToSign};

use crate::Signer;
use crate::keys::SignError;

/// Neighbours in a job share a refresh time, so that they stay neighbours on disk.
const NEIGHBOURS: usize = 16;
/// The golden ratio's fraction: its multiples fill the cycle evenly from any start.
const STRIDE: f64 = 0.618_033_988_749_895;

/// On Linux its threads give way to others, so a backlog does not slow a responder on the same machine.
static POOL: LazyLock<rayon::ThreadPool> = LazyLock::new(|| {
    let builder = rayon::ThreadPoolBuilder::new().thread_name(|index| format!("signer-{index}"));
    #[cfg(target_os = "linux")]
    let builder = builder.start_handler(|_| {
        let _ = rustix::process::nice(5);
    });
    builder.build().expect("a process that cannot start threads cannot go on")
});

#[derive(Debug, thiserror::Error)]
pub enum SigningError {
    #[error("the OCSP signer {0} expired at {1}\n  help: renew it, then send SIGHUP or restart")]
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
    now: Timestamp,
    phase: f64,
}

impl<'a> Pen<'a> {
    pub fn new(
        issuer: &Certificate,
        signer: &'a Signer,
        delegate: Option<DelegateId>,
        policy: &'a OcspPolicy,
        now: Timestamp,
    ) -> Self {
        let hashes =
            Hash::ALL.map(|hash| policy.hashes.contains(&hash).then(|| IssuerHash::of(issuer, hash)));
        let responder = ResponderId::of(signer.certificate.key());
        Self { signer, delegate, policy, responder, hashes, now, phase: fastrand::f64() }
    }

    /// An urgent job is signed on the calling thread, and so never waits behind a backlog.
    pub fn sign_all(
        &self,
        records: &[(Serial, ToSign)],
        urgent: bool,
    ) -> Result<Vec<(Serial, Signed)>, SigningError> {
        let sign = |(index, (serial, record)): (usize, &(Serial, ToSign))| {
            let spread = (self.phase + (index / NEIGHBOURS) as f64 * STRIDE).fract();
            Ok((*serial, self.sign(*serial, record, spread)?))
        };
        if urgent {
            records.iter().enumerate().map(sign).collect()
        } else {
            POOL.install(|| records.par_iter().with_max_len(NEIGHBOURS).enumerate().map(sign).collect())
        }
    }

    fn sign(&self, serial: Serial, record: &ToSign, spread: f64) -> Result<Signed, SigningError> {
        let Self { signer, policy, now, .. } = *self;
        let revoked_at = record.status.revocation().map(|revocation| revocation.at);
        let floor = revoked_at.max(record.released_at).max(record.this_update);
        let expired = || SigningError::Expired(signer.certificate.subject(), signer.expiry());
        let window = policy.schedule.window(now, floor, signer.expiry()).ok_or_else(expired)?;
        let [sha1, sha256] = self.hashes.map(|issuer| {
            let statement = Statement {
                responder: self.responder,
                id: CertId { issuer: issuer?, serial },
                status: record.status,
                produced_at: now,
                this_update: window.this_update,
                next_update: window.next_update,
            };
            Some(statement.sign(signer.key.algorithm(), |data| signer.key.sign(data)))
        });
        Ok(Signed {
            version: record.version,
            window,
            refresh_at: policy.schedule.next_refresh(now, record.refresh_at, spread),
            delegate: self.delegate,
            parts: [sha1.transpose()?, sha256.transpose()?],
        })
    }
}
