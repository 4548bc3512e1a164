//! Reads from the change log which CRLs the latest changes of status touch.
//!
//! A CRL that no change touches is confirmed: it is noted as current, so that the log before that
//! point can be pruned.

use std::collections::BTreeSet;

use recant_pki::crl::Scope;
use recant_store::{CrlState, StoreError};

use crate::context::IssuerContext;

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
    pub async fn read(context: &IssuerContext, state: &CrlState) -> Result<Self, StoreError> {
        Ok(Self {
            stale_shards: stale_shards(context, state).await?,
            full: full_crl_changes(context, state).await?,
        })
    }
}

async fn stale_shards(
    context: &IssuerContext,
    state: &CrlState,
) -> Result<BTreeSet<Scope>, StoreError> {
    let mut shards: Vec<_> = state
        .current
        .values()
        .filter(|head| matches!(head.scope, Scope::Shard(_)))
        .collect();
    shards.sort_by_key(|head| head.as_of);

    let mut stale = BTreeSet::new();
    let mut unchanged = Vec::new();
    // Shards that are current as of the same entry of the log share one read of it.
    for group in shards.chunk_by(|a, b| a.as_of == b.as_of) {
        let touched = shards_touched_since(context, state, group[0].as_of).await?;
        for head in group {
            if touched.includes(head.scope) {
                stale.insert(head.scope);
            } else if head.as_of < state.log_head {
                unchanged.push(*head);
            }
        }
    }
    let store = &context.store;
    store
        .confirm_crls(context.id(), &unchanged, state.log_head)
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
    context: &IssuerContext,
    state: &CrlState,
    as_of: u64,
) -> Result<TouchedShards, StoreError> {
    if state.last_change <= as_of {
        return Ok(TouchedShards::These(BTreeSet::new()));
    }
    let Some(serials) = context.store.changed_since(&[context.id()], as_of).await? else {
        return Ok(TouchedShards::Unknown);
    };
    let entries = context.store.delta_entries(context.id(), &serials).await?;
    let shards = entries
        .iter()
        .map(|(_, key)| Scope::Shard(key.shard(context.policy.crl.shards)));
    Ok(TouchedShards::These(shards.collect()))
}

async fn full_crl_changes(
    context: &IssuerContext,
    state: &CrlState,
) -> Result<FullCrlChanges, StoreError> {
    let Some(full) = state.current.get(&Scope::Full) else {
        return Ok(FullCrlChanges::None);
    };
    let store = &context.store;
    let policy = &context.policy.crl;
    if state.last_change <= full.as_of {
        // A delta is made from the log since its base, so its base is kept near the log's end.
        if policy.delta.is_some() && full.as_of < state.log_head {
            store
                .confirm_crls(context.id(), &[full], state.log_head)
                .await?;
        }
        return Ok(FullCrlChanges::None);
    }
    let is_carried = if policy.delta.is_some() {
        let issuers = context.listed_issuers();
        store.changed_since(&issuers, full.as_of).await?.is_some()
    } else {
        // A shard lists only its own issuer's certificates.
        policy.shards > 0 && context.also_lists.is_empty()
    };
    Ok(if is_carried {
        FullCrlChanges::CarriedElsewhere
    } else {
        FullCrlChanges::Unlisted
    })
}
