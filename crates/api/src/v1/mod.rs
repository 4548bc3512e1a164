//! The routes under `/v1`, and the OpenAPI document that is generated from them.

pub mod audit;
pub mod bulks;
pub mod certificates;
mod imports;
pub mod issuers;

use axum::routing::get;
use axum::{Json, Router};
use hyper::StatusCode;
use utoipa::OpenApi as _;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::problem::{Problem, ProblemDocument, Result};
use crate::wire::Page;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(title = "Recant", description = "Registers, finds and revokes certificates. Every write is safe to retry."),
    components(schemas(ProblemDocument)),
    security(("token" = []))
)]
struct Document;

fn parts() -> (Router, OpenApi) {
    OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(issuers::list))
        .routes(routes!(issuers::health))
        .routes(routes!(certificates::search, certificates::register))
        .routes(routes!(certificates::show))
        .routes(routes!(certificates::revoke))
        .routes(routes!(certificates::release))
        .routes(routes!(imports::import))
        .routes(routes!(bulks::create, bulks::list))
        .routes(routes!(bulks::show))
        .routes(routes!(bulks::unmatched))
        .routes(routes!(bulks::start))
        .routes(routes!(bulks::approve))
        .routes(routes!(bulks::cancel))
        .routes(routes!(audit::read))
        .split_for_parts()
}

pub fn openapi() -> OpenApi {
    let (_, mut document) = parts();
    let token = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("token", token);
    let problem = Content::new(Some(Ref::from_schema_name("Problem")));
    let problem = ResponseBuilder::new()
        .description("A problem document")
        .content("application/problem+json", problem)
        .build();
    for operation in document
        .paths
        .paths
        .values_mut()
        .flat_map(|path| [&mut path.get, &mut path.post])
        .flatten()
    {
        operation
            .responses
            .responses
            .insert("default".into(), problem.clone().into());
    }
    document
}

pub fn router() -> Router {
    parts()
        .0
        .route("/openapi.json", get(async || Json(openapi())))
        .fallback(async || {
            Problem::not_found("path", "there is no such route; /openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route does not take this method",
            )
        })
}

fn page_size(limit: Option<usize>) -> Result<usize> {
    Some(limit.unwrap_or(100))
        .filter(|limit| (1..=1000).contains(limit))
        .ok_or_else(|| Problem::invalid("limit", "it is from 1 to 1000"))
}

fn short(field: &str, text: Option<&String>) -> Result<()> {
    text.filter(|text| text.len() > 1000).map_or(Ok(()), |_| {
        Err(Problem::invalid(field, "it may be 1000 bytes at most"))
    })
}

fn cursor<T: std::str::FromStr>(text: Option<&str>) -> Result<Option<T>> {
    text.map(str::parse)
        .transpose()
        .map_err(|_| Problem::invalid("cursor", "it is not one that this route gave"))
}

/// `rows` were asked for with one to spare, which shows whether there is another page.
fn page<R, T>(
    mut rows: Vec<R>,
    size: usize,
    cursor: impl Fn(&R) -> String,
    item: impl Fn(R) -> T,
) -> Json<Page<T>> {
    let next = (rows.len() > size).then(|| cursor(&rows[size - 1]));
    rows.truncate(size);
    Json(Page {
        items: rows.into_iter().map(item).collect(),
        next,
    })
}

/// Reads `serial=NAME;status=NAME`. Within a name, `%3B` is a semicolon and `%25` a percent sign.
fn columns(pairs: Option<&str>) -> Result<std::collections::BTreeMap<String, String>> {
    let pair = |pair: &str| match pair.split_once('=') {
        Some((field, name)) => Ok((
            field.trim().into(),
            name.replace("%3B", ";").replace("%25", "%"),
        )),
        None => Err(Problem::invalid(
            "columns",
            "it is FIELD=NAME, with a semicolon between two",
        )),
    };
    pairs
        .unwrap_or_default()
        .split(';')
        .filter(|pair| !pair.trim().is_empty())
        .map(pair)
        .collect()
}
