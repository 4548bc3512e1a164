//! `recant.toml` as a whole. Each table's type and defaults are in the crate that uses it.

use std::collections::HashSet;
use std::fmt::Display;

use anyhow::{Result, bail};
use recant_refresher::config::{IssuerConfig, RefresherConfig, SignerConfig};
use recant_settings::{ConfigFile, Secret};
use serde::{Deserialize, Serialize};
use toml::Spanned;

use crate::exit::usage;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub database: Option<Secret>,
    pub responder: recant_responder::ResponderSettings,
    pub refresher: RefresherConfig,
    pub signer: SignerConfig,
    pub api: recant_api::ApiSettings,
    #[serde(rename = "issuer", skip_serializing_if = "Vec::is_empty")]
    issuers: Vec<Spanned<IssuerConfig>>,
}

impl Config {
    /// Has every issuer answered live, by an automatic delegate where it has no other.
    pub fn make_live(&mut self) {
        for issuer in &mut self.issuers {
            issuer.get_mut().make_live();
        }
    }

    /// Parses the file, and checks what can be checked without opening another.
    pub fn parse(file: &ConfigFile) -> Result<Self> {
        let mut config: Self = file.parse()?;
        let api_settled = config.api.resolve_and_check(file.folder());
        api_settled.map_err(|error| usage!("[api]: {error}"))?;
        let mut names = HashSet::new();
        let mut crl_paths = HashSet::new();
        for spanned in &mut config.issuers {
            let offset = spanned.span().start;
            let issuer = spanned.get_mut();
            let refuse = |problem: &dyn Display| {
                file.error_at(offset, format!("issuer \"{}\": {problem}", issuer.name))
            };
            if let Err(error) = issuer.check(config.responder.max_age) {
                bail!(refuse(&error));
            }
            if !names.insert(issuer.name.clone()) {
                bail!(refuse(&"another issuer has this name"));
            }
            for path in &issuer.crl.paths {
                if !crl_paths.insert(path.clone()) {
                    bail!(refuse(&format!("the CRL path {path:?} is given twice")));
                }
            }
            issuer.resolve_paths(file.folder().into());
        }
        Ok(config)
    }

    /// Checks the issuers again, after flags such as `--max-age` and `--live` have changed them.
    pub fn check_after_flags(&self) -> Result<()> {
        for issuer in self.issuers() {
            let checked = issuer.check(self.responder.max_age);
            checked.map_err(|error| usage!("issuer \"{}\": {error}", issuer.name))?;
        }
        Ok(())
    }

    pub fn issuers(&self) -> impl Iterator<Item = &IssuerConfig> {
        self.issuers.iter().map(Spanned::get_ref)
    }

    pub fn has_issuers(&self) -> bool {
        !self.issuers.is_empty()
    }

    /// Gives a password from the command line to the issuers that have none.
    pub fn default_password(&mut self, password: Option<&Secret>) {
        // Its file is relative to where the command was typed, not to the configuration.
        let password = password.cloned().map(|password| match password {
            Secret::File(path) => Secret::File(std::path::absolute(&path).unwrap_or(path)),
            other => other,
        });
        for issuer in self.issuers.iter_mut().map(Spanned::get_mut) {
            issuer.key_password = issuer.key_password.take().or(password.clone());
        }
    }

    /// Puts the issuer given by flags in place of the file's.
    pub fn use_only(&mut self, issuer: IssuerConfig) {
        self.issuers = vec![Spanned::new(0..0, issuer)];
    }
}
