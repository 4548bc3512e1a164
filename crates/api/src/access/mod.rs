//! Who is calling, and what they may do.
//!
//! These modules decide, and do no I/O:
//!
//! - [`origin`]: where a request comes from, and whether that network and that site may call.
//! - [`credential`]: which credential a request offers, and whom a client certificate names.
//! - [`permissions`]: what a role, and a list of issuers, allow.
//! - [`throttle`]: what happens to an address that keeps failing.
//! - [`denial`]: each way in which the others say no.
//!
//! [`authenticate`] fetches from the store what those decisions need, and turns a [`Visitor`] into
//! a [`Caller`]. A handler reaches the store only through a `Caller`.

mod authenticate;
mod caller;
mod credential;
mod denial;
mod origin;
mod permissions;
mod secret;
mod throttle;

pub use authenticate::{Authenticator, Peer, Visitor};
pub use caller::{Caller, only_issuer};
pub use denial::Denial;
pub use permissions::{IssuerScope, Permissions};
pub use secret::{new_secret, new_token};
