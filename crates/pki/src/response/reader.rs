//! Reads any responder's OCSP response (RFC 6960 §4.2.1).

use der::Decode;
use der::asn1::OctetStringRef;
use der::oid::db::rfc6960::{ID_PKIX_OCSP_BASIC, ID_PKIX_OCSP_NONCE};
use rasn::types::{GeneralizedTime, OctetString};
use rasn_ocsp::{
    CertStatus, OcspResponse, OcspResponseStatus, ResponderId, ResponseData, SingleResponse,
};

use crate::signature::Signed;
use crate::{
    CertId, Certificate, DelegateError, Hash, IssuerHash, Reason, Revocation, Serial, Status,
    Timestamp, VerifyError, tlv,
};

pub enum ParsedResponse {
    /// With its OCSPResponseStatus.
    Refused(u8),
    Signed(Box<UnverifiedResponse>),
}

/// A BasicOCSPResponse whose signature has not been checked.
pub struct UnverifiedResponse {
    pub produced_at: Timestamp,
    data: ResponseData,
    /// Signatures are checked over the bytes that came, and never over a re-encoding.
    encoded: OctetString,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SingleStatus {
    /// `None` for a hash other than SHA-1 and SHA-256.
    pub issuer: Option<IssuerHash>,
    pub serial: Serial,
    /// `None` is `unknown`.
    pub status: Option<Status>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ResponseSignerError {
    #[error(transparent)]
    Signature(#[from] VerifyError),
    #[error("its signer may not speak for this CA: {0}")]
    Delegate(#[from] DelegateError),
    #[error("its signer is valid only from {0} to {1}")]
    OutOfDate(Timestamp, Timestamp),
}

fn decode<T: rasn::Decode>(der: &[u8]) -> der::Result<T> {
    check_forms(der)?;
    match rasn::der::decode_with_remainder(der) {
        Ok((value, [])) => Ok(value),
        _ => Err(tlv::misshapen()),
    }
}

fn is(oid: &rasn::types::Oid, expected: der::oid::ObjectIdentifier) -> bool {
    expected.arcs().eq(oid.iter().copied())
}

fn time(time: &GeneralizedTime) -> Timestamp {
    Timestamp::saturating_from_unix(time.timestamp())
}

/// The encodings in the `certs` field, which is empty if it is absent.
fn embedded(certs: &[u8]) -> der::Result<Vec<&[u8]>> {
    if certs.is_empty() {
        Ok(Vec::new())
    } else {
        tlv::children(tlv::contents(tlv::field(0), certs)?)
    }
}

/// rasn takes a tag for the same whether it is primitive or constructed, and OpenSSL does not. In a
/// response, only the statuses `good` and `unknown` have a primitive context-specific tag.
fn check_forms(encoded: &[u8]) -> der::Result<()> {
    let mut pending = vec![encoded];
    while let Some(value) = pending.pop() {
        match value {
            [0x80 | 0x82, 0] => {}
            [0x80..=0x9F, ..] | [0xA0..=0xBF, 0] | [] => return Err(tlv::misshapen()),
            [tag @ (tlv::SEQUENCE | tlv::SET | 0xA0..=0xBF), ..] => {
                for element in tlv::elements_of(*tag, value)? {
                    pending.push(element?);
                }
            }
            [0x10 | 0x11 | 0x20..=0x3F, ..] => return Err(tlv::misshapen()),
            _ => {}
        }
    }
    Ok(())
}

/// rasn-ocsp refuses an empty list of extensions, and a reason code that RFC 5280 does not define. OpenSSL
/// takes both, and a `revoked` must not be lost for either. This is the same ResponseData without such
/// lists, and with each such code changed to 0, unspecified.
fn mended(data: &[u8]) -> der::Result<Vec<u8>> {
    const NO_EXTENSIONS: &[u8] = &[tlv::field(1), 2, tlv::SEQUENCE, 0];
    let mut fields = Vec::new();
    for field in tlv::children(data)? {
        match field {
            [tlv::SEQUENCE, ..] => {
                let mut singles = Vec::new();
                for single in tlv::elements(field)? {
                    let mut parts: Vec<_> = tlv::children(single?)?
                        .into_iter()
                        .map(<[u8]>::to_vec)
                        .collect();
                    parts.pop_if(|last| last == NO_EXTENSIONS);
                    if let Some([0xA1, .., 0xA0, 3, tlv::ENUMERATED, 1, code @ (7 | 11..)]) =
                        parts.get_mut(1).map(Vec::as_mut_slice)
                    {
                        *code = 0;
                    }
                    tlv::put(&mut singles, tlv::SEQUENCE, &parts.concat());
                }
                tlv::put(&mut fields, tlv::SEQUENCE, &singles);
            }
            NO_EXTENSIONS if !fields.is_empty() => {}
            _ => fields.extend(field),
        }
    }
    let mut out = Vec::new();
    tlv::put(&mut out, tlv::SEQUENCE, &fields);
    Ok(out)
}

impl ParsedResponse {
    pub fn read(der: &[u8]) -> der::Result<Self> {
        let response: OcspResponse = decode(der)?;
        if response.status != OcspResponseStatus::Successful {
            return Ok(Self::Refused(response.status as u8));
        }
        let bytes = response
            .bytes
            .filter(|bytes| is(&bytes.r#type, ID_PKIX_OCSP_BASIC));
        let encoded = bytes.ok_or_else(tlv::misshapen)?.response;
        let (signed, certs) = Signed::split_with_next(&encoded)?;
        embedded(certs)?;
        let data: ResponseData = decode(&mended(signed.body)?)?;
        Ok(Self::Signed(Box::new(UnverifiedResponse {
            produced_at: time(&data.produced_at),
            data,
            encoded,
        })))
    }
}

/// The name of an OCSPResponseStatus.
pub fn refusal_name(status: u8) -> &'static str {
    let names = [
        "successful",
        "malformedRequest",
        "internalError",
        "tryLater",
        "",
        "sigRequired",
        "unauthorized",
    ];
    names
        .get(usize::from(status))
        .copied()
        .filter(|name| !name.is_empty())
        .unwrap_or("an undefined status")
}

impl UnverifiedResponse {
    /// The signed parts, and the `certs` field.
    fn parts(&self) -> (Signed<'_>, &[u8]) {
        Signed::split_with_next(&self.encoded).expect("it was split when it was read")
    }

    /// One whose serial is longer than any certificate's that Recant reads is left out.
    pub fn singles(&self) -> impl Iterator<Item = SingleStatus> {
        self.data.responses.iter().filter_map(single)
    }

    /// What it says of this certificate. If it says so twice, a `good` gives way.
    pub fn about(&self, id: &CertId) -> Option<SingleStatus> {
        self.singles()
            .filter(|single| (single.issuer, single.serial) == (Some(id.issuer), id.serial))
            .min_by_key(|single| single.status == Some(Status::Good))
    }

    /// Its ResponderID, in words.
    pub fn responder(&self) -> Option<String> {
        Some(match &self.data.responder_id {
            ResponderId::ByName(name) => {
                x509_cert::name::Name::from_der(&rasn::der::encode(name).ok()?)
                    .ok()?
                    .to_string()
            }
            ResponderId::ByKey(hash) => format!("the key with SHA-1 {}", hex::encode_upper(hash)),
        })
    }

    pub fn signed_with(&self) -> String {
        self.parts().0.algorithm_name()
    }

    /// Less its wrapping, if it has one.
    pub fn nonce(&self) -> Option<&[u8]> {
        let mut extensions = self.data.response_extensions.as_ref()?.iter();
        let value = &extensions
            .find(|extension| is(&extension.extn_id, ID_PKIX_OCSP_NONCE))?
            .extn_value[..];
        Some(<&OctetStringRef>::from_der(value).map_or(value, OctetStringRef::as_bytes))
    }

    /// Those that can be read.
    pub fn certificates(&self) -> Vec<Certificate> {
        let list = embedded(self.parts().1).unwrap_or_default();
        list.into_iter()
            .filter_map(|der| Certificate::from_der(der).ok())
            .collect()
    }

    /// Checks that `issuer` signed it, or a delegate of `issuer`, which is returned (RFC 6960 §4.2.2.2).
    pub fn verify(
        &self,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Option<Certificate>, ResponseSignerError> {
        let (signed, _) = self.parts();
        let Err(fault) = signed.verify(issuer.key()) else {
            return Ok(None);
        };
        let signer = self
            .certificates()
            .into_iter()
            .find(|signer| signed.verify(signer.key()).is_ok());
        let signer = signer.ok_or(fault)?;
        signer.check_delegate_of(issuer)?;
        if !(signer.not_before()..=signer.not_after()).contains(&now) {
            return Err(ResponseSignerError::OutOfDate(
                signer.not_before(),
                signer.not_after(),
            ));
        }
        Ok(Some(signer))
    }
}

fn single(response: &SingleResponse) -> Option<SingleStatus> {
    let id = &response.cert_id;
    let hash = Hash::ALL
        .into_iter()
        .find(|hash| is(&id.hash_algorithm.algorithm, hash.oid()));
    let status = match &response.cert_status {
        CertStatus::Good => Some(Status::Good),
        CertStatus::Unknown(()) => None,
        CertStatus::Revoked(info) => {
            let reason = info
                .revocation_reason
                .and_then(|reason| Reason::from_code(reason as i64).ok());
            Some(Status::Revoked(Revocation::new(
                time(&info.revocation_time),
                reason.unwrap_or_default(),
            )))
        }
    };
    Some(SingleStatus {
        issuer: hash
            .and_then(|hash| IssuerHash::new(hash, &id.issuer_name_hash, &id.issuer_key_hash)),
        serial: crate::request::serial_of(id).ok()?,
        status,
        this_update: time(&response.this_update),
        next_update: response.next_update.as_ref().map(time),
    })
}
