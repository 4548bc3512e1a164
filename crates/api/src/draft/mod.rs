//! Builds a bulk revocation's draft: the certificates to revoke, and the lines that name none.
//!
//! A draft is opened, filled from a selection or a list, and sealed. Nothing is revoked here. The
//! store revokes exactly the certificates in the draft, once the draft is started.

mod fingerprint;
mod list;

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use recant_pki::{Certificate, Change, Owner, Reason, Revocation, Serial};
use recant_store::{
    Actor, AppliedReport, BATCH, BulkMatches, BulkRequest, Issuer, RecordFilter, StatusReport,
    Store, UnmatchedLine, UpdateOutcome,
};

pub use list::SubmittedList;

use crate::problem::Result;
use fingerprint::BulkFingerprint;

/// How many of the certificates that matched are kept, to show the operator.
const SAMPLE_SIZE: usize = 10;
/// Past this many certificates, a repeated line is counted twice. It is still revoked once.
const MAX_REMEMBERED: usize = 3_000_000;
/// Pages are large, because some selections scan a whole table for each page.
const SELECTION_PAGE: usize = 20 * BATCH;
/// A revocation that is dated within this many seconds is taken to mean "now".
const RECENT_SECONDS: i64 = 5;

/// A certificate that a list or a selection names, and that is yet to be looked up.
struct Candidate {
    line: Option<u64>,
    report: StatusReport,
    /// The other serial that its text would mean in decimal, if the text was read as hex.
    as_decimal: Option<Serial>,
}

impl Candidate {
    fn unlisted(report: StatusReport) -> Self {
        Self {
            line: None,
            report,
            as_decimal: None,
        }
    }
}

/// What revoking a candidate would do.
#[derive(Debug, PartialEq)]
enum CandidateOutcome {
    Matched,
    AlreadyRevoked,
    /// It names nothing to revoke. The text says why.
    Unmatched(String),
}

impl CandidateOutcome {
    /// `recorded_as_decimal` is the candidate's decimal reading, if only that is on record.
    fn of(serial: Serial, preview: UpdateOutcome, recorded_as_decimal: Option<Serial>) -> Self {
        if let Some(other) = recorded_as_decimal {
            return Self::Unmatched(format!(
                "{serial} is not on record, but read as decimal it is {other}, which is; \
                 if so, give the serial format as decimal"
            ));
        }
        match preview {
            UpdateOutcome::Changed => Self::Matched,
            UpdateOutcome::Unchanged => Self::AlreadyRevoked,
            UpdateOutcome::NotOnRecord => Self::Unmatched(format!("{serial} is not on record")),
            UpdateOutcome::Refused(refusal) => Self::Unmatched(format!("{serial}: {refusal}")),
            UpdateOutcome::Unreadable(error) => Self::Unmatched(format!("{serial}: {error}")),
        }
    }
}

fn is_unrecorded(preview: &AppliedReport) -> bool {
    preview.registered || preview.outcome == UpdateOutcome::NotOnRecord
}

/// A bulk revocation whose certificates are being matched.
pub struct BulkDraft<'a> {
    store: &'a Store,
    issuers: &'a [Issuer],
    id: i64,
    change: Change,
    matches: BulkMatches,
    /// Those that have not been stored yet.
    unmatched: Vec<UnmatchedLine>,
    /// Hashes of the certificates counted so far. Only the counts depend on these, so a collision
    /// cannot lose a revocation.
    counted: HashSet<u64>,
    hasher: RandomState,
    fingerprint: BulkFingerprint,
}

/// Turns one revocation that is over its operator's limit into a bulk revocation of one
/// certificate, which a second operator can approve. Returns that bulk revocation's id.
pub async fn submit_for_approval(
    store: &Store,
    issuer: &Issuer,
    report: &StatusReport,
    actor: &Actor,
) -> Result<i64> {
    let revocation = match report.change {
        Some(Change::Revoke(revocation)) => revocation,
        _ => Revocation::new(store.now(), Reason::Unspecified),
    };
    let is_backdated = store.now() - revocation.at > RECENT_SECONDS;
    let request = BulkRequest {
        issuers: vec![issuer.id],
        what: format!("the serial {}", report.serial),
        reason: revocation.reason,
        // "Now" is left unset, so that a retry has the same fingerprint.
        at: is_backdated.then_some(revocation.at),
        key_hash: None,
        actor: actor.clone(),
    };
    let mut draft = BulkDraft::open(store, std::slice::from_ref(issuer), request).await?;
    let candidate = Candidate::unlisted(report.clone());
    draft.add_batch(issuer, &[candidate]).await?;
    let id = draft.seal().await?;
    Ok(store.start_bulk(id, store.now()).await?)
}

