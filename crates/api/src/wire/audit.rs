//! The query and the records of the audit trail.

use recant_pki::{IssuerName, Serial, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::schema::{SerialText, TimeText};

/// The query of the audit trail. A record must match every parameter that is given.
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
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// How many items a page may have.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

/// One record of the audit trail.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub id: i64,
    #[schema(value_type = TimeText)]
    pub at: Timestamp,
    pub actor: String,
    /// Where the change came from: a network address, or a host's name.
    pub origin: String,
    pub action: String,
    #[schema(value_type = Option<String>)]
    pub issuer: Option<IssuerName>,
    #[schema(value_type = Option<SerialText>)]
    pub serial: Option<Serial>,
    /// The state before the change, in words.
    pub before: Option<String>,
    /// The state after the change, in words.
    pub after: Option<String>,
    pub comment: Option<String>,
}

impl AuditEntry {
    /// Every value that `action` can have.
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
    /// The first line of the CSV form.
    pub const CSV_HEADER: &str = "id,at,actor,origin,action,issuer,serial,before,after,comment\r\n";

    /// The fields as text, in the order of [`Self::CSV_HEADER`].
    pub fn cells(&self) -> [String; 10] {
        fn text(value: &Option<impl ToString>) -> String {
            value.as_ref().map(ToString::to_string).unwrap_or_default()
        }
        [
            self.id.to_string(),
            self.at.to_string(),
            self.actor.clone(),
            self.origin.clone(),
            self.action.clone(),
            text(&self.issuer),
            text(&self.serial),
            text(&self.before),
            text(&self.after),
            text(&self.comment),
        ]
    }

    /// The entries as CSV, with no header. Every cell is quoted, and none can run as a formula.
    pub fn csv(entries: &[Self]) -> String {
        let mut writer = csv::WriterBuilder::new()
            .quote_style(csv::QuoteStyle::Always)
            .terminator(csv::Terminator::CRLF)
            .from_writer(Vec::new());
        for entry in entries {
            writer
                .write_record(entry.cells().map(escape_formula))
                .expect("a Vec takes any write");
        }
        String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
    }
}

/// Puts a `'` before a cell that a spreadsheet would run as a formula.
fn escape_formula(cell: String) -> String {
    let cell = recant_pki::text::printable(&cell);
    if cell.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{cell}")
    } else {
        cell.into_owned()
    }
}
