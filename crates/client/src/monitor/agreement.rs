//! Decides whether responders and CRLs agree, given that a CRL may lag. There is no I/O here.

use std::collections::BTreeMap;

use recant_pki::crl::Coverage;
use recant_pki::{Certificate, Reason, Revocation, Serial, Status, Timestamp};
use recant_service::fetch::redacted;
use serde::{Deserialize, Serialize};

use super::round::{MonitorRule, Round};
use crate::crl::{CrlAtUrl, ValidCrl};
use crate::ocsp::{ReportedStatus, VerifiedResponse};

/// How far behind a CRL may be.
#[derive(Clone, Copy)]
pub struct Tolerance {
    /// How many seconds a CRL may take to follow a change.
    pub crl_delay: i64,
    pub now: Timestamp,
}

impl Tolerance {
    /// Whether a change at this time is so recent that a CRL may still lack it.
    fn is_recent(self, changed_at: Timestamp) -> bool {
        self.now - changed_at < self.crl_delay
    }
}

/// The CRL entries that OCSP has moved on from, by a release or a new reason.
///
/// Such a change has no date, and a live response is always new. So the monitor times the change
/// from when it first saw it.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct CrlLags {
    /// The entry's revocation date, and when OCSP was first seen to differ from that entry.
    by_serial: BTreeMap<Serial, (Timestamp, Timestamp)>,
}

impl CrlLags {
    /// When OCSP was first seen to differ from `entry`. That is `now`, if it has not been before.
    fn first_seen(&mut self, serial: Serial, entry: Revocation, now: Timestamp) -> Timestamp {
        match self.by_serial.get(&serial) {
            Some(&(revoked_at, first_seen)) if revoked_at == entry.at => first_seen,
            _ => {
                self.by_serial.insert(serial, (entry.at, now));
                now
            }
        }
    }

    /// Forgets the serials that none of `crls` lists any more.
    pub fn forget_unlisted(&mut self, crls: &[CrlAtUrl]) {
        let is_listed =
            |serial: &Serial| crls.iter().any(|one| one.crl.entries.contains_key(serial));
        self.by_serial.retain(|serial, _| is_listed(serial));
    }
}

/// Whether a response agrees with the status that a CRL gives, or differs only by a recent change.
pub fn ocsp_agrees_with_crl(
    serial: Serial,
    response: &VerifiedResponse,
    on_crl: Status,
    tolerance: Tolerance,
    lags: &mut CrlLags,
) -> bool {
    let mut is_recent_change_to = |entry| {
        let first_seen = lags.first_seen(serial, entry, tolerance.now);
        tolerance.is_recent(first_seen.min(response.this_update))
    };
    match (response.status, on_crl) {
        // `unknown` is for the rule `ocsp` to judge.
        (ReportedStatus::Unknown, _) | (ReportedStatus::Good, Status::Good) => true,
        (ReportedStatus::Revoked(by_ocsp), Status::Good) => tolerance.is_recent(by_ocsp.at),
        (ReportedStatus::Good, Status::Revoked(entry)) => {
            tolerance.is_recent(entry.at) || (entry.is_hold() && is_recent_change_to(entry))
        }
        (ReportedStatus::Revoked(by_ocsp), Status::Revoked(entry)) => {
            if is_same_revocation(by_ocsp, entry) {
                lags.by_serial.remove(&serial);
                return true;
            }
            // A hold may become anything, and any reason may become keyCompromise.
            let is_lawful_change = entry.is_hold() || by_ocsp.reason == Reason::KeyCompromise;
            is_lawful_change && is_recent_change_to(entry)
        }
    }
}

/// Either may leave the reason out.
fn is_same_revocation(one: Revocation, other: Revocation) -> bool {
    let lacks_reason = one.reason == Reason::Unspecified || other.reason == Reason::Unspecified;
    one.at == other.at && (one.reason == other.reason || lacks_reason)
}

/// The CRLs that must be up to date about a certificate.
///
/// None must, once it has expired. A CRL for only some reasons says nothing by leaving it out. A
/// full CRL follows its shards later, so it counts only if no shard does.
pub fn authoritative_crls<'a>(
    certificate: &Certificate,
    crls: &'a [CrlAtUrl],
    now: Timestamp,
) -> Vec<&'a CrlAtUrl> {
    if certificate.not_after() < now {
        return Vec::new();
    }
    let gives_status = |crl: &ValidCrl| {
        let is_listed = crl.status(certificate.serial()) != Status::Good;
        let has_every_reason = Coverage::has_every_reason(std::iter::once(&crl.coverage));
        crl.check_scope(certificate).is_ok() && (is_listed || has_every_reason)
    };
    let mut authoritative: Vec<_> = crls.iter().filter(|one| gives_status(&one.crl)).collect();
    if authoritative.iter().any(|one| one.crl.is_shard()) {
        authoritative.retain(|one| one.crl.is_shard());
    }
    authoritative
}

/// Notes what each CRL says of a certificate, and checks that they say the same.
pub fn compare_crls(
    certificate: &Certificate,
    crls: &[CrlAtUrl],
    tolerance: Tolerance,
    round: &mut Round,
) {
    let serial = certificate.serial();
    let crls = authoritative_crls(certificate, crls, tolerance.now);
    for served in &crls {
        round.observe(serial, "crl", &served.url, served.crl.status(serial).into());
    }
    let first_listing = crls
        .iter()
        .find_map(|one| Some((one, *one.crl.entries.get(&serial)?)));
    let Some((listing, entry)) = first_listing else {
        return;
    };
    for lacking in crls
        .iter()
        .filter(|one| one.crl.status(serial) == Status::Good)
    {
        // A newer CRL that lacks a hold may have released it.
        let is_release = entry.is_hold() && lacking.crl.this_update > listing.crl.this_update;
        let changed_at = if is_release {
            lacking.crl.this_update
        } else {
            entry.at
        };
        if tolerance.is_recent(changed_at) {
            round.pass(MonitorRule::Agreement);
        } else {
            round.fail(
                MonitorRule::Agreement,
                conflict(serial, &listing.url, &lacking.url),
            );
        }
    }
}

