//! Reads a CRL in place, without holding its entries.

use der::asn1::{SequenceRef, UintRef};
use der::oid::db::rfc5280 as oid;
use der::{Decode, Encode};
use x509_cert::ext::pkix::name::DistributionPointName;
use x509_cert::ext::pkix::{FreshestCrl, IssuingDistributionPoint};

use super::structure::{RawExtension, TbsCertList, elements_of};
use super::{Coverage, CrlLinks, CrlNumber, RawEntry, ReadError};
use crate::claim::Convention;
use crate::signature::SignedParts;
use crate::{Certificate, Timestamp, asn1, distribution_point, name};

/// The most bytes that the issuer's name, or the extensions, may have. They are decoded before any
/// signature is checked, and take many times more memory once decoded.
const MAX_FIELD_LEN: usize = 64 * 1024;

/// How many bytes of a digest stand for a distribution point that has no URL.
const POINT_DIGEST_LEN: usize = 8;

/// A CRL whose header has been read. Its entries stay in the DER that it borrows.
pub struct Crl<'a> {
    pub number: Option<CrlNumber>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
    pub links: CrlLinks,
    /// Whether it says that it has a delta, by a URL or by a name of any other kind.
    pub names_delta: bool,
    pub coverage: Coverage,
    /// Each name of its distribution point, in DER. [`CrlLinks::own`] has only the URLs.
    pub point_names: Vec<Vec<u8>>,
    /// The issuer's name, in DER.
    pub issuer: &'a [u8],
    entries: Option<&'a SequenceRef>,
    signed: SignedParts<'a>,
    /// Why it must not be relied on, though it can be shown.
    unusable: Option<ReadError>,
}

impl<'a> Crl<'a> {
    /// Reads a CRL, and checks that `issuer` signed it and that it may be relied on. Its dates are
    /// not checked.
    pub fn verified(der: &'a [u8], issuer: &Certificate) -> Result<Self, ReadError> {
        let mut crl = Self::unverified(der)?;
        crl.check_signed_by(issuer)?;
        if !issuer.may_sign_crls() {
            return Err(ReadError::NotForCrls);
        }
        match crl.unusable.take() {
            Some(error) => Err(error),
            None => Ok(crl),
        }
    }

    /// Reads a CRL without checking its signature, so that it can be shown but not relied on.
    pub fn unverified(der: &'a [u8]) -> Result<Self, ReadError> {
        let signed = SignedParts::of_x509(der)?;
        let tbs: TbsCertList = asn1::decode_sequence(signed.tbs())?;
        let issuer = tbs.issuer.0;
        let extensions_len = tbs.extensions.map_or(0, |list| list.as_bytes().len());
        let is_too_long = issuer.len() > MAX_FIELD_LEN || extensions_len > MAX_FIELD_LEN;
        if !asn1::starts_sequence(issuer) || is_too_long {
            return Err(asn1::wrong_fields().into());
        }
        let this_update = Timestamp::from_asn1(tbs.this_update.0)?;
        let next_update = tbs.next_update.map(|time| Timestamp::from_asn1(time.0));
        let mut crl = Self {
            number: None,
            this_update,
            next_update: next_update.transpose()?,
            links: CrlLinks::default(),
            names_delta: false,
            coverage: Coverage::default(),
            point_names: Vec::new(),
            issuer,
            entries: tbs.revoked_certificates,
            signed,
            unusable: None,
        };
        for extension in elements_of(tbs.extensions) {
            crl.apply_extension(extension?)?;
        }
        Ok(crl)
    }

    /// Whether it has this issuer's name and signature, whatever else may rule it out.
    pub fn is_signed_by(der: &[u8], issuer: &Certificate) -> bool {
        Crl::unverified(der).is_ok_and(|crl| crl.check_signed_by(issuer).is_ok())
    }

    fn check_signed_by(&self, issuer: &Certificate) -> Result<(), ReadError> {
        if !name::is_same(self.issuer, issuer.subject_der()) {
            return Err(ReadError::OtherIssuer);
        }
        Ok(self.signed.verify(issuer.key())?)
    }

    fn apply_extension(&mut self, extension: RawExtension) -> Result<(), ReadError> {
        let value = extension.value.as_bytes();
        match extension.id {
            oid::ID_CE_CRL_NUMBER => self.number = Some(decode_number(value)?),
            oid::ID_CE_DELTA_CRL_INDICATOR => self.links.base = Some(decode_number(value)?),
            oid::ID_CE_FRESHEST_CRL => {
                let FreshestCrl(points) = FreshestCrl::from_der(value).unwrap_or_default();
                self.links.delta = distribution_point::urls_of_all(&points);
                self.names_delta = true;
            }
            oid::ID_CE_ISSUING_DISTRIBUTION_POINT => {
                self.apply_distribution_point(IssuingDistributionPoint::from_der(value)?)
            }
            id if extension.critical => self.unusable = Some(ReadError::Critical(id)),
            _ => {}
        }
        Ok(())
    }

    fn apply_distribution_point(&mut self, point: IssuingDistributionPoint) {
        let name = point.distribution_point.as_ref();
        self.links.own = distribution_point::urls(name);
        self.point_names = distribution_point::der_names(name);
        let first_url = self.links.own.first().cloned();
        self.coverage = Coverage {
            point: first_url.or_else(|| name.map(point_digest)),
            only_leaves: point.only_contains_user_certs,
            only_cas: point.only_contains_ca_certs,
            only_reasons: point.only_some_reasons.map(|reasons| reasons.bits()),
        };
        if point.indirect_crl || point.only_contains_attribute_certs {
            self.unusable = Some(ReadError::Indirect);
        }
    }

    /// The issuer's name in the form of RFC 4514, or an empty string if it cannot be read.
    pub fn issuer_name(&self) -> String {
        x509_cert::name::Name::from_der(self.issuer)
            .map(|name| name.to_string())
            .unwrap_or_default()
    }

    /// Each entry as it was written. An error means that the CRL must not be used (RFC 5280 §5.3).
    pub fn entries(&self) -> impl Iterator<Item = Result<RawEntry, ReadError>> + use<'a> {
        let convention = if self.links.base.is_some() {
            Convention::DeltaCrl
        } else {
            Convention::Plain
        };
        elements_of(self.entries).map(move |entry| RawEntry::decode(entry?, convention))
    }
}

fn decode_number(der: &[u8]) -> Result<CrlNumber, ReadError> {
    let number = UintRef::from_der(der)?;
    Ok(CrlNumber::from_bytes(number.as_bytes())?)
}

fn point_digest(name: &DistributionPointName) -> String {
    let digest = crate::sha256(&name.to_der().unwrap_or_default());
    hex::encode(&digest[..POINT_DIGEST_LEN])
}
