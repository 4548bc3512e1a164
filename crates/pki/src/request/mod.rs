//! OCSP requests (RFC 6960 §4.1), decoded and encoded with rasn-ocsp.
//!
//! `reader` decides what a request asks, or why it is rejected. It relies on `validity` for the
//! rules that rasn does not check. `writer` makes requests, for Recant's own clients.

mod reader;
mod validity;
mod writer;

pub use reader::{AnyCertId, ParsedRequest, Rejection, RequestContents};
pub use validity::Malformation;
pub use writer::{encode, encode_with_nonce, get_path};
