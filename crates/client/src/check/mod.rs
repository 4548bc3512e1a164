//! Is a certificate, or any intermediate above it, revoked?

use std::fmt;

use recant_pki::crl::Coverage;
use recant_pki::text::printable;
use recant_pki::{Certificate, Reason, Serial, Status, Timestamp};
use recant_service::fetch::{Fetcher, shown};
use serde::Serialize;

use crate::crl::{Delta, Fetched, List};
use crate::{chain, fetchable, ocsp};

const MAX_DEPTH: usize = 10;

pub struct Check {
    pub fetcher: Fetcher,
    /// The certificate, and then any that may be above it.
    pub certificates: Vec<Certificate>,
    pub staple: Option<Vec<u8>>,
    /// If there are any, the chain must end in one, which is not itself checked.
    pub anchors: Vec<Certificate>,
    /// In place of the certificate's own URLs. An intermediate that has none is tried at them too.
    pub ocsp_urls: Vec<String>,
    pub crl_urls: Vec<String>,
}

/// The worst is last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Good,
    /// No trustworthy answer.
    Unknown,
    Revoked,
}

#[derive(Serialize)]
pub struct Report {
    pub status: Verdict,
    certificates: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    subject: String,
    serial: Serial,
    status: Verdict,
    reason: Option<Reason>,
    revoked_at: Option<Timestamp>,
    /// Whether trustworthy answers differ among good, revoked and unknown.
    disagreement: bool,
    steps: Vec<Step>,
}

#[derive(Serialize)]
struct Step {
    /// `issuer`, `staple`, `ocsp`, `crl` or `delta`.
    source: &'static str,
    url: Option<String>,
    ok: bool,
    detail: String,
}

/// Where to ask about one certificate.
struct Urls {
    all: Vec<String>,
    /// By a flag, and not by the certificate.
    are_given: bool,
}

/// What has been learnt of one certificate.
#[derive(Default)]
struct Evidence {
    steps: Vec<Step>,
    /// From each trustworthy source. `None` is `unknown`.
    statuses: Vec<Option<Status>>,
}

impl Evidence {
    fn note(&mut self, source: &'static str, url: Option<&str>, outcome: Result<String, String>) {
        self.steps.push(Step {
            source,
            url: url.map(shown),
            ok: outcome.is_ok(),
            detail: outcome.unwrap_or_else(|why| why),
        });
    }

    /// Returns whether it could be trusted.
    fn take(
        &mut self,
        source: &'static str,
        url: Option<&str>,
        answer: Result<ocsp::Word, ocsp::Fault>,
    ) -> bool {
        self.statuses
            .extend(answer.as_ref().map(|word| word.status));
        self.note(
            source,
            url,
            answer
                .as_ref()
                .map(|word| format!("{}; {}", word.said(), word.grounds()))
                .map_err(ToString::to_string),
        );
        answer.is_ok()
    }

    /// For a delta that was applied to no complete CRL. It cannot say good, but its word that the
    /// certificate is revoked counts, unless that is a hold and another delta has had the last word.
    fn take_lone_delta(
        &mut self,
        url: &str,
        delta: &List,
        certificate: &Certificate,
        has_rival: bool,
    ) {
        let status = delta.status(certificate.serial());
        let said = delta
            .check_scope(certificate)
            .and_then(|()| match status.revocation() {
                Some(revocation) if !(revocation.is_hold() && has_rival) => {
                    Ok(format!("{status}; {}", delta.grounds()))
                }
                _ if has_rival => Err("another delta was applied in its place".into()),
                _ => Err("it is a delta, and no complete CRL that it fits was read".into()),
            });
        self.statuses.extend(said.is_ok().then_some(Some(status)));
        self.note("delta", Some(url), said);
    }

    /// Absence from a CRL does not outweigh the CA's word that it never issued the certificate.
    fn conclude(self, certificate: &Certificate) -> Finding {
        let (revocation, is_good) = (
            self.statuses
                .iter()
                .find_map(|status| status.as_ref()?.revocation()),
            self.statuses.contains(&Some(Status::Good)),
        );
        let is_unknown = self.statuses.contains(&None);
        Finding {
            subject: certificate.subject(),
            serial: certificate.serial(),
            status: match revocation {
                Some(_) => Verdict::Revoked,
                None if is_good && !is_unknown => Verdict::Good,
                None => Verdict::Unknown,
            },
            reason: revocation.map(|revocation| revocation.reason),
            revoked_at: revocation.map(|revocation| revocation.at),
            disagreement: [revocation.is_some(), is_good, is_unknown]
                .into_iter()
                .filter(|said| *said)
                .count()
                > 1,
            steps: self.steps,
        }
    }
}

