//! Reads from the change log which CRLs the latest changes of status touch.
//!
//! A CRL that no change touches is confirmed: it is noted as current, so that the log before that
//! point can be pruned.

use std::collections::BTreeSet;

use recant_pki::crl::Scope;
use recant_store::{CrlState, StoreError};

use super::CrlSetup;

/// What has changed since an issuer's CRLs were built.
#[derive(Debug, Default)]
pub(super) struct Changes {
    /// The shards that lack a change.
    pub stale_shards: BTreeSet<Scope>,
    pub full: FullCrlChanges,
}

/// How the full CRL stands to the changes of status since it was built.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum FullCrlChanges {
    /// It lacks none, or there is no full CRL yet.
    #[default]
    None,
    /// It lacks some, and a shard or the delta can carry them for now.
    CarriedElsewhere,
    /// It lacks some that no other CRL can carry.
    Unlisted,
}

impl Changes {
    /// `fingerprint` is the `config` of a CRL that is built under `setup`.
    pub async fn read(
        setup: &CrlSetup,
        fingerprint: &str,
        state: &CrlState,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            stale_shards: stale_shards(setup, fingerprint, state).await?,
            full: full_crl_changes(setup, state).await?,
        })
    }

    /// What [`Self::read`] would find, if it last called for no CRL and no status has changed since.
    pub fn when_settled(state: &CrlState) -> Self {
        let full = match state.current.get(&Scope::Full) {
            Some(full) if full.as_of < state.last_change => FullCrlChanges::CarriedElsewhere,
            _ => FullCrlChanges::None,
        };
        Self {
            stale_shards: BTreeSet::new(),
            full,
        }
    }
}

async fn stale_shards(
    setup: &CrlSetup,
    fingerprint: &str,
    state: &CrlState,
) -> Result<BTreeSet<Scope>, StoreError> {
    let mut shards: Vec<_> = state
        .current
        .values()
        .filter(|head| matches!(head.scope, Scope::Shard(_)) && setup.policy().crl.has(head.scope))
        .collect();
    shards.sort_by_key(|head| head.as_of);

    let mut stale = BTreeSet::new();
    let mut unchanged = Vec::new();
    // Shards that are current as of the same entry of the log share one read of it.
    for group in shards.chunk_by(|a, b| a.as_of == b.as_of) {
        let touched = shards_touched_since(setup, state, group[0].as_of).await?;
        for head in group {
            if touched.includes(head.scope) {
                stale.insert(head.scope);
            } else if head.as_of < state.log_head && head.config == fingerprint {
                // Under another configuration, other certificates may belong on it.
                unchanged.push(*head);
            }
        }
    }
    let store = &setup.store;
    store
        .confirm_crls(
            setup.issuer,
            &unchanged,
            state.log_head,
            setup.config.version,
        )
        .await?;
    Ok(stale)
}

enum TouchedShards {
    These(BTreeSet<Scope>),
    /// The log can no longer tell which, so any of them may be.
    Unknown,
}

impl TouchedShards {
    fn includes(&self, shard: Scope) -> bool {
        match self {
            Self::These(shards) => shards.contains(&shard),
            Self::Unknown => true,
        }
    }
}

async fn shards_touched_since(
    setup: &CrlSetup,
    state: &CrlState,
    as_of: u64,
) -> Result<TouchedShards, StoreError> {
    if state.last_change <= as_of {
        return Ok(TouchedShards::These(BTreeSet::new()));
    }
    let Some(serials) = setup.store.changed_since(&[setup.issuer], as_of).await? else {
        return Ok(TouchedShards::Unknown);
    };
    let entries = setup.store.delta_entries(setup.issuer, &serials).await?;
    let shards = entries
        .iter()
        .map(|(_, key)| Scope::Shard(key.shard(setup.policy().crl.shards)));
    Ok(TouchedShards::These(shards.collect()))
}

async fn full_crl_changes(
    setup: &CrlSetup,
    state: &CrlState,
) -> Result<FullCrlChanges, StoreError> {
    let Some(full) = state.current.get(&Scope::Full) else {
        return Ok(FullCrlChanges::None);
    };
    let store = &setup.store;
    let policy = &setup.policy().crl;
    if state.last_change <= full.as_of {
        // A delta is made from the log since its base, so its base is kept near the log's end.
        if policy.delta.is_some() && full.as_of < state.log_head {
            store
                .confirm_crls(setup.issuer, &[full], state.log_head, setup.config.version)
                .await?;
        }
        return Ok(FullCrlChanges::None);
    }
    let is_carried = if policy.delta.is_some() {
        let issuers = setup.listed_issuers();
        store.changed_since(&issuers, full.as_of).await?.is_some()
    } else {
        setup.has_quicker_crls()
    };
    Ok(if is_carried {
        FullCrlChanges::CarriedElsewhere
    } else {
        FullCrlChanges::Unlisted
    })
}
