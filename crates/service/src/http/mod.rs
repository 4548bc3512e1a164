//! Serving HTTP/1, with bounded connections and a graceful end.
//!
//! A server calls [`listen`], gives the listener to [`serve`], and calls [`serve_connection`] on
//! each connection that it accepts, after a TLS handshake if it wants one.

mod body;
mod connection;
mod listener;
mod open_connections;
pub(crate) mod timeouts;

pub use body::{BodyError, HttpResponse, plain, read_body};
pub use connection::serve_connection;
pub(crate) use listener::serve_uncounted;
pub use listener::{ListenError, listen, serve};
pub use open_connections::ConnectionSlot;
