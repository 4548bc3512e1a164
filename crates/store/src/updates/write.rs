//! Writes a plan: the records, their details, the audit trail, the jobs and the change log.

use recant_pki::{AltName, Certificate, Serial, StatusWithHolds, Timestamp};

use super::{CertificateDetails, CertificateRow, PlannedRecord, UpdatePlan};
use crate::db::{Arg, BatchTable, Tx};
use crate::{
    Actor, EventKind, IssuerId, JobKind, Result, StoreError, approval_limit, audit, changes, jobs,
};

impl UpdatePlan<'_> {
    pub(super) async fn carry_out(
        &self,
        tx: &mut Tx<'_>,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        if actor.metered {
            approval_limit::charge(tx, self.issuer, &actor.name, self.revoked, now).await?;
        }
        self.write_records(tx).await?;
        self.write_details(tx).await?;
        audit::write(tx, actor, &self.notes, now).await?;
        self.announce(tx, now).await
    }

    async fn write_records(&self, tx: &mut Tx<'_>) -> Result<()> {
        const COLUMNS: &str = "issuer_id, serial, version, detail, expires_at, released_at, on_crl, in_source, \
                               revoked_at, reason, invalid_since, holders, place, is_ca";
        let table = |new: bool| {
            let rows = self
                .changed()
                .filter(move |(_, draft)| draft.stored.is_none() == new);
            BatchTable::new(
                COLUMNS,
                rows.map(|(serial, draft)| draft.state.row(self.issuer, serial)),
            )
        };
        let new = table(true);
        let expected = new.len() as u64;
        let insert = format!(
            "INSERT INTO certificates ({COLUMNS}) SELECT * FROM b WHERE TRUE ON CONFLICT DO NOTHING"
        );
        // A row that was absent could not be locked, and someone else may have added it since.
        if tx.execute_batch(new, &insert, &[]).await? != expected {
            return Err(StoreError::Conflict);
        }
        let update = "UPDATE certificates AS c SET version = b.version, detail = b.detail, expires_at = b.expires_at,
                          released_at = b.released_at, on_crl = b.on_crl, in_source = b.in_source, holders = b.holders,
                          revoked_at = b.revoked_at, reason = b.reason, invalid_since = b.invalid_since, place = b.place, is_ca = b.is_ca
                      FROM b WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial";
        tx.execute_batch(table(false), update, &[]).await.map(drop)
    }

    async fn write_details(&self, tx: &mut Tx<'_>) -> Result<()> {
        let (mut details, mut names) = (Vec::new(), Vec::new());
        for (serial, draft) in &self.drafts {
            let (subject, certificate) = match draft.details {
                None => continue,
                Some(CertificateDetails::Subject(subject)) => (subject.clone(), None),
                Some(CertificateDetails::Certificate(certificate)) => {
                    (certificate.subject(), Some(&**certificate))
                }
            };
            details.push([
                self.issuer.into(),
                serial.into(),
                subject.into(),
                certificate.map(Certificate::not_before).into(),
                certificate
                    .map(|certificate| certificate.key_hash().to_vec())
                    .into(),
                certificate.map(Certificate::der).into(),
            ]);
            for (kind, name) in certificate.map(searchable).unwrap_or_default() {
                names.push([self.issuer.into(), serial.into(), kind.into(), name.into()]);
            }
        }
        const COLUMNS: &str = "issuer_id, serial, subject, not_before, key_hash, der";
        let sql = format!(
            "INSERT INTO certificate_details ({COLUMNS}) SELECT * FROM b WHERE TRUE ON CONFLICT (issuer_id, serial) DO UPDATE
             SET subject = excluded.subject, not_before = excluded.not_before, key_hash = excluded.key_hash, der = excluded.der"
        );
        tx.execute_batch(BatchTable::new(COLUMNS, details), &sql, &[])
            .await?;
        let sql = "INSERT INTO certificate_names (issuer_id, serial, kind, name) SELECT * FROM b WHERE TRUE ON CONFLICT DO NOTHING";
        for names in names.chunks(crate::BATCH) {
            tx.execute_batch(
                BatchTable::new("issuer_id, serial, kind, name", names.iter().cloned()),
                sql,
                &[],
            )
            .await?;
        }
        Ok(())
    }

    /// Queues the signing, and tells the responders.
    async fn announce(&self, tx: &mut Tx<'_>, now: Timestamp) -> Result<()> {
        let (mut status, mut new) = (Vec::new(), Vec::new());
        for (serial, PlannedRecord { stored, state, .. }) in self.changed() {
            let (version, on_crl) = stored
                .as_ref()
                .map_or((1, false), |stored| (stored.version, stored.on_crl));
            let extended = stored
                .as_ref()
                .is_none_or(|old| old.expires_at.is_some_and(|at| Some(at) < state.expires_at));
            if (version, on_crl) != (state.version, state.on_crl) {
                status.push(*serial);
            } else if extended
                && state
                    .expires_at
                    .is_none_or(|at| at >= now - self.policy.ocsp.retention)
            {
                new.push(*serial);
            }
        }
        let has_moved = |draft: &PlannedRecord| {
            draft
                .stored
                .as_ref()
                .is_some_and(|old| old.on_crl && old.place != draft.state.place)
        };
        if self.drafts.values().any(has_moved) {
            changes::log(tx, EventKind::Status, self.issuer, &[], now).await?;
        }
        let groups = [
            (
                status,
                EventKind::Status,
                JobKind::Revoked,
                JobKind::ManyRevoked,
            ),
            (
                new,
                EventKind::Registered,
                JobKind::Registered,
                JobKind::ManyRegistered,
            ),
        ];
        for (serials, event, few, many) in groups.into_iter().filter(|group| !group.0.is_empty()) {
            let kind = if serials.len() <= JobKind::FEW {
                few
            } else {
                many
            };
            jobs::add(tx, self.issuer, kind, &serials, None, now).await?;
            changes::log(tx, event, self.issuer, &serials, now).await?;
        }
        Ok(())
    }
}

impl CertificateRow {
    fn row<'a>(&self, issuer: IssuerId, serial: &'a Serial) -> [Arg<'a>; 14] {
        let StatusWithHolds { status, holders } = &self.standing;
        let revocation = status.revocation();
        let holders = (!holders.is_empty())
            .then(|| serde_json::to_string(holders).expect("owners are plain data"));
        [
            issuer.into(),
            serial.into(),
            self.version.into(),
            self.detail.into(),
            self.expires_at.into(),
            self.released_at.into(),
            self.on_crl.into(),
            self.in_source.into(),
            revocation.map(|revocation| revocation.at).into(),
            revocation.map(|revocation| revocation.reason).into(),
            revocation
                .and_then(|revocation| revocation.invalid_since)
                .into(),
            holders.into(),
            self.place.0.into(),
            self.is_ca.into(),
        ]
    }
}

/// Its names as `certificate_names` holds them: in lower case, and short enough for an index.
fn searchable(certificate: &Certificate) -> Vec<(&'static str, String)> {
    let kind = |name: &AltName| match name {
        AltName::Dns(_) => "dns",
        AltName::Ip(_) => "ip",
        AltName::Email(_) => "email",
        AltName::Uri(_) => "uri",
    };
    let fold = |name: String| name.to_lowercase().chars().take(500).collect::<String>();
    let mut names: Vec<_> = certificate
        .alt_names()
        .iter()
        .map(|name| (kind(name), fold(name.to_string())))
        .collect();
    for common in certificate.common_names().into_iter().map(fold) {
        if !names.iter().any(|(_, name)| *name == common) {
            names.push(("cn", common));
        }
    }
    names
}
