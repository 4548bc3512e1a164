//! What an issuer's CRLs are to be, under one version of its configuration.

use std::sync::Arc;

use recant_pki::policy::Policy;
use recant_store::{ConfigInForce, CrlState, IssuerId, Store};

use super::CrlStates;

/// CRLs are built and checked under the configuration in force, whatever this process's own is.
pub(crate) struct CrlSetup {
    pub store: Store,
    pub issuer: IssuerId,
    pub config: Arc<ConfigInForce>,
    /// Other issuers whose revocations the full CRL and the delta list too.
    pub also_lists: Vec<IssuerId>,
}

impl CrlSetup {
    /// `own_also_lists` counts only until a refresher with the CA's key has brought one into force.
    pub fn new(
        store: Store,
        issuer: IssuerId,
        config: Arc<ConfigInForce>,
        own_also_lists: &[IssuerId],
    ) -> Self {
        let crls = config.crls.as_ref();
        let also_lists = crls.map_or(own_also_lists, |crls| &crls.also_lists);
        Self {
            store,
            issuer,
            also_lists: also_lists.to_vec(),
            config,
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.config.policy
    }

    /// The issuers whose revocations the full CRL lists, with this one first.
    pub fn listed_issuers(&self) -> Vec<IssuerId> {
        let mut issuers = vec![self.issuer];
        issuers.extend(&self.also_lists);
        issuers
    }

    /// Whether a shard or the delta lists a revocation while the full CRL waits for its interval.
    pub fn has_quicker_crls(&self) -> bool {
        let policy = &self.policy().crl;
        // A shard lists only its own issuer's certificates.
        policy.delta.is_some() || (policy.shards > 0 && self.also_lists.is_empty())
    }

    /// What [`Store::crl_state`] would give for the listed issuers, from the states of many.
    pub fn state_among(&self, states: &CrlStates) -> Option<CrlState> {
        let mut state = states.get(&self.issuer)?.clone();
        for other in self.also_lists.iter().filter_map(|other| states.get(other)) {
            state.last_change = state.last_change.max(other.last_change);
        }
        Some(state)
    }
}
