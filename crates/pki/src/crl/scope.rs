//! The CRLs that one issuer can have, and which shard a certificate belongs on.

use std::fmt;

use crate::{Certificate, IssuerName, Serial};

/// One of an issuer's CRLs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    /// The CRL of all its revocations.
    Full,
    /// The changes since a full CRL (RFC 5280 §5.2.4).
    Delta,
    /// One partition, numbered from 1.
    Shard(u16),
}

impl Scope {
    /// The shard that a URL names, if it ends as [`Self::path`] does for a shard.
    pub fn shard_in(url: &str) -> Option<u16> {
        let mut segments = url.rsplit('/');
        let file = segments.next()?;
        let _issuer = segments.next()?;
        if segments.next()? != "crl" {
            return None;
        }
        let number = file.strip_suffix(".crl")?.parse().ok()?;
        (number > 0).then_some(number)
    }

    /// The URL path at which a responder serves this CRL.
    pub fn path(self, issuer: &IssuerName) -> String {
        match self {
            Self::Full => format!("/crl/{issuer}.crl"),
            Self::Delta => format!("/crl/{issuer}/delta.crl"),
            Self::Shard(number) => format!("/crl/{issuer}/{number}.crl"),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full => f.write_str("full"),
            Self::Delta => f.write_str("delta"),
            Self::Shard(number) => write!(f, "shard {number}"),
        }
    }
}

/// What decides a certificate's shard. It is stored, and stays the same when the number of shards
/// changes.
///
/// A positive key is the shard that the certificate's CRL URL names. A negative one is -1 minus the
/// last two bytes of its serial.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardKey(pub i64);

impl ShardKey {
    /// That of a serial which ends in FFFF.
    const MAX_MAGNITUDE: i64 = 0x1_0000;

    /// The key of a certificate whose CRL URL is unknown, or names no shard.
    pub fn by_serial(serial: &Serial) -> Self {
        let last_two_bytes = match *serial.signed_bytes() {
            [.., high, low] => u16::from_be_bytes([high, low]),
            [only] => only.into(),
            [] => 0,
        };
        Self(-1 - i64::from(last_two_bytes))
    }

    /// The key of a certificate: by its CRL URL if that names a shard, and else by its serial.
    pub fn of(certificate: &Certificate) -> Self {
        let urls = certificate.crl_urls();
        match urls.iter().find_map(|url| Scope::shard_in(url)) {
            Some(number) => Self(number.into()),
            None => Self::by_serial(&certificate.serial()),
        }
    }

    /// The shard, from 1, when there are this many.
    ///
    /// By serial, that is the last two bytes modulo the count, plus one. A URL's shard that does
    /// not exist wraps around in the same way, so that every certificate is on some shard.
    pub fn shard(self, shards: u16) -> u16 {
        let index = (self.0.abs() - 1) % i64::from(shards.max(1));
        (index + 1) as u16
    }

    /// Every key for which [`Self::shard`] gives this shard.
    pub fn all_on(shard: u16, shards: u16) -> impl Iterator<Item = Self> {
        (i64::from(shard)..=Self::MAX_MAGNITUDE)
            .step_by(shards.max(1).into())
            .flat_map(|number| [Self(number), Self(-number)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_url_of_recants_form_names_a_shard() {
        for (url, expected) in [
            ("http://crl.example/crl/web/7.crl", Some(7)),
            ("http://crl.example/crl/web/0.crl", None),
            ("http://crl.example/crl/web/delta.crl", None),
            ("http://crl.example/crl/7.crl", None),
            ("http://crl.example/lists/web/7.crl", None),
        ] {
            assert_eq!(Scope::shard_in(url), expected, "{url}");
        }
    }

    #[test]
    fn every_key_is_on_one_shard_and_is_found_there() {
        let by_serial = |serial: u64| ShardKey::by_serial(&serial.into());
        for (key, shard_of_ten) in [
            (by_serial(0), 1),
            (by_serial(13), 4),
            (by_serial(0x1_0000 + 13), 4),
            (by_serial(0xFFFF), 6),
            (ShardKey(10), 10),
            (ShardKey(11), 1),
        ] {
            assert_eq!(key.shard(10), shard_of_ten, "{key:?}");
            assert!(
                ShardKey::all_on(shard_of_ten, 10).any(|listed| listed == key),
                "{key:?}"
            );
        }
    }
}
