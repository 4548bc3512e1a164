//! Sorts requests into OCSP, downloads and the front page.

use hyper::body::Incoming;
use hyper::{Request, StatusCode};
use recant_pki::path;
use recant_service::http::{HttpResponse, plain};

use super::admission::{AdmittedRequest, admit};
use crate::{Responder, metrics};

const FRONT_PAGE: &str = "\
This is Recant, an OCSP and CRL service. It tells programs whether a certificate has been revoked.

  POST /                   an OCSP request
  GET  /<base64>           the same, in the URL
  GET  /crl/<issuer>.crl   an issuer's CRL (.pem for PEM)
  GET  /ca/<issuer>.der    an issuer's certificate (.pem for PEM)
";

impl Responder {
    /// Answers one request on the public port. Whatever names nothing else is taken for OCSP.
    pub(crate) async fn handle(&self, request: Request<Incoming>) -> HttpResponse {
        let (head, body) = request.into_parts();
        let request = match admit(&head, body).await {
            Ok(request) => request,
            Err(error) => return count_non_ocsp(error.into_response()),
        };
        if let AdmittedRequest::Get { path, headers } = request {
            let resource = self.catalog.load().by_path(path);
            if resource.is_some() || path::names_a_file(path) {
                // Boxed, so that the future of an OCSP request does not carry room for this one.
                let response = Box::pin(self.download(resource, headers)).await;
                return count_non_ocsp(response);
            }
            if path == "/" {
                return count_non_ocsp(plain(StatusCode::OK, FRONT_PAGE));
            }
        }
        self.answer_ocsp(&request).await
    }
}

fn count_non_ocsp(response: HttpResponse) -> HttpResponse {
    metrics::count_non_ocsp_request(response.status());
    response
}
