//! Makes the self-check for every one of an issuer's certificates and CRLs.

use std::collections::{BTreeMap, HashSet};

use recant_pki::crl::Scope;
use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Diagnostic, Serial};
use recant_store::{CheckedPage, CrlHead, CrlState, ResponseCheck, ResponseFault, StoreError};

use super::finding::counted;
use super::{Area, Examination};
use crate::check::{CrlCheck, CrlFault, CrlFaultKind, PATIENCE};

/// With faults on more pages than this, they are not just work in hand, and are not looked at again.
const MAX_PAGES_RECHECKED: usize = 20;

/// How many certificates have something wrong, and the first of them.
#[derive(Clone, Copy)]
struct Tally {
    count: u64,
    first: Serial,
}

impl Tally {
    fn add<K: Ord>(tallies: &mut BTreeMap<K, Self>, key: K, first: Serial) {
        tallies.entry(key).or_insert(Self { count: 0, first }).count += 1;
    }
}

/// A page of certificates, by the key that it follows, and those of them that were at fault.
struct FaultyPage {
    after: Vec<u8>,
    serials: HashSet<Serial>,
}

fn describe_response_fault(fault: ResponseFault) -> &'static str {
    match fault {
        ResponseFault::Missing => "no OCSP answer is stored, so clients get tryLater",
        ResponseFault::OtherStatus => {
            "the stored OCSP answer is for another status, so clients get tryLater"
        }
        ResponseFault::MissingHash => {
            "no OCSP answer is stored for one of the hashes, so some clients get tryLater"
        }
        ResponseFault::Lapsed => "the stored OCSP answer has run out, so clients get tryLater",
        ResponseFault::RetiredSigner => {
            "the stored OCSP answer is by a retired or unknown delegate, so clients get tryLater"
        }
        ResponseFault::DatedAhead => {
            "the stored OCSP answer is dated in the future, so clients refuse it"
        }
        ResponseFault::Superseded => {
            "the stored OCSP answer is by a signer or a schedule that is no longer in force"
        }
        ResponseFault::Damaged => "the stored OCSP answer is damaged",
        ResponseFault::LostRevocation => {
            "the record has lost a revocation that was signed, so OCSP clients get tryLater, and \
             new CRLs leave it out"
        }
    }
}

fn describe_crl_fault(fault: &CrlFault) -> String {
    let crl = describe_scope(fault.scope);
    let revocations = counted(fault.unlisted, "revocation");
    let what = match fault.kind {
        CrlFaultKind::Missing => format!("{crl} has not been signed"),
        CrlFaultKind::Damaged => format!("{crl} is damaged in the database"),
        CrlFaultKind::Incomplete => format!("{crl} is incomplete"),
    };
    match fault.example {
        Some(serial) => format!("{what}, so it lacks or misstates {revocations}, such as {serial}"),
        None => what,
    }
}

pub(super) fn describe_scope(scope: Scope) -> String {
    match scope {
        Scope::Full => "the full CRL".into(),
        Scope::Delta => "the delta CRL".into(),
        Scope::Shard(number) => format!("CRL shard {number}"),
    }
}

