//! Which certificates and reasons a CRL speaks for (RFC 5280 §5.2.5).

use std::collections::BTreeSet;

/// Every bit of ReasonFlags except `unused`.
const ALL_REASONS: u16 = 0x1FE;

/// The scope that a CRL's issuing distribution point gives it. The default is every certificate and
/// every reason.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Coverage {
    /// Its distribution point, if it names one: the first URL, or else a digest of the name.
    pub point: Option<String>,
    /// onlyContainsUserCerts.
    pub only_leaves: bool,
    /// onlyContainsCACerts.
    pub only_cas: bool,
    /// onlySomeReasons, as the bits of ReasonFlags.
    pub only_reasons: Option<u16>,
}

impl Coverage {
    /// Whether the CRL lists certificates of this kind: CAs', or end entities'.
    pub fn includes(&self, is_ca: bool) -> bool {
        if is_ca {
            !self.only_leaves
        } else {
            !self.only_cas
        }
    }

    /// Whether these CRLs, between them, list revocations for every reason.
    pub fn has_every_reason<'a>(crls: impl Iterator<Item = &'a Self>) -> bool {
        let mut reasons = 0;
        for crl in crls {
            reasons |= crl.only_reasons.unwrap_or(ALL_REASONS);
        }
        reasons & ALL_REASONS == ALL_REASONS
    }

    /// Whether every revocation by the CA would be on one of `crls`.
    ///
    /// A shard does not say how many others there are, so the caller gives that as `shards`. With
    /// 0, shards count for nothing.
    pub fn is_complete(crls: &[&Self], shards: u16, may_issue_cas: bool) -> bool {
        let of_leaves = crls.iter().copied().filter(|crl| !crl.only_cas);
        let of_cas = crls.iter().copied().filter(|crl| !crl.only_leaves);
        // A CA that lists CA certificates apart has one CRL for them, however it shards the rest.
        let has_ca_list = crls.iter().any(|crl| crl.only_cas);
        let ca_shards = if has_ca_list { 1 } else { shards };
        covers_every_shard(of_leaves.collect(), shards)
            && (!may_issue_cas || covers_every_shard(of_cas.collect(), ca_shards))
    }
}

/// Whether every reason is covered, either by CRLs that name no distribution point or at `shards`
/// different points.
fn covers_every_shard(crls: Vec<&Coverage>, shards: u16) -> bool {
    let is_covered = |point: Option<&String>| {
        // A CRL that names no point counts at every point.
        let at_point = crls
            .iter()
            .filter(|crl| crl.point.is_none() || crl.point.as_ref() == point);
        Coverage::has_every_reason(at_point.copied())
    };
    if is_covered(None) {
        return true;
    }
    let mut points: BTreeSet<_> = crls.iter().filter_map(|crl| crl.point.as_ref()).collect();
    points.retain(|point| is_covered(Some(point)));
    shards > 0 && points.len() >= usize::from(shards)
}

impl std::fmt::Display for Coverage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.only_leaves {
            f.write_str("all end-entity certificates")?;
        } else if self.only_cas {
            f.write_str("all CA certificates")?;
        } else {
            f.write_str("all certificates")?;
        }
        if let Some(point) = &self.point {
            write!(f, " of {point}")?;
        }
        if let Some(reasons) = self.only_reasons {
            write!(f, ", for the reason flags {reasons:#x}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shard(url: &str) -> Coverage {
        Coverage {
            point: Some(url.into()),
            ..Coverage::default()
        }
    }

    fn for_reasons(flags: u16) -> Coverage {
        Coverage {
            only_reasons: Some(flags),
            ..Coverage::default()
        }
    }

    #[test]
    fn crls_are_complete_only_with_every_shard_and_every_reason() {
        for (crls, shards, expected) in [
            (vec![], 0, false),
            (vec![Coverage::default()], 0, true),
            (vec![shard("a"), shard("b")], 0, false),
            (vec![shard("a"), shard("b")], 2, true),
            (vec![shard("a"), shard("a")], 2, false),
            (vec![for_reasons(0x002)], 0, false),
            (vec![for_reasons(0x002), for_reasons(0x1FC)], 0, true),
        ] {
            let crls: Vec<_> = crls.iter().collect();
            assert_eq!(
                Coverage::is_complete(&crls, shards, true),
                expected,
                "{crls:?} of {shards}"
            );
        }
    }

    #[test]
    fn a_ca_that_may_issue_cas_needs_a_crl_for_them_too() {
        let leaves = Coverage {
            only_leaves: true,
            ..Coverage::default()
        };
        let cas = Coverage {
            only_cas: true,
            ..shard("arl")
        };
        for (crls, may_issue_cas, expected) in [
            (vec![&leaves], false, true),
            (vec![&leaves], true, false),
            (vec![&leaves, &cas], true, true),
            (vec![&cas], true, false),
        ] {
            assert_eq!(
                Coverage::is_complete(&crls, 0, may_issue_cas),
                expected,
                "{crls:?}"
            );
        }
    }
}
