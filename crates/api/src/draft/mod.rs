//! Turns a list or a selection into a draft: the certificates to revoke, and the lines that name none.

mod fingerprint;

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io;

use recant_pki::{Certificate, Change, Owner, Revocation, Serial, SerialFormat};
use recant_service::now;
use recant_sources::list::{self, Entry, Purpose};
use recant_sources::{Options, issuer_of};
use recant_store::{
    Actor, BATCH, BulkMatches, BulkRequest, Issuer, IssuerId, Record, RecordFilter, StatusReport,
    Store, UnmatchedLine, UpdateOutcome,
};
use tempfile::NamedTempFile;

use self::fingerprint::BulkFingerprint;
use crate::access::only_issuer;
use crate::problem::{Problem, Result};

/// So many lines are put in serial order at a time, so that a part touches few pages of each index.
const WINDOW: usize = 128 * BATCH;
const SAMPLE: usize = 10;
/// Past this many, a repeated line is counted twice. It is still revoked once.
const MAX_REMEMBERED: usize = 3_000_000;
/// Some selections read a whole table for each page.
const SELECTION_PAGE: usize = 20 * BATCH;

pub enum List {
    File(NamedTempFile),
    Serials(Vec<String>),
}

struct Candidate {
    line: Option<u64>,
    report: StatusReport,
    /// What its text would mean as decimal, when it was read as hex.
    as_decimal: Option<Serial>,
}

pub struct Draft<'a> {
    store: &'a Store,
    issuers: &'a [Issuer],
    id: i64,
    change: Change,
    findings: BulkMatches,
    misses: Vec<UnmatchedLine>,
    seen: HashSet<u64>,
    hasher: RandomState,
    /// Of who asks for what, by which a retry is known.
    fingerprint: BulkFingerprint,
}

/// A list that is refused whole is the caller's to mend. Any other error is the temporary file's.
fn refused(error: io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::FileTooLarge => Problem::invalid("list", error),
        _ => error.into(),
    }
}

impl<'a> Draft<'a> {
    pub async fn open(store: &'a Store, issuers: &'a [Issuer], order: BulkRequest) -> Result<Self> {
        let fingerprint = BulkFingerprint::new(&order);
        Ok(Self {
            store,
            issuers,
            id: store.open_bulk(&order, now()).await?,
            change: Change::Revoke(Revocation::new(order.at.unwrap_or_else(now), order.reason)),
            findings: BulkMatches::default(),
            misses: Vec::new(),
            seen: HashSet::new(),
            hasher: RandomState::new(),
            fingerprint,
        })
    }

    /// Puts one revocation that is over its operator's limit up for approval.
    pub async fn for_approval(
        store: &Store,
        issuer: &Issuer,
        report: &StatusReport,
        actor: &Actor,
    ) -> Result<i64> {
        let revocation = match report.change {
            Some(Change::Revoke(revocation)) => revocation,
            _ => Revocation::new(now(), Default::default()),
        };
        let order = BulkRequest {
            issuers: vec![issuer.id],
            what: format!("the serial {}", report.serial),
            reason: revocation.reason,
            // "Now" is left open, so that a retry is the same order.
            at: Some(revocation.at).filter(|at| now() - *at > 5),
            key_hash: None,
            actor: actor.clone(),
        };
        let mut draft = Draft::open(store, std::slice::from_ref(issuer), order).await?;
        draft
            .take(
                issuer,
                &[Candidate {
                    line: None,
                    report: report.clone(),
                    as_decimal: None,
                }],
            )
            .await?;
        Ok(store.start_bulk(draft.seal().await?, now()).await?)
    }

    pub async fn select(&mut self, filter: &RecordFilter) -> Result<()> {
        for issuer in self.issuers {
            let mut after = None;
            loop {
                let records = self
                    .store
                    .records(issuer.id, filter, after.as_ref(), SELECTION_PAGE)
                    .await?;
                for records in records.chunks(BATCH) {
                    let candidate = |serial| Candidate {
                        line: None,
                        report: StatusReport::bare(serial),
                        as_decimal: None,
                    };
                    let candidates: Vec<_> = records
                        .iter()
                        .map(|record| candidate(record.serial))
                        .collect();
                    self.take(issuer, &candidates).await?;
                    self.store_misses().await?;
                }
                let Some(last) = records.get(SELECTION_PAGE - 1) else {
                    break;
                };
                after = Some(last.serial);
            }
            self.findings.unjudged += self.store.unjudged(issuer.id, filter, now()).await?;
        }
        Ok(())
    }

