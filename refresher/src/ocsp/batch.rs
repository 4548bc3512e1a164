//! Turns a job's records into signed responses, on all cores.

use std::sync::LazyLock;

use rayon::prelude::*;
use recant_pki::policy::{OcspPolicy, Schedule, ValidityWindow};
use recant_pki::response::{ResponderId, ResponseContent};
use recant_pki::{CertId, Certificate, Hash, Help, IssuerHash, Serial, Status, Timestamp};
use recant_store::{DelegateId, SignedResponses, ToSign};

use crate::keys::{SignError, Signer};
use crate::tasks::signing_pool;

/// So many neighbours in a job share a refresh time, so that they stay neighbours on disk.
const NEIGHBOURS: usize = 16;
/// The golden ratio's fraction, whose multiples fill the refresh cycle evenly from any start.
const STRIDE: f64 = 0.618_033_988_749_895;

static POOL: LazyLock<rayon::ThreadPool> = LazyLock::new(|| signing_pool("signer", 0));

/// Why a batch of responses could not be signed.
#[derive(Debug, thiserror::Error)]
pub enum SigningError {
    /// The signer's certificate has expired.
    #[error("the OCSP signer {subject} expired at {at}")]
    Expired { subject: String, at: Timestamp },
    /// The key, or its HSM, failed.
    #[error(transparent)]
    Key(#[from] SignError),
}

impl Help for SigningError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Expired { .. } => Some("renew it".into()),
            Self::Key(error) => error.help(),
        }
    }
}

/// Which threads sign a batch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Urgency {
    /// The calling thread, so that the batch never waits behind a backlog.
    Urgent,
    /// The shared pool, which has a thread for each core, unless the key is on an HSM.
    Routine,
}

/// Signs many certificates' responses for one issuer, as of one moment.
pub struct BatchSigner<'a> {
    signer: &'a Signer,
    delegate: Option<DelegateId>,
    policy: &'a OcspPolicy,
    responder: ResponderId,
    /// The issuer by each of [`Hash::ALL`] that the policy has.
    issuer_hashes: [Option<IssuerHash>; 2],
    timing: Timing,
    /// Where in the refresh cycle the batch's first certificates go, from 0 to 1.
    phase: f64,
}

impl<'a> BatchSigner<'a> {
    /// Prepares to sign as of `now`. No `good` that it signs is valid beyond `good_until`.
    pub fn new(
        issuer: &Certificate,
        signer: &'a Signer,
        policy: &'a OcspPolicy,
        good_until: Timestamp,
        now: Timestamp,
    ) -> Self {
        let issuer_hashes = Hash::ALL.map(|hash| {
            let is_wanted = policy.hashes.contains(&hash);
            is_wanted.then(|| IssuerHash::of(issuer, hash))
        });
        Self {
            signer,
            delegate: signer.delegate_id(),
            policy,
            responder: ResponderId::of(signer.certificate().key()),
            issuer_hashes,
            timing: Timing {
                schedule: policy.schedule,
                signer_expiry: signer.expiry(),
                good_until,
                now,
            },
            phase: fastrand::f64(),
        }
    }

    /// Signs a response for each record and each hash, or fails as a whole. It blocks.
    pub fn sign_all(
        &self,
        records: &[(Serial, ToSign)],
        urgency: Urgency,
    ) -> Result<Vec<(Serial, SignedResponses)>, SigningError> {
        let sign = |(index, (serial, record)): (usize, &(Serial, ToSign))| {
            let spread = (self.phase + (index / NEIGHBOURS) as f64 * STRIDE).fract();
            Ok((*serial, self.sign_one(*serial, record, spread)?))
        };
        match urgency {
            // A thread that waits for an HSM would be lost to every other issuer.
            Urgency::Routine if !self.signer.is_on_hsm() => POOL.install(|| {
                let records = records.par_iter().with_max_len(NEIGHBOURS);
                records.enumerate().map(sign).collect()
            }),
            _ => records.iter().enumerate().map(sign).collect(),
        }
    }

