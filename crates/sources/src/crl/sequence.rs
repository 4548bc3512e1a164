//! Orders a CRL against those of its scope that have been applied (RFC 5280 §5.2.3 and §5.2.4).

use recant_store::SourceCrl;

use super::error::CrlSourceError;
use super::verified::VerifiedCrl;

/// How much of a CRL may be applied.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recency {
    /// Nothing newer has been applied in its scope, so all of it counts.
    Latest,
    /// It is a complete CRL behind a delta, or the reverse. Its holds and releases are out of date,
    /// and only its permanent revocations count.
    Behind,
}

impl VerifiedCrl {
    /// Fails if the CRL must not be applied at all. In `applied`, the first of each scope and kind
    /// counts.
    pub fn recency(&self, applied: &[SourceCrl]) -> Result<Recency, CrlSourceError> {
        let own = &self.summary;
        let in_scope = || {
            applied
                .iter()
                .filter(|other| other.coverage == own.coverage)
        };
        let complete = in_scope().find(|other| !other.is_delta);
        let delta = in_scope().find(|other| other.is_delta);
        let same_kind = if own.is_delta { delta } else { complete };
        let other_kind = if own.is_delta { complete } else { delta };
        if let Some(newer) = same_kind.filter(|other| own.is_older_than(other)) {
            return Err(CrlSourceError::Superseded {
                this_update: newer.this_update,
                number: newer.number.clone(),
            });
        }
        let complete_number = complete.and_then(|complete| complete.number.as_ref());
        if let Some(base) = &self.links.base
            && complete_number.is_none_or(|number| number < base)
        {
            return Err(CrlSourceError::BaseNotRead(base.clone()));
        }
        if other_kind.is_some_and(|other| own.is_older_than(other)) {
            Ok(Recency::Behind)
        } else {
            Ok(Recency::Latest)
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::Timestamp;
    use recant_pki::crl::{CrlLinks, CrlNumber};

    use super::Recency::{Behind, Latest};
    use super::*;

    fn crl(number: u8, base: Option<u8>) -> VerifiedCrl {
        let as_number = |number: u8| CrlNumber::from_hex(&format!("{number:02X}")).unwrap();
        VerifiedCrl {
            issuer: Default::default(),
            der: Vec::new(),
            summary: SourceCrl {
                coverage: Default::default(),
                is_delta: base.is_some(),
                number: Some(as_number(number)),
                this_update: Timestamp::from_unix(number.into()).unwrap(),
                next_update: None,
            },
            links: CrlLinks {
                base: base.map(as_number),
                ..CrlLinks::default()
            },
            names_delta: false,
            entry_count: 0,
        }
    }

    #[test]
    fn an_old_crl_cannot_undo_a_newer_one_and_a_delta_needs_its_base() {
        let applied = [crl(10, None).summary, crl(12, Some(10)).summary];
        for (number, base, expected) in [
            (13, None, Some(Latest)),
            (11, None, Some(Behind)),
            (9, None, None),
            (13, Some(10), Some(Latest)),
            (13, Some(9), Some(Latest)),
            (13, Some(11), None),
            (11, Some(10), None),
        ] {
            let recency = crl(number, base).recency(&applied);
            assert_eq!(recency.ok(), expected, "{number} on {base:?}");
        }
    }
}
