//! Writes a plan: the records, their details, the audit trail, the jobs and the change log.

use recant_pki::{AltName, Certificate, Reason, Serial};

use super::plan::UpdatePlan;
use super::report::CertificateDetails;
use super::row::CertificateRow;
use crate::db::{BatchTable, Tx};
use crate::{
    Actor, BATCH, EventKind, JobKind, Result, StoreError, approval_limit, audit, changes,
    delegates, jobs,
};

/// A name is cut to this many characters, so that it fits in an index.
const MAX_NAME: usize = 500;

/// Fails with [`StoreError::Conflict`] if another writer has added one of the plan's new records.
pub(super) async fn write_plan(
    tx: &mut Tx<'_>,
    plan: &UpdatePlan<'_>,
    actor: &Actor,
) -> Result<()> {
    if actor.metered {
        approval_limit::charge(tx, plan.issuer, &actor.name, plan.revoked, plan.now).await?;
    }
    insert_records(tx, plan).await?;
    update_records(tx, plan).await?;
    write_details(tx, plan).await?;
    audit::write(tx, actor, &plan.notes, plan.now).await?;
    announce(tx, plan).await?;
    retire_compromised_delegates(tx, plan, actor).await
}

/// Whoever has a delegate's key can sign `good` for anything, so its responses must go at once.
async fn retire_compromised_delegates(
    tx: &mut Tx<'_>,
    plan: &UpdatePlan<'_>,
    actor: &Actor,
) -> Result<()> {
    let mut serials = Vec::new();
    for (serial, record) in plan.changed() {
        let revocation = record.planned.status_with_holds.status.revocation();
        if revocation.is_some_and(|revocation| revocation.reason == Reason::KeyCompromise) {
            serials.push(*serial);
        }
    }
    delegates::retire_by_serial(tx, plan.issuer, &serials, actor, plan.now).await
}

async fn insert_records(tx: &mut Tx<'_>, plan: &UpdatePlan<'_>) -> Result<()> {
    let rows = plan
        .changed()
        .filter(|(_, record)| record.is_new())
        .map(|(serial, record)| record.planned.values(plan.issuer, serial));
    let columns = CertificateRow::COLUMNS;
    let table = BatchTable::new(columns, rows);
    let expected = table.len() as u64;
    let sql = format!(
        "INSERT INTO certificates ({columns}) SELECT * FROM b WHERE TRUE
         ON CONFLICT DO NOTHING"
    );
    // A row that was absent could not be locked, and someone else may have added it since.
    if tx.execute_batch(table, &sql, &[]).await? != expected {
        return Err(StoreError::Conflict);
    }
    Ok(())
}

async fn update_records(tx: &mut Tx<'_>, plan: &UpdatePlan<'_>) -> Result<()> {
    let rows = plan
        .changed()
        .filter(|(_, record)| !record.is_new())
        .map(|(serial, record)| record.planned.values(plan.issuer, serial));
    let table = BatchTable::new(CertificateRow::COLUMNS, rows);
    let sql = "
        UPDATE certificates AS c
        SET version = b.version, detail = b.detail,
            expires_at = b.expires_at, released_at = b.released_at,
            on_crl = b.on_crl, in_source = b.in_source, holders = b.holders,
            revoked_at = b.revoked_at, reason = b.reason, invalid_since = b.invalid_since,
            place = b.place, is_ca = b.is_ca
        FROM b
        WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial";
    tx.execute_batch(table, sql, &[]).await?;
    Ok(())
}

/// Stores the new subjects and certificates, and the names by which they can be found.
async fn write_details(tx: &mut Tx<'_>, plan: &UpdatePlan<'_>) -> Result<()> {
    let issuer = plan.issuer;
    let mut details = Vec::new();
    let mut names = Vec::new();
    for (serial, record) in &plan.records {
        let (subject, certificate) = match record.new_details {
            None => continue,
            Some(CertificateDetails::Subject(subject)) => (subject.clone(), None),
            Some(CertificateDetails::Certificate(certificate)) => {
                (certificate.subject(), Some(&**certificate))
            }
        };
        let key_hash = certificate.map(|certificate| certificate.key_hash().to_vec());
        details.push([
            issuer.into(),
            serial.into(),
            subject.into(),
            certificate.map(Certificate::not_before).into(),
            key_hash.into(),
            certificate.map(Certificate::der).into(),
        ]);
        for (kind, name) in certificate.map(searchable_names).unwrap_or_default() {
            names.push([issuer.into(), serial.into(), kind.into(), name.into()]);
        }
    }

    let columns = "issuer_id, serial, subject, not_before, key_hash, der";
    let sql = format!(
        "INSERT INTO certificate_details ({columns}) SELECT * FROM b WHERE TRUE
         ON CONFLICT (issuer_id, serial) DO UPDATE
         SET subject = excluded.subject, not_before = excluded.not_before,
             key_hash = excluded.key_hash, der = excluded.der"
    );
    let table = BatchTable::new(columns, details);
    tx.execute_batch(table, &sql, &[]).await?;

    let sql = "
        INSERT INTO certificate_names (issuer_id, serial, kind, name) SELECT * FROM b WHERE TRUE
        ON CONFLICT DO NOTHING";
    for names in names.chunks(BATCH) {
        let table = BatchTable::new("issuer_id, serial, kind, name", names.iter().cloned());
        tx.execute_batch(table, sql, &[]).await?;
    }
    Ok(())
}

/// Queues the signing, and tells the responders.
async fn announce(tx: &mut Tx<'_>, plan: &UpdatePlan<'_>) -> Result<()> {
    let UpdatePlan { issuer, now, .. } = *plan;
    let effects = plan.effects();
    let is_few = |serials: &[Serial]| serials.len() <= JobKind::FEW;
    if effects.moved_between_shards {
        changes::log(tx, EventKind::Status, issuer, &[], now).await?;
    }
    if !effects.status_changed.is_empty() {
        let serials = &effects.status_changed;
        let kind = if is_few(serials) {
            JobKind::StatusChanged
        } else {
            JobKind::ManyStatusChanged
        };
        jobs::add(tx, issuer, kind, serials, now).await?;
        changes::log(tx, EventKind::Status, issuer, serials, now).await?;
    }
    if !effects.registered.is_empty() {
        let serials = &effects.registered;
        let kind = if is_few(serials) {
            JobKind::Registered
        } else {
            JobKind::ManyRegistered
        };
        jobs::add(tx, issuer, kind, serials, now).await?;
        changes::log(tx, EventKind::Registered, issuer, serials, now).await?;
    }
    Ok(())
}

/// The certificate's rows of `certificate_names`, as kind and name: its alternative names, and any
/// common name that is not among them.
fn searchable_names(certificate: &Certificate) -> Vec<(&'static str, String)> {
    let mut names = Vec::new();
    for name in certificate.alt_names().iter() {
        let kind = match name {
            AltName::Dns(_) => "dns",
            AltName::Ip(_) => "ip",
            AltName::Email(_) => "email",
            AltName::Uri(_) => "uri",
        };
        names.push((kind, name_as_stored(&name.to_string())));
    }
    for common_name in certificate.common_names() {
        let common_name = name_as_stored(&common_name);
        if !names.iter().any(|(_, name)| *name == common_name) {
            names.push(("cn", common_name));
        }
    }
    names
}

fn name_as_stored(name: &str) -> String {
    name.to_lowercase().chars().take(MAX_NAME).collect()
}
