//! Reads the public key inside a private one, for types of key that Recant cannot sign with.

use der::asn1::{AnyRef, BitStringRef, OctetStringRef, UintRef};
use der::oid::db::rfc5912::ID_EC_PUBLIC_KEY;
use der::{Decode, Encode};
use pkcs8::PrivateKeyInfoRef;
use pkcs8::spki::AlgorithmIdentifierRef;
use recant_pki::{KeyKind, PublicKey};

use super::error::KeyError;

/// RFC 5915 §3.
#[derive(der::Sequence)]
struct EcPrivateKey<'a> {
    version: u8,
    secret: &'a OctetStringRef,
    #[asn1(context_specific = "0", optional = "true")]
    parameters: Option<AnyRef<'a>>,
    #[asn1(context_specific = "1", optional = "true")]
    point: Option<BitStringRef<'a>>,
}

/// The RSAPublicKey of an RSAPrivateKey, whose two numbers follow the version (RFC 8017 §A.1).
fn of_pkcs1(der: &[u8]) -> der::Result<Vec<u8>> {
    match Vec::<AnyRef>::from_der(der)?[..] {
        [_version, modulus, exponent, _, _, _, _, _, _, ..] => {
            [modulus.decode_as::<UintRef>()?, exponent.decode_as()?].to_der()
        }
        _ => Err(der::Tag::Sequence.value_error().into()),
    }
}

/// The public key of an unencrypted PKCS#8, PKCS#1 or SEC1 key.
pub fn of(der: &[u8]) -> Result<PublicKey, KeyError> {
    let wrapped = PrivateKeyInfoRef::from_der(der).ok();
    let inner = wrapped
        .as_ref()
        .map_or(der, |info| info.private_key.as_bytes());
    let ec = EcPrivateKey::from_der(inner).ok();
    let algorithm = match (&wrapped, &ec) {
        (Some(info), _) => info.algorithm,
        (None, Some(ec)) => AlgorithmIdentifierRef {
            oid: ID_EC_PUBLIC_KEY,
            parameters: ec.parameters,
        },
        (None, None) => return Ok(PublicKey::from_pkcs1(&of_pkcs1(der)?)?),
    };
    let written = ec
        .and_then(|ec| ec.point)
        .or(wrapped.and_then(|info| info.public_key));
    match written
        .map(|bits| bits.raw_bytes().to_vec())
        .or_else(|| of_pkcs1(inner).ok())
    {
        Some(bits) => Ok(PublicKey::from_parts(algorithm, &bits)?),
        None => Err(KeyError::NoPublicPart(KeyKind::of(algorithm, || {
            Err(der::ErrorKind::Failed.into())
        })?)),
    }
}
