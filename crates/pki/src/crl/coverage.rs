//! Which certificates and reasons a CRL speaks for (RFC 5280 §5.2.5).

use std::collections::BTreeSet;

/// The ReasonFlags but for `unused`.
const ALL_REASONS: u16 = 0x1FE;

/// The default is everything.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Coverage {
    /// Its distribution point, if it names one: the first URL, or else a digest.
    pub point: Option<String>,
    pub only_leaves: bool,
    pub only_cas: bool,
    pub only_reasons: Option<u16>,
}

impl Coverage {
    pub fn takes(&self, is_ca: bool) -> bool {
        !if is_ca {
            self.only_leaves
        } else {
            self.only_cas
        }
    }

    pub fn has_every_reason<'a>(crls: impl Iterator<Item = &'a Self>) -> bool {
        crls.fold(0, |reasons, crl| {
            reasons | crl.only_reasons.unwrap_or(ALL_REASONS)
        }) & ALL_REASONS
            == ALL_REASONS
    }

    /// Whether any revocation of the CA would be on one of `crls`. A shard does not say how many
    /// others there are, so that is `shards`; with 0, shards count for nothing.
    pub fn is_whole(crls: &[&Self], shards: u16, may_issue_cas: bool) -> bool {
        let covers = |is_ca: bool, needed: usize| {
            let at = |point: Option<&String>| {
                let there = crls.iter().filter(|crl| {
                    crl.takes(is_ca) && (crl.point.is_none() || crl.point.as_ref() == point)
                });
                Self::has_every_reason(there.copied())
            };
            let points: BTreeSet<_> = crls.iter().filter_map(|crl| crl.point.as_ref()).collect();
            at(None)
                || (needed > 0
                    && points.into_iter().filter(|point| at(Some(point))).count() >= needed)
        };
        let cas_apart = crls.iter().any(|crl| crl.only_cas);
        covers(false, shards.into())
            && (!may_issue_cas || covers(true, if cas_apart { 1 } else { shards.into() }))
    }
}

impl std::fmt::Display for Coverage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind = [(self.only_leaves, "end-entity "), (self.only_cas, "CA ")]
            .into_iter()
            .find(|(only, _)| *only);
        write!(f, "all {}certificates", kind.map_or("", |(_, kind)| kind))?;
        self.point
            .iter()
            .try_for_each(|point| write!(f, " of {point}"))?;
        self.only_reasons
            .iter()
            .try_for_each(|reasons| write!(f, ", for the reason flags {reasons:#x}"))
    }
}
