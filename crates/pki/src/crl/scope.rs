//! The CRLs that one issuer can have, and which shard a certificate belongs on.

use std::fmt;

use crate::{Certificate, IssuerName, Serial};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    Full,
    Delta,
    /// From 1.
    Shard(u16),
}

impl Scope {
    /// The shard that a URL of our form names.
    pub fn shard_in(url: &str) -> Option<u16> {
        let [file, _issuer, "crl"] = url.rsplit('/').take(3).collect::<Vec<_>>()[..] else {
            return None;
        };
        file.strip_suffix(".crl")?
            .parse()
            .ok()
            .filter(|number| *number > 0)
    }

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

/// What decides a certificate's shard, however many there are: the shard that its URL names, or
/// else, below zero, the end of its serial.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardKey(pub i64);

impl ShardKey {
    pub fn by_serial(serial: &Serial) -> Self {
        Self(
            -1 - serial.signed_bytes().iter().fold(0, |last_two, byte| {
                (last_two << 8 | i64::from(*byte)) & 0xFFFF
            }),
        )
    }

    pub fn of(certificate: &Certificate) -> Self {
        let shard = certificate
            .crl_urls()
            .iter()
            .find_map(|url| Scope::shard_in(url));
        shard.map_or_else(
            || Self::by_serial(&certificate.serial()),
            |number| Self(number.into()),
        )
    }

    /// By the serial it is the last two bytes, modulo the count, plus one. A shard that does not
    /// exist wraps around, so that every certificate is on one.
    pub fn shard(self, shards: u16) -> u16 {
        ((self.0.abs() - 1) % i64::from(shards.max(1)) + 1) as u16
    }

    /// Every place on this shard.
    pub fn all_on(shard: u16, shards: u16) -> impl Iterator<Item = Self> {
        (i64::from(shard)..=0x1_0000)
            .step_by(shards.max(1).into())
            .flat_map(|number| [Self(number), Self(-number)])
    }
}
