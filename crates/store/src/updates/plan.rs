//! Works out what a batch of reports does to the records. It does no I/O.

use std::collections::BTreeMap;

use recant_pki::crl::ShardKey;
use recant_pki::policy::Policy;
use recant_pki::{
    Certificate, Change, Owner, RefusedChange, Revocation, Serial, Status, StatusWithHolds,
    Timestamp, webpki,
};

use super::report::{AppliedReport, CertificateDetails, StatusReport, UpdateOutcome};
use super::row::{CertificateRow, FIRST_VERSION};
use crate::IssuerId;
use crate::audit::AuditNote;
use crate::blocked_keys::KeyBlocks;

/// What a batch of reports comes to.
pub(super) struct UpdatePlan<'a> {
    pub issuer: IssuerId,
    pub now: Timestamp,
    /// They are in serial order, so that all writers take their locks in one order.
    pub records: BTreeMap<Serial, PlannedRecord<'a>>,
    pub notes: Vec<AuditNote>,
    /// How many revocations and holds the reports ask for and get. A blocked key's are not counted.
    pub revoked: u64,
    policy: Policy,
    key_blocks: KeyBlocks,
    /// Whose reports they are.
    owner: &'a Owner,
    /// The stored rows that cannot be read, each with why.
    unreadable: BTreeMap<Serial, String>,
}

/// One certificate's record, before and after the reports.
pub(super) struct PlannedRecord<'a> {
    /// `None` if it is not yet on record.
    stored: Option<CertificateRow>,
    pub planned: CertificateRow,
    /// Details to store, because they say more than the stored ones.
    pub new_details: Option<&'a CertificateDetails>,
}

/// What refreshers and responders must be told about a plan.
#[derive(Debug, Default, PartialEq)]
pub(super) struct PlanEffects {
    /// Certificates whose status has changed, or which are back on the CRL.
    pub status_changed: Vec<Serial>,
    /// Other certificates that may have no response: they are new, or their expiry was extended.
    pub registered: Vec<Serial>,
    /// Whether any certificate on the CRL has a new shard key.
    pub moved_between_shards: bool,
}

impl<'a> UpdatePlan<'a> {
    /// A plan with no records. The stored ones must be added before any report is applied.
    pub fn new(
        issuer: IssuerId,
        policy: Policy,
        key_blocks: KeyBlocks,
        owner: &'a Owner,
        now: Timestamp,
    ) -> Self {
        Self {
            issuer,
            now,
            records: BTreeMap::new(),
            notes: Vec::new(),
            revoked: 0,
            policy,
            key_blocks,
            owner,
            unreadable: BTreeMap::new(),
        }
    }

    pub fn add_stored(&mut self, serial: Serial, row: CertificateRow) {
        let record = PlannedRecord {
            stored: Some(row.clone()),
            planned: row,
            new_details: None,
        };
        self.records.insert(serial, record);
    }

    pub fn add_unreadable(&mut self, serial: Serial, why: String) {
        self.unreadable.insert(serial, why);
    }

