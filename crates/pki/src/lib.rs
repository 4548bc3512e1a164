//! The PKI rules that every other crate shares. Nothing here does I/O or holds a private key: the
//! time is always an argument, and signing is a closure that the caller passes in.
//!
//! The modules, in the order that a revocation meets them:
//!
//! - **Values.** [`Serial`], [`Timestamp`], [`Status`], [`Certificate`], [`PublicKey`] and the
//!   others at the crate's root. [`pem`] and [`text`] read the files that they come in.
//! - **Decisions.** [`claim`] turns a source's record into a [`Change`], and [`StatusWithHolds`]
//!   says whether that change is allowed. [`policy`] says how long a response or a CRL lasts and
//!   when it is replaced. [`webpki`] adds the rules of public trust.
//! - **OCSP.** [`request`] reads and writes requests, and [`path`] finds one in a GET. [`response`]
//!   writes Recant's responses and reads anyone's. [`live`] is for those that are signed on demand,
//!   and [`delegate`] issues the certificate that signs them.
//! - **CRLs.** [`crl`] writes and reads them an entry at a time.
//! - **Errors.** [`diagnostic`] gives an error a remedy to show beside its message.
//!
//! ASN.1 is left to rasn-ocsp for OCSP, and to x509-cert and der for the rest; the private modules
//! `rasn_values` and `asn1` adapt them. Only stored responses and CRLs, which are written in bulk,
//! use the hand encoder in `tlv`.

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
mod profile;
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
pub use holds::{Owner, RefusedChange, StatusWithHolds};
pub use issuer_name::{IssuerName, IssuerNameError};
pub use key::{KeyKind, MlDsa, PssRestriction, PublicKey, SUPPORTED_KEYS, key_hash_in};
pub use pkcs7::is_pkcs12;
pub use profile::Profile;
pub use pss::{Pss, PssHash};
pub use serial::{Serial, SerialError, SerialFormat, SerialFormatError};
pub use signature::{SignatureAlgorithm, VerifyError, ecdsa_from_halves};
pub use status::{CertStatus, Change, Reason, ReasonError, Revocation, Status};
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