impl<'a> BulkDraft<'a> {
    pub async fn open(
        store: &'a Store,
        issuers: &'a [Issuer],
        request: BulkRequest,
    ) -> Result<Self> {
        let id = store.open_bulk(&request, store.now()).await?;
        let revocation = Revocation::new(request.at.unwrap_or(store.now()), request.reason);
        Ok(Self {
            store,
            issuers,
            id,
            change: Change::Revoke(revocation),
            matches: BulkMatches::default(),
            unmatched: Vec::new(),
            counted: HashSet::new(),
            hasher: RandomState::new(),
            fingerprint: BulkFingerprint::new(&request),
        })
    }

    /// Adds every certificate on record that `filter` selects.
    pub async fn add_selection(&mut self, filter: &RecordFilter) -> Result<()> {
        let store = self.store;
        for issuer in self.issuers {
            let mut after = None;
            loop {
                let page = store
                    .records(issuer.id, filter, after.as_ref(), SELECTION_PAGE)
                    .await?;
                for records in page.chunks(BATCH) {
                    let candidates: Vec<_> = records
                        .iter()
                        .map(|record| Candidate::unlisted(StatusReport::registering(record.serial)))
                        .collect();
                    self.add_batch(issuer, &candidates).await?;
                    self.store_unmatched().await?;
                }
                if page.len() < SELECTION_PAGE {
                    break;
                }
                after = page.last().map(|record| record.serial);
            }
            self.matches.unjudged += store.count_unjudged(issuer.id, filter, store.now()).await?;
        }
        Ok(())
    }

    /// [`Self::add_selection`] counts a record as unjudged if its certificate is not stored. This
    /// takes one record out of that count, because the operator has supplied the certificate.
    pub async fn count_as_judged(
        &mut self,
        issuer: &Issuer,
        certificate: &Certificate,
    ) -> Result<()> {
        let serial = certificate.serial();
        let Some(record) = self.store.record(issuer.id, &serial).await? else {
            return Ok(());
        };
        let revocation = record.status_with_holds.status.revocation();
        let is_revocable = revocation.is_none_or(|revocation| revocation.is_hold());
        let is_unexpired = record
            .expires_at
            .is_none_or(|expiry| expiry >= self.store.now());
        if is_revocable
            && is_unexpired
            && self.store.certificate(issuer.id, &serial).await?.is_none()
        {
            self.matches.unjudged = self.matches.unjudged.saturating_sub(1);
        }
        Ok(())
    }

    /// Ends the matching, and returns the draft's id.
    pub async fn seal(mut self) -> Result<i64> {
        self.store_unmatched().await?;
        let fingerprint = self.fingerprint.finish();
        self.store
            .seal_bulk(self.id, &self.matches, fingerprint.as_ref())
            .await?;
        Ok(self.id)
    }

    /// Looks up at most [`BATCH`] candidates, and stores those that would be revoked.
    async fn add_batch(&mut self, issuer: &Issuer, candidates: &[Candidate]) -> Result<()> {
        let outcomes = self.preview_batch(issuer, candidates).await?;
        let matched_before = self.matches.matched;
        let mut serials = Vec::new();
        let mut certificates = Vec::new();
        for (candidate, outcome) in candidates.iter().zip(outcomes) {
            let report = &candidate.report;
            match outcome {
                CandidateOutcome::Unmatched(problem) => self.unmatched.push(UnmatchedLine {
                    line: candidate.line,
                    problem,
                }),
                CandidateOutcome::AlreadyRevoked => {
                    if self.is_first_mention(issuer, report.serial) {
                        self.matches.already += 1;
                    }
                }
                CandidateOutcome::Matched => {
                    match report.certificate() {
                        Some(certificate) => certificates.push(certificate),
                        None => serials.push(report.serial),
                    }
                    self.fingerprint.add(&report.serial);
                    if self.is_first_mention(issuer, report.serial) {
                        self.matches.matched += 1;
                        self.add_to_sample(issuer, report).await?;
                    }
                }
            }
        }

        let crl_only_serials = self.store.not_covered_by_ocsp(issuer, &serials).await?;
        let crl_only_certificates = certificates
            .iter()
            .filter(|certificate| !certificate.is_covered_by_ocsp(&issuer.certificate))
            .count();
        self.matches.crl_only += (crl_only_serials.len() + crl_only_certificates) as u64;

        if !serials.is_empty() || !certificates.is_empty() {
            let newly_matched = self.matches.matched - matched_before;
            self.store
                .add_to_bulk(self.id, issuer.id, &serials, &certificates, newly_matched)
                .await?;
        }
        Ok(())
    }

