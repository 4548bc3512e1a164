//! Answers a request for a CRL or a CA's certificate.

use std::sync::Arc;

use http_body_util::Either;
use hyper::StatusCode;
use hyper::body::Body;
use hyper::header::{CACHE_CONTROL, HeaderMap, HeaderValue, RETRY_AFTER};
use recant_pki::crl::Scope;
use recant_pki::policy::ValidityWindow;
use recant_service::http::{HttpResponse, plain};
use recant_store::IssuerId;

use super::decision::{self, CrlRefusal, CrlSearch};
use super::routes::PublicResponse;
use crate::Responder;
use crate::headers::{CacheLifetime, NO_STORE};
use crate::state::catalog::Resource;
use crate::state::crls::{CrlEncoding, ServedCrl};
use crate::state::downloads::CHUNK_SIZE;

const RETRY_AFTER_SECONDS: HeaderValue = HeaderValue::from_static("5");

impl Responder {
    /// `resource` is `None` for a path that looks like a file's, but is not in the catalog.
    pub(super) async fn download(
        &self,
        resource: Option<Resource>,
        conditions: &HeaderMap,
    ) -> PublicResponse {
        let response = match resource {
            Some(Resource::Crl(issuer, scope, encoding)) => {
                return self.download_crl(issuer, scope, encoding, conditions).await;
            }
            Some(Resource::Certificate(certificate)) => {
                let certificate = Arc::unwrap_or_clone(certificate);
                self.cache_control.undated(certificate, conditions)
            }
            None => {
                let confidence = self.freshness.confidence(self.freshness.now());
                if self.catalog.load().issuers.is_empty() && !confidence.is_current {
                    unavailable("the database has not been read yet\n")
                } else {
                    plain(StatusCode::NOT_FOUND, "not found\n")
                }
            }
        };
        response.map(Either::Left)
    }

    async fn download_crl(
        &self,
        issuer: IssuerId,
        scope: Scope,
        encoding: CrlEncoding,
        conditions: &HeaderMap,
    ) -> PublicResponse {
        if let Some(issuer) = self.catalog.load_full().by_id(issuer)
            && !self.freshness.is_database_down()
        {
            self.crls.wait_for(issuer, scope).await;
        }
        let now = self.freshness.wait_for_follower(self.freshness.now()).await;
        let search = self.find_crl(issuer, scope);
        let crl = match decision::for_crl(search, self.freshness.confidence(now)) {
            Ok(crl) => crl,
            Err(refusal) => return refuse_crl(refusal).map(Either::Left),
        };
        let now = now.timestamp();
        let window = ValidityWindow {
            this_update: crl.head.header.this_update,
            next_update: crl.head.header.next_update,
        };
        let representation = crl.encoded(encoding).await;
        let bytes = representation.body.clone();
        let mut response = self.cache_control.expiring(
            representation,
            CacheLifetime::new(window, crl.head.refresh_at, now),
            Some(conditions),
        );
        // An overdue CRL is better than none for a client that tolerates one, but must not linger.
        if now >= window.next_update {
            response.headers_mut().insert(CACHE_CONTROL, NO_STORE);
        }
        response.map(|body| {
            // The body of a 304 is empty.
            if body.size_hint().lower() > CHUNK_SIZE as u64 {
                Either::Right(self.downloads.begin((issuer, scope, encoding), bytes))
            } else {
                Either::Left(body)
            }
        })
    }

    fn find_crl(&self, id: IssuerId, scope: Scope) -> CrlSearch<Arc<ServedCrl>> {
        // Asked first, so that a CRL that arrives between the two is not taken for missing.
        let is_loading = self.crls.is_loading(id);
        let catalog = self.catalog.load();
        let issuer = catalog.by_id(id);
        match issuer.and_then(|issuer| self.crls.get(issuer, scope)) {
            Some(crl) => CrlSearch::Found(crl),
            None if is_loading => CrlSearch::StillLoading,
            None => CrlSearch::Missing,
        }
    }
}

fn refuse_crl(refusal: CrlRefusal) -> HttpResponse {
    match refusal {
        CrlRefusal::NeverSigned => plain(
            StatusCode::NOT_FOUND,
            "no CRL has been signed for this issuer\n",
        ),
        CrlRefusal::NotRead => unavailable("the CRL has not been read from the database yet\n"),
        CrlRefusal::Unconfirmed => {
            unavailable("this responder cannot confirm that its CRL is the latest\n")
        }
    }
}

fn unavailable(why: &'static str) -> HttpResponse {
    let mut response = plain(StatusCode::SERVICE_UNAVAILABLE, why);
    response
        .headers_mut()
        .insert(RETRY_AFTER, RETRY_AFTER_SECONDS);
    response
}
