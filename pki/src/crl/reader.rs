//! Reads a CRL where it lies, without holding its entries.

use der::asn1::{IntRef, ObjectIdentifier, OctetStringRef, UintRef};
use der::oid::db::rfc5280 as oid;
use der::{AnyRef, Decode};

use super::{CrlNumber, CrlNumberError, Entry};
use crate::signature::Signed;
use crate::{Certificate, Reason, ReasonError, Revocation, Serial, SerialError, Timestamp, VerifyError, tlv};

/// A CRL whose signature has been checked.
pub struct Crl<'a> {
    pub number: Option<CrlNumber>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
    entries: &'a [u8],
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("not a CRL ({0})")]
    Der(#[from] der::Error),
    #[error("it names another issuer")]
    OtherIssuer,
    #[error("it has the unknown critical extension {0}")]
    Critical(ObjectIdentifier),
    #[error(transparent)]
    Signature(#[from] VerifyError),
    #[error(transparent)]
    Number(#[from] CrlNumberError),
    #[error(transparent)]
    Serial(#[from] SerialError),
    #[error(transparent)]
    Reason(#[from] ReasonError),
}

#[derive(der::Sequence)]
struct Extension<'a> {
    id: ObjectIdentifier,
    #[asn1(default = "Default::default")]
    critical: bool,
    value: &'a OctetStringRef,
}

const EMPTY_LIST: &[u8] = &[tlv::SEQUENCE, 0];

impl<'a> Crl<'a> {
    pub fn verified(der: &'a [u8], issuer: &Certificate) -> Result<Self, ReadError> {
        let signed = Signed::split(der)?;
        let mut fields = tlv::children(signed.body)?.into_iter().peekable();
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
            this_update: Timestamp::from_der(this_update)?,
            next_update: take(&times).map(Timestamp::from_der).transpose()?,
            entries: take(&[tlv::SEQUENCE]).unwrap_or(EMPTY_LIST),
        };
        let extensions = take(&[tlv::field(0)]).map(AnyRef::from_der).transpose()?;
        if fields.next().is_some() {
            return Err(tlv::misshapen().into());
        }
        if name != issuer.subject_der() {
            return Err(ReadError::OtherIssuer);
        }
        signed.verify(issuer.key())?;
        for extension in tlv::elements(extensions.map_or(EMPTY_LIST, AnyRef::value))? {
            let Extension { id, critical, value } = Extension::from_der(extension?)?;
            if id == oid::ID_CE_CRL_NUMBER {
                crl.number = Some(CrlNumber::from_bytes(UintRef::from_der(value.as_bytes())?.as_bytes())?);
            } else if critical {
                return Err(ReadError::Critical(id));
            }
        }
        Ok(crl)
    }

    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, ReadError>> + use<'a> {
        let entries = tlv::elements(self.entries).expect("the list was split off as one whole value");
        entries.map(|encoded| read_entry(encoded?))
    }
}

fn read_entry(encoded: &[u8]) -> Result<Entry, ReadError> {
    let mut fields = tlv::elements(encoded)?;
    let mut required = || fields.next().unwrap_or_else(|| Err(tlv::misshapen()));
    let serial = Serial::from_signed_bytes(IntRef::from_der(required()?)?.as_bytes())?;
    let mut revocation = Revocation::new(Timestamp::from_der(required()?)?, Reason::Unspecified);
    for extension in tlv::elements(fields.next().unwrap_or(Ok(EMPTY_LIST))?)? {
        let Extension { id, critical, value } = Extension::from_der(extension?)?;
        match (id, value.as_bytes()) {
            (oid::ID_CE_CRL_REASONS, [tlv::ENUMERATED, 1, code]) => {
                revocation.reason = Reason::from_code((*code).into())?;
            }
            (oid::ID_CE_INVALIDITY_DATE, date) => revocation.invalid_since = Some(Timestamp::from_der(date)?),
            _ if critical => return Err(ReadError::Critical(id)),
            _ => {}
        }
    }
    Ok(Entry { serial, revocation })
}
