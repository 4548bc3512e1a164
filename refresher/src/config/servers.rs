//! The `[refresher]` and `[signer]` tables.

use std::path::PathBuf;

use recant_settings::Secret;
use serde::{Deserialize, Serialize};

/// The settings of `recant refresh --watch`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RefresherConfig {
    /// Where metrics and health checks are served.
    pub admin_listen: String,
}

impl Default for RefresherConfig {
    fn default() -> Self {
        Self {
            admin_listen: "127.0.0.1:9889".into(),
        }
    }
}

/// The settings of live signing, and of `recant signer`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SignerConfig {
    /// Where responders reach the signer.
    pub listen: String,
    /// Where metrics and health checks are served.
    pub admin_listen: String,
    /// The bearer token that responders must send.
    pub token: Option<Secret>,
    /// The server's certificate chain. It is needed beyond loopback.
    pub tls_cert: Option<PathBuf>,
    /// The key of `tls_cert`.
    pub tls_key: Option<PathBuf>,
    /// The most live responses that are signed in a second.
    pub rate: u32,
}

impl Default for SignerConfig {
    fn default() -> Self {
        Self {
            listen: "127.0.0.1:8890".into(),
            admin_listen: "127.0.0.1:9891".into(),
            token: None,
            tls_cert: None,
            tls_key: None,
            rate: 10_000,
        }
    }
}
