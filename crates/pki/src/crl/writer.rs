//! Builds a CRL in one buffer, which is the only copy of it that signing needs.

use std::hash::{DefaultHasher, Hash, Hasher};

use der::oid::db::rfc5280 as oid;

use super::{Crl, CrlNumber, Entry, ReadError};
use crate::{Certificate, Serial, SignatureAlgorithm, Timestamp, tlv};

/// What a CRL says besides its entries.
#[derive(Clone, Debug, PartialEq)]
pub struct CrlHeader {
    pub number: CrlNumber,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
}

/// How a CRL stands to the issuer's others. A lone full CRL has none of these.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CrlLinks {
    /// A shard's own URLs (RFC 5280 §5.2.5).
    pub own: Vec<String>,
    /// Where a full CRL's delta is (§5.2.6).
    pub delta: Vec<String>,
    /// The number of a delta's base (§5.2.4).
    pub base: Option<CrlNumber>,
}

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("serial {0} is repeated or out of order")]
    Order(Serial),
    #[error("signing failed: {0}")]
    Sign(String),
    #[error("the CRL just signed does not read back: {0}")]
    Unreadable(#[from] ReadError),
    #[error("the CRL just signed does not read back as it was meant")]
    Differs,
}

#[derive(Default)]
pub struct CrlWriter {
    out: Vec<u8>,
    last: Option<Serial>,
    entries: u64,
    /// Of the entries as given, to compare with the entries as read back.
    checksum: DefaultHasher,
}

impl CrlWriter {
    /// With room for a CRL of about `bytes`. A buffer that has to grow is briefly held twice.
    pub fn expecting(bytes: usize) -> Self {
        let mut writer = Self::default();
        // Only a hint: if that much cannot be had, the buffer grows as usual.
        let _ = writer.out.try_reserve(bytes.saturating_add(bytes / 8));
        writer
    }

    /// Adds an entry. They must come in serial order, which also rules out repeats.
    pub fn push(&mut self, entry: Entry) -> Result<(), WriteError> {
        let Entry {
            serial,
            revocation,
            removed,
        } = entry;
        if self.last.is_some_and(|last| last >= serial) {
            return Err(WriteError::Order(serial));
        }
        self.last = Some(serial);
        self.entries += 1;
        entry.hash(&mut self.checksum);
        // §5.3.1: "unspecified" is said by leaving the reason out.
        let reason = Some(if removed {
            super::REMOVED
        } else {
            revocation.reason.code()
        })
        .filter(|code| *code != 0);
        tlv::nest(&mut self.out, tlv::SEQUENCE, |out| {
            tlv::put(out, tlv::INTEGER, serial.signed_bytes());
            revocation.at.put_x509(out);
            if reason.is_none() && revocation.invalid_since.is_none() {
                return;
            }
            tlv::nest(out, tlv::SEQUENCE, |out| {
                if let Some(reason) = reason {
                    let code = [reason];
                    tlv::extension(out, oid::ID_CE_CRL_REASONS, |out| {
                        tlv::put(out, tlv::ENUMERATED, &code)
                    });
                }
                if let Some(since) = revocation.invalid_since {
                    tlv::extension(out, oid::ID_CE_INVALIDITY_DATE, |out| {
                        since.put_generalized(out)
                    });
                }
            });
        });
        Ok(())
    }

    pub fn entries(&self) -> u64 {
        self.entries
    }

    /// Signs the CRL, then reads it back and checks its signature and its contents.
    pub fn finish<E: std::fmt::Display>(
        self,
        issuer: &Certificate,
        heading: &CrlHeader,
        links: &CrlLinks,
        algorithm: SignatureAlgorithm,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, WriteError> {
        let mut out = self.out;
        let mut front = vec![tlv::INTEGER, 1, 1];
        front.extend_from_slice(&algorithm.identifier());
        front.extend_from_slice(issuer.subject_der());
        heading.this_update.put_x509(&mut front);
        heading.next_update.put_x509(&mut front);
        // §5.1.2.6: with no entries, the list is absent.
        if !out.is_empty() {
            tlv::header(&mut front, tlv::SEQUENCE, out.len());
        }
        tlv::extensions(&mut out, 0, |out| {
            put_extensions(out, issuer, heading, links)
        });
        enclose(&mut out, front);
        let signature = sign(&out).map_err(|error| WriteError::Sign(error.to_string()))?;
        algorithm.put_signature(&mut out, &signature);
        enclose(&mut out, Vec::new());

        let crl = Crl::verified(&out, issuer)?;
        let mut checksum = DefaultHasher::new();
        for entry in crl.entries() {
            entry?
                .entry(Timestamp::MIN)
                .ok_or(WriteError::Differs)?
                .hash(&mut checksum);
        }
        let as_meant = checksum.finish() == self.checksum.finish()
            && crl.links == *links
            && crl.number.as_ref() == Some(&heading.number)
            && (crl.this_update, crl.next_update)
                == (heading.this_update, Some(heading.next_update));
        if as_meant {
            Ok(out)
        } else {
            Err(WriteError::Differs)
        }
    }
}

fn put_extensions(out: &mut Vec<u8>, issuer: &Certificate, heading: &CrlHeader, links: &CrlLinks) {
    let number =
        |out: &mut Vec<u8>, number: &CrlNumber| tlv::put(out, tlv::INTEGER, &number.signed_bytes());
    // An IssuingDistributionPoint and a DistributionPoint both begin with a full name.
    let point = |out: &mut Vec<u8>, urls: &[String]| {
        let names = |out: &mut Vec<u8>| {
            urls.iter()
                .for_each(|url| tlv::put(out, 0x86, url.as_bytes()))
        };
        tlv::nest(out, tlv::SEQUENCE, |out| {
            tlv::nest(out, tlv::field(0), |out| {
                tlv::nest(out, tlv::field(0), names)
            })
        });
    };
    tlv::authority_key(out, issuer);
    tlv::extension(out, oid::ID_CE_CRL_NUMBER, |out| {
        number(out, &heading.number)
    });
    if !links.own.is_empty() {
        tlv::critical_extension(out, oid::ID_CE_ISSUING_DISTRIBUTION_POINT, |out| {
            point(out, &links.own)
        });
    }
    if !links.delta.is_empty() {
        tlv::extension(out, oid::ID_CE_FRESHEST_CRL, |out| {
            tlv::nest(out, tlv::SEQUENCE, |out| point(out, &links.delta))
        });
    }
    if let Some(base) = &links.base {
        tlv::critical_extension(out, oid::ID_CE_DELTA_CRL_INDICATOR, |out| number(out, base));
    }
}

/// Turns `out` into a SEQUENCE of `front` and `out`, in place.
fn enclose(out: &mut Vec<u8>, front: Vec<u8>) {
    let mut start = Vec::new();
    tlv::header(&mut start, tlv::SEQUENCE, front.len() + out.len());
    start.extend(front);
    out.splice(..0, start);
}