    /// Adds one report to the plan, on top of those before it.
    pub fn apply(&mut self, report: &'a StatusReport) -> AppliedReport {
        let serial = report.serial;
        if let Some(why) = self.unreadable.get(&serial) {
            return AppliedReport::skipped(UpdateOutcome::Unreadable(why.clone()));
        }
        let current = self.records.get(&serial).map(|record| &record.planned);
        let registers = current.is_none();
        if registers && !report.register {
            return AppliedReport::skipped(UpdateOutcome::NotOnRecord);
        }
        let next = report
            .change
            .map(|change| self.status_after(change, current, report.certificate()));
        // Registering it without its revocation would have it answered `good`.
        if registers && let Some(Err(refusal)) = next {
            return AppliedReport::skipped(UpdateOutcome::Refused(refusal));
        }

        let record = self
            .records
            .entry(serial)
            .or_insert_with(|| PlannedRecord::new(&serial));
        record.merge_facts(report, self.owner);
        let row = &mut record.planned;
        let note = |action| AuditNote::about(self.issuer, action).serial(serial);
        let change_status = |row: &mut CertificateRow, next: StatusWithHolds| {
            let mut note = note(audit_action(&row.status_with_holds, &next)).after(next.status);
            if !registers {
                note = note.before(row.status_with_holds.status);
            }
            row.set_status(next, self.now);
            note
        };

        let mut outcome = UpdateOutcome::Unchanged;
        match next {
            Some(Err(refusal)) => outcome = UpdateOutcome::Refused(refusal),
            Some(Ok(next)) if next != row.status_with_holds => {
                self.revoked += u64::from(report.change != Some(Change::Release));
                self.notes.push(change_status(row, next));
                outcome = UpdateOutcome::Changed;
            }
            None if registers && *self.owner == Owner::Operators && report.details.is_some() => {
                self.notes.push(note("register").after(Status::Good));
            }
            _ => {}
        }
        if let Some((next, why)) = revocation_by_key(&self.key_blocks, report, row, self.now) {
            let mut note = change_status(row, next);
            note.comment = Some(why);
            self.notes.push(note);
            outcome = UpdateOutcome::Changed;
        }
        AppliedReport {
            outcome,
            registered: registers,
            status_with_holds: row.status_with_holds.clone(),
            expires_at: record.stored.as_ref().and_then(|stored| stored.expires_at),
        }
    }

    /// The status that `change` leads to, under the issuer's profile.
    fn status_after(
        &self,
        change: Change,
        current: Option<&CertificateRow>,
        certificate: Option<&Certificate>,
    ) -> Result<StatusWithHolds, RefusedChange> {
        let good = StatusWithHolds::default();
        let before = current.map_or(&good, |row| &row.status_with_holds);
        let next = before.after(change, self.owner, self.now)?;
        let Change::Revoke(revocation) = change else {
            return Ok(next);
        };
        if !self.policy.webpki || next == *before {
            return Ok(next);
        }
        let is_ca = match certificate {
            Some(certificate) => Some(certificate.is_ca()),
            None => current.and_then(CertificateRow::known_is_ca),
        };
        match self.owner {
            Owner::Operators => {
                let of_a_ca = is_ca == Some(true);
                webpki::check_reason(revocation.reason, of_a_ca)
                    .map_err(RefusedChange::Forbidden)?;
                Ok(next)
            }
            // The CA has revoked it, and a refusal would leave it good.
            Owner::Source(_) => {
                let reason = webpki::nearest_reason(revocation.reason, is_ca);
                let allowed = Revocation {
                    reason,
                    ..revocation
                };
                before.after(Change::Revoke(allowed), self.owner, self.now)
            }
        }
    }

    /// The records that are new or differ from what is stored, in serial order.
    pub fn changed(&self) -> impl Iterator<Item = (&Serial, &PlannedRecord<'a>)> {
        self.records
            .iter()
            .filter(|(_, record)| record.stored.as_ref() != Some(&record.planned))
    }

    pub fn effects(&self) -> PlanEffects {
        let answered_from = self.now - self.policy.ocsp.retention;
        let mut effects = PlanEffects::default();
        for (serial, record) in self.changed() {
            let is_answered = record
                .planned
                .expires_at
                .is_none_or(|at| at >= answered_from);
            if record.changes_status() {
                effects.status_changed.push(*serial);
            } else if is_answered && (record.is_new() || record.extends_expiry()) {
                effects.registered.push(*serial);
            }
            effects.moved_between_shards |= record.moves_between_shards();
        }
        effects
    }
}

impl<'a> PlannedRecord<'a> {
    fn new(serial: &Serial) -> Self {
        Self {
            stored: None,
            planned: CertificateRow::new(serial),
            new_details: None,
        }
    }

    pub fn is_new(&self) -> bool {
        self.stored.is_none()
    }

