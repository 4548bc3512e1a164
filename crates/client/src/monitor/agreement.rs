//! Whether responders and CRLs agree. A CRL may lag by the stated delay, and a responder by a second.

use std::time::Duration;

use recant_pki::crl::Coverage;
use recant_pki::{Certificate, Reason, Revocation, Serial, Status};
use recant_service::fetch::shown;
use recant_service::now;

use super::{Memory, Monitor, Round};
use crate::crl::List;
use crate::ocsp::Word;

/// A change reaches every responder within a second (P1). This is that, with room to spare.
const RESPONDER_LAG: Duration = Duration::from_secs(2);

/// The CRLs whose word on this certificate is to be up to date. A full CRL follows its shards later, and
/// one for some reasons says nothing by leaving a certificate out.
pub(super) fn speaking_for<'a>(
    certificate: &Certificate,
    lists: &'a [(String, List)],
) -> Vec<&'a (String, List)> {
    let speaks = |list: &List| {
        let is_listed = list.status(certificate.serial()) != Status::Good;
        list.check_scope(certificate).is_ok()
            && (is_listed || Coverage::has_every_reason([&list.coverage].into_iter()))
    };
    let mut own: Vec<_> = lists
        .iter()
        .filter(|(_, list)| certificate.not_after() >= now() && speaks(list))
        .collect();
    if own.iter().any(|(_, list)| list.coverage.point.is_some()) {
        own.retain(|(_, list)| list.coverage.point.is_some());
    }
    own
}

/// Either may leave the reason out.
fn is_same(said: Revocation, entry: Revocation) -> bool {
    said.at == entry.at
        && (said.reason == entry.reason
            || [said.reason, entry.reason].contains(&Reason::Unspecified))
}

impl Monitor {
    /// Notes what each CRL says of each certificate, and judges those that should say the same.
    pub(super) fn compare_crls(&self, lists: &[(String, List)], round: &mut Round) {
        for certificate in &self.certificates {
            let serial = certificate.serial();
            let own = speaking_for(certificate, lists);
            own.iter()
                .for_each(|(url, list)| round.see(serial, "crl", url, Some(list.status(serial))));
            let revoking = own
                .iter()
                .find_map(|(url, list)| Some((url, list, list.status(serial).revocation()?)));
            let Some((revoking_url, revoking, entry)) = revoking else {
                continue;
            };
            for (url, list) in own
                .iter()
                .filter(|(_, list)| list.status(serial) == Status::Good)
            {
                // A newer CRL that lacks a hold may have released it.
                let is_release = entry.is_hold() && list.this_update > revoking.this_update;
                let changed_at = if is_release {
                    list.this_update
                } else {
                    entry.at
                };
                let breach = || {
                    format!(
                        "{serial} is revoked by {}, and good by {}",
                        shown(revoking_url),
                        shown(url)
                    )
                };
                round.judge(
                    "agreement",
                    (now() - changed_at >= self.crl_delay).then(breach),
                );
            }
        }
    }

    /// `said` is what each responder said of each certificate. Two that differ are asked again, since
    /// the status may have changed between the questions.
    pub(super) async fn compare_responders(
        &self,
        said: &[(&str, Serial, Status)],
        round: &mut Round,
    ) {
        let mut differences = Vec::new();
        for (good_at, serial, _) in said.iter().filter(|(.., status)| *status == Status::Good) {
            let revoking = said
                .iter()
                .find(|(_, other, status)| other == serial && *status != Status::Good);
            differences.extend(revoking.map(|(revoked_at, ..)| (*serial, *good_at, *revoked_at)));
        }
        if !differences.is_empty() {
            tokio::time::sleep(RESPONDER_LAG).await;
        }
        for (serial, good_at, revoked_at) in differences {
            let is_good =
                async |url| Some(self.ask(url, serial).await.ok()?.status? == Status::Good);
            let has_mended =
                is_good(good_at).await == Some(false) || is_good(revoked_at).await == Some(true);
            let breach = || {
                format!(
                    "{serial} is revoked by {}, and good by {}",
                    shown(revoked_at),
                    shown(good_at)
                )
            };
            round.judge("agreement", (!has_mended).then(breach));
        }
    }

    pub(super) fn disagreement(
        &self,
        serial: Serial,
        answer: &Word,
        listed: Status,
        memory: &mut Memory,
    ) -> Option<String> {
        // A release or an amendment has no date, and a live answer is always new. So a difference is
        // also timed from when it was first seen.
        let mut is_fresh_change = |entry: Revocation| {
            let (at, seen) = memory.lags.entry(serial).or_insert((entry.at, now()));
            if *at != entry.at {
                (*at, *seen) = (entry.at, now());
            }
            now() - answer.this_update.min(*seen) < self.crl_delay
        };
        let agree = match (answer.status?.revocation(), listed.revocation()) {
            (None, None) => true,
            (Some(said), None) => now() - said.at < self.crl_delay,
            (None, Some(entry)) => {
                now() - entry.at < self.crl_delay || (entry.is_hold() && is_fresh_change(entry))
            }
            (Some(said), Some(entry)) if is_same(said, entry) => {
                memory.lags.remove(&serial);
                true
            }
            (Some(said), Some(entry)) => {
                (entry.is_hold() || said.reason == Reason::KeyCompromise) && is_fresh_change(entry)
            }
        };
        (!agree).then(|| {
            format!(
                "{serial} is {} by OCSP, and {listed} by the CRL",
                answer.said()
            )
        })
    }
}