    /// Takes a record that [`Self::select`] could not judge out of that count, now that its certificate is given.
    pub async fn count_as_judged(
        &mut self,
        issuer: &Issuer,
        certificate: &Certificate,
    ) -> Result<()> {
        let serial = certificate.serial();
        let is_counted = |record: Record| {
            record
                .standing
                .status
                .revocation()
                .is_none_or(|revocation| revocation.is_hold())
                && record.expires_at.is_none_or(|expiry| expiry >= now())
        };
        if self
            .store
            .record(issuer.id, &serial)
            .await?
            .is_some_and(is_counted)
            && self.store.certificate(issuer.id, &serial).await?.is_none()
        {
            self.findings.unjudged = self.findings.unjudged.saturating_sub(1);
        }
        Ok(())
    }

    pub async fn read(&mut self, list: List, options: &Options, purpose: Purpose) -> Result<()> {
        let entry = |(written, line): (String, usize)| match Serial::parse(
            &written,
            options.serial_format.unwrap_or_default(),
        ) {
            Ok(serial) => Ok((
                line,
                Entry::Serial {
                    serial,
                    written,
                    issuer: None,
                },
            )),
            Err(error) => Ok((line, Entry::Bad(error.to_string()))),
        };
        let entries: Box<dyn Iterator<Item = io::Result<(usize, Entry)>> + Send> = match list {
            List::File(file) => Box::new(
                list::List::open(file.reopen()?, self.issuers, options, purpose)
                    .map_err(refused)?,
            ),
            List::Serials(serials) => Box::new(serials.into_iter().zip(1..).map(entry)),
        };
        let mut entries = entries.peekable();
        while entries.peek().is_some() {
            let (mut by_issuer, mut weight) = (BTreeMap::<IssuerId, (&Issuer, Vec<_>)>::new(), 0);
            while let Some(item) = entries.next_if(|_| weight < WINDOW) {
                let (line, entry) = item.map_err(refused)?;
                // A window is bounded in bytes as well as in lines.
                weight += if let Entry::Certificate(whole) = &entry {
                    whole.der().len() / 32
                } else {
                    1
                };
                let found = match entry {
                    Entry::Title { text, serials } => match self.first_on_record(&serials).await? {
                        Some(serial) => Err(format!(
                            "{text:?} was taken for a title, but has {serial} in it, which is on record; if that is meant, give it a line of its own"
                        )),
                        None => continue,
                    },
                    Entry::Bad(problem) => Err(problem),
                    Entry::Serial {
                        serial,
                        written,
                        issuer,
                    } => {
                        let issuer =
                            match self.issuers.iter().find(|named| Some(named.id) == issuer) {
                                Some(named) => named,
                                None => only_issuer(
                                    self.issuers,
                                    "a serial does not say who its issuer is",
                                )?,
                            };
                        let decimal = Serial::parse(&written, SerialFormat::Decimal)
                            .ok()
                            .filter(|other| *other != serial);
                        Ok((
                            issuer,
                            StatusReport {
                                register: purpose.takes_unrecorded,
                                ..StatusReport::bare(serial)
                            },
                            decimal,
                        ))
                    }
                    Entry::Certificate(certificate) => {
                        match issuer_of(&certificate, self.issuers) {
                            Ok(issuer) if issuer.certificate.is_same_issuer(&certificate) => {
                                Err(format!(
                                    "it is the certificate of the issuer \"{}\" itself",
                                    issuer.name
                                ))
                            }
                            Ok(issuer) => Ok((issuer, StatusReport::of(*certificate), None)),
                            Err(error) => Err(error.to_string()),
                        }
                    }
                };
                let line = Some(line as u64);
                match found {
                    Ok((issuer, report, as_decimal)) => {
                        by_issuer
                            .entry(issuer.id)
                            .or_insert((issuer, Vec::new()))
                            .1
                            .push(Candidate {
                                line,
                                report,
                                as_decimal,
                            });
                    }
                    Err(problem) => self.misses.push(UnmatchedLine { line, problem }),
                }
            }
            for (issuer, mut candidates) in by_issuer.into_values() {
                candidates.sort_unstable_by_key(|one| (one.report.serial, one.line));
                for batch in candidates.chunks(BATCH) {
                    self.take(issuer, batch).await?;
                }
            }
            self.store_misses().await?;
        }
        let BulkMatches {
            matched,
            already,
            unmatched,
            ..
        } = self.findings;
        if matched + already + unmatched == 0 {
            Err(Problem::invalid("serials", "the list names no certificate"))
        } else {
            Ok(())
        }
    }

