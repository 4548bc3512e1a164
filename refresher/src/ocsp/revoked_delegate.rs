//! Deals with a delegate whose own certificate has been revoked.

use std::time::{Duration, Instant};

use recant_pki::{Certificate, Diagnostic, Reason};
use recant_store::{RevokedDelegate, StoreError};

use super::task::OcspTask;
use crate::context::IssuerContext;
use crate::problems::Cause;
use crate::tasks::lock;

/// The least time between two sweeps to replace a delegate's responses. One that leaves some behind,
/// as while `good` is withheld, would otherwise start over at once.
const SWEEP_INTERVAL: Duration = Duration::from_secs(600);

/// What a delegate's revocation calls for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DelegateRemedy {
    /// Its key is in other hands, so its responses go now, even with nothing to replace them.
    RetireNow,
    /// Its responses are still sound, and stay until another signer has replaced them.
    RetireOnceReplaced,
    /// A hold can be released, and a retirement cannot.
    OnlyReport,
}

impl DelegateRemedy {
    pub fn for_reason(reason: Reason) -> Self {
        match reason {
            Reason::KeyCompromise => Self::RetireNow,
            Reason::CertificateHold => Self::OnlyReport,
            _ => Self::RetireOnceReplaced,
        }
    }
}

/// Retires those of an issuer's revoked delegates that can be, and reports the others. `ocsp` is
/// the issuer's task, if this refresher has a key for it.
pub(crate) async fn deal_with_revoked_delegates(
    context: &IssuerContext,
    ocsp: Option<&OcspTask>,
    revoked: &[&RevokedDelegate],
) -> Result<(), StoreError> {
    let mut remaining = None;
    for &delegate in revoked {
        let certificate = &delegate.certificate;
        let may_retire = match (DelegateRemedy::for_reason(delegate.reason), ocsp) {
            (DelegateRemedy::RetireNow, _) => true,
            (DelegateRemedy::RetireOnceReplaced, Some(ocsp)) => ocsp.replace(certificate).await?,
            _ => false,
        };
        if !may_retire {
            remaining = Some(delegate);
            continue;
        }
        let store = &context.store;
        store
            .retire_delegate(context.id(), certificate, &context.actor(), store.now())
            .await?;
        let serial = certificate.serial();
        tracing::warn!(issuer = %context.name(), %serial, "retired a revoked OCSP delegate");
    }
    match remaining {
        Some(delegate) => context
            .problems
            .report(Cause::RevokedDelegate, &describe_revoked(delegate)),
        None => context.problems.resolve(Cause::RevokedDelegate),
    }
    Ok(())
}

/// What is wrong with a revoked delegate that is not retired, and what to do.
pub(crate) fn describe_revoked(delegate: &RevokedDelegate) -> Diagnostic {
    let serial = delegate.certificate.serial();
    let reason = delegate.reason;
    match DelegateRemedy::for_reason(reason) {
        DelegateRemedy::OnlyReport => Diagnostic::new(format!(
            "the OCSP delegate {serial} is on hold, and its answers are still served"
        ))
        .with_help("release it, or revoke it for good"),
        _ => Diagnostic::new(format!(
            "the OCSP delegate {serial} is revoked ({reason}), and its answers are still served"
        ))
        .with_help(format!(
            "put a new delegate in its place, and it is retired once that has signed everything; \
             `recant delegate retire {serial}` withdraws its answers now"
        )),
    }
}

impl OcspTask {
    /// Has a delegate's responses signed again, if there is another signer to do that. Returns
    /// whether none of them is left.
    async fn replace(&self, delegate: &Certificate) -> Result<bool, StoreError> {
        let is_configured = self.signer.configured().certificate().der() == delegate.der();
        let store = &self.context.store;
        if is_configured || !self.takes_jobs() || store.is_sweeping(self.issuer()).await? {
            return Ok(false);
        }
        let issuer = self.issuer();
        if !store
            .has_responses_by(issuer, delegate, store.now())
            .await?
        {
            return Ok(true);
        }
        let last_sweep = *lock(&self.last_delegate_sweep);
        if last_sweep.is_none_or(|at| at.elapsed() >= SWEEP_INTERVAL) {
            store.start_sweep(issuer).await?;
            *lock(&self.last_delegate_sweep) = Some(Instant::now());
        }
        Ok(false)
    }
}
