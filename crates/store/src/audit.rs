//! The append-only record of who changed what.

use recant_pki::{IssuerName, Owner, Serial, Timestamp};

use crate::db::{BatchTable, Conditions, Tx, TxMode, args, like_escaped};
use crate::{IssuerId, Result, Store};

/// Who is making a change.
#[derive(Clone, Debug)]
pub struct Actor {
    pub owner: Owner,
    pub name: String,
    /// Where from: a host, or a network address.
    pub origin: String,
    pub comment: Option<String>,
    /// Whether its revocations count against an issuer's `approval_above`. A person's do; those of
    /// a followed source or of a bulk revocation under way do not.
    pub metered: bool,
}

impl Actor {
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

/// What a change did. [`write`] adds who and when.
pub(crate) struct AuditNote {
    pub issuer: Option<IssuerId>,
    pub serial: Option<Serial>,
    pub action: &'static str,
    pub before: Option<String>,
    pub after: Option<String>,
    /// In place of the actor's.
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

    pub fn from(self, before: impl ToString) -> Self {
        Self {
            before: Some(before.to_string()),
            ..self
        }
    }

    pub fn to(self, after: impl ToString) -> Self {
        Self {
            after: Some(after.to_string()),
            ..self
        }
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
        let AuditNote {
            issuer,
            serial,
            action,
            before,
            after,
            comment,
        } = note;
        [
            (*issuer).into(),
            serial.as_ref().into(),
            (*action).into(),
            before.as_deref().into(),
            after.as_deref().into(),
            comment.as_deref().into(),
        ]
    });
    let sql = "INSERT INTO audit (at, actor, origin, comment, issuer_id, serial, action, before, after)
               SELECT $1, $2, $3, coalesce(comment, $4), issuer_id, serial, action, before, after FROM b";
    let table = BatchTable::new("issuer_id, serial, action, before, after, comment", rows);
    tx.execute_batch(
        table,
        sql,
        args![now, &*actor.name, &*actor.origin, actor.comment.as_deref()],
    )
    .await
    .map(drop)
}

#[derive(Clone, Debug)]
pub struct AuditRecord {
    pub id: i64,
    pub at: Timestamp,
    pub actor: String,
    pub origin: String,
    pub action: String,
    pub issuer: Option<IssuerName>,
    pub serial: Option<Serial>,
    pub before: Option<String>,
    pub after: Option<String>,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct AuditFilter {
    /// With none named, records about no issuer match too.
    pub issuers: Option<Vec<IssuerId>>,
    pub serial: Option<Serial>,
    /// Any part of the name.
    pub actor: Option<String>,
    pub action: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub newest_first: bool,
    /// The id of the last record on the page before.
    pub after: Option<i64>,
}

impl Store {
    pub async fn audit(&self, filter: &AuditFilter, limit: usize) -> Result<Vec<AuditRecord>> {
        let mut wanted = Conditions::default();
        if let Some(issuers) = &filter.issuers {
            wanted.add(format!("a.issuer_id IN {}", IssuerId::sql_list(issuers)));
        }
        wanted.given("serial = ?", filter.serial.as_ref());
        wanted.given(
            "lower(actor) LIKE '%' || lower(?) || '%' ESCAPE '!'",
            filter.actor.as_deref().map(like_escaped),
        );
        wanted.given("action = ?", filter.action.as_deref());
        wanted.given("at >= ?", filter.since);
        wanted.given("at < ?", filter.until);
        let (beyond, order) = if filter.newest_first {
            ("a.id < ?", "DESC")
        } else {
            ("a.id > ?", "ASC")
        };
        wanted.given(beyond, filter.after);
        let sql = format!(
            "SELECT a.id, at, actor, origin, action, i.name, serial, before, after, comment
             FROM audit a LEFT JOIN issuers i ON i.id = a.issuer_id WHERE {} ORDER BY a.id {order} LIMIT {limit}",
            wanted.sql()
        );
        let rows = self.db.fetch_all(TxMode::Scan, &sql, &wanted.args).await?;
        let read = |row: &crate::db::DbRow| {
            Ok(AuditRecord {
                id: row.get(0)?,
                at: row.get(1)?,
                actor: row.get(2)?,
                origin: row.get(3)?,
                action: row.get(4)?,
                issuer: row.get_optional(5)?,
                serial: row.get_optional(6)?,
                before: row.get_optional(7)?,
                after: row.get_optional(8)?,
                comment: row.get_optional(9)?,
            })
        };
        rows.iter().map(read).collect()
    }
}
