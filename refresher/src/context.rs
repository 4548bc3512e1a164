//! What the parts that work for one issuer have in common.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use recant_pki::policy::Policy;
use recant_store::{Actor, ConfigInForce, Issuer, IssuerId, Store};
use tokio::sync::Notify;

use crate::crl::CrlSetup;
use crate::problems::ProblemLog;

/// One issuer's facts, its configuration in force, and the place to report its problems.
///
/// Each part keeps its own state, and a reload builds all of them afresh.
pub(crate) struct IssuerContext {
    pub store: Store,
    pub issuer: Issuer,
    /// Names this refresher in the audit trail.
    pub refresher: String,
    /// This refresher's own policy. Nothing is signed by it unless it is the one in force.
    pub policy: Policy,
    /// This refresher's own `also_lists`.
    pub also_lists: Vec<IssuerId>,
    /// As the last heartbeat read it. It is empty until the first, so nothing is signed before then.
    pub in_force: ArcSwapOption<ConfigInForce>,
    /// Brings the next heartbeat forward, when a write has been refused for its configuration.
    pub config_is_stale: Arc<Notify>,
    pub problems: ProblemLog,
}

impl IssuerContext {
    pub fn id(&self) -> IssuerId {
        self.issuer.id
    }

    pub fn name(&self) -> &str {
        self.issuer.name.as_str()
    }

    pub fn actor(&self) -> Actor {
        Actor::operator("refresher".into(), self.refresher.clone(), None)
    }

    /// The configuration to sign under, or `None` if nothing is to be signed.
    pub fn in_force(&self) -> Option<Arc<ConfigInForce>> {
        self.in_force.load_full().filter(|config| !config.retired)
    }

    /// What the CRLs are to be under [`Self::in_force`].
    pub fn crl_setup(&self) -> Option<CrlSetup> {
        let config = self.in_force()?;
        let store = self.store.clone();
        Some(CrlSetup::new(store, self.id(), config, &self.also_lists))
    }

    /// The issuers whose revocations this refresher would have the full CRL list, with this one
    /// first.
    pub fn listed_issuers(&self) -> Vec<IssuerId> {
        let mut issuers = vec![self.id()];
        issuers.extend(&self.also_lists);
        issuers
    }
}

/// The other issuers that have this issuer's subject: the same CA under its other keys.
///
/// They matter because a CRL's scope follows the CA's name, and not its key (RFC 5280 §5).
pub(crate) fn with_same_subject(issuer: &Issuer, mut all: Vec<Issuer>) -> Vec<Issuer> {
    all.retain(|other| {
        other.id != issuer.id && other.certificate.has_subject_of(&issuer.certificate)
    });
    all
}
