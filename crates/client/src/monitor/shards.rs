//! The rules between one issuer's CRLs.

use std::collections::HashMap;

use recant_service::fetch::shown;

use super::{Monitor, Round};
use crate::crl::List;

impl Monitor {
    /// Whether `other` lacks a revocation of `list` that it has had time to take in.
    fn lacks(&self, other: &List, list: &List) -> bool {
        list.entries.iter().any(|(serial, entry)| {
            !entry.is_hold()
                && other.this_update - entry.at >= self.crl_delay
                && !other.entries.contains_key(serial)
        })
    }

    pub(super) fn judge_shards(&self, lists: &[(String, List)], round: &mut Round) {
        let (shards, whole): (Vec<_>, Vec<_>) = lists
            .iter()
            .partition(|(_, list)| list.coverage.point.is_some());
        let mut homes = HashMap::new();
        for (url, list) in shards {
            let is_misplaced = !list.links.own.contains(url);
            round.judge(
                "shard_url",
                is_misplaced
                    .then(|| format!("{} says that it is for {}", shown(url), list.coverage)),
            );
            round.judge("shard_overlap", None);
            for serial in list.entries.keys() {
                let (home, coverage) = *homes.entry(serial).or_insert((url, &list.coverage));
                round.judge(
                    "shard_overlap",
                    (*coverage != list.coverage)
                        .then(|| format!("{serial} is on both {} and {}", shown(home), shown(url))),
                );
            }
        }
        // Two that name no URL must be mirrors. One that lags lacks new entries, but the other lacks only expired ones.
        for ((first_url, first), (url, list)) in whole
            .first()
            .into_iter()
            .flat_map(|first| whole.iter().map(move |one| (first, one)))
        {
            if first.coverage == list.coverage && self.lacks(first, list) && self.lacks(list, first)
            {
                let both = format!("{} and {}", shown(first_url), shown(url));
                round.judge(
                    "shard_url",
                    Some(format!(
                        "{both} list different certificates, and neither names its URL"
                    )),
                );
            }
        }
    }
}
