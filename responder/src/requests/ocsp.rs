//! Decides what an OCSP request is told. The promises about `good`, `unauthorized` and `tryLater`
//! are kept here.

use bytes::Bytes;
use http_body_util::Full;
use hyper::Response;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderMap, HeaderValue};
use recant_pki::CertId;
use recant_pki::live::LiveRequest;
use recant_pki::request::{ParsedRequest, Rejection};
use recant_pki::response::ErrorStatus;
use recant_service::http::HttpResponse;

use crate::Responder;
use crate::metrics::{self, CacheResult, Outcome};
use crate::state::cache::{CacheKey, Cached};
use crate::state::entry::StoredAnswer;
use crate::state::freshness::ClockReading;
use crate::tasks::lookups::Unavailable;

/// Exactly this, with no parameter: nginx and HAProxy compare the whole value.
pub(crate) const OCSP_RESPONSE: HeaderValue = HeaderValue::from_static("application/ocsp-response");

/// Why a request got no signed answer.
#[derive(Clone, Copy, Debug)]
enum Refusal {
    Rejected(Rejection),
    UnknownIssuer,
    UnknownSerial,
    Expired,
    NotSigned,
    Unconfirmed,
    Unavailable(Unavailable),
}

impl Refusal {
    fn status_and_label(self) -> (ErrorStatus, &'static str) {
        use ErrorStatus::{TryLater, Unauthorized};
        match self {
            Self::Rejected(rejection) => (
                rejection.status(),
                match rejection {
                    Rejection::Malformed(_) => "malformed",
                    Rejection::Several => "several_certificates",
                    Rejection::OtherHash => "other_hash",
                    Rejection::HashLength => "hash_length",
                    Rejection::LongSerial => "long_serial",
                },
            ),
            Self::UnknownIssuer => (Unauthorized, "unknown_issuer"),
            Self::UnknownSerial => (Unauthorized, "unknown_serial"),
            Self::Expired => (Unauthorized, "expired_certificate"),
            Self::NotSigned => (TryLater, "not_signed"),
            Self::Unconfirmed => (TryLater, "unconfirmed"),
            Self::Unavailable(Unavailable::Overloaded) => (TryLater, "overloaded"),
            Self::Unavailable(Unavailable::Database) => (TryLater, "database"),
        }
    }
}

impl Responder {
    /// `conditions` are the headers of a GET or HEAD, and `None` for a POST.
    pub(crate) async fn ocsp(
        &self,
        decode: impl FnOnce() -> ParsedRequest,
        conditions: Option<&HeaderMap>,
    ) -> HttpResponse {
        match self
            .judge(decode, conditions.is_none(), self.freshness.now())
            .await
        {
            Ok(answer) => {
                let (body, validators) = answer.shared();
                self.max_age
                    .reply(body, OCSP_RESPONSE, validators, conditions)
            }
            Err(body) => uncacheable(body),
        }
    }

    /// Decides, and counts what was decided. What is not a stored answer is not to be cached.
    pub(crate) async fn judge(
        &self,
        decode: impl FnOnce() -> ParsedRequest,
        posted: bool,
        began: ClockReading,
    ) -> Result<StoredAnswer, Bytes> {
        let ParsedRequest {
            id: mut request,
            question,
        } = decode();
        let (mut now, mut may_sign) = (began, true);
        if let Some(question) = question
            .filter(|question| self.signer.is_some() && self.catalog.load().is_live(question))
        {
            if question
                .nonce
                .as_ref()
                .is_some_and(|nonce| !nonce.is_valid())
            {
                request = Err(Rejection::Malformed(
                    "the nonce is empty, or longer than 128 bytes",
                ));
            } else if question.certificates.len() <= recant_pki::live::MAX_CERTIFICATES {
                match Box::pin(self.live(*question)).await {
                    None if request.is_ok() => metrics::count_refusal("live_fallback"),
                    answer => return Err(counted_live(answer, request, posted, began)),
                }
                (now, may_sign) = (self.freshness.now(), false);
            }
        }
        let decision = match &request {
            Ok(id) => self.decide(id, now).await,
            Err(rejection) => Err(Refusal::Rejected(*rejection)),
        };
        if let (Err(Refusal::UnknownSerial), Ok(id)) = (&decision, request)
            && self.catalog.load().assumes_good(&id.issuer)
        {
            let answer = if may_sign {
                Box::pin(self.live(id.into())).await
            } else {
                None
            };
            return Err(counted_live(answer, request, posted, began));
        }
        counted(decision, request, posted, began)
    }

