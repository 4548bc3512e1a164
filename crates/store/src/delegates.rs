//! OCSP delegates' certificates. Their keys are never here.

use recant_pki::{Certificate, Timestamp};

use crate::audit::{self, AuditNote};
use crate::db::{Tx, TxMode, args};
use crate::{Actor, EventKind, IssuerId, Result, Store, StoreError, changes, jobs};

/// Names a delegate's certificate, in any database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DelegateId(pub(crate) i64);

impl DelegateId {
    pub fn of(certificate: &Certificate) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = recant_pki::sha256(certificate.der());
        Self(i64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }
}

const LOCK: &str = "recant delegates";
const RETIRED: &str = "SELECT 1 FROM delegates WHERE id = $1 AND retired_at IS NOT NULL";

/// In a transaction that writes, the answer holds until it ends.
pub(crate) async fn is_retired(tx: &mut Tx<'_>, id: DelegateId) -> Result<bool> {
    tx.lock(LOCK, true).await?;
    Ok(tx.fetch_optional(RETIRED, args![id]).await?.is_some())
}

fn note(issuer: IssuerId, certificate: &Certificate, action: &'static str) -> AuditNote {
    let about = format!(
        "{}, valid until {}",
        certificate.subject(),
        certificate.not_after()
    );
    AuditNote {
        serial: Some(certificate.serial()),
        ..AuditNote::about(issuer, action).to(about)
    }
}

impl Store {
    /// Stores a delegate's certificate, once for all the responses that it signs.
    pub async fn register_delegate(
        &self,
        issuer: IssuerId,
        certificate: &Certificate,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        let sql = "INSERT INTO delegates (id, issuer_id, certificate) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        if tx
            .execute(
                sql,
                args![DelegateId::of(certificate), issuer, certificate.der()],
            )
            .await?
            > 0
        {
            audit::write(
                &mut tx,
                actor,
                &[note(issuer, certificate, "delegate_add")],
                now,
            )
            .await?;
        }
        tx.finish(()).await
    }

    /// A delegate's DER certificate, unless it is retired.
    pub async fn delegate(&self, id: DelegateId) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT certificate FROM delegates WHERE id = $1 AND retired_at IS NULL";
        self.db
            .fetch_all(TxMode::Read, sql, args![id])
            .await?
            .first()
            .map(|row| row.get(0))
            .transpose()
    }

    pub async fn is_retired(&self, id: DelegateId) -> Result<bool> {
        Ok(!self
            .db
            .fetch_all(TxMode::Read, RETIRED, args![id])
            .await?
            .is_empty())
    }

    /// Oldest first, each with when it was retired.
    pub async fn delegates(
        &self,
        issuer: IssuerId,
    ) -> Result<Vec<(Certificate, Option<Timestamp>)>> {
        let mut found = Vec::new();
        for row in self
            .db
            .fetch_all(
                TxMode::Scan,
                "SELECT certificate, retired_at FROM delegates WHERE issuer_id = $1",
                args![issuer],
            )
            .await?
        {
            found.push((
                Certificate::from_der(row.get(0)?).map_err(StoreError::corrupt_certificate)?,
                row.get_optional(1)?,
            ));
        }
        found.sort_by_key(|(certificate, _)| certificate.not_before());
        Ok(found)
    }

    /// Stops its answers being served or stored, and has the issuer signed again.
    pub async fn retire_delegate(
        &self,
        issuer: IssuerId,
        certificate: &Certificate,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.lock(LOCK, false).await?;
        let sql = "UPDATE delegates SET retired_at = $2 WHERE id = $1 AND retired_at IS NULL";
        if tx
            .execute(sql, args![DelegateId::of(certificate), now])
            .await?
            > 0
        {
            audit::write(
                &mut tx,
                actor,
                &[note(issuer, certificate, "delegate_retire")],
                now,
            )
            .await?;
            jobs::start_sweep(&mut tx, issuer).await?;
            changes::log(&mut tx, EventKind::Unknown, issuer, &[], now).await?;
        }
        tx.finish(()).await
    }
}
