//! Questions the monitor's responders, and compares them with the CRLs and with each other.

use std::fmt::Display;
use std::time::Duration;

use recant_pki::{Certificate, Serial, Status};
use recant_service::fetch::redacted;
use recant_service::now;

use super::agreement::{self, CrlLags};
use super::round::{MonitorRule, Round};
use super::{Monitor, SAMPLE_SIZE};
use crate::crl::CrlAtUrl;
use crate::ocsp::{OcspError, ReportedStatus, VerifiedResponse};

/// Between a change of status and its signing, `tryLater` is the right answer. So a responder that
/// says it is asked again, this many times in all in a round.
const MAX_RETRIES: u32 = 20;
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A change should reach every responder within a second. This is that, with room to spare.
const RESPONDER_LAG: Duration = Duration::from_secs(2);
/// A made-up serial is at least this, so that no CA that counts from 1 has issued it.
const MIN_MADE_UP_SERIAL: u64 = 1 << 62;

/// What one responder said of one watched certificate.
struct ResponderAnswer<'a> {
    url: &'a str,
    serial: Serial,
    status: ReportedStatus,
}

impl Monitor {
    /// Applies the rules `ocsp`, `made_up_serial` and `agreement` to every responder.
    pub(super) async fn check_responders(
        &self,
        crls: &[CrlAtUrl],
        lags: &mut CrlLags,
        round: &mut Round,
    ) {
        let mut answers = Vec::new();
        for url in &self.ocsp_urls {
            let mut check = ResponderCheck {
                monitor: self,
                url,
                crls,
                lags,
                round,
                retries_left: MAX_RETRIES,
            };
            for certificate in &self.certificates {
                if let Some(status) = check.ask_about_watched(certificate).await {
                    let serial = certificate.serial();
                    answers.push(ResponderAnswer {
                        url,
                        serial,
                        status,
                    });
                }
            }
            check.ask_about_crl_entries().await;
            check.ask_about_made_up_serial().await;
        }
        self.compare_responders(&answers, round).await;
    }

    /// Two responders that differ are asked again, since the status may have changed between the
    /// two questions.
    async fn compare_responders(&self, answers: &[ResponderAnswer<'_>], round: &mut Round) {
        let mut conflicts = Vec::new();
        for good in answers
            .iter()
            .filter(|one| one.status == ReportedStatus::Good)
        {
            let mut same_serial = answers.iter().filter(|other| other.serial == good.serial);
            if let Some(revoked) = same_serial.find(|other| other.status.revocation().is_some()) {
                conflicts.push((good, revoked));
            }
        }
        if !conflicts.is_empty() {
            tokio::time::sleep(RESPONDER_LAG).await;
        }
        for (good, revoked) in conflicts {
            let serial = good.serial;
            let ask_again = async |url| Some(self.query(url, serial).await.ok()?.status);
            if matches!(ask_again(good.url).await, Some(ReportedStatus::Revoked(_)))
                || ask_again(revoked.url).await == Some(ReportedStatus::Good)
            {
                round.pass(MonitorRule::Agreement);
            } else {
                let breach = agreement::conflict(serial, revoked.url, good.url);
                round.fail(MonitorRule::Agreement, breach);
            }
        }
    }
}

/// The questioning of one responder, in one round.
struct ResponderCheck<'a> {
    monitor: &'a Monitor,
    url: &'a str,
    crls: &'a [CrlAtUrl],
    lags: &'a mut CrlLags,
    round: &'a mut Round,
    retries_left: u32,
}

impl ResponderCheck<'_> {
    async fn query_with_retries(&mut self, serial: Serial) -> Result<VerifiedResponse, OcspError> {
        loop {
            match self.monitor.query(self.url, serial).await {
                Err(error) if error.is_try_later() && self.retries_left > 0 => {
                    self.retries_left -= 1;
                }
                result => return result,
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    fn fail(&mut self, rule: MonitorRule, about: impl Display, why: impl Display) {
        let breach = format!("{}, about {about}: {why}", redacted(self.url));
        self.round.fail(rule, breach);
    }

    /// Returns the status, if there was a valid response.
    async fn ask_about_watched(&mut self, certificate: &Certificate) -> Option<ReportedStatus> {
        let serial = certificate.serial();
        let response = match self.query_with_retries(serial).await {
            Ok(response) => response,
            Err(error) => {
                self.fail_for_watched(certificate, error);
                return None;
            }
        };
        if response.status == ReportedStatus::Unknown {
            self.fail_for_watched(certificate, "the responder does not know it");
        } else {
            self.round.pass(MonitorRule::Ocsp);
        }
        self.round
            .observe(serial, "ocsp", self.url, response.status);
        for served in agreement::authoritative_crls(certificate, self.crls, now()) {
            if let Some(breach) = self.compare(serial, &response, served.crl.status(serial)) {
                let breach = format!(
                    "{breach} ({} and {})",
                    redacted(self.url),
                    redacted(&served.url)
                );
                self.round.fail(MonitorRule::Agreement, breach);
            }
        }
        Some(response.status)
    }

    fn fail_for_watched(&mut self, certificate: &Certificate, why: impl Display) {
        let mut why = why.to_string();
        if certificate.not_after() < now() {
            why.push_str("; it has expired, so watch another");
        }
        self.fail(MonitorRule::Ocsp, certificate.serial(), why);
    }

    /// Asks about a random sample of the CRLs' entries.
    async fn ask_about_crl_entries(&mut self) {
        let entries: Vec<_> = self.crls.iter().flat_map(|one| &one.crl.entries).collect();
        for (&serial, &entry) in fastrand::choose_multiple(entries, SAMPLE_SIZE) {
            match self.query_with_retries(serial).await {
                Ok(response) => {
                    if let Some(breach) = self.compare(serial, &response, Status::Revoked(entry)) {
                        self.round.fail(MonitorRule::Agreement, breach);
                    }
                }
                // The certificate may have expired, and been purged.
                Err(error) if error.is_unauthorized() => {}
                Err(error) => self.fail(MonitorRule::Ocsp, serial, error),
            }
        }
    }

    async fn ask_about_made_up_serial(&mut self) {
        let serial = Serial::from(fastrand::u64(MIN_MADE_UP_SERIAL..));
        match self.query_with_retries(serial).await {
            Ok(response) if response.status == ReportedStatus::Good => {
                self.fail(MonitorRule::MadeUpSerial, serial, "it is good");
            }
            Err(error) if !error.is_unauthorized() => {
                self.fail(MonitorRule::Ocsp, "a made-up serial", error);
            }
            _ => self.round.pass(MonitorRule::MadeUpSerial),
        }
    }

    /// Applies the rule `agreement`, and returns any breach for the caller to report.
    fn compare(
        &mut self,
        serial: Serial,
        response: &VerifiedResponse,
        on_crl: Status,
    ) -> Option<String> {
        self.round.pass(MonitorRule::Agreement);
        let tolerance = self.monitor.tolerance();
        if agreement::ocsp_agrees_with_crl(serial, response, on_crl, tolerance, self.lags) {
            return None;
        }
        Some(format!(
            "{serial} is {} by OCSP, and {on_crl} by the CRL",
            response.status
        ))
    }
}
