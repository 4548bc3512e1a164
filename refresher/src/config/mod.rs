//! The tables of `recant.toml` that a refresher reads, as they are written.
//!
//! `docs/reference/configuration.md` says what each key does, and a test holds it to these types.

mod issuer;
mod rules;
mod servers;
mod source;

pub(crate) use issuer::AutoDelegate;
pub use issuer::{CrlConfig, DelegateMode, IssuerConfig, OcspConfig, S3Config};
pub use rules::ConfigError;
pub use servers::{RefresherConfig, SignerConfig};
pub use source::SourceConfig;