/// Checks that a certificate which any delta revokes for good is also revoked by that delta's base,
/// with the newest delta applied.
pub fn compare_delta(
    certificate: &Certificate,
    delta: &CrlAtUrl,
    bases: &[CrlAtUrl],
    now: Timestamp,
    round: &mut Round,
) {
    let serial = certificate.serial();
    let entry = delta.crl.entries.get(&serial);
    if certificate.not_after() < now || entry.is_none_or(Revocation::is_hold) {
        return;
    }
    let lacking = bases.iter().find(|base| {
        base.crl.coverage == delta.crl.coverage && base.crl.status(serial) == Status::Good
    });
    let Some(base) = lacking else {
        return round.pass(MonitorRule::Agreement);
    };
    let breach = format!(
        "{serial} is revoked by {}, and not by {} with its newest delta",
        redacted(&delta.url),
        redacted(&base.url)
    );
    round.fail(MonitorRule::Agreement, breach);
}

/// The breach, in words, when one URL says `revoked` and another says `good`.
pub fn conflict(serial: Serial, revoked_url: &str, good_url: &str) -> String {
    format!(
        "{serial} is revoked by {}, and good by {}",
        redacted(revoked_url),
        redacted(good_url)
    )
}

#[cfg(test)]
mod tests {
    use recant_pki::Reason::{CertificateHold, KeyCompromise, Superseded, Unspecified};
    use recant_testkit::Ca;

    use super::*;

    fn at(seconds: i64) -> Timestamp {
        Timestamp::saturating_from_unix(seconds)
    }

    fn tolerance(now: i64) -> Tolerance {
        Tolerance {
            crl_delay: 300,
            now: at(now),
        }
    }

    fn revoked(seconds: i64, reason: Reason) -> Status {
        Status::Revoked(Revocation::new(at(seconds), reason))
    }

    /// The response is signed at `now`, as a live one is.
    fn agrees(by_ocsp: Status, on_crl: Status, now: i64, lags: &mut CrlLags) -> bool {
        let response = VerifiedResponse {
            status: by_ocsp.into(),
            this_update: at(now),
            valid_until: Timestamp::MAX,
            delegate: None,
            der: Vec::new(),
        };
        ocsp_agrees_with_crl(1.into(), &response, on_crl, tolerance(now), lags)
    }

    #[test]
    fn a_crl_may_differ_from_ocsp_only_by_a_recent_lawful_change() {
        let good = Status::Good;
        // By OCSP, on the CRL, whether they agree at 1000, and whether they still do at 1300.
        let cases = [
            (good, good, true, true),
            (revoked(701, Superseded), good, true, false),
            (revoked(700, Superseded), good, false, false),
            (good, revoked(701, Superseded), true, false),
            (good, revoked(0, Superseded), false, false),
            (good, revoked(0, CertificateHold), true, false),
            (revoked(0, Unspecified), revoked(0, Superseded), true, true),
            (
                revoked(0, KeyCompromise),
                revoked(0, Superseded),
                true,
                false,
            ),
            (
                revoked(0, Superseded),
                revoked(0, KeyCompromise),
                false,
                false,
            ),
            (revoked(1, Superseded), revoked(0, Superseded), false, false),
        ];
        for (by_ocsp, on_crl, at_first, later) in cases {
            let lags = &mut CrlLags::default();
            assert_eq!(
                agrees(by_ocsp, on_crl, 1000, lags),
                at_first,
                "{by_ocsp}; {on_crl}"
            );
            assert_eq!(
                agrees(by_ocsp, on_crl, 1300, lags),
                later,
                "{by_ocsp}; {on_crl}"
            );
        }
    }

    #[test]
    fn the_release_of_a_second_hold_is_timed_afresh() {
        let lags = &mut CrlLags::default();
        assert!(agrees(
            Status::Good,
            revoked(0, CertificateHold),
            1000,
            lags
        ));
        assert!(agrees(
            Status::Good,
            revoked(2000, CertificateHold),
            3000,
            lags
        ));
    }

    #[test]
    fn a_mirror_may_lack_only_a_recent_change() {
        let certificate = Certificate::first_in(Ca::new("CA").issue(1).as_bytes()).unwrap();
        let served = |crl| CrlAtUrl {
            url: "http://crl.example/".into(),
            crl,
        };
        // The entry's date and reason, the date of the CRL that lacks it, and whether it is a breach.
        let cases = [
            (701, Superseded, 600, false),
            (700, Superseded, 900, true),
            (0, CertificateHold, 900, false),
            (0, CertificateHold, 600, true),
        ];
        for (revoked_at, reason, lacking_at, is_breach) in cases {
            let entry = Revocation::new(at(revoked_at), reason);
            let crls = [
                served(ValidCrl::example(1, at(800), &[(1, entry)])),
                served(ValidCrl::example(2, at(lacking_at), &[])),
            ];
            let mut round = Round::default();
            compare_crls(&certificate, &crls, tolerance(1000), &mut round);
            assert_eq!(
                round.is_broken(MonitorRule::Agreement),
                is_breach,
                "{entry:?}"
            );
        }
    }
}
