//! The append-only record of who changed what.

use recant_pki::{IssuerName, Owner, Serial, Timestamp};

use crate::db::{Mode, Table, Tx, args};
use crate::{IssuerId, Result, Store};

/// Who is making a change.
#[derive(Clone, Debug)]
pub struct Actor {
    pub owner: Owner,
    pub name: String,
    /// Where from: a host, or a network address.
    pub origin: String,
    pub comment: Option<String>,
}

/// What a change did. [`write`] adds who and when.
pub(crate) struct Note {
    pub issuer: Option<IssuerId>,
    pub serial: Option<Serial>,
    pub action: &'static str,
    pub before: Option<String>,
    pub after: Option<String>,
}

impl Note {
    pub fn about(issuer: impl Into<Option<IssuerId>>, action: &'static str) -> Self {
        Self { issuer: issuer.into(), serial: None, action, before: None, after: None }
    }

    pub fn from(self, before: impl ToString) -> Self {
        Self { before: Some(before.to_string()), ..self }
    }

    pub fn to(self, after: impl ToString) -> Self {
        Self { after: Some(after.to_string()), ..self }
    }
}

/// Writes in the transaction of the change, so that neither is ever stored without the other.
pub(crate) async fn write(tx: &mut Tx<'_>, actor: &Actor, notes: &[Note], now: Timestamp) -> Result<()> {
    let rows = notes.iter().map(|note| {
        let Note { issuer, serial, action, before, after } = note;
        [
            (*issuer).into(),
            serial.as_ref().into(),
            (*action).into(),
            before.as_deref().into(),
            after.as_deref().into(),
        ]
    });
    let sql = "INSERT INTO audit (at, actor, origin, comment, issuer_id, serial, action, before, after)
               SELECT $1, $2, $3, $4, issuer_id, serial, action, before, after FROM b";
    let table = Table::new("issuer_id, serial, action, before, after", rows);
    tx.run_with(table, sql, args![now, &*actor.name, &*actor.origin, actor.comment.as_deref()])
        .await
        .map(drop)
}

#[derive(Clone, Debug, serde::Serialize)]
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
    pub issuer: Option<IssuerId>,
    pub serial: Option<Serial>,
}

impl Store {
    /// The audit records that match, oldest first.
    pub async fn audit(&self, filter: &AuditFilter, limit: usize) -> Result<Vec<AuditRecord>> {
        let sql = "SELECT a.id, at, actor, origin, action, i.name, serial, before, after, comment
                   FROM audit a LEFT JOIN issuers i ON i.id = a.issuer_id
                   WHERE ($1 IS NULL OR a.issuer_id = $1) AND ($2 IS NULL OR serial = $2) ORDER BY a.id LIMIT $3";
        let rows =
            self.db.select(Mode::Scan, sql, args![filter.issuer, filter.serial.as_ref(), limit]).await?;
        let read = |row: &crate::db::Row| {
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
