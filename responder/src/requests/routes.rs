//! Sorts requests into OCSP, downloads and the front page.

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper::header::DATE;
use hyper::{Request, Response, StatusCode};
use recant_pki::path;
use recant_service::http::plain;

use super::admission::{AdmittedRequest, admit};
use crate::headers::{header_value, http_date};
use crate::state::downloads::Download;
use crate::{Responder, metrics};

/// A response whose body is sent whole, or is a large CRL.
pub type PublicResponse = Response<Either<Full<Bytes>, Download>>;

const FRONT_PAGE: &str = "\
This is Recant, an OCSP and CRL service. It tells programs whether a certificate has been revoked.

  POST /                   an OCSP request
  GET  /<base64>           the same, in the URL
  GET  /crl/<issuer>.crl   an issuer's CRL (.pem for PEM)
  GET  /ca/<issuer>.der    an issuer's certificate (.pem for PEM)
";

impl Responder {
    /// Answers one request on the public port.
    pub(crate) async fn handle(&self, request: Request<Incoming>) -> PublicResponse {
        let mut response = self.route(request).await;
        // HTTP caches take a response's age from its Date. hyper's is the wall clock's, and stays
        // ahead if that clock is set back.
        if self.freshness.clock.wall_was_wrong() {
            let date = header_value(http_date(self.freshness.now().timestamp()));
            response.headers_mut().insert(DATE, date);
        }
        response
    }

    /// Whatever names nothing else is taken for OCSP.
    async fn route(&self, request: Request<Incoming>) -> PublicResponse {
        let (head, body) = request.into_parts();
        let request = match admit(&head, body).await {
            Ok(request) => request,
            Err(error) => return count_non_ocsp(error.into_response().map(Either::Left)),
        };
        // Only the catalog can say what a path names.
        if self.freshness.awaits_first_read() {
            self.freshness.wait_for_follower(self.freshness.now()).await;
        }
        if let AdmittedRequest::Get { path, headers } = request {
            let resource = self.catalog.load().by_path(path);
            if resource.is_some() || path::names_a_file(path) {
                // Boxed, so that the future of an OCSP request does not carry room for this one.
                let response = Box::pin(self.download(resource, headers)).await;
                return count_non_ocsp(response);
            }
            if path == "/" {
                return count_non_ocsp(plain(StatusCode::OK, FRONT_PAGE).map(Either::Left));
            }
        }
        self.answer_ocsp(&request).await.map(Either::Left)
    }
}

fn count_non_ocsp(response: PublicResponse) -> PublicResponse {
    metrics::count_non_ocsp_request(response.status());
    response
}
