//! The web console. Its pages call the operations of `v1`, and run no script.

mod audit;
mod bulks;
mod certificates;
mod layout;
mod overview;
mod plot;
mod session;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use hyper::header::CONTENT_TYPE;
use serde::de::DeserializeOwned;

use crate::extract;
use crate::problem::{Problem, Result};

pub fn router() -> Router {
    Router::new()
        .route("/", get(overview::page))
        .route(
            "/console/sign-in",
            get(overview::page).post(session::sign_in),
        )
        .route("/console/sign-out", post(session::sign_out))
        .route("/console/search", get(certificates::search))
        .route(
            "/console/certificates/{issuer}/{serial}",
            get(certificates::page),
        )
        .route(
            "/console/certificates/{issuer}/{serial}/revoke",
            get(certificates::confirm).post(certificates::revoke),
        )
        .route(
            "/console/certificates/{issuer}/{serial}/release",
            post(certificates::release),
        )
        .route("/console/revocations", get(bulks::list).post(bulks::draft))
        .route(
            "/console/revocations/{id}",
            get(bulks::page).post(bulks::act),
        )
        .route("/console/audit", get(audit::page))
        .route("/console/audit.csv", get(audit::export))
        .route(
            "/console/style.css",
            get(async || ([(CONTENT_TYPE, "text/css")], include_str!("style.css"))),
        )
        .route(
            "/console/icon.svg",
            get(async || ([(CONTENT_TYPE, "image/svg+xml")], include_str!("icon.svg"))),
        )
        .layer(axum::middleware::map_response(problem_as_page))
}

async fn problem_as_page(response: Response) -> Response {
    let Some(problem) = response.extensions().get::<Problem>().cloned() else {
        return response;
    };
    let (mut head, _) = response.into_parts();
    head.headers.remove(CONTENT_TYPE);
    head.headers.remove(hyper::header::CONTENT_LENGTH);
    (head, layout::problem(&problem)).into_response()
}

/// A form's fields, in order. One left blank is one not given.
#[derive(Clone, Default)]
struct Fields(Vec<(String, String)>);

impl Fields {
    fn read(encoded: &[u8]) -> Self {
        let pairs = form_urlencoded::parse(encoded)
            .map(|(name, value)| (name.into_owned(), value.trim().to_owned()));
        Self(pairs.filter(|(_, value)| !value.is_empty()).collect())
    }

    fn of(uri: &hyper::Uri) -> Self {
        Self::read(uri.query().unwrap_or_default().as_bytes())
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(own, _)| own == name)
            .map(|(_, value)| value.as_str())
    }

    fn with(&self, name: &str, value: Option<&str>) -> Self {
        let others = self.0.iter().filter(|(own, _)| own != name).cloned();
        Self(
            others
                .chain(value.map(|value| (name.into(), value.into())))
                .collect(),
        )
    }

    fn encoded(&self) -> String {
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&self.0)
            .finish()
    }

    fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        extract::form(self.encoded().as_bytes())
    }
}
