//! The `[api]` table of the configuration file.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use aws_lc_rs::hmac;
use ipnet::IpNet;
use recant_pki::IssuerName;
use recant_service::tls::TlsFiles;
use recant_settings::{Secret, SecretError};
use recant_store::Role;
use serde::{Deserialize, Serialize};

const MIN_HMAC_KEY_BYTES: usize = 8;

/// The `[api]` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ApiSettings {
    /// The address of the API and the console.
    pub listen: String,
    /// The address of `/metrics`, `/healthz` and `/readyz`.
    pub admin_listen: String,
    /// The server's certificate and chain. Without it, the API is served over plain HTTP.
    pub tls_cert: Option<PathBuf>,
    /// The key of `tls_cert`.
    pub tls_key: Option<PathBuf>,
    /// The CAs whose client certificates are accepted.
    pub client_ca: Option<PathBuf>,
    /// Whether plain HTTP may be served beyond loopback, as behind a proxy that ends TLS.
    pub allow_plain_http: bool,
    /// Where callers may be. If it is empty, they may be anywhere.
    pub(crate) allowed_networks: Vec<Network>,
    /// The proxies whose `X-Forwarded-For` and `X-Forwarded-Proto` are believed.
    pub(crate) trusted_proxies: Vec<Network>,
    #[serde(rename = "client", skip_serializing_if = "Vec::is_empty")]
    pub(crate) clients: Vec<ClientSettings>,
    pub(crate) cfssl: CfsslSettings,
    /// The folder that secrets' files and commands are relative to.
    #[serde(skip)]
    folder: PathBuf,
}

/// An `[[api.client]]`: what the holder of a client certificate with this name may do.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientSettings {
    pub name: String,
    pub role: Role,
    /// `None` is every issuer.
    pub issuers: Option<Vec<IssuerName>>,
}

/// The `[api.cfssl]` table: further ways in, for cfssl's routes only.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CfsslSettings {
    /// Where a caller with no credential is given `anonymous_role`.
    pub anonymous_networks: Vec<Network>,
    pub anonymous_role: Option<Role>,
    #[serde(rename = "key", skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<CfsslKeySettings>,
}

/// An `[[api.cfssl.key]]`: what the holder of an HMAC key may do.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CfsslKeySettings {
    pub name: String,
    key: Secret,
    pub role: Role,
    pub issuers: Option<Vec<IssuerName>>,
    /// `None` until [`ApiSettings::load_cfssl_keys`] has read the secret.
    #[serde(skip)]
    pub hmac_key: Option<hmac::Key>,
}

/// Keys of `[api]` that do not make sense together.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ApiSettingsError {
    #[error("anonymous_networks and anonymous_role go together")]
    IncompleteAnonymousAccess,
    #[error("tls_cert and tls_key go together")]
    IncompleteTls,
    #[error("client_ca needs tls_cert and tls_key")]
    ClientCaWithoutTls,
    #[error("[[api.client]] needs client_ca")]
    ClientsWithoutCa,
}

/// Why an `[[api.cfssl.key]]` cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum CfsslKeyError {
    #[error("the cfssl key {name:?}: {cause}")]
    Unreadable { name: String, cause: SecretError },
    #[error("the cfssl key {name:?}: it is not 16 or more hex digits")]
    Malformed { name: String },
}

impl Default for ApiSettings {
    fn default() -> Self {
        Self {
            listen: "127.0.0.1:8889".into(),
            admin_listen: "127.0.0.1:9890".into(),
            tls_cert: None,
            tls_key: None,
            client_ca: None,
            allow_plain_http: false,
            allowed_networks: Vec::new(),
            trusted_proxies: Vec::new(),
            clients: Vec::new(),
            cfssl: CfsslSettings::default(),
            folder: PathBuf::new(),
        }
    }
}

impl ApiSettings {
    /// Makes the paths relative to `folder`, and checks the keys against each other.
    pub fn resolve_and_check(&mut self, folder: &Path) -> Result<(), ApiSettingsError> {
        let paths = [&mut self.tls_cert, &mut self.tls_key, &mut self.client_ca];
        for path in paths.into_iter().flatten() {
            *path = folder.join(&path);
        }
        self.folder = folder.into();

        if self.cfssl.anonymous_networks.is_empty() != self.cfssl.anonymous_role.is_none() {
            Err(ApiSettingsError::IncompleteAnonymousAccess)
        } else if self.tls_cert.is_some() != self.tls_key.is_some() {
            Err(ApiSettingsError::IncompleteTls)
        } else if self.client_ca.is_some() && self.tls_cert.is_none() {
            Err(ApiSettingsError::ClientCaWithoutTls)
        } else if !self.clients.is_empty() && self.client_ca.is_none() {
            Err(ApiSettingsError::ClientsWithoutCa)
        } else {
            Ok(())
        }
    }

    pub(crate) fn tls_files(&self) -> Option<TlsFiles> {
        Some(TlsFiles {
            cert: self.tls_cert.clone()?,
            key: self.tls_key.clone()?,
            client_ca: self.client_ca.clone(),
        })
    }

    /// Reads the secret of each `[[api.cfssl.key]]`.
    pub(crate) fn load_cfssl_keys(&mut self) -> Result<(), CfsslKeyError> {
        for settings in &mut self.cfssl.keys {
            let name = settings.name.clone();
            let text = match settings.key.text(&self.folder) {
                Ok(text) => text,
                Err(cause) => return Err(CfsslKeyError::Unreadable { name, cause }),
            };
            let bytes = hex::decode(text.trim()).unwrap_or_default();
            if bytes.len() < MIN_HMAC_KEY_BYTES {
                return Err(CfsslKeyError::Malformed { name });
            }
            settings.hmac_key = Some(hmac::Key::new(hmac::HMAC_SHA256, &bytes));
        }
        Ok(())
    }
}

/// A CIDR block, or one address.
#[derive(Clone, Copy, Debug)]
pub struct Network(IpNet);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not an address or a network, such as \"10.0.0.0/8\"")]
pub struct NetworkError(String);

pub fn is_in_any(networks: &[Network], address: IpAddr) -> bool {
    networks.iter().any(|network| network.0.contains(&address))
}

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        text.parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map(Self)
            .map_err(|_| NetworkError(text.to_owned()))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

recant_pki::serde_as_text!(Network);

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::ApiSettingsError::*;
    use super::*;

    #[test]
    fn half_of_a_setting_is_refused() {
        let cases = [
            (json!({}), Ok(())),
            (json!({"tls_cert": "c", "tls_key": "k"}), Ok(())),
            (json!({"tls_cert": "c"}), Err(IncompleteTls)),
            (json!({"client_ca": "ca"}), Err(ClientCaWithoutTls)),
            (
                json!({"client": [{"name": "a", "role": "admin"}]}),
                Err(ClientsWithoutCa),
            ),
            (
                json!({"cfssl": {"anonymous_role": "viewer"}}),
                Err(IncompleteAnonymousAccess),
            ),
        ];
        for (table, expected) in cases {
            let mut settings: ApiSettings = serde_json::from_value(table.clone()).unwrap();
            assert_eq!(
                settings.resolve_and_check(Path::new("/etc")),
                expected,
                "{table}"
            );
        }
    }
}
