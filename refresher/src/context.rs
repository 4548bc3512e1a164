//! What the parts that work for one issuer have in common.

use recant_pki::policy::Policy;
use recant_store::{Issuer, IssuerId, Store};

use crate::problems::ProblemLog;

/// One issuer's fixed facts, and the place to report its problems.
///
/// Nothing that a part decides by changes in here. Each part keeps its own state, and a reload
/// builds all of them afresh.
pub(crate) struct IssuerContext {
    pub store: Store,
    pub issuer: Issuer,
    /// This refresher's policy, which may differ from the one in force in the database.
    pub policy: Policy,
    /// Other issuers whose revocations the full CRL and the delta list too.
    pub also_lists: Vec<IssuerId>,
    pub problems: ProblemLog,
}

impl IssuerContext {
    pub fn id(&self) -> IssuerId {
        self.issuer.id
    }

    pub fn name(&self) -> &str {
        self.issuer.name.as_str()
    }

    /// The issuers whose revocations the full CRL lists, with this one first.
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
