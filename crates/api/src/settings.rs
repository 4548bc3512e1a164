//! The `[api]` table.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use recant_pki::IssuerName;
use recant_service::tls::TlsFiles;
use recant_store::Role;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub listen: String,
    pub admin_listen: String,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
    pub allow_plain_http: bool,
    /// Empty is everywhere.
    pub allowed_networks: Vec<Network>,
    pub trusted_proxies: Vec<Network>,
    #[serde(rename = "client", skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<Client>,
    pub cfssl: crate::cfssl::Settings,
    /// What secrets are relative to.
    #[serde(skip)]
    pub(crate) folder: PathBuf,
}

/// Who a client certificate stands for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Client {
    pub name: String,
    pub role: Role,
    pub issuers: Option<Vec<IssuerName>>,
}

/// A CIDR block, or one address.
#[derive(Clone, Copy, Debug)]
pub struct Network(IpNet);

pub fn within(networks: &[Network], address: IpAddr) -> bool {
    networks.iter().any(|network| network.0.contains(&address))
}

impl std::str::FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| format!("{text:?} is not an address or a network, such as \"10.0.0.0/8\""))
    }
}

impl std::fmt::Display for Network {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

recant_pki::serde_as_text!(Network);

impl Default for Settings {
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
            cfssl: Default::default(),
            folder: PathBuf::new(),
        }
    }
}

impl Settings {
    /// Checks the keys against each other, and makes the paths relative to `folder`.
    pub fn settle(&mut self, folder: &Path) -> Result<(), &'static str> {
        for path in [&mut self.tls_cert, &mut self.tls_key, &mut self.client_ca]
            .into_iter()
            .flatten()
        {
            *path = folder.join(&path);
        }
        self.folder = folder.into();
        match self {
            _ if !self.cfssl.is_consistent() => {
                Err("anonymous_networks and anonymous_role go together")
            }
            _ if self.tls_cert.is_some() != self.tls_key.is_some() => {
                Err("tls_cert and tls_key go together")
            }
            _ if self.client_ca.is_some() && self.tls_cert.is_none() => {
                Err("client_ca needs tls_cert and tls_key")
            }
            _ if !self.clients.is_empty() && self.client_ca.is_none() => {
                Err("[[api.client]] needs client_ca")
            }
            _ => Ok(()),
        }
    }

    pub fn tls_files(&self) -> Option<TlsFiles> {
        Some(TlsFiles {
            cert: self.tls_cert.clone()?,
            key: self.tls_key.clone()?,
            client_ca: self.client_ca.clone(),
        })
    }
}
