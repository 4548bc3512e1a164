//! The certificates of OCSP delegates (RFC 6960 §4.2.2.2). Their keys are never stored.

use recant_pki::{Certificate, Timestamp};

use crate::audit::{self, AuditNote};
use crate::db::{Tx, TxMode, args};
use crate::{Actor, DelegateId, EventKind, IssuerId, Result, Store, changes, jobs};

/// Storing responses shares this lock and retiring a delegate takes it alone, so that no response
/// of a delegate is stored after its retirement.
const DELEGATES_LOCK: &str = "recant delegates";

const IS_RETIRED: &str = "SELECT 1 FROM delegates WHERE id = $1 AND retired_at IS NOT NULL";

/// In a transaction that writes, the answer stays true until the transaction ends.
pub(crate) async fn is_retired(tx: &mut Tx<'_>, id: DelegateId) -> Result<bool> {
    tx.lock_shared(DELEGATES_LOCK).await?;
    tx.exists(IS_RETIRED, args![id]).await
}

fn audit_note(issuer: IssuerId, certificate: &Certificate, action: &'static str) -> AuditNote {
    let subject = certificate.subject();
    let expiry = certificate.not_after();
    AuditNote::about(issuer, action)
        .serial(certificate.serial())
        .after(format!("{subject}, valid until {expiry}"))
}

impl Store {
    /// Stores a delegate's certificate, once for all the responses that it signs.
    ///
    /// It does nothing for one that is stored already, and so a retired delegate stays retired.
    pub async fn register_delegate(
        &self,
        issuer: IssuerId,
        certificate: &Certificate,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let id = DelegateId::of(certificate);
        let mut tx = self.db.write().await?;
        let sql = "
            INSERT INTO delegates (id, issuer_id, certificate) VALUES ($1, $2, $3)
            ON CONFLICT DO NOTHING";
        let added = tx
            .execute(sql, args![id, issuer, certificate.der()])
            .await?;
        if added > 0 {
            let note = audit_note(issuer, certificate, "delegate_add");
            audit::write(&mut tx, actor, &[note], now).await?;
        }
        tx.commit().await
    }

    /// A delegate's certificate in DER, or `None` if it is unknown or retired.
    pub async fn delegate(&self, id: DelegateId) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT certificate FROM delegates WHERE id = $1 AND retired_at IS NULL";
        let row = self.db.fetch_optional(sql, args![id]).await?;
        row.map(|row| row.get("certificate")).transpose()
    }

    /// Whether the delegate has been retired. An unknown one has not.
    pub async fn is_delegate_retired(&self, id: DelegateId) -> Result<bool> {
        self.db.exists(IS_RETIRED, args![id]).await
    }

    /// All of the issuer's delegates in order of notBefore, each with when it was retired, if it
    /// was.
    pub async fn delegates(
        &self,
        issuer: IssuerId,
    ) -> Result<Vec<(Certificate, Option<Timestamp>)>> {
        let sql = "SELECT certificate, retired_at FROM delegates WHERE issuer_id = $1";
        let mut delegates = Vec::new();
        for row in self.db.fetch_all(TxMode::Scan, sql, args![issuer]).await? {
            let certificate = row.get_certificate("certificate")?;
            delegates.push((certificate, row.get_optional("retired_at")?));
        }
        delegates.sort_by_key(|(certificate, _)| certificate.not_before());
        Ok(delegates)
    }

    /// Stops a delegate's responses being served or stored, and starts a sweep to replace them.
    ///
    /// It does nothing for a delegate that is unknown or already retired.
    pub async fn retire_delegate(
        &self,
        issuer: IssuerId,
        certificate: &Certificate,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let id = DelegateId::of(certificate);
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(DELEGATES_LOCK).await?;
        let sql = "UPDATE delegates SET retired_at = $2 WHERE id = $1 AND retired_at IS NULL";
        if tx.execute(sql, args![id, now]).await? > 0 {
            let note = audit_note(issuer, certificate, "delegate_retire");
            audit::write(&mut tx, actor, &[note], now).await?;
            jobs::start_sweep(&mut tx, issuer).await?;
            changes::log(&mut tx, EventKind::Reset, issuer, &[], now).await?;
        }
        tx.commit().await
    }
}
