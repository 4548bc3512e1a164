//! The query and the response of an import.

use recant_pki::SerialFormat;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::bulks::LineProblem;

/// The query of an import: what the upload is, and how to read it.
#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ImportQuery {
    pub issuer: Option<String>,
    /// `certificates`, `openssl-index`, `crl`, `csv`, `xlsx`, `ods` or `jsonl`.
    /// All but the first need the role admin.
    /// The default is the first, or with `source` the second.
    #[param(value_type = Option<String>)]
    pub format: Option<recant_sources::SourceFormat>,
    /// The name under which an index or a table owns its holds.
    pub source: Option<String>,
    /// Only say what would change.
    pub dry_run: Option<bool>,
    /// Go ahead, though it contradicts stored expiries or passes `max_revocations`.
    /// Without it, that is a 409.
    pub confirmed: Option<bool>,
    /// How many certificates it may revoke without `confirmed`.
    pub max_revocations: Option<u64>,
    /// For a table: `serial=NAME;status=NAME`.
    pub columns: Option<String>,
    /// For a spreadsheet that has several.
    pub sheet: Option<String>,
    /// For a table: `dmy` or `mdy`.
    #[param(value_type = Option<String>)]
    pub date_order: Option<recant_sources::DateOrder>,
    /// For a table: `hex` or `decimal`.
    #[param(value_type = Option<String>)]
    pub serial_format: Option<SerialFormat>,
    /// For a CRL: that Recant made it, so that its holds are the operators'.
    pub own: Option<bool>,
    /// For an index.txt: the contents of the `crlnumber` file beside it.
    pub crl_number: Option<String>,
}

/// What an import did, or in a dry run, would do.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Imported)]
pub struct ImportResponse {
    /// How many records were read.
    pub records: usize,
    pub registered: usize,
    /// Revoked, held or released.
    pub changed: usize,
    pub not_taken: usize,
    /// The first 1,000 records that were not taken.
    pub problems: Vec<LineProblem>,
    /// The first 1,000 warnings about records that were taken.
    pub warnings: Vec<String>,
}
