//! The audit trail.

use recant_pki::{IssuerName, Serial, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{SerialText, TimeText};

#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AuditQuery {
    pub issuer: Option<String>,
    #[param(value_type = Option<SerialText>)]
    pub serial: Option<Serial>,
    /// Any part of the name.
    pub actor: Option<String>,
    pub action: Option<String>,
    #[param(value_type = Option<TimeText>)]
    pub since: Option<Timestamp>,
    #[param(value_type = Option<TimeText>)]
    pub until: Option<Timestamp>,
    /// The default is newest first.
    pub oldest_first: Option<bool>,
    pub cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub id: i64,
    #[schema(value_type = TimeText)]
    pub at: Timestamp,
    pub actor: String,
    pub origin: String,
    pub action: String,
    #[schema(value_type = Option<String>)]
    pub issuer: Option<IssuerName>,
    #[schema(value_type = Option<SerialText>)]
    pub serial: Option<Serial>,
    pub before: Option<String>,
    pub after: Option<String>,
    pub comment: Option<String>,
}

impl AuditEntry {
    pub const ACTIONS: [&str; 14] = [
        "delegate_add",
        "delegate_retire",
        "register",
        "revoke",
        "hold",
        "release",
        "bulk_start",
        "bulk_approve",
        "bulk_cancel",
        "token_create",
        "token_revoke",
        "rename",
        "retire",
        "reinstate",
    ];
    pub const CSV_HEADER: &str = "id,at,actor,origin,action,issuer,serial,before,after,comment\r\n";

    pub fn cells(&self) -> [String; 10] {
        fn text(value: &Option<impl ToString>) -> String {
            value.as_ref().map(ToString::to_string).unwrap_or_default()
        }
        let Self {
            id,
            at,
            actor,
            origin,
            action,
            issuer,
            serial,
            before,
            after,
            comment,
        } = self;
        [
            id.to_string(),
            at.to_string(),
            actor.clone(),
            origin.clone(),
            action.clone(),
            text(issuer),
            text(serial),
            text(before),
            text(after),
            text(comment),
        ]
    }

    /// Every cell is quoted, and one that a spreadsheet would run as a formula gets a `'` in front.
    pub fn csv(entries: &[Self]) -> String {
        let mut builder = csv::WriterBuilder::new();
        let mut out = builder
            .quote_style(csv::QuoteStyle::Always)
            .terminator(csv::Terminator::CRLF)
            .from_writer(Vec::new());
        let inert = |cell: String| {
            let cell = recant_pki::text::printable(&cell);
            if cell.trim_start().starts_with(['=', '+', '-', '@']) {
                format!("'{cell}")
            } else {
                cell.into_owned()
            }
        };
        for entry in entries {
            out.write_record(entry.cells().map(inert))
                .expect("a Vec takes any write");
        }
        String::from_utf8_lossy(&out.into_inner().unwrap_or_default()).into_owned()
    }
}