impl Examination<'_> {
    async fn check_page(&self, after: &[u8]) -> Result<CheckedPage, StoreError> {
        self.store()
            .check_responses(self.response_check(), after)
            .await
    }

    fn response_check(&self) -> ResponseCheck<'_> {
        ResponseCheck {
            issuer: self.issuer.id,
            policy: &self.setup.policy().ocsp,
            signer: self.expected_signer(),
            now: self.store().now(),
        }
    }

    pub(super) async fn examine_answers(&mut self) -> Result<(), StoreError> {
        let counts_answers = self.has_ocsp_key();
        let counts_crls = self.has_crl_key();
        let mut faults = BTreeMap::new();
        let mut delisted = BTreeMap::new();
        let mut faulty_pages = Vec::new();
        let mut next = (counts_answers || counts_crls).then(Vec::new);
        while let Some(after) = next {
            let store = self.store();
            let page = self.check_page(&after).await?;
            if self.repair && counts_answers && page.needs_mending() {
                store.mend_responses(self.response_check(), &after).await?;
            }
            if self.repair && counts_crls && !page.delisted.is_empty() {
                store
                    .relist_serials(self.issuer.id, &page.delisted, store.now())
                    .await?;
            }
            for &serial in page.delisted.iter().filter(|_| counts_crls) {
                Tally::add(&mut delisted, (), serial);
            }
            let found: Vec<_> = page.faults().filter(|_| counts_answers).collect();
            for &(serial, fault) in &found {
                Tally::add(&mut faults, fault, serial);
            }
            if !found.is_empty() && faulty_pages.len() <= MAX_PAGES_RECHECKED {
                let serials = found.iter().map(|(serial, _)| *serial).collect();
                faulty_pages.push(FaultyPage { after, serials });
            }
            next = page.next;
        }
        if self.repair && counts_answers {
            let store = self.store();
            store.record_whole_walk(self.issuer.id, store.now()).await?;
        }
        let may_be_in_hand = (1..=MAX_PAGES_RECHECKED).contains(&faulty_pages.len());
        if may_be_in_hand && !self.repair && self.let_refresher_catch_up().await {
            faults = self.lasting_faults(faulty_pages).await?;
        }

        for (fault, Tally { count, first }) in faults {
            self.report.unserved += count;
            let problem = Diagnostic::new(format!(
                "for {}, such as {first}, {}",
                counted(count, "certificate"),
                describe_response_fault(fault)
            ));
            let help = match fault {
                ResponseFault::LostRevocation => {
                    "revoke each again; `recant audit --serial` shows what was done"
                }
                _ => self.how_to_mend(),
            };
            self.problem(Area::Answers, problem.with_help(help));
        }
        for Tally { count, first } in delisted.into_values() {
            self.report.unlisted += count;
            let problem = Diagnostic::new(format!(
                "the CRLs have dropped {} of certificates that have not expired, such as {first}",
                counted(count, "revocation")
            ));
            self.problem(Area::Crls, problem.with_help(self.how_to_mend()));
        }
        Ok(())
    }

    /// Of the faults that were found on these pages, those that are still there.
    async fn lasting_faults(
        &self,
        pages: Vec<FaultyPage>,
    ) -> Result<BTreeMap<ResponseFault, Tally>, StoreError> {
        let mut faults = BTreeMap::new();
        for FaultyPage { after, serials } in pages {
            for (serial, fault) in self.check_page(&after).await?.faults() {
                if serials.contains(&serial) {
                    Tally::add(&mut faults, fault, serial);
                }
            }
        }
        Ok(faults)
    }

    pub(super) async fn examine_crls(&mut self) -> Result<(), StoreError> {
        let state = self.store().crl_state(&self.setup.listed_issuers()).await?;
        self.examine_crl_dates(&state);
        if !self.has_crl_key() {
            self.warn_of_abandoned_crl(&state);
            return Ok(());
        }
        let check = CrlCheck {
            setup: &self.setup,
            ca: &self.issuer.certificate,
            state: &state,
            // With no refresher running, nothing is on its way.
            patience: if self.refreshers.is_empty() {
                0
            } else {
                PATIENCE
            },
        };
        let mut faults = Vec::new();
        for scope in self.setup.policy().crl.scopes() {
            self.report.crls += 1;
            if scope != Scope::Delta
                && let Some(fault) = check.fault_in(scope).await?
            {
                if self.repair {
                    fault.record(&self.setup).await?;
                }
                faults.push(fault);
            }
        }
        let (of_shards, of_full): (Vec<_>, Vec<_>) = faults
            .iter()
            .partition(|fault| matches!(fault.scope, Scope::Shard(_)));
        let total = |faults: &[&CrlFault]| faults.iter().map(|one| one.unlisted).sum::<u64>();
        self.report.unlisted += total(&of_shards).max(total(&of_full));
        for faults in [of_full, of_shards] {
            if let Some(first) = faults.first() {
                let problem = with_others(describe_crl_fault(first), faults.len());
                self.problem(Area::Crls, problem.with_help(self.how_to_mend()));
            }
        }
        Ok(())
    }

    /// A CRL that Recant signed is still served after the CA's key has been taken away.
    fn warn_of_abandoned_crl(&mut self, state: &CrlState) {
        let full = state.current.get(&Scope::Full);
        let is_ours = |head: &&CrlHead| head.config != CrlHead::MIRRORED;
        if full
            .filter(is_ours)
            .is_some_and(|head| head.as_of < state.last_change)
        {
            let warning = Diagnostic::new(
                "its CRL is from before the last revocation, and Recant has no key to sign another",
            );
            let help = "set `key`, or add the CA's own CRL as a source";
            self.warning(Area::Crls, warning.with_help(help));
        }
    }

    /// These are checked with or without a key, since a CRL that is stored is served.
    fn examine_crl_dates(&mut self, state: &CrlState) {
        let now = self.store().now();
        let mut problems = Vec::new();
        for head in state.current.values() {
            let crl = describe_scope(head.scope);
            let header = &head.header;
            if !self.setup.policy().crl.has(head.scope) {
                continue;
            } else if header.next_update <= now {
                problems.push(format!("{crl} ran out at {}", header.next_update));
            } else if header.this_update > now + CLOCK_SKEW {
                problems.push(format!(
                    "{crl} is dated {}, in the future",
                    header.this_update
                ));
            }
        }
        let help = if self.has_crl_key() {
            "clients refuse it; run `recant refresh`"
        } else {
            "clients refuse it; Recant has no key to sign another, so set `key`, or import a new one"
        };
        if let Some(first) = problems.first() {
            let problem = with_others(first.clone(), problems.len());
            self.problem(Area::Crls, problem.with_help(help));
        }
    }
}

/// One finding for the first of `total` that are alike, since there may be thousands of shards.
pub(super) fn with_others(first: String, total: usize) -> Diagnostic {
    match total {
        0 | 1 => Diagnostic::new(first),
        _ => Diagnostic::new(format!("{first} (and {} more)", total - 1)),
    }
}
