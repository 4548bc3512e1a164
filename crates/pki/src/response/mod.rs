//! OCSP responses (RFC 6960 §4.2): writing Recant's own, and reading anyone's.
//!
//! A response is made in two steps. The signer makes its *signed part*: the ResponseData, the
//! algorithm and the signature, one after another. That is what is stored. [`assemble`] adds the
//! envelope, and the delegate's certificate, when the response is served.
//!
//! `writer` encodes with rasn-ocsp. `stored` writes the same bytes by hand, for the responses that
//! are signed in batches of millions. `reader` decodes with rasn-ocsp, and `leniency` makes it
//! accept the same responses as OpenSSL. `inspect` looks into a signed part for the self-check.

mod inspect;
mod leniency;
mod reader;
mod stored;
mod writer;

pub use inspect::{is_well_framed, stated_status};
pub use reader::{
    ParsedResponse, ResponseSignerError, SingleStatus, UnverifiedResponse, refusal_name,
};
pub use stored::ResponseContent;
pub use writer::{ErrorStatus, ResponderId, assemble};
pub(crate) use writer::{response_data, single_response};