    /// Asks the store what revoking each candidate would do, and changes nothing.
    async fn preview_batch(
        &self,
        issuer: &Issuer,
        candidates: &[Candidate],
    ) -> Result<Vec<CandidateOutcome>> {
        let revocations: Vec<_> = candidates
            .iter()
            .map(|candidate| StatusReport {
                change: Some(self.change),
                ..candidate.report.clone()
            })
            .collect();
        let previews = self.preview(issuer, &revocations).await?;

        // A serial that is not on record may have been written in decimal.
        let mut decimal_readings = Vec::new();
        for (candidate, preview) in candidates.iter().zip(&previews) {
            decimal_readings.push(candidate.as_decimal.filter(|_| is_unrecorded(preview)));
        }
        let recorded = self.recorded_among(issuer, &decimal_readings).await?;

        let mut outcomes = Vec::with_capacity(candidates.len());
        for ((candidate, preview), decimal) in candidates.iter().zip(previews).zip(decimal_readings)
        {
            let decimal = decimal.filter(|serial| recorded.contains(serial));
            outcomes.push(CandidateOutcome::of(
                candidate.report.serial,
                preview.outcome,
                decimal,
            ));
        }
        Ok(outcomes)
    }

    /// Which of `serials` are on record. Previewing a release finds that out in one query.
    async fn recorded_among(
        &self,
        issuer: &Issuer,
        serials: &[Option<Serial>],
    ) -> Result<HashSet<Serial>> {
        let releases: Vec<_> = serials
            .iter()
            .flatten()
            .map(|serial| StatusReport::if_on_record(*serial, Change::Release))
            .collect();
        let previews = self.preview(issuer, &releases).await?;
        let mut recorded = HashSet::new();
        for (release, preview) in releases.iter().zip(&previews) {
            if !is_unrecorded(preview) {
                recorded.insert(release.serial);
            }
        }
        Ok(recorded)
    }

    async fn preview(
        &self,
        issuer: &Issuer,
        reports: &[StatusReport],
    ) -> Result<Vec<AppliedReport>> {
        let owner = Owner::Operators;
        Ok(self
            .store
            .preview(issuer.id, reports, &owner, self.store.now())
            .await?)
    }

    /// Notes that the certificate has been counted, and returns whether it had not been before.
    fn is_first_mention(&mut self, issuer: &Issuer, serial: Serial) -> bool {
        let hash = self.hasher.hash_one((issuer.id, serial));
        if self.counted.len() < MAX_REMEMBERED {
            self.counted.insert(hash)
        } else {
            !self.counted.contains(&hash)
        }
    }

    async fn add_to_sample(&mut self, issuer: &Issuer, report: &StatusReport) -> Result<()> {
        if self.matches.sample.len() >= SAMPLE_SIZE {
            return Ok(());
        }
        let record = self.store.record(issuer.id, &report.serial).await?;
        let subject = record
            .and_then(|record| record.subject)
            .or_else(|| report.certificate().map(Certificate::subject));
        let sampled = (issuer.name.clone(), report.serial, subject);
        self.matches.sample.push(sampled);
        Ok(())
    }

    async fn store_unmatched(&mut self) -> Result<()> {
        let mut lines = std::mem::take(&mut self.unmatched);
        if !lines.is_empty() {
            lines.sort_by_key(|unmatched| unmatched.line);
            self.matches.unmatched += lines.len() as u64;
            self.store.add_unmatched_lines(self.id, &lines).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_serial_that_is_on_record_only_as_decimal_is_never_revoked_as_hex() {
        let serial = Serial::from(0x10_u64);
        let outcome = |preview, decimal| CandidateOutcome::of(serial, preview, decimal);
        // A list that may revoke unrecorded serials previews them as changed.
        assert_eq!(
            outcome(UpdateOutcome::Changed, None),
            CandidateOutcome::Matched
        );
        for preview in [UpdateOutcome::Changed, UpdateOutcome::NotOnRecord] {
            let found = outcome(preview, Some(Serial::from(10_u64)));
            assert!(matches!(found, CandidateOutcome::Unmatched(why) if why.contains("it is 0A")));
        }
    }
}
