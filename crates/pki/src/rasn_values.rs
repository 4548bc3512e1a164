//! Converts between Recant's values and those in rasn-ocsp's messages.

use der::oid::ObjectIdentifier;
use num_bigint::BigInt;
use rasn::types::{Any, GeneralizedTime, IntegerType, Oid};
use rasn_pkix::{AlgorithmIdentifier, Extension, Extensions};

use crate::{Serial, SerialError, Timestamp, asn1};

/// Encodes a message that this crate has built.
pub fn encode(message: &impl rasn::Encode) -> Vec<u8> {
    rasn::der::encode(message).expect("the OIDs are valid and no list of extensions is empty")
}

pub fn oid(oid: ObjectIdentifier) -> rasn::types::ObjectIdentifier {
    let arcs: Vec<u32> = oid.arcs().collect();
    rasn::types::ObjectIdentifier::new_unchecked(arcs.into())
}

pub fn is_oid(oid: &Oid, expected: ObjectIdentifier) -> bool {
    expected.arcs().eq(oid.iter().copied())
}

/// rasn writes a fraction of a second if a time has one, and RFC 5019 §2.2.4 forbids that. A
/// [`Timestamp`] has none.
pub fn generalized_time(time: Timestamp) -> GeneralizedTime {
    time.to_chrono().fixed_offset()
}

pub fn timestamp(time: &GeneralizedTime) -> Timestamp {
    Timestamp::saturating_from_unix(time.timestamp())
}

/// A list of one non-critical extension.
pub fn one_extension(id: ObjectIdentifier, value: Vec<u8>) -> Extensions {
    let extension = Extension {
        extn_id: oid(id),
        critical: false,
        extn_value: value.into(),
    };
    vec![extension].into()
}

/// The value of the first extension with this OID.
pub fn extension_value(extensions: Option<&Extensions>, id: ObjectIdentifier) -> Option<&[u8]> {
    let found = extensions?
        .iter()
        .find(|extension| is_oid(&extension.extn_id, id))?;
    Some(&found.extn_value)
}

/// A CertID whose hash has NULL parameters, the form that OpenSSL and mozilla::pkix send.
pub fn cert_id(
    hash: ObjectIdentifier,
    name_hash: &[u8],
    key_hash: &[u8],
    serial: &Serial,
) -> rasn_ocsp::CertId {
    let null = Any::new(asn1::encode_small(&der::asn1::Null));
    rasn_ocsp::CertId {
        hash_algorithm: AlgorithmIdentifier {
            algorithm: oid(hash),
            parameters: Some(null),
        },
        issuer_name_hash: name_hash.to_vec().into(),
        issuer_key_hash: key_hash.to_vec().into(),
        serial_number: BigInt::from_signed_bytes_be(serial.signed_bytes()).into(),
    }
}

/// The serial in a CertID. It fails only if the serial is too long.
pub fn serial(id: &rasn_ocsp::CertId) -> Result<Serial, SerialError> {
    let (bytes, len) = id.serial_number.to_signed_bytes_be();
    Serial::from_signed_bytes(&bytes.as_ref()[..len])
}
