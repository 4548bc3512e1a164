//! The same HTTP service, for responses that are kept somewhere other than Recant's database.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::{Request, StatusCode};
use recant_pki::policy::ValidityWindow;
use recant_pki::response::ErrorStatus;
use recant_pki::{CertId, path, request};
use recant_service::http::{self, HttpResponse, plain};
use recant_service::{Timeouts, now};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::Settings;
use crate::headers::{self, MaxAge, Validators};
use crate::requests::ocsp::{OCSP_RESPONSE, uncacheable};
use crate::requests::routes;

pub trait Responses: Send + Sync + 'static {
    /// The DER response and its times. One that has run out will not be served.
    fn find(
        &self,
        id: CertId,
    ) -> impl Future<Output = Result<(Bytes, ValidityWindow), ErrorStatus>> + Send;
}

async fn handle(
    (responses, prefix, max_age): &(impl Responses, String, MaxAge),
    request: Request<Incoming>,
) -> HttpResponse {
    let (head, body) = request.into_parts();
    let (asked, conditions) = match routes::admit(&head, body).await {
        Err(refusal) => return refusal,
        Ok(_) if !head.uri.path().starts_with(prefix.trim_end_matches('/')) => {
            return plain(StatusCode::NOT_FOUND, "not found\n");
        }
        Ok(Some(body)) => (request::read(&body), None),
        Ok(None) => (path::read(head.uri.path()), Some(&head.headers)),
    };
    let found = match asked.id {
        Ok(id) => responses.find(id).await,
        Err(rejection) => Err(rejection.status()),
    };
    match found {
        Ok((
            body,
            ValidityWindow {
                this_update,
                next_update,
            },
        )) if now() < next_update => {
            let [last_modified, expires] = [this_update, next_update].map(headers::date);
            let (etag, fresh_for) = (
                headers::header(headers::etag(&body).to_vec()),
                headers::fresh_for(next_update, next_update, now()),
            );
            max_age.reply(
                body,
                OCSP_RESPONSE,
                Validators {
                    etag,
                    last_modified,
                    expires,
                    fresh_for,
                },
                conditions,
            )
        }
        found => {
            let status = found.err().unwrap_or(ErrorStatus::TryLater);
            let mut reply = uncacheable(Bytes::from_static(status.der()));
            if status == ErrorStatus::MalformedRequest {
                *reply.status_mut() = StatusCode::BAD_REQUEST;
            }
            reply
        }
    }
}

/// Answers under the path `prefix` until `stop`. As from cfssl, a malformed request gets HTTP 400.
pub async fn serve(
    responses: impl Responses,
    prefix: String,
    listener: TcpListener,
    stop: CancellationToken,
) {
    let settings = Settings::default();
    let shared = Arc::new((responses, prefix, MaxAge::new(settings.max_age)));
    http::serve(
        listener,
        settings.max_connections.get(),
        stop,
        |stream, _, stop| {
            let shared = shared.clone();
            async move {
                http::converse(
                    stream,
                    Timeouts::PUBLIC,
                    |request| handle(&shared, request),
                    stop,
                )
                .await
            }
        },
    )
    .await;
}