    fn sign_one(
        &self,
        serial: Serial,
        record: &ToSign,
        spread: f64,
    ) -> Result<SignedResponses, SigningError> {
        let Some((window, refresh_at)) = self.timing.times_for(record, spread) else {
            return Err(SigningError::Expired {
                subject: self.signer.certificate().subject(),
                at: self.signer.expiry(),
            });
        };
        let sign_for = |issuer: IssuerHash| {
            let content = ResponseContent {
                responder: self.responder,
                id: CertId { issuer, serial },
                status: record.status,
                produced_at: self.timing.now,
                this_update: window.this_update,
                next_update: window.next_update,
                archive_cutoff: self.policy.archive_cutoff(self.timing.now),
            };
            content.sign(self.signer.algorithm(), |data| self.signer.sign(data))
        };
        let [by_sha1, by_sha256] = self.issuer_hashes;
        Ok(SignedResponses {
            version: record.version,
            window,
            refresh_at,
            delegate: self.delegate,
            parts: [
                by_sha1.map(sign_for).transpose()?,
                by_sha256.map(sign_for).transpose()?,
            ],
        })
    }
}

/// The earliest thisUpdate for a record's response: not before the change that it reports, and not
/// before the response that it replaces.
pub(crate) fn earliest_this_update(record: &ToSign) -> Option<Timestamp> {
    let revoked_at = record.status.revocation().map(|revocation| revocation.at);
    revoked_at.max(record.released_at).max(record.this_update)
}

/// What decides the times in a batch's responses.
struct Timing {
    schedule: Schedule,
    signer_expiry: Timestamp,
    /// When the CA's own CRL runs out, where that is what a `good` rests on.
    good_until: Timestamp,
    now: Timestamp,
}

impl Timing {
    /// A response's validity, and when to replace it. `None` if the signer has expired.
    fn times_for(&self, record: &ToSign, spread: f64) -> Option<(ValidityWindow, Timestamp)> {
        let Self { schedule, now, .. } = *self;
        let mut window = schedule.window(now, earliest_this_update(record), self.signer_expiry)?;
        let mut refresh_at = schedule.next_refresh(now, record.refresh_at, spread);
        if record.status == Status::Good && self.good_until < window.next_update {
            window.next_update = self.good_until;
            // The CA's next CRL may come at any time before then, so look again half-way.
            let half_way = ((self.good_until - now) / 2).max(2);
            refresh_at = refresh_at.min(now + (schedule.lead() + half_way));
        }
        Some((window, refresh_at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{at, record, revoked};

    fn times(record: &ToSign, signer_expiry: i64, good_until: i64) -> Option<[i64; 3]> {
        let timing = Timing {
            schedule: Schedule {
                validity: 4000,
                refresh: 1000,
                backdate: 60,
            },
            signer_expiry: at(signer_expiry),
            good_until: at(good_until),
            now: at(0),
        };
        let (window, refresh_at) = timing.times_for(record, 0.0)?;
        Some([window.this_update, window.next_update, refresh_at].map(|time| time - at(0)))
    }

    #[test]
    fn a_response_is_bounded_by_its_change_its_signer_and_the_cas_own_crl() {
        const FAR: i64 = 1_000_000;
        for (status, signer_expiry, good_until, expected) in [
            (Status::Good, FAR, FAR, Some([-60, 3940, 1000])),
            (revoked(-10), FAR, FAR, Some([-10, 3990, 1000])),
            (Status::Good, 2000, FAR, Some([-60, 2000, 1000])),
            (Status::Good, 0, FAR, None),
            (Status::Good, FAR, 600, Some([-60, 600, 400])),
            (revoked(-500), FAR, 600, Some([-60, 3940, 1000])),
        ] {
            assert_eq!(times(&record(status), signer_expiry, good_until), expected);
        }
    }

    #[test]
    fn this_update_is_never_before_a_release_or_the_response_before() {
        for (released_at, previous, expected) in [(-5, -30, -5), (-30, -5, -5), (-90, -90, -60)] {
            let record = ToSign {
                released_at: Some(at(released_at)),
                this_update: Some(at(previous)),
                ..record(Status::Good)
            };
            assert_eq!(times(&record, 9999, 9999).unwrap()[0], expected);
        }
    }
}