    /// Takes in all that a report says but its change of status.
    fn merge_facts(&mut self, report: &'a StatusReport, owner: &Owner) {
        let row = &mut self.planned;
        // Of two expiries the later is the safe one: it keeps a revocation on the CRL for longer.
        if report.expires_at > row.expires_at {
            row.expires_at = report.expires_at;
            row.on_crl = row.status_with_holds.status != Status::Good;
        }
        if let Some(details) = &report.details
            && details.level() > row.detail
        {
            row.detail = details.level();
            self.new_details = Some(details);
            if let Some(certificate) = report.certificate() {
                row.shard_key = ShardKey::of(certificate);
                row.is_ca = certificate.is_ca();
            }
        }
        if let (Owner::Source(_), Some(change)) = (owner, report.change) {
            row.in_source = change != Change::Release;
        }
    }

    fn changes_status(&self) -> bool {
        let planned = &self.planned;
        match &self.stored {
            Some(stored) => planned.version != stored.version || planned.on_crl != stored.on_crl,
            None => planned.version != FIRST_VERSION || planned.on_crl,
        }
    }

    fn extends_expiry(&self) -> bool {
        let stored = self.stored.as_ref().and_then(|stored| stored.expires_at);
        stored.is_some() && stored < self.planned.expires_at
    }

    fn moves_between_shards(&self) -> bool {
        let stored = self.stored.as_ref();
        stored.is_some_and(|stored| stored.on_crl && stored.shard_key != self.planned.shard_key)
    }
}

/// If the report's certificate has a blocked key, and that changes its status: the new status, and
/// a comment for the audit trail.
fn revocation_by_key(
    key_blocks: &KeyBlocks,
    report: &StatusReport,
    row: &CertificateRow,
    now: Timestamp,
) -> Option<(StatusWithHolds, String)> {
    let block = key_blocks.on_key_of(report.certificate()?)?;
    let change = Change::Revoke(Revocation::new(now, block.reason));
    let next = row
        .status_with_holds
        .after(change, &Owner::Operators, now)
        .ok()?;
    if next == row.status_with_holds {
        return None;
    }
    let comment = format!("its key was revoked by bulk revocation {}", block.bulk_id);
    Some((next, comment))
}