impl Check {
    async fn find_issuer(
        &self,
        certificate: &Certificate,
        evidence: &mut Evidence,
    ) -> Option<Certificate> {
        // A root that is trusted comes before its cross-signed twin, whose own root may be long gone.
        let roots = chain::system_roots();
        let (before, after) = if self.anchors.is_empty() {
            (&roots, &self.anchors)
        } else {
            (&self.anchors, &roots)
        };
        let all_at_hand = || [before, &self.certificates, after].into_iter().flatten();
        let at_hand = chain::issuer_among(certificate, all_at_hand()).cloned();
        let found = match at_hand {
            _ if chain::is_root(certificate) => Err("it is a root, for which nobody speaks".into()),
            Some(issuer) => Ok((issuer, None)),
            None if let Some(why) = chain::unverifiable(certificate, all_at_hand()) => {
                evidence.note("issuer", None, Err(why));
                return None;
            }
            None => chain::fetch_issuer(&self.fetcher, certificate)
                .await
                .map(|(issuer, url)| (issuer, Some(url))),
        };
        let is_foreign = |issuer: &Certificate| {
            chain::is_root(issuer) && !self.anchors.is_empty() && !self.is_anchor(issuer)
        };
        match found {
            Ok((issuer, _)) if is_foreign(&issuer) => evidence.note(
                "issuer",
                None,
                Err(format!(
                    "its root, {}, is not in --ca-file",
                    issuer.subject()
                )),
            ),
            Ok((issuer, url)) => {
                evidence.note(
                    "issuer",
                    url.as_deref(),
                    Ok(format!("signed by {}", issuer.subject())),
                );
                return Some(issuer);
            }
            Err(why) if chain::is_root(certificate) => evidence.note("issuer", None, Err(why)),
            Err(why) => evidence.note(
                "issuer",
                None,
                Err(why + "; give it with --issuer-cert, or end the chain sooner with --ca-file"),
            ),
        }
        None
    }

    fn is_anchor(&self, certificate: &Certificate) -> bool {
        self.anchors
            .iter()
            .any(|anchor| anchor.is_same_issuer(certificate))
    }

    /// Reads the CRLs at these URLs. Returns whether any lists the certificate; `covered` gets the scope
    /// of each that does not.
    async fn read_crls(
        &self,
        urls: &[String],
        certificate: &Certificate,
        issuer: &Certificate,
        covered: &mut Vec<Coverage>,
        evidence: &mut Evidence,
    ) -> bool {
        let Fetched {
            complete,
            deltas,
            failures,
        } = Fetched::from(&self.fetcher, urls, issuer).await;
        failures
            .into_iter()
            .for_each(|(url, why)| evidence.note("crl", Some(&url), Err(why)));
        let statuses_before = evidence.statuses.len();
        let mut applied = Vec::new();
        for (url, mut list) in complete {
            if let Err(why) = list.check_scope(certificate) {
                evidence.note("crl", Some(&url), Err(why));
                continue;
            }
            let delta = list
                .apply_delta(&self.fetcher, issuer, &deltas, [certificate])
                .await;
            let status = list.status(certificate.serial());
            let said = match status {
                Status::Revoked(_) => Ok(status.to_string()),
                Status::Good if certificate.not_after() < list.this_update => {
                    Err("the certificate has expired, and may have left the CRL")
                }
                Status::Good if matches!(delta, Delta::Missing { .. }) => {
                    Err("it is not listed, but may be on the delta")
                }
                Status::Good => Ok("not listed".into()),
            };
            match status {
                Status::Revoked(_) => evidence.statuses.push(Some(status)),
                Status::Good => covered.extend(said.is_ok().then(|| list.coverage.clone())),
            }
            let said = said.map(|said| format!("{said}; {}", list.grounds()));
            evidence.note("crl", Some(&url), said.map_err(str::to_owned));
            match delta {
                Delta::NotNeeded => {}
                Delta::Missing { url, why } => evidence.note("delta", url.as_deref(), Err(why)),
                Delta::Applied { url, grounds } => {
                    evidence.note("delta", Some(&url), Ok(grounds));
                    applied.push(url);
                }
            }
        }
        for (url, delta) in deltas.iter().filter(|(url, _)| !applied.contains(url)) {
            evidence.take_lone_delta(url, delta, certificate, !applied.is_empty());
        }
        evidence.statuses.len() > statuses_before
    }