    async fn live(&self, question: LiveRequest) -> Option<Bytes> {
        tokio::time::timeout(crate::live::PATIENCE, self.signer.as_ref()?(question))
            .await
            .ok()?
    }

    async fn decide(
        &self,
        id: &CertId,
        now: ClockReading,
    ) -> Result<(Outcome, StoredAnswer), Refusal> {
        let now = self.freshness.settled(now).await;
        // What is not on record here may be on record in a database that has not been heard from.
        let absent = |refusal, now| {
            if self.freshness.is_current(now) {
                refusal
            } else {
                Refusal::Unconfirmed
            }
        };
        let issuer = self
            .catalog
            .load()
            .by_hash(&id.issuer)
            .ok_or_else(|| absent(Refusal::UnknownIssuer, now))?;
        let (held, now) = self.find((issuer, id.serial), now).await?;
        let entry = held.ok_or_else(|| absent(Refusal::UnknownSerial, now))?;
        let (revoked, expires_at) = (entry.revoked, entry.expires_at);
        match entry.answer(id.issuer.hash(), now.time()) {
            Some(answer) if revoked => Ok((Outcome::Revoked, answer)),
            Some(answer) if self.freshness.is_within_max_staleness(now) => {
                Ok((Outcome::Good, answer))
            }
            Some(_) => Err(Refusal::Unconfirmed),
            None if expires_at.is_some_and(|expiry| {
                expiry < now.time() - self.catalog.load().retention(issuer)
            }) =>
            {
                Err(Refusal::Expired)
            }
            None => Err(Refusal::NotSigned),
        }
    }

    /// What is known of a certificate, and the time after any wait for it.
    async fn find(
        &self,
        key: CacheKey,
        now: ClockReading,
    ) -> Result<(Cached, ClockReading), Refusal> {
        let away = self.freshness.is_away();
        match self.cache.get(&key) {
            Some(held)
                if away
                    || !held
                        .as_ref()
                        .is_some_and(|entry| entry.wants_recheck(now.time())) =>
            {
                metrics::count_cache(CacheResult::Hit);
                return Ok((held, now));
            }
            Some(_) => metrics::count_cache(CacheResult::Recheck),
            None => metrics::count_cache(CacheResult::Miss),
        }
        let fetched = if away {
            Err(Unavailable::Database)
        } else {
            Box::pin(self.fetcher.fetch(key)).await
        };
        let now = self.freshness.settled(self.freshness.now()).await;
        // The cache is read again, not remembered: a revocation may have been heard of meanwhile.
        let held = self.cache.get(&key).map_or(fetched, Ok);
        Ok((held.map_err(Refusal::Unavailable)?, now))
    }
}

/// With nothing stored to fall back on, `unauthorized` would be the wrong excuse.
fn counted_live(
    answer: Option<Bytes>,
    request: Result<CertId, Rejection>,
    posted: bool,
    began: ClockReading,
) -> Bytes {
    let outcome = if answer.is_some() {
        Outcome::Live
    } else {
        Outcome::TryLater
    };
    metrics::count_answer(
        outcome,
        posted,
        request.ok().map(|id| id.issuer.hash()),
        began.instant.elapsed(),
    );
    answer.unwrap_or(Bytes::from_static(ErrorStatus::TryLater.der()))
}

fn counted(
    decision: Result<(Outcome, StoredAnswer), Refusal>,
    request: Result<CertId, Rejection>,
    posted: bool,
    began: ClockReading,
) -> Result<StoredAnswer, Bytes> {
    let (outcome, verdict) = match decision {
        Ok((outcome, answer)) => (outcome, Ok(answer)),
        Err(refusal) => {
            let (status, cause) = refusal.status_and_label();
            match &request {
                Ok(id) => tracing::debug!(?status, cause, serial = %id.serial, "no answer"),
                Err(rejection) => tracing::debug!(?status, cause, "no answer: {rejection}"),
            }
            metrics::count_refusal(cause);
            (status.into(), Err(Bytes::from_static(status.der())))
        }
    };
    metrics::count_answer(
        outcome,
        posted,
        request.ok().map(|id| id.issuer.hash()),
        began.instant.elapsed(),
    );
    verdict
}

/// A refusal or a live answer. Both are HTTP 200, since nginx discards any other body.
pub(crate) fn uncacheable(body: Bytes) -> HttpResponse {
    let mut reply = Response::new(Full::new(body));
    reply.headers_mut().insert(CONTENT_TYPE, OCSP_RESPONSE);
    reply
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}
