//! The protocol decisions: serials, statuses, certificates, OCSP messages and CRLs.
//!
//! Nothing here does I/O, and the time is always an argument.

mod asn1;
mod cert_id;
mod certificate;
pub mod claim;
pub mod crl;
pub mod delegate;
pub mod diagnostic;
mod distribution_point;
mod extension;
mod holds;
mod issuer_name;
mod key;
pub mod live;
mod name;
mod nonce;
pub mod path;
pub mod pem;
mod pkcs7;
pub mod policy;
mod pss;
mod rasn_values;
pub mod request;
pub mod response;
mod serial;
mod signature;
mod status;
pub mod text;
mod time;
mod tlv;
pub mod webpki;

pub use cert_id::{CertId, Hash, IssuerHash};
pub use certificate::{
    AltName, CRL_ONLY, Certificate, CertificateError, DelegateError, public_keys_in,
};
pub use diagnostic::{Diagnostic, Help};
pub use holds::{Change, Owner, RefusedChange, StatusWithHolds};
pub use issuer_name::{IssuerName, IssuerNameError};
pub use key::{KeyKind, MlDsa, PssRestriction, PublicKey, SUPPORTED_KEYS, key_hash_in};
pub use pkcs7::is_pkcs12;
pub use pss::{Pss, PssHash};
pub use response as answer;
pub use serial::{Serial, SerialError, SerialFormat};
pub use signature::{SignatureAlgorithm, VerifyError, ecdsa_from_halves};
pub use status::{CertStatus, Reason, ReasonError, Revocation, Status};
pub use time::{TimeError, Timestamp};

/// SHA-256, for fingerprints and entity tags.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut out = [0; 32];
    out.copy_from_slice(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes).as_ref());
    out
}

/// Implements serde for a type by way of its `Display` and `FromStr`.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}