    /// Every URL that was given is read. The certificate's own are mirrors, so only until they have said enough.
    async fn ask_crls(
        &self,
        urls: &Urls,
        certificate: &Certificate,
        issuer: &Certificate,
        evidence: &mut Evidence,
    ) {
        let mut covered = Vec::new();
        let mut is_listed = false;
        for urls in urls.all.chunks(if urls.are_given {
            urls.all.len().max(1)
        } else {
            1
        }) {
            is_listed |= self
                .read_crls(urls, certificate, issuer, &mut covered, evidence)
                .await;
            if is_listed || Coverage::has_every_reason(covered.iter()) {
                break;
            }
        }
        if Coverage::has_every_reason(covered.iter()) {
            evidence.statuses.push(Some(Status::Good));
        } else if !is_listed && !covered.is_empty() {
            evidence.note(
                "crl",
                None,
                Err("these CRLs do not cover every reason".into()),
            );
        }
    }

    async fn gather(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        is_leaf: bool,
        evidence: &mut Evidence,
    ) {
        let choose = |given: &Vec<String>, own| {
            let own = fetchable(own);
            let are_given = !given.is_empty() && (is_leaf || own.is_empty());
            Urls {
                all: if are_given { given.clone() } else { own },
                are_given,
            }
        };
        let responders = choose(&self.ocsp_urls, certificate.ocsp_urls());
        let crls = choose(&self.crl_urls, certificate.crl_urls());
        if let Some(staple) = self.staple.as_ref().filter(|_| is_leaf) {
            evidence.take(
                "staple",
                None,
                ocsp::judge(staple, issuer, certificate.serial()),
            );
        }
        for url in &responders.all {
            let answer = ocsp::ask(&self.fetcher, url, issuer, certificate.serial()).await;
            if evidence.take("ocsp", Some(url), answer) && !responders.are_given {
                break;
            }
        }
        self.ask_crls(&crls, certificate, issuer, evidence).await;
        if responders.all.is_empty() && crls.all.is_empty() {
            evidence.note(
                "ocsp",
                None,
                Err("it has no HTTP URL for OCSP or a CRL; give --ocsp-url or --crl-url".into()),
            );
        }
    }

    pub async fn run(&self) -> Report {
        let (mut next, mut certificates) = (self.certificates.first().cloned(), Vec::new());
        while let Some(certificate) = next.take() {
            let mut evidence = Evidence::default();
            if certificates.len() == MAX_DEPTH {
                evidence.note("issuer", None, Err("the chain is too long".into()));
            } else if let Some(issuer) = self.find_issuer(&certificate, &mut evidence).await {
                self.gather(
                    &certificate,
                    &issuer,
                    certificates.is_empty(),
                    &mut evidence,
                )
                .await;
                // In a bundle of a root and its intermediates, those are still checked.
                let is_top = |one: &Certificate| {
                    self.is_anchor(one) && chain::issuer_among(one, &self.anchors).is_none()
                };
                next = Some(issuer).filter(|issuer| !is_top(issuer) && !chain::is_root(issuer));
            }
            certificates.push(evidence.conclude(&certificate));
        }
        Report {
            status: certificates
                .iter()
                .map(|finding| finding.status)
                .max()
                .unwrap_or(Verdict::Unknown),
            certificates,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["good", "no trustworthy answer", "revoked"][*self as usize])
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding {
            subject,
            serial,
            status,
            disagreement,
            steps,
            ..
        } in &self.certificates
        {
            writeln!(f, "{} (serial {serial}): {status}", printable(subject))?;
            for Step {
                source,
                url,
                ok,
                detail,
            } in steps
            {
                let place = url
                    .as_ref()
                    .map(|url| format!("{url}: "))
                    .unwrap_or_default();
                writeln!(
                    f,
                    "  {source:<6}  {}{}",
                    if *ok { "" } else { "FAILED " },
                    printable(&(place + detail))
                )?;
            }
            if *disagreement {
                let believed = if *status == Verdict::Revoked {
                    "revoked"
                } else {
                    "unknown"
                };
                writeln!(f, "  these disagree, and {believed} is believed")?;
            }
        }
        write!(f, "result: {}", self.status)
    }
}
