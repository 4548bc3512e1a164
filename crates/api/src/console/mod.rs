//! The web console. Its pages call the operations of `v1`, and run no script.
//!
//! [`overview`], [`certificates`], [`bulks`] and [`audit`] are its sections. Each handler takes a
//! [`session::Session`], and builds its page from `layout`, `widgets` and `format`.

mod audit;
mod bulk_form;
mod bulks;
mod certificates;
mod fields;
mod format;
mod layout;
mod overview;
mod plot;
mod session;
mod widgets;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE};

use crate::problem::Problem;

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
        .route(
            "/console/revocations",
            get(bulks::list).post(bulk_form::submit),
        )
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

/// Replaces a problem document with a page, under the same status.
async fn problem_as_page(response: Response) -> Response {
    let Some(problem) = response.extensions().get::<Problem>().cloned() else {
        return response;
    };
    let (mut head, _) = response.into_parts();
    head.headers.remove(CONTENT_TYPE);
    head.headers.remove(CONTENT_LENGTH);
    (head, layout::problem_page(&problem)).into_response()
}
