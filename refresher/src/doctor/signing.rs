//! Examines what an issuer is signed with: its configuration, its keys and its refreshers.

use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Diagnostic, Help};
use recant_store::{ExpectedSigner, StoreError};

use super::{Area, Examination};
use crate::fingerprint;
use crate::keys::CrlKey;
use crate::ocsp::describe_revoked;
use crate::supervisor::{RegisterError, check_policy_change};

/// A signer that expires within so many seconds is warned of, as by the alert.
const EXPIRY_NOTICE: i64 = 14 * 86_400;
/// By how many seconds a refresh may be later than the refresh interval.
const REFRESH_TOLERANCE: i64 = 3600;

impl Examination<'_> {
    pub(super) async fn examine_signing(&mut self) -> Result<(), StoreError> {
        if !self.examine_policy_change().await? {
            self.examine_configuration();
        }
        self.examine_refreshers();
        self.examine_signers().await
    }

    /// Who must have signed the responses, if this host has the signer that is in force.
    pub(super) fn expected_signer(&self) -> ExpectedSigner {
        let signer = self.keys.as_ref().and_then(|keys| keys.ocsp.as_ref());
        let (Some(own), Some(signer)) = (self.own, signer) else {
            return ExpectedSigner::Unknown;
        };
        let in_force = &self.setup.config;
        let is_automatic = own.auto_delegate().is_some();
        let ours = fingerprint::of_ocsp(&in_force.policy, signer, is_automatic);
        if in_force.ocsp_fingerprint == Some(ours) {
            signer.expected(is_automatic)
        } else {
            ExpectedSigner::Unknown
        }
    }

    /// Whether any refresher has had, or this host has, a key for the issuer's OCSP responses.
    pub(super) fn has_ocsp_key(&self) -> bool {
        let is_configured = self.own.is_some_and(|own| own.has_ocsp_key());
        is_configured || self.setup.config.ocsp_fingerprint.is_some()
    }

    /// Whether the last refresher had, or this host has, a key for the issuer's CRLs.
    pub(super) fn has_crl_key(&self) -> bool {
        let is_configured = self.own.is_some_and(|own| own.key.is_some());
        let was_in_use =
            self.setup.config.ocsp_fingerprint.is_some() && self.health.refresh.no_crl.is_none();
        self.issuer.certificate.may_sign_crls() && (is_configured || was_in_use)
    }

    /// Returns whether a refresher would refuse this file's settings, and says why.
    async fn examine_policy_change(&mut self) -> Result<bool, StoreError> {
        let Some(own) = self.own else {
            return Ok(false);
        };
        let in_force = self.setup.policy();
        match check_policy_change(self.store(), self.issuer, in_force, &own.policy()).await {
            Ok(()) => Ok(false),
            Err(RegisterError::Store(error)) => Err(error),
            Err(error) => {
                let about = "a refresher with this file signs nothing for it";
                self.problem(Area::Configuration, error.diagnostic().about(about));
                Ok(true)
            }
        }
    }

    fn examine_configuration(&mut self) {
        let (Some(own), Some(keys)) = (self.own, &self.keys) else {
            return;
        };
        let in_force = &self.setup.config;
        let has_been_applied = in_force.ocsp_fingerprint.is_some();
        let has_other_signer = has_been_applied
            && keys.ocsp.is_some()
            && self.expected_signer() == ExpectedSigner::Unknown;
        let has_other_ca = matches!(keys.crl, CrlKey::Usable(_))
            && !keys.ca.is_same_issuer(&self.issuer.certificate);
        let what = if has_other_ca {
            "CA"
        } else if own.policy().ocsp != in_force.policy.ocsp {
            "OCSP settings"
        } else if own.policy().crl != in_force.policy.crl {
            "CRL settings"
        } else if own.policy() != in_force.policy {
            "settings"
        } else if has_other_signer {
            "OCSP signer"
        } else {
            return;
        };
        let help = if keys.ocsp.is_some() {
            "if this file is right, reload the refreshers with it, or run `recant refresh`"
        } else {
            "if this file is right, run `recant migrate`"
        };
        let problem = format!("the configuration in force differs from this file in its {what}");
        self.problem(
            Area::Configuration,
            Diagnostic::new(problem).with_help(help),
        );
    }

    fn examine_refreshers(&mut self) {
        for (name, is_in_force) in self.refreshers.clone() {
            if !is_in_force {
                let problem = Diagnostic::new(format!(
                    "the refresher {name} is running with a configuration that is not in force"
                ));
                let help = "give all refreshers the same one, and reload them";
                self.problem(Area::Refreshers, problem.with_help(help));
            }
        }
        if let Some(problem) = self.health.refresh.problem.clone() {
            let problem = Diagnostic::new(problem).about("a refresher reports");
            self.problem(Area::Refreshers, problem);
        }
        if !self.has_ocsp_key() {
            return;
        }
        let now = self.store().now();
        let interval = self.setup.policy().ocsp.schedule.refresh;
        let help = "run `recant refresh --watch`, or `recant refresh` from cron; \
                    if it is no longer in use, `recant issuer retire` it";
        match self.health.refreshed_at {
            None if self.refreshers.is_empty() => {
                let problem = Diagnostic::new("no refresher has run for it");
                self.problem(Area::Refreshers, problem.with_help(help));
            }
            Some(at) if now - at > interval + REFRESH_TOLERANCE => {
                let problem = Diagnostic::new(format!(
                    "no refresher has run for it since {at}, and the clock says {now}"
                ));
                self.problem(Area::Refreshers, problem.with_help(help));
            }
            Some(at) if at - now > CLOCK_SKEW => {
                let problem = Diagnostic::new(format!(
                    "its last refresh is dated {at}, and the clock says {now}"
                ))
                .with_help("correct the clock if it is behind, and then run `recant refresh`");
                self.problem(Area::Clock, problem);
            }
            _ => {}
        }
    }

    async fn examine_signers(&mut self) -> Result<(), StoreError> {
        for delegate in self.revoked_delegates {
            if delegate.issuer == self.issuer.id {
                self.problem(Area::Keys, describe_revoked(delegate));
            }
        }
        let own = self.keys.as_ref().and_then(|keys| keys.ocsp.clone());
        if let Some(delegate) = own.as_ref().filter(|signer| signer.is_delegate()) {
            let asked = [(self.issuer.id, delegate.certificate())];
            let states = self.store().delegate_states(&asked).await?;
            if states.iter().any(|state| state.is_retired) {
                let serial = delegate.certificate().serial();
                let problem = Diagnostic::new(format!(
                    "the configured OCSP delegate {serial} has been retired, so it signs nothing"
                ));
                let help = "put a new certificate and key in its place";
                self.problem(Area::Keys, problem.with_help(help));
            }
        }

        let expiry = own.map(|signer| signer.expiry());
        let Some(expiry) = expiry.or(self.health.refresh.signer_expiry) else {
            return Ok(());
        };
        let left = expiry - self.store().now();
        let help = "renew it; no answer outlasts its signer";
        if left <= 0 {
            let problem = Diagnostic::new(format!("the OCSP signer expired at {expiry}"));
            self.problem(Area::Keys, problem.with_help(help));
        } else if left < EXPIRY_NOTICE {
            let warning = Diagnostic::new(format!("the OCSP signer expires at {expiry}"));
            self.warning(Area::Keys, warning.with_help(help));
        }
        Ok(())
    }
}
