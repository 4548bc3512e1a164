//! The certificates of OCSP delegates (RFC 6960 §4.2.2.2). Their keys are never stored.

use recant_pki::{Certificate, Reason, Serial, Timestamp};

use crate::audit::{self, AuditNote};
use crate::configs::SIGNING_LOCK;
use crate::db::{BatchTable, Tx, TxMode, args};
use crate::{Actor, BATCH, DelegateId, EventKind, IssuerId, Result, Store, changes, jobs};

/// What the database says of a delegate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DelegateState {
    pub is_registered: bool,
    pub is_retired: bool,
    /// Why its certificate is revoked or on hold, if it is.
    pub revoked_for: Option<Reason>,
}

/// A delegate whose certificate is revoked or on hold, and which is neither retired nor expired.
#[derive(Debug)]
pub struct RevokedDelegate {
    pub issuer: IssuerId,
    pub certificate: Certificate,
    pub reason: Reason,
}

/// The caller shares [`SIGNING_LOCK`], so the answer stays true until the transaction ends.
pub(crate) async fn is_retired(tx: &mut Tx<'_>, id: DelegateId) -> Result<bool> {
    let sql = "SELECT 1 FROM delegates WHERE id = $1 AND retired_at IS NOT NULL";
    tx.exists(sql, args![id]).await
}

/// Retires the issuer's delegates that have any of these serials.
pub(crate) async fn retire_by_serial(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    serials: &[Serial],
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let sql = "
        SELECT d.certificate FROM b CROSS JOIN delegates d
        WHERE d.issuer_id = b.issuer_id AND d.serial = b.serial AND d.retired_at IS NULL";
    let keys = BatchTable::keys(issuer, serials);
    for row in tx.fetch_batch(keys, sql, &[]).await? {
        if let Ok(certificate) = row.get_certificate("certificate") {
            retire(tx, issuer, &certificate, actor, now).await?;
        }
    }
    Ok(())
}

async fn retire(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    certificate: &Certificate,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let id = DelegateId::of(certificate);
    tx.lock_exclusive(SIGNING_LOCK).await?;
    let sql = "UPDATE delegates SET retired_at = $2 WHERE id = $1 AND retired_at IS NULL";
    if tx.execute(sql, args![id, now]).await? > 0 {
        let note = audit_note(issuer, certificate, "delegate_retire");
        audit::write(tx, actor, &[note], now).await?;
        jobs::rewind_sweep(tx, issuer).await?;
        changes::log(tx, EventKind::Reset, issuer, &[], now).await?;
    }
    Ok(())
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
            INSERT INTO delegates (id, issuer_id, certificate, serial, expires_at)
            VALUES ($1, $2, $3, $4, $5)
            ON CONFLICT DO NOTHING";
        let serial = certificate.serial();
        let args = args![
            id,
            issuer,
            certificate.der(),
            &serial,
            certificate.not_after()
        ];
        if tx.execute(sql, args).await? > 0 {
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

    /// The state of each of these delegates, in order. They need not be registered.
    pub async fn delegate_states(
        &self,
        delegates: &[(IssuerId, &Certificate)],
    ) -> Result<Vec<DelegateState>> {
        let sql = "
            SELECT b.n, d.id IS NOT NULL AS is_registered, d.retired_at IS NOT NULL AS is_retired,
                   c.reason
            FROM b
            LEFT JOIN delegates d ON d.id = b.id
            LEFT JOIN certificates c ON c.issuer_id = b.issuer_id AND c.serial = b.serial";
        let mut states = vec![DelegateState::default(); delegates.len()];
        let numbered: Vec<_> = delegates.iter().enumerate().collect();
        for delegates in numbered.chunks(BATCH) {
            let rows = delegates.iter().map(|&(n, (issuer, certificate))| {
                [
                    n.into(),
                    (*issuer).into(),
                    DelegateId::of(certificate).into(),
                    certificate.serial().key().to_vec().into(),
                ]
            });
            let table = BatchTable::new("n, issuer_id, id, serial", rows);
            for row in self.db.fetch_batch(table, sql, &[]).await? {
                let index: usize = row.get("n")?;
                states[index] = DelegateState {
                    is_registered: row.get("is_registered")?,
                    is_retired: row.get("is_retired")?,
                    revoked_for: row.get_or_none("reason"),
                };
            }
        }
        Ok(states)
    }

    /// The revoked delegates of every issuer. It misses those that [`Self::index_delegates`] has yet
    /// to read.
    pub async fn revoked_delegates(&self, now: Timestamp) -> Result<Vec<RevokedDelegate>> {
        let sql = "
            SELECT d.issuer_id, d.certificate, c.reason FROM delegates d CROSS JOIN certificates c
            WHERE d.expires_at >= $1 AND d.retired_at IS NULL
              AND c.issuer_id = d.issuer_id AND c.serial = d.serial AND c.reason IS NOT NULL";
        let mut revoked = Vec::new();
        for row in self.db.fetch_all(TxMode::Read, sql, args![now]).await? {
            if let Ok(certificate) = row.get_certificate("certificate") {
                revoked.push(RevokedDelegate {
                    issuer: row.get("issuer_id")?,
                    certificate,
                    reason: row.get("reason")?,
                });
            }
        }
        Ok(revoked)
    }

    /// Fills in the serial and the expiry of the delegates that the release before registered. Each
    /// [`BATCH`] of them is a transaction of its own.
    pub async fn index_delegates(&self) -> Result<()> {
        let unindexed =
            format!("SELECT id, certificate FROM delegates WHERE expires_at IS NULL LIMIT {BATCH}");
        let update = "
            UPDATE delegates AS d SET serial = b.serial, expires_at = b.expires_at FROM b
            WHERE d.id = b.id";
        loop {
            let mut rows = Vec::new();
            for row in self.db.fetch_all(TxMode::Read, &unindexed, &[]).await? {
                let id: DelegateId = row.get("id")?;
                // One that cannot be read counts as expired, and is not read again.
                let certificate = row.get_certificate("certificate").ok();
                let serial = certificate.as_ref().map(|one| one.serial().key().to_vec());
                let expiry = certificate.map_or(Timestamp::MIN, |one| one.not_after());
                rows.push([id.into(), serial.into(), expiry.into()]);
            }
            if rows.is_empty() {
                return Ok(());
            }
            let table = BatchTable::new("id, serial, expires_at", rows);
            self.db.execute_batch(table, update, &[]).await?;
        }
    }

    /// Whether any response that is still in date was signed by this delegate. It may read all of
    /// the issuer's responses.
    pub async fn has_responses_by(
        &self,
        issuer: IssuerId,
        delegate: &Certificate,
        now: Timestamp,
    ) -> Result<bool> {
        let sql = "
            SELECT 1 FROM responses WHERE issuer_id = $1 AND delegate_id = $2 AND next_update > $3
            LIMIT 1";
        let args = args![issuer, DelegateId::of(delegate), now];
        let rows = self.db.fetch_all(TxMode::Scan, sql, args).await?;
        Ok(!rows.is_empty())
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
        let mut tx = self.db.write().await?;
        retire(&mut tx, issuer, certificate, actor, now).await?;
        tx.commit().await
    }
}
