//! Serves OCSP from responses that are kept outside Recant's database, as `cfssl ocspserve` does.
//!
//! The limits and the caching headers are the responder's. There is no cache, and no metrics.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::header::HeaderMap;
use hyper::{Request, StatusCode};
use recant_pki::policy::ValidityWindow;
use recant_pki::response::ErrorStatus;
use recant_pki::{CertId, Timestamp};
use recant_service::Timeouts;
use recant_service::http::{self, HttpResponse, plain};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::ResponderSettings;
use crate::headers::{
    CacheControl, CacheLifetime, OCSP_RESPONSE, Representation, uncacheable_ocsp,
};
use crate::requests::admission::admit;

/// Where the responses are kept.
pub trait ResponseSource: Send + Sync + 'static {
    /// The DER response for a certificate and its validity, or else the error to answer with.
    ///
    /// It need not check the time: a response that has reached its nextUpdate is not served.
    fn find(
        &self,
        id: CertId,
    ) -> impl Future<Output = Result<(Bytes, ValidityWindow), ErrorStatus>> + Send;
}

struct ExternalResponder<R> {
    responses: R,
    path_prefix: String,
    cache_control: CacheControl,
}

impl<R: ResponseSource> ExternalResponder<R> {
    async fn handle(&self, request: Request<Incoming>) -> HttpResponse {
        let (head, body) = request.into_parts();
        let request = match admit(&head, body).await {
            Ok(request) => request,
            Err(error) => return error.into_response(),
        };
        let prefix = self.path_prefix.trim_end_matches('/');
        if !head.uri.path().starts_with(prefix) {
            return plain(StatusCode::NOT_FOUND, "not found\n");
        }
        let found = match request.decode_ocsp().id {
            Ok(id) => self.responses.find(id).await,
            Err(rejection) => Err(rejection.status()),
        };
        let now = recant_service::now();
        http_response(found, &self.cache_control, request.conditions(), now)
    }
}

fn http_response(
    found: Result<(Bytes, ValidityWindow), ErrorStatus>,
    cache_control: &CacheControl,
    conditions: Option<&HeaderMap>,
    now: Timestamp,
) -> HttpResponse {
    let status = match found {
        Ok((der, window)) if now < window.next_update => {
            // Nothing says when a replacement is planned, so it may be cached until nextUpdate.
            let lifetime = CacheLifetime::new(window, window.next_update, now);
            let representation = Representation::new(der, OCSP_RESPONSE);
            return cache_control.expiring(representation, lifetime, conditions);
        }
        Ok(_) => ErrorStatus::TryLater,
        Err(status) => status,
    };
    let mut response = uncacheable_ocsp(Bytes::from_static(status.der()));
    if status == ErrorStatus::MalformedRequest {
        *response.status_mut() = StatusCode::BAD_REQUEST;
    }
    response
}

/// Answers OCSP requests under `path_prefix`, until `stop` is cancelled.
///
/// As from cfssl, a malformed request gets HTTP 400.
pub async fn serve(
    responses: impl ResponseSource,
    path_prefix: String,
    listener: TcpListener,
    stop: CancellationToken,
) {
    let defaults = ResponderSettings::default();
    let responder = Arc::new(ExternalResponder {
        responses,
        path_prefix,
        cache_control: CacheControl::new(defaults.max_age),
    });
    let limit = defaults.max_connections.get();
    let serving = http::serve(listener, limit, stop, |stream, _, slot| {
        let responder = responder.clone();
        async move {
            let handle = |request| responder.handle(request);
            http::serve_connection(stream, Timeouts::PUBLIC, handle, slot).await;
        }
    });
    serving.await;
}

#[cfg(test)]
mod tests {
    use recant_settings::Seconds;

    use super::*;

    #[test]
    fn only_a_response_before_its_next_update_is_cacheable() {
        let at = Timestamp::saturating_from_unix;
        let window = ValidityWindow {
            this_update: at(0),
            next_update: at(100),
        };
        let stored = Ok((Bytes::from_static(b"DER"), window));
        for (found, now, status, cache_control) in [
            (stored.clone(), 40, 200, "max-age=59,"),
            (stored, 100, 200, "no-store"),
            (Err(ErrorStatus::Unauthorized), 0, 200, "no-store"),
            (Err(ErrorStatus::MalformedRequest), 0, 400, "no-store"),
        ] {
            let response = http_response(found, &CacheControl::new(Seconds(3600)), None, at(now));
            assert_eq!(response.status(), status);
            let header = response.headers()["cache-control"].to_str().unwrap();
            assert!(header.starts_with(cache_control), "{header}");
        }
    }
}
