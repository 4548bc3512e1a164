//! Reads a CRL where it lies, without holding its entries.

use der::asn1::{ObjectIdentifier, UintRef};
use der::oid::db::rfc5280 as oid;
use der::{AnyRef, Decode, Encode};

use x509_cert::ext::pkix::IssuingDistributionPoint;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};

use super::{Coverage, CrlLinks, CrlNumber, CrlNumberError, RawEntry};
use crate::claim::Convention;
use crate::signature::Signed;
use crate::tlv::Extension;
use crate::{Certificate, Timestamp, VerifyError, tlv};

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
    entries: &'a [u8],
    signed: Signed<'a>,
    /// Why it must not be relied on, though it can be shown.
    unusable: Option<ReadError>,
}

fn urls_in(name: Option<&DistributionPointName>) -> Vec<String> {
    let Some(DistributionPointName::FullName(names)) = name else {
        return Vec::new();
    };
    let url = |name: &GeneralName| match name {
        GeneralName::UniformResourceIdentifier(url) => Some(url.to_string()),
        _ => None,
    };
    names.iter().filter_map(url).collect()
}

pub(crate) fn names_in(name: Option<&DistributionPointName>) -> Vec<Vec<u8>> {
    match name {
        Some(DistributionPointName::FullName(names)) => {
            names.iter().filter_map(|name| name.to_der().ok()).collect()
        }
        relative => relative
            .and_then(|name| name.to_der().ok())
            .into_iter()
            .collect(),
    }
}

pub(crate) fn urls_of(points: &[DistributionPoint]) -> Vec<String> {
    points
        .iter()
        .flat_map(|point| urls_in(point.distribution_point.as_ref()))
        .collect()
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("not a CRL ({0})")]
    Der(#[from] der::Error),
    #[error("it names another issuer")]
    OtherIssuer,
    #[error("its issuer's certificate lacks the key usage cRLSign")]
    NotForCrls,
    #[error("it is an indirect CRL, or one of attribute certificates")]
    Indirect,
    #[error("it has the unknown critical extension {0}")]
    Critical(ObjectIdentifier),
    #[error(transparent)]
    Signature(#[from] VerifyError),
    #[error(transparent)]
    Number(#[from] CrlNumberError),
}

/// Of its issuer's name, and of its extensions. Decoded, before any signature is checked, they grow manyfold.
const MAX_FIELD: usize = 64 * 1024;
pub(super) const EMPTY_LIST: &[u8] = &[tlv::SEQUENCE, 0];

impl<'a> Crl<'a> {
    pub fn verified(der: &'a [u8], issuer: &Certificate) -> Result<Self, ReadError> {
        let mut crl = Self::unverified(der)?;
        if !crate::name::is_same(crl.issuer, issuer.subject_der()) {
            return Err(ReadError::OtherIssuer);
        }
        crl.signed.verify(issuer.key())?;
        if !issuer.may_sign_crls() {
            return Err(ReadError::NotForCrls);
        }
        crl.unusable.take().map_or(Ok(crl), Err)
    }

    /// Whether it has this issuer's name and signature, whatever else may rule it out.
    pub fn is_signed_by(der: &[u8], issuer: &Certificate) -> bool {
        !matches!(
            Crl::verified(der, issuer),
            Err(ReadError::Der(_)
                | ReadError::Number(_)
                | ReadError::OtherIssuer
                | ReadError::Signature(_))
        )
    }

    /// In the form of RFC 4514.
    pub fn issuer_name(&self) -> String {
        x509_cert::name::Name::from_der(self.issuer)
            .map(|name| name.to_string())
            .unwrap_or_default()
    }

    /// Only for showing it.
    pub fn unverified(der: &'a [u8]) -> Result<Self, ReadError> {
        let signed = Signed::split(der)?;
        let mut fields = tlv::elements(signed.body)?
            .take(8)
            .collect::<der::Result<Vec<_>>>()?
            .into_iter()
            .peekable();
        let mut take = |tags: &[u8]| fields.next_if(|field| tags.contains(&field[0]));
        let times = [tlv::UTC_TIME, tlv::GENERALIZED_TIME];
        let _version = take(&[tlv::INTEGER]);
        let (Some(_algorithm), Some(name), Some(this_update)) =
            (take(&[tlv::SEQUENCE]), take(&[tlv::SEQUENCE]), take(&times))
        else {
            return Err(tlv::misshapen().into());
        };
        let mut crl = Self {
            number: None,
            links: CrlLinks::default(),
            names_delta: false,
            coverage: Coverage::default(),
            point_names: Vec::new(),
            issuer: name,
            signed,
            unusable: None,
            this_update: Timestamp::from_der(this_update)?,
            next_update: take(&times).map(Timestamp::from_der).transpose()?,
            entries: take(&[tlv::SEQUENCE]).unwrap_or(EMPTY_LIST),
        };
        let extensions = take(&[tlv::field(0)]).map(AnyRef::from_der).transpose()?;
        if fields.next().is_some()
            || name
                .len()
                .max(extensions.map_or(0, |all| all.value().len()))
                > MAX_FIELD
        {
            return Err(tlv::misshapen().into());
        }
        for extension in tlv::elements(extensions.map_or(EMPTY_LIST, AnyRef::value))? {
            let Extension {
                id,
                critical,
                value,
            } = Extension::from_der(extension?)?;
            let number = || {
                Ok::<_, ReadError>(CrlNumber::from_bytes(
                    UintRef::from_der(value.as_bytes())?.as_bytes(),
                )?)
            };
            match id {
                oid::ID_CE_CRL_NUMBER => crl.number = Some(number()?),
                oid::ID_CE_DELTA_CRL_INDICATOR => crl.links.base = Some(number()?),
                oid::ID_CE_FRESHEST_CRL => {
                    crl.names_delta = true;
                    crl.links.delta = urls_of(&Vec::from_der(value.as_bytes()).unwrap_or_default())
                }
                oid::ID_CE_ISSUING_DISTRIBUTION_POINT => {
                    let point = IssuingDistributionPoint::from_der(value.as_bytes())?;
                    crl.links.own = urls_in(point.distribution_point.as_ref());
                    crl.point_names = names_in(point.distribution_point.as_ref());
                    let unnamed = || {
                        hex::encode(
                            &crate::sha256(&point.distribution_point.to_der().unwrap_or_default())
                                [..8],
                        )
                    };
                    crl.coverage = Coverage {
                        point: point
                            .distribution_point
                            .as_ref()
                            .map(|_| crl.links.own.first().cloned().unwrap_or_else(unnamed)),
                        only_leaves: point.only_contains_user_certs,
                        only_cas: point.only_contains_ca_certs,
                        only_reasons: point.only_some_reasons.map(|reasons| reasons.bits()),
                    };
                    if point.indirect_crl || point.only_contains_attribute_certs {
                        crl.unusable = Some(ReadError::Indirect);
                    }
                }
                _ if critical => crl.unusable = Some(ReadError::Critical(id)),
                _ => {}
            }
        }
        Ok(crl)
    }

    /// Each entry as it was written. An error means that the CRL must not be used (RFC 5280 §5.3).
    pub fn entries(&self) -> impl Iterator<Item = Result<RawEntry, ReadError>> + use<'a> {
        let convention = if self.links.base.is_some() {
            Convention::DeltaCrl
        } else {
            Convention::Plain
        };
        let entries =
            tlv::elements(self.entries).expect("the list was split off as one whole SEQUENCE");
        entries.map(move |encoded| RawEntry::read(encoded?, convention))
    }
}
