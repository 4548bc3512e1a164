//! What happens before and after every request that arrives over the network.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use hyper::header::HeaderValue;
use recant_pki::Help;

use crate::access::Authenticator;
use crate::problem::Problem;
use crate::{cfssl, metrics};

/// With these, a browser runs no script at all, and loads nothing from elsewhere.
const SECURITY_HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
         frame-ancestors 'none'; base-uri 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Admits the request, runs its handler, and then logs, counts and adds headers to the response.
pub async fn around_request(
    State(authenticator): State<Arc<Authenticator>>,
    mut request: Request,
    next: Next,
) -> Response {
    let is_cfssl_route = request.uri().path().starts_with(cfssl::PREFIX);
    let mut response = match authenticator.admit(&request) {
        Ok(visitor) => {
            request.extensions_mut().insert(visitor);
            next.run(request).await
        }
        Err(problem) => problem.into_response(),
    };
    if let Some(problem) = response.extensions().get::<Problem>() {
        if problem.status_code().is_server_error() {
            tracing::error!("{}", problem.one_line());
        }
        if is_cfssl_route {
            response = cfssl::failure(problem);
        }
    }
    metrics::count_request(response.status());
    let headers = response.headers_mut();
    for (name, value) in SECURITY_HEADERS {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}
