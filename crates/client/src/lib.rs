//! The relying party's side: checking, stapling and monitoring, against any CA's responder.
//!
//! Each public module is one command:
//!
//! | module | job |
//! |---|---|
//! | [`check`] | Says whether a certificate, or an intermediate above it, is revoked. |
//! | [`staple`] | Keeps a server's OCSP staple files and CRL files fresh. |
//! | [`monitor`] | Watches an issuer's responders and CRLs from outside, and holds them to rules. |
//! | [`inspect`] | Explains a certificate, a CRL or an OCSP message, and verifies nothing. |
//!
//! The first three share `ocsp` and `crl`, which fetch a response or a CRL and verify it, and
//! `chain`, which finds a certificate's issuer. Those rest on `download` and `validity`.
//! Certificates come from `certificate_file`, or from a server by way of `tls`.

mod certificate_file;
mod chain;
pub mod check;
mod crl;
mod download;
pub mod inspect;
mod metrics;
pub mod monitor;
mod ocsp;
pub mod staple;
mod tls;
mod validity;

pub use certificate_file::{CertificateFileError, read_certificates, read_chain};
pub use chain::IssuerLookupError;
pub use tls::{HandshakeError, ServerChain, fetch_server_chain};
