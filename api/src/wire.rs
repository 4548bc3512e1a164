//! What the API sends and receives. Field comments become the OpenAPI descriptions.

use recant_pki::{IssuerName, Reason, Serial, SerialFormat, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// A serial, in upper-case hex of even length.
#[derive(ToSchema)]
#[schema(as = Serial, example = "0A1B")]
pub struct SerialText(pub String);

/// A time, in RFC 3339.
#[derive(ToSchema)]
#[schema(as = Time, value_type = String, format = DateTime)]
pub struct TimeText(pub String);

/// An RFC 5280 reason. Requests may give it in any letter case, or as its number.
#[derive(ToSchema)]
#[schema(as = Reason, example = "keyCompromise")]
pub struct ReasonText(pub String);

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Certificate {
    #[schema(value_type = String)]
    pub issuer: IssuerName,
    #[schema(value_type = SerialText)]
    pub serial: Serial,
    /// `good` or `revoked`.
    pub status: String,
    #[schema(value_type = Option<ReasonText>)]
    pub reason: Option<Reason>,
    #[schema(value_type = Option<TimeText>)]
    pub revoked_at: Option<Timestamp>,
    #[schema(value_type = Option<TimeText>)]
    pub expires_at: Option<Timestamp>,
    pub subject: Option<String>,
    /// From cfssl: `ca_label`, and its metadata.
    pub labels: std::collections::BTreeMap<String, String>,
    /// The owners of its hold.
    pub held_by: Vec<String>,
    /// When the signed answer for this status runs out; null while there is none.
    #[schema(value_type = Option<TimeText>)]
    pub signed_until: Option<Timestamp>,
}

impl Certificate {
    pub(crate) fn new(issuer: &IssuerName, record: recant_store::Record) -> Self {
        let (status, revocation) = (record.standing.status, record.standing.status.revocation());
        Self {
            issuer: issuer.clone(),
            serial: record.serial,
            status: status.word().into(),
            reason: revocation.map(|revocation| revocation.reason),
            revoked_at: revocation.map(|revocation| revocation.at),
            expires_at: record.expires_at,
            subject: record.subject,
            labels: record.labels,
            held_by: record.standing.holders.iter().map(ToString::to_string).collect(),
            signed_until: record.signed_until,
        }
    }

    pub fn standing(&self) -> recant_pki::Status {
        let revocation =
            self.revoked_at.zip(self.reason).map(|(at, reason)| recant_pki::Revocation::new(at, reason));
        revocation.map_or(recant_pki::Status::Good, recant_pki::Status::Revoked)
    }

    /// The state of its OCSP answer, in words.
    pub fn answer(&self) -> String {
        match self.signed_until {
            Some(until) => format!("signed, valid until {}", when(until)),
            None if self.expires_at.is_some_and(|expiry| expiry < recant_service::now()) => {
                "none, since the certificate has expired".into()
            }
            None => "recorded but not yet signed; clients are told tryLater until a refresher runs".into(),
        }
    }
}

/// How far off a time is, in round figures.
pub fn distance(time: Timestamp) -> String {
    let ahead = time - recant_service::now();
    let units = [(31_557_600, "year"), (86_400, "day"), (3600, "hour"), (60, "minute")];
    let (unit, name) = units.into_iter().find(|(unit, _)| ahead.abs() >= 2 * unit).unwrap_or((1, "second"));
    let count = (ahead.abs() + unit / 2) / unit;
    let span = format!("{count} {name}{}", if count == 1 { "" } else { "s" });
    if ahead > 0 { format!("in {span}") } else { format!("{span} ago") }
}

pub fn when(time: Timestamp) -> String {
    format!("{time} ({})", distance(time))
}

/// A certificate after a write.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Written {
    #[serde(flatten)]
    pub certificate: Certificate,
    /// False for a repeat.
    pub changed: bool,
    /// Whether the answer for this status is signed and stored.
    pub signed: bool,
    /// The same, in words.
    pub answer: String,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` for the next page; null on the last.
    pub next: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Wanted {
    Good,
    Revoked,
    Held,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Search {
    /// `revoked` includes holds.
    #[param(inline)]
    pub status: Option<Wanted>,
    /// Any part of the subject, of an alternative name or of a label.
    pub q: Option<String>,
    /// `key=value`, or any part of a label.
    pub label: Option<String>,
    /// Any part of the subject.
    pub subject: Option<String>,
    /// An alternative name of any kind, or the common name. With a leading dot, those that end so.
    pub name: Option<String>,
    /// A DNS name. With a leading dot, those that end so.
    pub dns: Option<String>,
    pub ip: Option<String>,
    pub email: Option<String>,
    pub uri: Option<String>,
    #[param(value_type = Option<TimeText>)]
    pub expires_after: Option<Timestamp>,
    #[param(value_type = Option<TimeText>)]
    pub expires_before: Option<Timestamp>,
    /// Only revocations that no source has.
    pub missing_from_source: Option<bool>,
    pub cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Wait {
    /// Wait up to 10 s for the signed answer. If it does not come, the status is 202.
    pub wait: Option<bool>,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Revoke {
    /// `certificateHold` can be released. The default is `unspecified`.
    #[schema(value_type = Option<ReasonText>)]
    pub reason: Option<Reason>,
    /// When it counts as revoked from. The default is now.
    #[schema(value_type = Option<TimeText>)]
    pub at: Option<Timestamp>,
    #[schema(max_length = 1000)]
    pub comment: Option<String>,
    /// When its key is believed to have been compromised, for the CRL's invalidity date.
    #[schema(value_type = Option<TimeText>)]
    pub invalid_since: Option<Timestamp>,
    /// The certificate in PEM, to register it if it is not on record.
    pub certificate: Option<String>,
    /// Revoke the serial even if it is not on record.
    pub unrecorded: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Remark {
    #[schema(max_length = 1000)]
    pub comment: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Issuer {
    #[schema(value_type = String)]
    pub name: IssuerName,
    #[schema(value_type = Vec<String>)]
    pub former_names: Vec<IssuerName>,
    pub subject: String,
    pub retired: bool,
    /// How many certificates one operator may revoke in an hour without approval.
    pub approval_above: Option<u64>,
    /// In PEM.
    pub certificate: String,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Issuers {
    pub issuers: Vec<Issuer>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Health {
    #[schema(value_type = String)]
    pub name: IssuerName,
    pub subject: String,
    pub retired: bool,
    pub counts: Counts,
    /// Certificates waiting to be signed.
    pub backlog: u64,
    /// Whether everything is being signed again.
    pub resigning: bool,
    pub unsigned_revocations: u64,
    #[schema(value_type = Option<TimeText>)]
    pub soonest_next_update: Option<Timestamp>,
    #[schema(value_type = Option<TimeText>)]
    pub signer_expires_at: Option<Timestamp>,
    #[schema(value_type = Option<TimeText>)]
    pub refreshed_at: Option<Timestamp>,
    /// What the last refresh met.
    pub problem: Option<String>,
    pub crl: Option<Crl>,
    /// Why no CRL is made, if none is.
    pub no_crl: Option<String>,
    pub sources: Vec<Source>,
    /// Up to 20 of the revocations that no source has.
    #[schema(value_type = Vec<SerialText>)]
    pub missing_from_source: Vec<Serial>,
}

/// `good`, `revoked` and `held` are of the unexpired; `revoked` includes `held`.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Counts {
    pub total: u64,
    pub good: u64,
    pub revoked: u64,
    pub held: u64,
    pub expired: u64,
    pub missing_from_source: u64,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Crl {
    /// In decimal.
    pub number: String,
    #[schema(value_type = TimeText)]
    pub this_update: Timestamp,
    #[schema(value_type = TimeText)]
    pub next_update: Timestamp,
    pub entries: u64,
    pub size: u64,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Source {
    pub name: String,
    #[schema(value_type = Option<TimeText>)]
    pub read_at: Option<Timestamp>,
    pub problem: Option<String>,
}

/// What to revoke, and how. Give `serials`, or `certificates`, or a key, or a name and a window.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Order {
    /// The default is all of the caller's. A list of serials needs there to be just one.
    pub issuer: Option<String>,
    #[schema(value_type = Option<ReasonText>)]
    #[param(value_type = Option<ReasonText>)]
    pub reason: Option<Reason>,
    #[schema(value_type = Option<TimeText>)]
    #[param(value_type = Option<TimeText>)]
    pub at: Option<Timestamp>,
    pub comment: Option<String>,
    /// Only match. The result is a draft, which can be started within a day.
    pub dry_run: Option<bool>,
    /// `hex`, the default, or `decimal`.
    #[schema(value_type = Option<String>)]
    #[param(value_type = Option<String>)]
    pub serial_format: Option<SerialFormat>,
    /// Revoke listed serials even if they are not on record.
    pub unrecorded: Option<bool>,
    #[param(ignore)]
    pub serials: Option<Vec<String>>,
    /// In PEM.
    #[param(ignore)]
    pub certificates: Option<String>,
    /// A public key, or a certificate or request that has it, in PEM; or the SHA-256 of its
    /// SubjectPublicKeyInfo, in hex. Certificates registered later with this key are revoked too.
    pub key: Option<String>,
    /// An alternative name or common name. With a leading dot, those that end so.
    pub name: Option<String>,
    /// notBefore is this or later.
    #[schema(value_type = Option<TimeText>)]
    #[param(value_type = Option<TimeText>)]
    pub issued_after: Option<Timestamp>,
    #[schema(value_type = Option<TimeText>)]
    #[param(value_type = Option<TimeText>)]
    pub issued_before: Option<Timestamp>,
}

/// A bulk revocation.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Bulk {
    pub id: i64,
    /// `matching`, `draft`, `awaiting_approval`, `running`, `done` or `cancelled`.
    pub state: String,
    #[schema(value_type = Vec<String>)]
    pub issuers: Vec<IssuerName>,
    pub what: String,
    #[schema(value_type = ReasonText)]
    pub reason: Reason,
    #[schema(value_type = Option<TimeText>)]
    pub at: Option<Timestamp>,
    pub comment: Option<String>,
    pub created_by: String,
    #[schema(value_type = TimeText)]
    pub created_at: Timestamp,
    pub approved_by: Option<String>,
    /// Certificates that it is to revoke.
    pub matched: u64,
    pub already_revoked: u64,
    /// Lines that name nothing to revoke. `/unmatched` lists them.
    pub unmatched: u64,
    /// Good certificates that might match, but of which only the serial or the subject is on record.
    pub unjudged: u64,
    /// How many of `matched` it has been through.
    pub processed: u64,
    pub revoked: u64,
    pub sample: Vec<Sample>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Sample {
    #[schema(value_type = String)]
    pub issuer: IssuerName,
    #[schema(value_type = SerialText)]
    pub serial: Serial,
    pub subject: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Unmatched {
    pub line: Option<u64>,
    pub problem: String,
}

#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    pub cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Import {
    pub issuer: Option<String>,
    /// `certificates`, `openssl-index`, `crl`, `csv` or `jsonl`. All but the first need the role admin.
    /// The default is the first, or with `source` the second.
    #[param(value_type = Option<String>)]
    pub format: Option<recant_sources::Format>,
    /// The name under which an index or a table owns its holds.
    pub source: Option<String>,
    /// Only say what would change.
    pub dry_run: Option<bool>,
    /// Go ahead, though it contradicts stored expiries or passes `max_revocations`. Without it, that is a 409.
    pub confirmed: Option<bool>,
    pub max_revocations: Option<u64>,
    /// For a table: `serial=NAME;status=NAME`.
    pub columns: Option<String>,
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

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Imported {
    pub records: usize,
    pub registered: usize,
    /// Revoked, held or released.
    pub changed: usize,
    pub not_taken: usize,
    /// The first 1,000 of those.
    pub problems: Vec<Unmatched>,
    pub warnings: Vec<String>,
}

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
        let Self { id, at, actor, origin, action, issuer, serial, before, after, comment } = self;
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
            out.write_record(entry.cells().map(inert)).expect("a Vec takes any write");
        }
        String::from_utf8_lossy(&out.into_inner().unwrap_or_default()).into_owned()
    }
}
