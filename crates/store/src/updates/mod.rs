//! Registering, revoking and releasing: the one path by which a certificate's record changes.

mod report;
mod write;

use std::collections::{BTreeMap, HashMap};

use recant_pki::crl::ShardKey;
use recant_pki::policy::Policy;
use recant_pki::{
    Certificate, Change, Help, Owner, Reason, RefusedChange, Revocation, Serial, Status,
    StatusWithHolds, Timestamp, webpki,
};

pub use report::{AppliedReport, CertificateDetails, StatusReport, UpdateOutcome};

use crate::audit::AuditNote;
use crate::db::{BatchTable, Tx};
use crate::records::{STATUS, standing};
use crate::{Actor, IssuerId, Result, Store, StoreError, bulks};

/// A row of `certificates`.
#[derive(Clone, Default, PartialEq)]
struct CertificateRow {
    version: i64,
    detail: i64,
    expires_at: Option<Timestamp>,
    released_at: Option<Timestamp>,
    on_crl: bool,
    in_source: bool,
    place: ShardKey,
    is_ca: bool,
    standing: StatusWithHolds,
}

struct PlannedRecord<'a> {
    stored: Option<CertificateRow>,
    state: CertificateRow,
    details: Option<&'a CertificateDetails>,
}

/// What a batch of reports comes to. It is in serial order, so that all writers lock in one order.
struct UpdatePlan<'a> {
    issuer: IssuerId,
    policy: Policy,
    drafts: BTreeMap<Serial, PlannedRecord<'a>>,
    unreadable: BTreeMap<Serial, String>,
    /// By key hash: the reason, and the bulk revocation that blocked it.
    blocked: HashMap<Vec<u8>, (Reason, i64)>,
    notes: Vec<AuditNote>,
    /// How many the reports themselves revoke or hold.
    revoked: u64,
}

impl Store {
    /// Applies up to [`crate::BATCH`] reports in order, and returns what became of each.
    ///
    /// The records, their audit trail, the job to sign them and the notice to responders commit
    /// together.
    pub async fn apply(
        &self,
        issuer: IssuerId,
        reports: &[StatusReport],
        actor: &Actor,
        now: Timestamp,
    ) -> Result<Vec<AppliedReport>> {
        // A source mostly repeats itself. Locking rows would be a write, so look first.
        if actor.owner != Owner::Operators {
            let mut tx = self.db.read().await?;
            let (plan, applied) =
                UpdatePlan::make(&mut tx, issuer, reports, &actor.owner, now).await?;
            tx.finish(()).await?;
            if plan.changed().next().is_none() {
                return Ok(applied);
            }
            // New rows cannot be locked anyway, so a plan of nothing else need not be made again.
            if plan.changed().all(|(_, draft)| draft.stored.is_none())
                && reports.iter().all(|report| report.certificate().is_none())
            {
                let mut tx = self.db.write().await?;
                match plan.carry_out(&mut tx, actor, now).await {
                    Err(StoreError::Conflict) => {}
                    written => return tx.finish(written.map(|()| applied)?).await,
                }
            }
        }
        let mut conflicts = 0;
        loop {
            let mut tx = self.db.write().await?;
            match apply_in_tx(&mut tx, issuer, reports, actor, now).await {
                Err(StoreError::Conflict) if conflicts < 10 => conflicts += 1,
                applied => return tx.finish(applied?).await,
            }
        }
    }

    /// What [`Self::apply`] would do.
    pub async fn preview(
        &self,
        issuer: IssuerId,
        reports: &[StatusReport],
        owner: &Owner,
        now: Timestamp,
    ) -> Result<Vec<AppliedReport>> {
        if reports.is_empty() {
            return Ok(Vec::new());
        }
        let mut tx = self.db.read().await?;
        let (_, applied) = UpdatePlan::make(&mut tx, issuer, reports, owner, now).await?;
        tx.finish(applied).await
    }
}

pub(crate) async fn apply_in_tx(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    reports: &[StatusReport],
    actor: &Actor,
    now: Timestamp,
) -> Result<Vec<AppliedReport>> {
    let (plan, applied) = UpdatePlan::make(tx, issuer, reports, &actor.owner, now).await?;
    plan.carry_out(tx, actor, now).await.map(|()| applied)
}

