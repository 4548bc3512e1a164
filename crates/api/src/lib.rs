//! The operator API and the web console. This crate holds no CA key.
//!
//! A request passes through these modules, each of which uses only those below it:
//!
//! | module | job |
//! |---|---|
//! | `server` | Accepts connections ([`Api`]), or calls from the command line ([`InProcess`]). |
//! | `middleware` | Admits the request; then logs and counts the response, and adds its headers. |
//! | `console`, `cfssl` | Turn web forms, and cfssl's requests, into the operations of `v1`. |
//! | `v1` | The operations. Each rule is enforced here, once, for every kind of client. |
//! | `draft` | Matches a list or a selection against the store, for a bulk revocation. |
//! | `access` | Decides who is calling, and what they may do. |
//! | `extract`, [`wire`], `problem` | Read requests; define the JSON, and the errors. |
//! | `settings`, `metrics` | The `[api]` table, and the counters. |
//!
//! To follow one revocation from its route to the store, read `v1/revoke.rs` and then
//! `v1/write.rs`.

mod access;
mod cfssl;
mod console;
mod draft;
mod extract;
mod metrics;
mod middleware;
mod problem;
mod server;
mod settings;
mod v1;
pub mod wire;

pub use access::new_token;
pub use extract::MAX_UPLOAD_BYTES;
pub use problem::Problem;
pub use server::{Api, InProcess, SetupError};
pub use settings::{ApiSettings, ApiSettingsError, CfsslKeyError};
pub use v1::openapi;
