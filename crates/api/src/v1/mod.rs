//! The routes under `/v1`, and the OpenAPI document that is generated from them.
//!
//! A handler's doc comment becomes its operation's description in that document.

pub mod audit;
pub mod bulks;
pub mod certificates;
mod imports;
pub mod issuers;
mod paging;
pub mod register;
pub mod revoke;
mod validate;
mod write;

use axum::routing::get;
use axum::{Json, Router};
use utoipa::OpenApi as _;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::problem::{Problem, ProblemDocument};

/// The parts of the OpenAPI document that no route supplies.
#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "Recant",
        description = "Registers, finds and revokes certificates. Every write is safe to retry."
    ),
    components(schemas(ProblemDocument)),
    security(("token" = []))
)]
struct OpenApiBase;

fn documented_routes() -> OpenApiRouter {
    OpenApiRouter::with_openapi(OpenApiBase::openapi())
        .routes(routes!(issuers::list))
        .routes(routes!(issuers::health))
        .routes(routes!(certificates::search, register::register))
        .routes(routes!(certificates::show))
        .routes(routes!(revoke::revoke))
        .routes(routes!(revoke::release))
        .routes(routes!(imports::import))
        .routes(routes!(bulks::create::create, bulks::jobs::list))
        .routes(routes!(bulks::jobs::show))
        .routes(routes!(bulks::jobs::unmatched))
        .routes(routes!(bulks::jobs::start))
        .routes(routes!(bulks::jobs::approve))
        .routes(routes!(bulks::jobs::cancel))
        .routes(routes!(audit::read))
}

/// The API's OpenAPI document.
pub fn openapi() -> OpenApi {
    let mut document = documented_routes().into_openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    let components = document.components.get_or_insert_default();
    components.add_security_scheme("token", bearer);

    // Any operation can fail with a problem document.
    let content = Content::new(Some(Ref::from_schema_name("Problem")));
    let problem = ResponseBuilder::new()
        .description("A problem document")
        .content("application/problem+json", content)
        .build();
    for path in document.paths.paths.values_mut() {
        for operation in path.get.iter_mut().chain(&mut path.post) {
            let responses = &mut operation.responses.responses;
            responses.insert("default".into(), problem.clone().into());
        }
    }
    document
}

pub fn router() -> Router {
    Router::from(documented_routes())
        .route("/openapi.json", get(async || Json(openapi())))
        .fallback(async || {
            Problem::not_found("path", "there is no such route; /openapi.json lists them")
        })
        .method_not_allowed_fallback(async || Problem::method_not_allowed())
}