async fn blocked_keys(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    reports: &[StatusReport],
) -> Result<HashMap<Vec<u8>, (Reason, i64)>> {
    let certificates: Vec<_> = reports
        .iter()
        .filter_map(StatusReport::certificate)
        .collect();
    if certificates.is_empty() {
        return Ok(HashMap::new());
    }
    tx.lock(bulks::KEYS_LOCK, true).await?;
    if tx
        .fetch_optional(
            "SELECT 1 FROM blocked_keys WHERE issuer_id = $1 LIMIT 1",
            &[issuer.into()],
        )
        .await?
        .is_none()
    {
        return Ok(HashMap::new());
    }
    // A key may have been blocked in any of its encodings.
    let hashes: Vec<_> = certificates
        .iter()
        .flat_map(|whole| whole.key().hashes())
        .collect();
    let keys = BatchTable::new("key_hash", hashes.iter().map(|hash| [hash[..].into()]));
    let sql = "SELECT k.key_hash, reason, bulk_id FROM b CROSS JOIN blocked_keys k WHERE issuer_id = $1 AND k.key_hash = b.key_hash";
    tx.fetch_batch(keys, sql, &[issuer.into()])
        .await?
        .iter()
        .map(|row| Ok((row.get(0)?, (row.get(1)?, row.get(2)?))))
        .collect()
}

/// The reason and the bulk revocation, if the certificate's key is blocked. Key compromise outweighs any other.
fn block_on_key(
    blocked: &HashMap<Vec<u8>, (Reason, i64)>,
    certificate: &Certificate,
) -> Option<(Reason, i64)> {
    if blocked.is_empty() {
        return None;
    }
    let blocks = certificate
        .key()
        .hashes()
        .into_iter()
        .filter_map(|hash| blocked.get(&hash[..]).copied());
    blocks.max_by_key(|(reason, _)| *reason == Reason::KeyCompromise)
}

impl<'a> UpdatePlan<'a> {
    async fn make(
        tx: &mut Tx<'_>,
        issuer: IssuerId,
        reports: &'a [StatusReport],
        owner: &Owner,
        now: Timestamp,
    ) -> Result<(Self, Vec<AppliedReport>)> {
        let mut serials: Vec<_> = reports.iter().map(|report| report.serial).collect();
        serials.sort_unstable();
        serials.dedup();
        let sql = format!(
            "SELECT c.serial, c.version, c.detail, c.expires_at, c.released_at, c.on_crl, c.in_source, {STATUS}, c.holders,
                    c.place, c.is_ca
             FROM b CROSS JOIN certificates c WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial {}",
            tx.for_update()
        );
        let blocked = blocked_keys(tx, issuer, reports).await?;
        let mut plan = Self {
            issuer,
            policy: crate::issuers::policy(tx, issuer).await?.1,
            drafts: BTreeMap::new(),
            unreadable: BTreeMap::new(),
            blocked,
            notes: Vec::new(),
            revoked: 0,
        };
        for row in tx
            .fetch_batch(BatchTable::keys(issuer, &serials), &sql, &[])
            .await?
        {
            let read = || {
                Ok::<_, StoreError>(CertificateRow {
                    version: row.get(1)?,
                    detail: row.get(2)?,
                    expires_at: row.get_optional(3)?,
                    released_at: row.get_optional(4)?,
                    on_crl: row.get(5)?,
                    in_source: row.get(6)?,
                    standing: standing(&row, 7)?,
                    place: ShardKey(row.get(11)?),
                    is_ca: row.get(12)?,
                })
            };
            match read() {
                Ok(state) => drop(plan.drafts.insert(
                    row.get(0)?,
                    PlannedRecord {
                        stored: Some(state.clone()),
                        state,
                        details: None,
                    },
                )),
                Err(error) => drop(plan.unreadable.insert(row.get(0)?, error.one_line())),
            }
        }
        let applied = reports
            .iter()
            .map(|report| plan.take(report, owner, now))
            .collect();
        Ok((plan, applied))
    }

