//! Sorts requests into OCSP, documents and refusals, and enforces the size limits.

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::header::{ALLOW, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};
use recant_pki::{path, request};
use recant_service::http::{BodyError, HttpResponse, plain, read_body};

use crate::{Responder, metrics};

const MAX_BODY: usize = 64 * 1024;
const MAX_URL: usize = 8 * 1024;

const FRONT_PAGE: &str = "\
This is Recant, an OCSP and CRL service. It tells programs whether a certificate has been revoked.

  POST /                   an OCSP request
  GET  /<base64>           the same, in the URL
  GET  /crl/<issuer>.crl   an issuer's CRL (.pem for PEM)
  GET  /ca/<issuer>.der    an issuer's certificate (.pem for PEM)
";

/// Returns a POST's body, and `None` for a GET or a HEAD; or else the refusal.
pub(crate) async fn admit(head: &Parts, body: Incoming) -> Result<Option<Bytes>, HttpResponse> {
    if head
        .uri
        .path_and_query()
        .is_some_and(|url| url.as_str().len() > MAX_URL)
    {
        return Err(plain(
            StatusCode::URI_TOO_LONG,
            "a URL may be 8 KiB at most; use POST\n",
        ));
    }
    match head.method {
        Method::POST => read_body(body, MAX_BODY)
            .await
            .map(Some)
            .map_err(|fault| match fault {
                BodyError::TooLarge => plain(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "an OCSP request may be 64 KiB at most\n",
                ),
                BodyError::CutShort => plain(
                    StatusCode::REQUEST_TIMEOUT,
                    "the request did not arrive whole\n",
                ),
            }),
        Method::GET | Method::HEAD => Ok(None),
        _ => {
            let mut reply = plain(StatusCode::METHOD_NOT_ALLOWED, "use GET, HEAD or POST\n");
            reply
                .headers_mut()
                .insert(ALLOW, HeaderValue::from_static("GET, HEAD, POST"));
            Err(reply)
        }
    }
}

impl Responder {
    pub(crate) async fn handle(&self, request: Request<Incoming>) -> HttpResponse {
        let (head, body) = request.into_parts();
        match admit(&head, body).await {
            Err(refusal) => other(refusal),
            Ok(Some(body)) => self.ocsp(|| request::read(&body), None).await,
            Ok(None) => {
                let url = head.uri.path();
                let resource = self.catalog.load().by_path(url);
                if resource.is_some() || path::names_a_file(url) {
                    other(Box::pin(self.document(resource, &head.headers)).await)
                } else if url == "/" {
                    other(plain(StatusCode::OK, FRONT_PAGE))
                } else {
                    self.ocsp(|| path::read(url), Some(&head.headers)).await
                }
            }
        }
    }
}

/// Counts a reply that is not an OCSP response.
fn other(reply: HttpResponse) -> HttpResponse {
    metrics::count_other(reply.status());
    reply
}
