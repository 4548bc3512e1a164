//! Reads any responder's OCSP response (RFC 6960 §4.2.1) where it lies.

use der::asn1::{IntRef, OctetStringRef};
use der::oid::db::rfc6960::{ID_PKIX_OCSP_BASIC, ID_PKIX_OCSP_NONCE};
use der::{AnyRef, Decode};

use crate::signature::Signed;
use crate::{
    CertId, Certificate, DelegateError, Hash, IssuerHash, Reason, Revocation, Serial, Status, Timestamp,
    VerifyError, tlv,
};

pub enum Answer<'a> {
    /// With its OCSPResponseStatus.
    Refused(u8),
    Signed(Basic<'a>),
}

/// A BasicOCSPResponse whose signature has not been checked.
pub struct Basic<'a> {
    pub produced_at: Timestamp,
    signed: Signed<'a>,
    singles: &'a [u8],
    whole: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Single {
    /// `None` for a hash other than SHA-1 and SHA-256.
    pub issuer: Option<IssuerHash>,
    pub serial: Serial,
    /// `None` is `unknown`.
    pub status: Option<Status>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SignerFault {
    #[error(transparent)]
    Signature(#[from] VerifyError),
    #[error("its signer may not speak for this CA: {0}")]
    Delegate(#[from] DelegateError),
    #[error("its signer is valid only from {0} to {1}")]
    OutOfDate(Timestamp, Timestamp),
}

fn contents(encoded: &[u8]) -> der::Result<&[u8]> {
    Ok(AnyRef::from_der(encoded)?.value())
}

impl<'a> Answer<'a> {
    pub fn read(der: &'a [u8]) -> der::Result<Self> {
        let bytes = match tlv::first(der)? {
            [[tlv::ENUMERATED, 1, 0], bytes] => bytes,
            [[tlv::ENUMERATED, 1, status], _] => return Ok(Self::Refused(*status)),
            _ => return Err(tlv::misshapen()),
        };
        let [kind, response] = tlv::first(contents(bytes)?)?;
        if contents(kind)? != ID_PKIX_OCSP_BASIC.as_bytes() {
            return Err(tlv::misshapen());
        }
        let whole = <&OctetStringRef>::from_der(response)?.as_bytes();
        let signed = Signed::split(whole)?;
        let ([[0xA0, ..], _, produced_at, singles] | [_, produced_at, singles, _]) = tlv::first(signed.body)?;
        Ok(Self::Signed(Basic { produced_at: Timestamp::from_der(produced_at)?, signed, singles, whole }))
    }
}

/// The name of an OCSPResponseStatus.
pub fn refusal_name(status: u8) -> &'static str {
    let names =
        ["successful", "malformedRequest", "internalError", "tryLater", "", "sigRequired", "unauthorized"];
    names.get(usize::from(status)).copied().filter(|name| !name.is_empty()).unwrap_or("an undefined status")
}

impl Basic<'_> {
    pub fn singles(&self) -> der::Result<impl Iterator<Item = der::Result<Single>>> {
        Ok(tlv::elements(self.singles)?.map(|encoded| read_single(encoded?)))
    }

    /// What it says of this certificate.
    pub fn about(&self, id: &CertId) -> Option<Single> {
        self.singles()
            .ok()?
            .flatten()
            .find(|single| (single.issuer, single.serial) == (Some(id.issuer), id.serial))
    }

    /// Its ResponderID, in words.
    pub fn responder(&self) -> Option<String> {
        let ([[0xA0, ..], id] | [id, _]) = tlv::first(self.signed.body).ok()?;
        let named = contents(id).ok()?;
        Some(match id[0] {
            0xA1 => x509_cert::name::Name::from_der(named).ok()?.to_string(),
            _ => format!("the key with SHA-1 {}", hex::encode_upper(contents(named).ok()?)),
        })
    }

    pub fn signed_with(&self) -> String {
        self.signed.algorithm_name()
    }

    /// Less its wrapping, if it has one.
    pub fn nonce(&self) -> Option<&[u8]> {
        let field = tlv::children(self.signed.body)
            .ok()?
            .into_iter()
            .skip(3)
            .find(|field| field[0] == tlv::field(1))?;
        let mut extensions =
            tlv::elements(contents(field).ok()?).ok()?.flatten().flat_map(tlv::Extension::from_der);
        let value = extensions.find(|extension| extension.id == ID_PKIX_OCSP_NONCE)?.value.as_bytes();
        Some(<&OctetStringRef>::from_der(value).map_or(value, OctetStringRef::as_bytes))
    }

    /// Those that can be read.
    pub fn certificates(&self) -> Vec<Certificate> {
        let list = tlv::first(self.whole).and_then(|[_, _, _, certs]| tlv::children(contents(certs)?));
        list.into_iter().flatten().filter_map(|der| Certificate::from_der(der).ok()).collect()
    }

    /// Checks that `issuer` signed it, or a delegate of `issuer`, which is returned (RFC 6960 §4.2.2.2).
    pub fn verify(&self, issuer: &Certificate, now: Timestamp) -> Result<Option<Certificate>, SignerFault> {
        let Err(fault) = self.signed.verify(issuer.key()) else { return Ok(None) };
        let signer = self.certificates().into_iter().find(|signer| self.signed.verify(signer.key()).is_ok());
        let signer = signer.ok_or(fault)?;
        signer.check_delegate_of(issuer)?;
        if !(signer.not_before()..=signer.not_after()).contains(&now) {
            return Err(SignerFault::OutOfDate(signer.not_before(), signer.not_after()));
        }
        Ok(Some(signer))
    }
}

fn read_single(encoded: &[u8]) -> der::Result<Single> {
    let [id, status, this_update, next_update] = tlv::first(encoded)?;
    let [algorithm, name, key, serial] = tlv::first(id)?;
    let (oid, name, key) = (contents(tlv::first::<1>(algorithm)?[0])?, contents(name)?, contents(key)?);
    let hash = Hash::ALL.into_iter().find(|hash| hash.oid().as_bytes() == oid);
    let status = match status {
        [0x80, 0] => Some(Status::Good),
        [0x82, 0] => None,
        [0xA1, ..] => {
            let [at, reason] = tlv::first(status)?;
            let reason = match reason {
                [] => Reason::Unspecified,
                [0xA0, 3, tlv::ENUMERATED, 1, code] => Reason::from_code((*code).into()).unwrap_or_default(),
                _ => return Err(tlv::misshapen()),
            };
            Some(Status::Revoked(Revocation::new(Timestamp::from_der(at)?, reason)))
        }
        _ => return Err(tlv::misshapen()),
    };
    let next_update =
        next_update.starts_with(&[tlv::field(0)]).then(|| Timestamp::from_der(contents(next_update)?));
    Ok(Single {
        issuer: hash.and_then(|hash| IssuerHash::new(hash, name, key)),
        serial: Serial::from_signed_bytes(IntRef::from_der(serial)?.as_bytes())
            .map_err(|_| tlv::misshapen())?,
        status,
        this_update: Timestamp::from_der(this_update)?,
        next_update: next_update.transpose()?,
    })
}
