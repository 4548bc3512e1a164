//! Decides whether an issuer's CRLs divide its certificates properly. There is no I/O here.

use std::collections::HashMap;

use recant_service::fetch::redacted;

use super::round::{MonitorRule, Round};
use crate::crl::{CrlAtUrl, ValidCrl};

/// Applies the rules `shard_url` and `shard_overlap`.
pub fn check(crls: &[CrlAtUrl], crl_delay: i64, round: &mut Round) {
    let (shards, unsharded): (Vec<_>, Vec<_>) = crls.iter().partition(|one| one.crl.is_shard());
    check_shards(&shards, round);
    check_mirrors(&unsharded, crl_delay, round);
}

fn check_shards(shards: &[&CrlAtUrl], round: &mut Round) {
    let mut first_shard_of = HashMap::new();
    for shard in shards {
        round.pass(MonitorRule::ShardUrl);
        round.pass(MonitorRule::ShardOverlap);
        let url = redacted(&shard.url);
        if !shard.crl.links.own.contains(&shard.url) {
            let breach = format!("{url} says that it is for {}", shard.crl.coverage);
            round.fail(MonitorRule::ShardUrl, breach);
        }
        for serial in shard.crl.entries.keys() {
            let first = first_shard_of.entry(serial).or_insert(shard);
            if first.crl.coverage != shard.crl.coverage {
                let breach = format!("{serial} is on both {} and {url}", redacted(&first.url));
                round.fail(MonitorRule::ShardOverlap, breach);
            }
        }
    }
}

/// CRLs of one scope that name no URL must be mirrors, and not shards that fail to say so.
///
/// Of two mirrors, the older lacks only new entries, and the newer only expired ones. So they are
/// shards if each lacks an entry that it has had time to take in.
fn check_mirrors(unsharded: &[&CrlAtUrl], crl_delay: i64, round: &mut Round) {
    let Some((first, others)) = unsharded.split_first() else {
        return;
    };
    for other in others {
        if first.crl.coverage == other.crl.coverage
            && lacks_old_entry_of(&first.crl, &other.crl, crl_delay)
            && lacks_old_entry_of(&other.crl, &first.crl, crl_delay)
        {
            let breach = format!(
                "{} and {} list different certificates, and neither names its URL",
                redacted(&first.url),
                redacted(&other.url)
            );
            round.fail(MonitorRule::ShardUrl, breach);
        }
    }
}

/// Whether `crl` lacks a permanent revocation on `other` that it has had time to take in.
fn lacks_old_entry_of(crl: &ValidCrl, other: &ValidCrl, crl_delay: i64) -> bool {
    other.entries.iter().any(|(serial, entry)| {
        !entry.is_hold()
            && crl.this_update - entry.at >= crl_delay
            && !crl.entries.contains_key(serial)
    })
}

#[cfg(test)]
mod tests {
    use recant_pki::{Reason, Revocation, Timestamp};

    use super::*;

    const A: &str = "http://crl.example/a";
    const B: &str = "http://crl.example/b";

    fn served(url: &str, says_it_is: Option<&str>, serials: &[u64]) -> CrlAtUrl {
        let entry = Revocation::new(Timestamp::MIN, Reason::Superseded);
        let entries: Vec<_> = serials.iter().map(|serial| (*serial, entry)).collect();
        let mut crl = ValidCrl::example(1, Timestamp::MIN + 300, &entries);
        crl.coverage.point = says_it_is.map(String::from);
        crl.links.own.extend(says_it_is.map(String::from));
        let url = url.into();
        CrlAtUrl { url, crl }
    }

    #[test]
    fn shards_name_their_urls_and_share_no_serial() {
        // Two CRLs, whether they break `shard_url`, and whether they break `shard_overlap`.
        let cases = [
            (
                [served(A, Some(A), &[1]), served(B, Some(B), &[2])],
                false,
                false,
            ),
            (
                [served(A, Some(A), &[1]), served(B, Some(B), &[1])],
                false,
                true,
            ),
            (
                [served(A, Some(A), &[1]), served(B, Some(A), &[1])],
                true,
                false,
            ),
            (
                [served(A, Some(A), &[1]), served(B, None, &[1, 2])],
                false,
                false,
            ),
            (
                [served(A, None, &[1]), served(B, None, &[1, 2])],
                false,
                false,
            ),
            ([served(A, None, &[1]), served(B, None, &[2])], true, false),
        ];
        for (case, (crls, wrong_url, overlap)) in cases.into_iter().enumerate() {
            let mut round = Round::default();
            check(&crls, 300, &mut round);
            assert_eq!(
                round.is_broken(MonitorRule::ShardUrl),
                wrong_url,
                "case {case}"
            );
            assert_eq!(
                round.is_broken(MonitorRule::ShardOverlap),
                overlap,
                "case {case}"
            );
        }
    }
}