    async fn first_on_record(&self, serials: &[Serial]) -> Result<Option<Serial>> {
        for issuer in self.issuers {
            for serial in serials {
                if self.store.record(issuer.id, serial).await?.is_some() {
                    return Ok(Some(*serial));
                }
            }
        }
        Ok(None)
    }

    async fn take(&mut self, issuer: &Issuer, candidates: &[Candidate]) -> Result<()> {
        let reports: Vec<_> = candidates
            .iter()
            .map(|one| StatusReport {
                change: Some(self.change),
                ..one.report.clone()
            })
            .collect();
        let results = self
            .store
            .preview(issuer.id, &reports, &Owner::Operators, now())
            .await?;
        let is_new = |result: &recant_store::AppliedReport| {
            result.registered || result.outcome == UpdateOutcome::NotOnRecord
        };
        let doubtful = candidates
            .iter()
            .zip(&results)
            .filter(|(_, result)| is_new(result));
        let doubtful: Vec<_> = doubtful
            .filter_map(|(one, _)| Some(StatusReport::change(one.as_decimal?, Change::Release)))
            .collect();
        let readings = self
            .store
            .preview(issuer.id, &doubtful, &Owner::Operators, now())
            .await?;
        let known = doubtful
            .iter()
            .zip(readings)
            .filter(|(_, result)| !is_new(result));
        let known_as_decimal: HashSet<_> = known.map(|(report, _)| report.serial).collect();

        let (mut serials, mut certificates, before) =
            (Vec::new(), Vec::new(), self.findings.matched);
        for (
            Candidate {
                line,
                report,
                as_decimal,
            },
            result,
        ) in candidates.iter().zip(results)
        {
            let (serial, key) = (
                report.serial,
                self.hasher.hash_one((issuer.id, report.serial)),
            );
            let other =
                as_decimal.filter(|other| is_new(&result) && known_as_decimal.contains(other));
            let problem = match (result.outcome, other) {
                (_, Some(other)) => format!(
                    "{serial} is not on record, but read as decimal it is {other}, which is; if so, give the serial format as decimal"
                ),
                (UpdateOutcome::NotOnRecord, _) => format!("{serial} is not on record"),
                (UpdateOutcome::Refused(refusal), _) => format!("{serial}: {refusal}"),
                (UpdateOutcome::Unreadable(error), _) => format!("{serial}: {error}"),
                (outcome, _) => {
                    // Only the counts rest on this hash, so a collision cannot lose a revocation.
                    let is_first = if self.seen.len() < MAX_REMEMBERED {
                        self.seen.insert(key)
                    } else {
                        !self.seen.contains(&key)
                    };
                    if outcome == UpdateOutcome::Unchanged {
                        self.findings.already += u64::from(is_first);
                        continue;
                    }
                    match report.certificate() {
                        Some(certificate) => certificates.push(certificate),
                        None => serials.push(serial),
                    }
                    self.fingerprint.add(&serial);
                    self.findings.matched += u64::from(is_first);
                    if is_first && self.findings.sample.len() < SAMPLE {
                        let subject = self
                            .store
                            .record(issuer.id, &serial)
                            .await?
                            .and_then(|record| record.subject);
                        let subject =
                            subject.or_else(|| report.certificate().map(|whole| whole.subject()));
                        self.findings
                            .sample
                            .push((issuer.name.clone(), serial, subject));
                    }
                    continue;
                }
            };
            self.misses.push(UnmatchedLine {
                line: *line,
                problem,
            });
        }
        let given = certificates
            .iter()
            .filter(|whole| !whole.is_covered_by_ocsp(&issuer.certificate))
            .count();
        self.findings.crl_only += (given
            + self
                .store
                .not_covered_by_ocsp(issuer, &serials)
                .await?
                .len()) as u64;
        if serials.len() + certificates.len() > 0 {
            self.store
                .add_to_bulk(
                    self.id,
                    issuer.id,
                    &serials,
                    &certificates,
                    self.findings.matched - before,
                )
                .await?;
        }
        Ok(())
    }

    async fn store_misses(&mut self) -> Result<()> {
        let mut misses = std::mem::take(&mut self.misses);
        if !misses.is_empty() {
            misses.sort_by_key(|miss| miss.line);
            self.findings.unmatched += misses.len() as u64;
            self.store.add_misses(self.id, &misses).await?;
        }
        Ok(())
    }

    pub async fn seal(mut self) -> Result<i64> {
        self.store_misses().await?;
        self.store
            .seal_bulk(self.id, &self.findings, self.fingerprint.finish().as_ref())
            .await?;
        Ok(self.id)
    }
}
