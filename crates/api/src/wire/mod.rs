//! The JSON and the queries that the API sends and receives.
//!
//! A doc comment on one of these types or its fields becomes its description in the OpenAPI
//! document. `#[schema(as = ...)]` gives a type the name under which it has been released there.

mod audit;
mod bulks;
mod certificates;
mod imports;
mod issuers;
mod schema;
mod time;

pub use audit::*;
pub use bulks::*;
pub use certificates::*;
pub use imports::*;
pub use issuers::*;
pub use schema::*;
pub use time::{distance, when};

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// One page of a listing.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` for the next page; null on the last.
    pub next: Option<String>,
}

/// The query of a listing that has no filters.
#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// How many items a page may have.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}
