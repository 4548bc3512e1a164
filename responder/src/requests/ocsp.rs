//! Answers an OCSP request: gathers what `decision` needs, and counts what it decides.
//!
//! The futures of the slow branches are boxed, which keeps that of a cache hit small.

use bytes::Bytes;
use recant_pki::CertId;
use recant_pki::live::LiveRequest;
use recant_service::http::HttpResponse;

use super::admission::AdmittedRequest;
use super::decision::{self, OcspRoute, Refusal, Reply};
use crate::headers::uncacheable_ocsp;
use crate::metrics::{self, CacheLabel, MethodLabel, OutcomeLabel};
use crate::state::cache::{CacheKey, Cached};
use crate::state::clock::ClockReading;
use crate::state::lookup_queue::LookupError;
use crate::{Responder, live};

impl Responder {
    pub(super) async fn answer_ocsp(&self, request: &AdmittedRequest<'_>) -> HttpResponse {
        let began = self.freshness.now();
        let route = OcspRoute::new(request.decode_ocsp(), |live_request| {
            self.signer.is_some() && self.catalog.load().allows_live(live_request)
        });
        let id = route.cert_id();
        let reply = self.reply(route, began).await;
        record(&reply, request, id, began);
        match reply {
            Reply::Stored(answer) => self.cache_control.expiring(
                answer.representation,
                answer.lifetime,
                request.conditions(),
            ),
            Reply::Live(der) => uncacheable_ocsp(der),
            Reply::Refused(refusal) => uncacheable_ocsp(Bytes::from_static(refusal.status().der())),
        }
    }

    /// Asks the signer once at most.
    async fn reply(&self, route: OcspRoute, now: ClockReading) -> Reply {
        match route {
            OcspRoute::Stored(id) => {
                let reply = self.stored_reply(&id, now).await;
                if matches!(reply, Reply::Refused(Refusal::NeedsSigner))
                    && let Some(der) = Box::pin(self.sign_live(id.into())).await
                {
                    return Reply::Live(der);
                }
                reply
            }
            OcspRoute::Live { request, fallback } => {
                if let Some(der) = Box::pin(self.sign_live(*request)).await {
                    return Reply::Live(der);
                }
                let Some(id) = fallback else {
                    return Reply::Refused(Refusal::NeedsSigner);
                };
                metrics::count_refusal("live_fallback");
                self.stored_reply(&id, self.freshness.now()).await
            }
            OcspRoute::Reject(rejection) => Reply::Refused(Refusal::Rejected(rejection)),
        }
    }

    /// `None` if there is no signer, or it fails, declines or is too slow.
    async fn sign_live(&self, request: LiveRequest) -> Option<Bytes> {
        let sign = self.signer.as_ref()?;
        let signed = tokio::time::timeout(live::SIGNING_TIMEOUT, sign(request)).await;
        signed.ok().flatten()
    }

    async fn stored_reply(&self, id: &CertId, now: ClockReading) -> Reply {
        let mut now = self.freshness.wait_for_follower(now).await;
        let Some(issuer) = self.catalog.load().by_hash(&id.issuer) else {
            return decision::for_unknown_issuer(self.freshness.confidence(now));
        };
        let key = (issuer.id, id.serial);
        let cached = match self.cache_hit(&key, now) {
            Some(cached) => cached,
            None => {
                let looked_up = Box::pin(self.look_up(key)).await;
                now = self.freshness.wait_for_follower(self.freshness.now()).await;
                // After a reset during those waits, the same id may be another issuer's.
                let issuer_now = self.catalog.load().by_hash(&id.issuer);
                if issuer_now.is_none_or(|found| found.id != issuer.id) {
                    return Reply::Refused(Refusal::Unconfirmed);
                }
                // The cache comes first. It has any revocation that arrived during those waits,
                // and it still has the old response if a recheck failed.
                match (self.cache.get(&key), looked_up) {
                    (Some(cached), _) | (None, Ok(cached)) => cached,
                    (None, Err(error)) => return Reply::Refused(Refusal::Lookup(error)),
                }
            }
        };
        let confidence = self.freshness.confidence(now);
        let hash = id.issuer.hash();
        decision::for_certificate(&cached, issuer, hash, confidence, now.timestamp())
    }

    /// What is cached, unless the database is to be asked.
    fn cache_hit(&self, key: &CacheKey, now: ClockReading) -> Option<Cached> {
        let Some(cached) = self.cache.get(key) else {
            metrics::count_cache_request(CacheLabel::Miss);
            return None;
        };
        if cached.is_due_for_recheck(now) && !self.freshness.is_database_down() {
            metrics::count_cache_request(CacheLabel::Recheck);
            return None;
        }
        metrics::count_cache_request(CacheLabel::Hit);
        Some(cached)
    }

    async fn look_up(&self, key: CacheKey) -> Result<Cached, LookupError> {
        if self.freshness.is_database_down() {
            return Err(LookupError::Database);
        }
        self.lookups.look_up(key).await
    }
}

/// Counts a reply in the metrics, and logs it if it is a refusal.
fn record(reply: &Reply, request: &AdmittedRequest, id: Option<CertId>, began: ClockReading) {
    let outcome = match reply {
        Reply::Stored(answer) if answer.revoked => OutcomeLabel::Revoked,
        Reply::Stored(_) => OutcomeLabel::Good,
        Reply::Live(_) => OutcomeLabel::Live,
        Reply::Refused(refusal) => {
            record_refusal(*refusal, id);
            refusal.status().into()
        }
    };
    let method = match request {
        AdmittedRequest::Get { .. } => MethodLabel::Get,
        AdmittedRequest::Post { .. } => MethodLabel::Post,
    };
    let hash = id.map(|id| id.issuer.hash());
    metrics::count_ocsp_request(outcome, method, hash, began.instant.elapsed());
}

fn record_refusal(refusal: Refusal, id: Option<CertId>) {
    let Some(cause) = refusal.cause() else { return };
    let status = refusal.status();
    if let Refusal::Rejected(rejection) = refusal {
        tracing::debug!(?status, cause, "no answer: {rejection}");
    } else if let Some(id) = id {
        tracing::debug!(?status, cause, serial = %id.serial, "no answer");
    }
    metrics::count_refusal(cause);
}
