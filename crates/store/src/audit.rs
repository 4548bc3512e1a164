//! The audit trail: the append-only record of who changed what.

use recant_pki::{IssuerName, Owner, Serial, Timestamp};

use crate::db::{BatchTable, Conditions, DbRow, FromDbRow, Tx, TxMode, args, like_escaped};
use crate::{IssuerId, Result, Store};

/// Who is making a change.
#[derive(Clone, Debug)]
pub struct Actor {
    /// Who owns the holds that it places, and whose holds it may release.
    pub owner: Owner,
    /// What the audit trail calls it.
    pub name: String,
    /// Where it acts from: a host, or a network address.
    pub origin: String,
    /// Why it makes the change, for the audit trail.
    pub comment: Option<String>,
    /// Whether its revocations count against an issuer's `approval_above`. A person's do; those of
    /// a followed source or of a running bulk revocation do not.
    pub metered: bool,
}

impl Actor {
    /// A person, or a program that uses the API.
    pub fn operator(name: String, origin: String, comment: Option<String>) -> Self {
        Self {
            owner: Owner::Operators,
            name,
            origin,
            comment,
            metered: true,
        }
    }
}

/// What a change did. [`write()`] adds who made it, and when.
pub(crate) struct AuditNote {
    pub issuer: Option<IssuerId>,
    pub serial: Option<Serial>,
    pub action: &'static str,
    pub before: Option<String>,
    pub after: Option<String>,
    /// It replaces the actor's comment.
    pub comment: Option<String>,
}

impl AuditNote {
    pub fn about(issuer: impl Into<Option<IssuerId>>, action: &'static str) -> Self {
        Self {
            issuer: issuer.into(),
            serial: None,
            action,
            before: None,
            after: None,
            comment: None,
        }
    }

    pub fn serial(mut self, serial: Serial) -> Self {
        self.serial = Some(serial);
        self
    }

    pub fn before(mut self, before: impl ToString) -> Self {
        self.before = Some(before.to_string());
        self
    }

    pub fn after(mut self, after: impl ToString) -> Self {
        self.after = Some(after.to_string());
        self
    }
}

/// Writes in the transaction of the change, so that neither is ever stored without the other.
pub(crate) async fn write(
    tx: &mut Tx<'_>,
    actor: &Actor,
    notes: &[AuditNote],
    now: Timestamp,
) -> Result<()> {
    let rows = notes.iter().map(|note| {
        [
            note.issuer.into(),
            note.serial.as_ref().into(),
            note.action.into(),
            note.before.as_deref().into(),
            note.after.as_deref().into(),
            note.comment.as_deref().into(),
        ]
    });
    let table = BatchTable::new("issuer_id, serial, action, before, after, comment", rows);
    let sql = "
        INSERT INTO audit (at, actor, origin, comment, issuer_id, serial, action, before, after)
        SELECT $1, $2, $3, coalesce(comment, $4), issuer_id, serial, action, before, after FROM b";
    let args = args![now, &actor.name, &actor.origin, actor.comment.as_deref()];
    tx.execute_batch(table, sql, args).await?;
    Ok(())
}

/// One change in the audit trail.
#[derive(Clone, Debug)]
pub struct AuditRecord {
    /// Ids rise in the order in which records were written.
    pub id: i64,
    pub at: Timestamp,
    /// The [`Actor::name`] of whoever made the change.
    pub actor: String,
    /// Their [`Actor::origin`].
    pub origin: String,
    /// What was done, such as `revoke` or `token_create`.
    pub action: String,
    /// The issuer's current name. A change to a token has none.
    pub issuer: Option<IssuerName>,
    pub serial: Option<Serial>,
    /// The state before the change, in words.
    pub before: Option<String>,
    /// The state after it, in words.
    pub after: Option<String>,
    pub comment: Option<String>,
}

impl FromDbRow for AuditRecord {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            at: row.get("at")?,
            actor: row.get("actor")?,
            origin: row.get("origin")?,
            action: row.get("action")?,
            issuer: row.get_optional("issuer_name")?,
            serial: row.get_optional("serial")?,
            before: row.get_optional("before")?,
            after: row.get_optional("after")?,
            comment: row.get_optional("comment")?,
        })
    }
}

/// Which audit records to read. A record must match every field that is set.
#[derive(Clone, Debug, Default)]
pub struct AuditFilter {
    /// Any of these issuers. Records about no issuer match only `None`.
    pub issuers: Option<Vec<IssuerId>>,
    pub serial: Option<Serial>,
    /// Any part of the actor's name, in either case.
    pub actor: Option<String>,
    pub action: Option<String>,
    /// At this time or later.
    pub since: Option<Timestamp>,
    /// Before this time.
    pub until: Option<Timestamp>,
    pub newest_first: bool,
    /// The id of the last record on the page before.
    pub after: Option<i64>,
}

impl AuditFilter {
    fn conditions(&self) -> Conditions<'_> {
        let mut conditions = Conditions::default();
        if let Some(issuers) = &self.issuers {
            conditions.add(format!("a.issuer_id IN {}", IssuerId::sql_list(issuers)));
        }
        conditions.add_if_given("serial = ?", self.serial.as_ref());
        let actor = self.actor.as_deref().map(like_escaped);
        conditions.add_if_given("lower(actor) LIKE '%' || lower(?) || '%' ESCAPE '!'", actor);
        conditions.add_if_given("action = ?", self.action.as_deref());
        conditions.add_if_given("at >= ?", self.since);
        conditions.add_if_given("at < ?", self.until);
        if self.newest_first {
            conditions.add_if_given("a.id < ?", self.after);
        } else {
            conditions.add_if_given("a.id > ?", self.after);
        }
        conditions
    }
}

impl Store {
    /// Up to `limit` of the audit records that match the filter, in order of id.
    pub async fn audit_records(
        &self,
        filter: &AuditFilter,
        limit: usize,
    ) -> Result<Vec<AuditRecord>> {
        let conditions = filter.conditions();
        let direction = if filter.newest_first { "DESC" } else { "ASC" };
        let sql = format!(
            "SELECT a.id, at, actor, origin, action, i.name AS issuer_name,
                    serial, before, after, comment
             FROM audit a LEFT JOIN issuers i ON i.id = a.issuer_id
             WHERE {}
             ORDER BY a.id {direction} LIMIT {limit}",
            conditions.sql()
        );
        self.db
            .fetch_all_as(TxMode::Scan, &sql, &conditions.args)
            .await
    }
}
