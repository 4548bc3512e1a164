//! Signs OCSP responses as they are asked for, so that they can echo a nonce.
//!
//! Only a delegate's key is ever used here. The [`LiveSigner`] queues requests within a `rate`,
//! reads their records in batches, and has each one's `issuer` decide the status. `recant run`
//! calls it directly. `recant signer` puts it behind a [`SignerServer`], for responders elsewhere.

mod delegate;
mod issuer;
mod rate;
mod server;
mod signer;

pub(crate) use issuer::LiveIssuer;
pub use server::{SignerServer, SignerServerError};
pub use signer::{Declined, LiveSigner};