/// What the audit trail calls a change of status.
fn audit_action(before: &StatusWithHolds, after: &StatusWithHolds) -> &'static str {
    match after.status {
        Status::Revoked(revocation) if !revocation.is_hold() => "revoke",
        _ if after.holders.len() > before.holders.len() => "hold",
        _ => "release",
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::Reason;

    use super::*;
    use crate::blocked_keys::KeyBlock;

    fn now() -> Timestamp {
        Timestamp::from_unix(1_800_000_000).unwrap()
    }

    fn empty_plan(owner: &Owner) -> UpdatePlan<'_> {
        let policy = Policy::default();
        UpdatePlan::new(IssuerId(1), policy, KeyBlocks::default(), owner, now())
    }

    /// A plan in which serial 1 is stored, and expires now.
    fn plan_with_record(owner: &Owner, status: Status) -> UpdatePlan<'_> {
        let mut row = CertificateRow::new(&1.into());
        row.expires_at = Some(now());
        row.status_with_holds.status = status;
        let mut plan = empty_plan(owner);
        plan.add_stored(1.into(), row);
        plan
    }

    /// A report that revokes serial 1, and registers it if need be.
    fn revocation(at: Timestamp, reason: Reason) -> StatusReport {
        StatusReport {
            change: Some(Change::Revoke(Revocation::new(at, reason))),
            ..StatusReport::registering(1.into())
        }
    }

    fn expiry(expires_at: Timestamp) -> StatusReport {
        StatusReport {
            expires_at: Some(expires_at),
            ..StatusReport::registering(1.into())
        }
    }

    fn reason_of(applied: &AppliedReport) -> Option<Reason> {
        Some(applied.status_with_holds.status.revocation()?.reason)
    }

    #[test]
    fn a_refused_revocation_does_not_register_its_certificate_as_good() {
        let report = revocation(now() + 1, Reason::Superseded);
        let mut plan = empty_plan(&Owner::Operators);
        assert!(matches!(
            plan.apply(&report).outcome,
            UpdateOutcome::Refused(_)
        ));
        assert_eq!(plan.changed().count(), 0);
    }

    #[test]
    fn an_unreadable_row_is_not_written_over() {
        let report = revocation(now(), Reason::Superseded);
        let mut plan = empty_plan(&Owner::Operators);
        plan.add_unreadable(1.into(), "why".into());
        assert_eq!(
            plan.apply(&report).outcome,
            UpdateOutcome::Unreadable("why".into())
        );
        assert_eq!(plan.changed().count(), 0);
    }

    #[test]
    fn each_change_in_a_batch_raises_the_version_and_is_audited_once() {
        let reports = [
            revocation(now(), Reason::CertificateHold),
            StatusReport::if_on_record(1.into(), Change::Release),
            revocation(now(), Reason::Superseded),
            revocation(now(), Reason::Superseded),
        ];
        let mut plan = plan_with_record(&Owner::Operators, Status::Good);
        for report in &reports {
            plan.apply(report);
        }
        let actions: Vec<_> = plan.notes.iter().map(|note| note.action).collect();
        assert_eq!(actions, ["hold", "release", "revoke"]);
        assert_eq!(plan.records[&1.into()].planned.version, FIRST_VERSION + 3);
        assert_eq!(plan.revoked, 2);
        assert_eq!(plan.effects().status_changed, [1.into()]);
    }

    #[test]
    fn the_webpki_profile_refuses_an_operators_reason_but_replaces_a_sources() {
        let report = revocation(now(), Reason::CertificateHold);
        let source = Owner::Source("index".into());
        let cases = [
            (&Owner::Operators, None),
            (&source, Some(Reason::Unspecified)),
        ];
        for (owner, reason) in cases {
            let mut plan = plan_with_record(owner, Status::Good);
            plan.policy.webpki = true;
            assert_eq!(reason_of(&plan.apply(&report)), reason);
        }
    }

    #[test]
    fn only_a_later_expiry_counts_and_it_puts_a_revocation_back_on_the_crl() {
        let revoked = Status::Revoked(Revocation::new(now(), Reason::Superseded));
        let signed_again = PlanEffects {
            registered: vec![1.into()],
            ..PlanEffects::default()
        };
        let listed_again = PlanEffects {
            status_changed: vec![1.into()],
            ..PlanEffects::default()
        };
        let cases = [
            (Status::Good, now() - 1, PlanEffects::default()),
            (Status::Good, now() + 1, signed_again),
            (revoked, now() - 1, PlanEffects::default()),
            (revoked, now() + 1, listed_again),
        ];
        for (status, expires_at, effects) in cases {
            let report = expiry(expires_at);
            let mut plan = plan_with_record(&Owner::Operators, status);
            plan.apply(&report);
            assert_eq!(plan.effects(), effects, "{status}, {expires_at}");
        }
    }

    #[test]
    fn a_new_certificate_is_signed_unless_it_expired_before_the_retention_period() {
        for (expired_ago, jobs) in [(60, 1), (61, 0)] {
            let report = expiry(now() - expired_ago);
            let mut plan = empty_plan(&Owner::Operators);
            plan.policy.ocsp.retention = 60;
            assert!(plan.apply(&report).registered);
            assert_eq!(plan.effects().registered.len(), jobs);
        }
    }

    #[test]
    fn a_blocked_key_revokes_a_certificate_without_counting_against_the_operator() {
        let pem = recant_testkit::Ca::new("Test CA").issue(1);
        let certificate = Certificate::first_in(pem.as_bytes()).unwrap();
        let key_hash = certificate.key_hash().to_vec();
        let block = KeyBlock {
            reason: Reason::KeyCompromise,
            bulk_id: 7,
        };
        let report = StatusReport::of(certificate);
        let mut plan = empty_plan(&Owner::Operators);
        plan.key_blocks.0.insert(key_hash, block);
        assert_eq!(reason_of(&plan.apply(&report)), Some(Reason::KeyCompromise));
        assert_eq!(plan.revoked, 0);
        let comment = plan.notes.pop().unwrap().comment.unwrap();
        assert_eq!(comment, "its key was revoked by bulk revocation 7");
    }
}
