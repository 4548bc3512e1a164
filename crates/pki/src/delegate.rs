//! Issues an OCSP signing certificate, in the profile of the Baseline Requirements (§7.1.2.8).

use der::oid::db::{rfc4519, rfc5280 as oid, rfc6960};

use crate::response::ResponderId;
use crate::{Certificate, PublicKey, Serial, SignatureAlgorithm, Timestamp, tlv};

/// digitalSignature alone.
pub(crate) const KEY_USAGE: &[u8] = b"\x03\x02\x07\x80";
/// OCSPSigning alone.
pub(crate) const EXTENDED_KEY_USAGE: &[u8] = b"\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x09";
pub(crate) const NO_CHECK: &[u8] = b"\x05\x00";

pub struct DelegateRequest<'a> {
    pub issuer: &'a Certificate,
    pub spki: &'a [u8],
    pub serial: Serial,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

impl DelegateRequest<'_> {
    /// Its subject is the CA's, with a common name of its own.
    fn put_subject(&self, out: &mut Vec<u8>) -> der::Result<()> {
        let is_common_name = |part: &&[u8]| {
            tlv::elements_of(tlv::SET, part)
                .and_then(|mut pairs| tlv::first(pairs.next().ok_or_else(tlv::misshapen)??))
                .is_ok_and(|[kind]| tlv::contents(tlv::OID, kind) == Ok(rfc4519::CN.as_bytes()))
        };
        let parts = tlv::children(self.issuer.subject_der())?;
        tlv::nest(out, tlv::SEQUENCE, |out| {
            parts
                .into_iter()
                .filter(|part| !is_common_name(part))
                .for_each(|part| out.extend_from_slice(part));
            tlv::nest(out, tlv::SET, |out| {
                tlv::nest(out, tlv::SEQUENCE, |out| {
                    tlv::put(out, tlv::OID, rfc4519::CN.as_bytes());
                    tlv::put(
                        out,
                        0x0C,
                        format!("OCSP signer {}", self.not_before).as_bytes(),
                    );
                });
            });
        });
        Ok(())
    }

    /// Returns the certificate once it has been read back, and verifies as the issuer's delegate.
    pub fn issue(
        &self,
        algorithm: SignatureAlgorithm,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, String>,
    ) -> Result<Certificate, String> {
        let key = PublicKey::from_spki(self.spki).map_err(|error| error.to_string())?;
        let mut fields = vec![tlv::field(0), 3, tlv::INTEGER, 1, 2];
        tlv::put(&mut fields, tlv::INTEGER, self.serial.signed_bytes());
        fields.extend([&algorithm.identifier(), self.issuer.subject_der()].concat());
        tlv::nest(&mut fields, tlv::SEQUENCE, |out| {
            [self.not_before, self.not_after]
                .iter()
                .for_each(|time| time.put_x509(out))
        });
        self.put_subject(&mut fields)
            .map_err(|error| error.to_string())?;
        fields.extend_from_slice(self.spki);
        tlv::extensions(&mut fields, 3, |out| {
            tlv::authority_key(out, self.issuer);
            tlv::extension(out, oid::ID_CE_SUBJECT_KEY_IDENTIFIER, |out| {
                tlv::put(out, tlv::OCTET_STRING, &ResponderId::of(&key).0)
            });
            tlv::critical_extension(out, oid::ID_CE_KEY_USAGE, |out| out.extend(KEY_USAGE));
            tlv::extension(out, oid::ID_CE_EXT_KEY_USAGE, |out| {
                out.extend(EXTENDED_KEY_USAGE)
            });
            tlv::extension(out, rfc6960::ID_PKIX_OCSP_NOCHECK, |out| {
                out.extend(NO_CHECK)
            });
        });
        let (mut signed, mut der) = (Vec::new(), Vec::new());
        tlv::put(&mut signed, tlv::SEQUENCE, &fields);
        let signature = sign(&signed)?;
        algorithm.put_signature(&mut signed, &signature);
        tlv::put(&mut der, tlv::SEQUENCE, &signed);
        let certificate = Certificate::from_der(&der).map_err(|error| error.to_string())?;
        certificate
            .check_delegate_of(self.issuer)
            .map(|()| certificate)
            .map_err(|error| error.to_string())
    }
}