    fn take(&mut self, report: &'a StatusReport, owner: &Owner, now: Timestamp) -> AppliedReport {
        let nothing = |outcome| AppliedReport {
            outcome,
            registered: false,
            standing: StatusWithHolds::default(),
            expires_at: None,
        };
        if let Some(error) = self.unreadable.get(&report.serial) {
            return nothing(UpdateOutcome::Unreadable(error.clone()));
        }
        let known = self
            .drafts
            .get(&report.serial)
            .map(|draft| &draft.state.standing);
        let registered = known.is_none();
        let after = |change| {
            known
                .unwrap_or(&StatusWithHolds::default())
                .after(change, owner, now)
        };
        let state = self.drafts.get(&report.serial).map(|draft| &draft.state);
        let is_ca = report.certificate().map(Certificate::is_ca).or(state
            .filter(|state| state.detail >= 2)
            .map(|state| state.is_ca));
        let next = report.change.map(|change| match (change, after(change)) {
            (Change::Revoke(new), Ok(next)) if self.policy.webpki && Some(&next) != known => {
                match owner {
                    Owner::Operators => webpki::check_reason(new.reason, is_ca == Some(true))
                        .map(|()| next)
                        .map_err(RefusedChange::Forbidden),
                    // The CA has revoked it, and a refusal would leave it good.
                    Owner::Source(_) => after(Change::Revoke(Revocation {
                        reason: webpki::nearest_reason(new.reason, is_ca),
                        ..new
                    })),
                }
            }
            (_, next) => next,
        });
        match next {
            _ if registered && !report.register => return nothing(UpdateOutcome::NotOnRecord),
            // Registering it all the same would have it answered `good`.
            Some(Err(refusal)) if registered => {
                return nothing(UpdateOutcome::Refused(refusal));
            }
            _ => {}
        }
        let fresh = || PlannedRecord {
            stored: None,
            state: CertificateRow {
                version: 1,
                place: ShardKey::by_serial(&report.serial),
                ..CertificateRow::default()
            },
            details: None,
        };
        let draft = self.drafts.entry(report.serial).or_insert_with(fresh);
        let state = &mut draft.state;
        // Of two expiries the later is the safe one: it keeps a revocation on the CRL for longer.
        if report.expires_at > state.expires_at {
            state.expires_at = report.expires_at;
            state.on_crl = state.standing.status != Status::Good;
        }
        if let Some(details) = report
            .details
            .as_ref()
            .filter(|details| details.level() > state.detail)
        {
            (state.detail, draft.details) = (details.level(), Some(details));
            if let Some(certificate) = report.certificate() {
                (state.place, state.is_ca) = (ShardKey::of(certificate), certificate.is_ca());
            }
        }
        if let (Owner::Source(_), Some(change)) = (owner, report.change) {
            state.in_source = change != Change::Release;
        }
        let note = |action| AuditNote {
            serial: Some(report.serial),
            ..AuditNote::about(self.issuer, action)
        };
        let change_to = |state: &mut CertificateRow, next: StatusWithHolds| {
            let (note, before) = (
                note(action(&state.standing, &next)).to(next.status),
                state.standing.status,
            );
            state.change_to(next, now);
            if registered { note } else { note.from(before) }
        };
        let mut outcome = match next {
            Some(Err(refusal)) => UpdateOutcome::Refused(refusal),
            Some(Ok(next)) if next != state.standing => {
                self.revoked += u64::from(report.change != Some(Change::Release));
                self.notes.push(change_to(state, next));
                UpdateOutcome::Changed
            }
            None if registered && *owner == Owner::Operators && report.details.is_some() => {
                self.notes.push(note("register").to(Status::Good));
                UpdateOutcome::Unchanged
            }
            _ => UpdateOutcome::Unchanged,
        };
        if let Some((reason, bulk)) = report
            .certificate()
            .and_then(|whole| block_on_key(&self.blocked, whole))
            && let Ok(next) = state.standing.after(
                Change::Revoke(Revocation::new(now, reason)),
                &Owner::Operators,
                now,
            )
            && next != state.standing
        {
            let comment = Some(format!("its key was revoked by bulk revocation {bulk}"));
            self.notes.push(AuditNote {
                comment,
                ..change_to(state, next)
            });
            outcome = UpdateOutcome::Changed;
        }
        AppliedReport {
            outcome,
            registered,
            standing: state.standing.clone(),
            expires_at: draft.stored.as_ref().and_then(|stored| stored.expires_at),
        }
    }

    fn changed(&self) -> impl Iterator<Item = (&Serial, &PlannedRecord<'a>)> {
        self.drafts
            .iter()
            .filter(|(_, draft)| draft.stored.as_ref() != Some(&draft.state))
    }
}

impl CertificateRow {
    fn change_to(&mut self, next: StatusWithHolds, now: Timestamp) {
        if next.status != self.standing.status {
            self.version += 1;
            self.on_crl = next.status != Status::Good;
            if next.status == Status::Good {
                self.released_at = Some(now);
            }
        }
        self.standing = next;
    }
}

fn action(before: &StatusWithHolds, after: &StatusWithHolds) -> &'static str {
    match after.status {
        Status::Revoked(revocation) if !revocation.is_hold() => "revoke",
        _ if after.holders.len() > before.holders.len() => "hold",
        _ => "release",
    }
}
