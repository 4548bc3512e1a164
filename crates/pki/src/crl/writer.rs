//! Builds a CRL in one buffer, which is the only copy of it that signing needs.

use std::hash::{DefaultHasher, Hash, Hasher};

use der::Encode;
use der::asn1::UintRef;
use der::oid::db::rfc5280 as oid;
use x509_cert::Version;
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::{FreshestCrl, IssuingDistributionPoint};

use super::{Crl, CrlHeader, CrlLinks, Entry, ReadError};
use crate::distribution_point::name_from_urls;
use crate::extension::{self, critical, non_critical};
use crate::{Certificate, Serial, SignatureAlgorithm, Timestamp, asn1, tlv};

/// Why no CRL was made.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("serial {0} is repeated or out of order")]
    Order(Serial),
    #[error("the CRL's extensions cannot be encoded: {0}")]
    Extensions(der::Error),
    #[error("signing failed: {0}")]
    Sign(String),
    #[error("the CRL just signed does not read back: {0}")]
    Unreadable(#[from] ReadError),
    #[error("the CRL just signed does not read back as it was meant")]
    Differs,
}

/// A CRL that is being built: [`Self::push`] each entry, and then [`Self::finish`].
#[derive(Default)]
pub struct CrlWriter {
    /// The DER of the entries so far. The rest of the CRL is written around it, in place.
    out: Vec<u8>,
    last_serial: Option<Serial>,
    entries: u64,
    /// A hash of the entries as given, to compare with the entries as read back.
    checksum: DefaultHasher,
}

impl CrlWriter {
    /// A writer with room for a CRL of about `bytes`, since a buffer that has to grow is briefly
    /// held twice.
    pub fn expecting(bytes: usize) -> Self {
        let mut writer = Self::default();
        let room_to_grow = bytes / 8;
        // Only a hint: if that much cannot be had, the buffer grows as usual.
        let _ = writer.out.try_reserve(bytes.saturating_add(room_to_grow));
        writer
    }

    /// Adds an entry. Entries must come in serial order, which also rules out repeats.
    pub fn push(&mut self, entry: Entry) -> Result<(), WriteError> {
        if self.last_serial.is_some_and(|last| last >= entry.serial) {
            return Err(WriteError::Order(entry.serial));
        }
        self.last_serial = Some(entry.serial);
        self.entries += 1;
        entry.hash(&mut self.checksum);
        entry.put(&mut self.out);
        Ok(())
    }

    /// How many entries have been added.
    pub fn entries(&self) -> u64 {
        self.entries
    }

    /// Signs the CRL and returns its DER, once it has been read back and checked.
    ///
    /// `sign` is given the DER TBSCertList.
    pub fn finish<E: std::fmt::Display>(
        self,
        issuer: &Certificate,
        header: &CrlHeader,
        links: &CrlLinks,
        algorithm: SignatureAlgorithm,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, WriteError> {
        let extensions =
            encode_extensions(issuer, header, links).map_err(WriteError::Extensions)?;
        let mut out = self.out;

        let mut before_entries = asn1::encode_small(&Version::V2);
        before_entries.extend_from_slice(&algorithm.identifier());
        before_entries.extend_from_slice(issuer.subject_der());
        header.this_update.put_x509(&mut before_entries);
        header.next_update.put_x509(&mut before_entries);
        // §5.1.2.6: with no entries, the list is absent.
        if !out.is_empty() {
            tlv::header(&mut before_entries, tlv::SEQUENCE, out.len());
        }
        tlv::put(&mut out, tlv::field(0), &extensions);
        wrap_in_sequence(&mut out, &before_entries);

        let signature = sign(&out).map_err(|error| WriteError::Sign(error.to_string()))?;
        algorithm.put_signature(&mut out, &signature);
        wrap_in_sequence(&mut out, &[]);

        check_as_meant(
            &Crl::verified(&out, issuer)?,
            header,
            links,
            self.checksum.finish(),
        )?;
        Ok(out)
    }
}

/// Checks that a CRL that was read back says what its writer was given.
fn check_as_meant(
    crl: &Crl,
    header: &CrlHeader,
    links: &CrlLinks,
    entries_checksum: u64,
) -> Result<(), WriteError> {
    let mut checksum = DefaultHasher::new();
    for raw in crl.entries() {
        let entry = raw?.entry(Timestamp::MIN).ok_or(WriteError::Differs)?;
        entry.hash(&mut checksum);
    }
    let is_as_meant = checksum.finish() == entries_checksum
        && crl.links == *links
        && crl.number.as_ref() == Some(&header.number)
        && crl.this_update == header.this_update
        && crl.next_update == Some(header.next_update);
    if !is_as_meant {
        return Err(WriteError::Differs);
    }
    Ok(())
}

/// The DER of the CRL's own extensions (RFC 5280 §5.2).
fn encode_extensions(
    issuer: &Certificate,
    header: &CrlHeader,
    links: &CrlLinks,
) -> der::Result<Vec<u8>> {
    let mut extensions: Extensions = vec![
        extension::authority_key_identifier(issuer)?,
        non_critical(
            oid::ID_CE_CRL_NUMBER,
            &UintRef::new(&header.number.to_bytes())?,
        )?,
    ];
    if !links.own.is_empty() {
        let point = IssuingDistributionPoint {
            distribution_point: Some(name_from_urls(&links.own)?),
            only_contains_user_certs: false,
            only_contains_ca_certs: false,
            only_some_reasons: None,
            indirect_crl: false,
            only_contains_attribute_certs: false,
        };
        extensions.push(critical(oid::ID_CE_ISSUING_DISTRIBUTION_POINT, &point)?);
    }
    if !links.delta.is_empty() {
        let point = DistributionPoint {
            distribution_point: Some(name_from_urls(&links.delta)?),
            reasons: None,
            crl_issuer: None,
        };
        extensions.push(non_critical(
            oid::ID_CE_FRESHEST_CRL,
            &FreshestCrl(vec![point]),
        )?);
    }
    if let Some(base) = &links.base {
        let base = base.to_bytes();
        extensions.push(critical(
            oid::ID_CE_DELTA_CRL_INDICATOR,
            &UintRef::new(&base)?,
        )?);
    }
    extensions.to_der()
}

/// Turns `out` into a SEQUENCE of `prefix` followed by `out`, in place.
fn wrap_in_sequence(out: &mut Vec<u8>, prefix: &[u8]) {
    let mut start = Vec::new();
    tlv::header(&mut start, tlv::SEQUENCE, prefix.len() + out.len());
    start.extend_from_slice(prefix);
    out.splice(..0, start);
}
