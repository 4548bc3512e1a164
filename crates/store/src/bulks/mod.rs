//! Bulk revocations.
//!
//! One begins as a `draft`, which fixes the certificates, so that what an operator saw in a dry run
//! is what gets revoked. They are stored in parts of up to a batch each. `control` starts, approves
//! and cancels it. Once it is running, `work` revokes it a part at a time.

mod control;
mod draft;
mod work;

use recant_pki::{IssuerName, Reason, Serial, Timestamp};

pub use draft::UnmatchedLine;

use crate::db::{DbRow, FromColumn, FromDbRow, TxMode, args};
use crate::{Actor, IssuerId, Result, Store};

/// How far a bulk revocation has got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BulkState {
    /// Its certificates are still being found.
    Matching,
    /// Its certificates are fixed, and it can be started.
    Draft,
    /// It is more than its author may revoke alone.
    AwaitingApproval,
    /// Its certificates are being revoked.
    Running,
    /// All of its parts have been applied.
    Done,
    /// It was stopped. What it had revoked stays revoked.
    Cancelled,
}

impl BulkState {
    const ALL: [Self; 6] = [
        Self::Matching,
        Self::Draft,
        Self::AwaitingApproval,
        Self::Running,
        Self::Done,
        Self::Cancelled,
    ];

    /// What the API shows, and what the column `state` holds.
    pub fn name(self) -> &'static str {
        match self {
            Self::Matching => "matching",
            Self::Draft => "draft",
            Self::AwaitingApproval => "awaiting_approval",
            Self::Running => "running",
            Self::Done => "done",
            Self::Cancelled => "cancelled",
        }
    }
}

impl<'r> FromColumn<'r> for BulkState {
    type Raw = &'r str;

    fn from_raw(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|state| state.name() == name)
    }
}

/// What an operator asked a bulk revocation to do.
#[derive(Clone, Debug)]
pub struct BulkRequest {
    /// The issuers whose certificates it may revoke.
    pub issuers: Vec<IssuerId>,
    /// How the certificates were chosen, in words.
    pub what: String,
    pub reason: Reason,
    /// The revocation time. If it is `None`, it is set when the revocation starts to run.
    pub at: Option<Timestamp>,
    /// A key to block, so that certificates that are registered with it later are revoked too.
    pub key_hash: Option<Vec<u8>>,
    /// Its author.
    pub actor: Actor,
}

impl FromDbRow for BulkRequest {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            issuers: row.get("issuers")?,
            what: row.get("what")?,
            reason: row.get("reason")?,
            at: row.get_optional("revoked_at")?,
            key_hash: row.get_optional("key_hash")?,
            actor: Actor::operator(
                row.get("actor")?,
                row.get("origin")?,
                row.get_optional("comment")?,
            ),
        })
    }
}

/// What was found when a draft was made. It is stored as JSON, under these fields' names.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct BulkMatches {
    /// How many certificates it is to revoke.
    pub matched: u64,
    /// How many more were revoked already.
    pub already: u64,
    /// How many lines of the input named no certificate to revoke.
    pub unmatched: u64,
    /// How many certificates might match, but are not on record in full.
    pub unjudged: u64,
    /// Of those matched, how many OCSP cannot answer for.
    pub crl_only: u64,
    /// A few of those matched, each with its subject if that is known.
    pub sample: Vec<(IssuerName, Serial, Option<String>)>,
}

/// A bulk revocation, and its progress.
#[derive(Clone, Debug)]
pub struct BulkRevocation {
    pub id: i64,
    pub state: BulkState,
    pub request: BulkRequest,
    pub created_at: Timestamp,
    /// The second operator, if it needed one and has been approved.
    pub approved_by: Option<String>,
    pub matches: BulkMatches,
    /// How many of the matched certificates it has dealt with.
    pub processed: u64,
    /// How many certificates it has changed the status of.
    pub revoked: u64,
}

const SELECT_BULKS: &str = "
    SELECT id, state, issuers, what, reason, revoked_at, key_hash, actor, origin, comment,
           created_at, approved_by, findings, processed, revoked
    FROM bulks";

impl FromDbRow for BulkRevocation {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            state: row.get("state")?,
            request: BulkRequest::from_row(row)?,
            created_at: row.get("created_at")?,
            approved_by: row.get_optional("approved_by")?,
            // These figures are only shown, so a revocation goes on without them.
            matches: serde_json::from_str(row.get("findings")?).unwrap_or_default(),
            processed: row.get("processed")?,
            revoked: row.get("revoked")?,
        })
    }
}

impl Store {
    /// The bulk revocation with this id, in any state.
    pub async fn bulk(&self, id: i64) -> Result<Option<BulkRevocation>> {
        let sql = format!("{SELECT_BULKS} WHERE id = $1");
        self.db.fetch_optional_as(&sql, args![id]).await
    }

    /// Up to `limit` bulk revocations whose ids are below `before`, newest first.
    ///
    /// With no `state`, they may be in any but [`BulkState::Matching`].
    pub async fn bulks(
        &self,
        state: Option<BulkState>,
        before: i64,
        limit: usize,
    ) -> Result<Vec<BulkRevocation>> {
        let has_state = match state {
            Some(state) => format!("state = '{}'", state.name()),
            None => "state <> 'matching'".into(),
        };
        let sql = format!("{SELECT_BULKS} WHERE id < $1 AND {has_state} ORDER BY id DESC LIMIT $2");
        self.db
            .fetch_all_as(TxMode::Read, &sql, args![before, limit])
            .await
    }
}
