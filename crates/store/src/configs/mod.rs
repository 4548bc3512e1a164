//! Each issuer's configuration in force, and its version.
//!
//! The version rises with any change to the issuer's signers, policy or name. A refresher signs
//! under one version, and the write of what it has signed fails if that is no longer the current
//! one. Refreshers bring their configurations into force through `offers`, and `precedence` decides
//! between those that differ.

mod offers;
mod precedence;

use std::collections::HashMap;

use recant_pki::IssuerName;
use recant_pki::policy::Policy;

pub use offers::{ConfigOffer, OfferOutcome, OfferedCrls, RefresherId};
pub(crate) use offers::{OFFER_LIFETIME, OFFERS_LOCK};

use crate::db::{DbRow, FromDbRow, Tx, TxMode, args};
use crate::issuers::{FORMER_NAMES, read_former_names};
use crate::{IssuerId, Result, Store};

/// Writes of responses and CRLs share this lock. Changing a configuration and retiring a delegate
/// take it alone, so that nothing signed before either is stored after it. The release before takes
/// it too, by this name.
pub(crate) const SIGNING_LOCK: &str = "recant delegates";

/// Ends the OCSP fingerprint in `signing.config`, where something follows it: see `offers`.
const FINGERPRINT_END: char = '+';

/// The version of an issuer's configuration. No issuer has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ConfigVersion(i64);

/// How an issuer is to be signed for, by every refresher.
#[derive(Clone, Debug, PartialEq)]
pub struct ConfigInForce {
    pub version: ConfigVersion,
    pub name: IssuerName,
    pub former_names: Vec<IssuerName>,
    /// Nothing is signed for a retired issuer.
    pub retired: bool,
    pub policy: Policy,
    /// Stands for the OCSP signer and schedule. `None` if no refresher has ever had a key for it.
    pub ocsp_fingerprint: Option<String>,
    /// `None` if no refresher with this configuration has had the CA's key.
    pub crls: Option<OfferedCrls>,
}

impl ConfigInForce {
    /// The issuer's name, and then its former names.
    pub fn names(&self) -> impl Iterator<Item = &IssuerName> {
        std::iter::once(&self.name).chain(&self.former_names)
    }
}

impl FromDbRow for ConfigInForce {
    fn from_row(row: &DbRow) -> Result<Self> {
        let config: Option<&str> = row.get_optional("config")?;
        let fingerprint = config.and_then(|config| config.split(FINGERPRINT_END).next());
        let also_lists = row.get("also_lists")?;
        let crl_signer = row.get_optional("crl_signer")?;
        Ok(Self {
            version: ConfigVersion(row.get("config_version")?),
            name: row.get("name")?,
            former_names: read_former_names(row)?,
            retired: row.get("retired")?,
            policy: row.get_json("policy")?,
            ocsp_fingerprint: fingerprint.map(str::to_owned),
            crls: crl_signer.map(|fingerprint| OfferedCrls {
                fingerprint,
                also_lists,
            }),
        })
    }
}

impl Store {
    /// Every issuer's configuration. One that cannot be read is left out.
    pub async fn configs_in_force(&self) -> Result<HashMap<IssuerId, ConfigInForce>> {
        let mut tx = self.db.begin(TxMode::Read).await?;
        let configs = read_all(&mut tx).await?;
        tx.commit().await?;
        Ok(configs)
    }
}

async fn read_all(tx: &mut Tx<'_>) -> Result<HashMap<IssuerId, ConfigInForce>> {
    let sql = format!(
        "SELECT i.id, i.name, i.policy, i.retired, {FORMER_NAMES},
                s.config_version, s.config, s.crl_signer, s.also_lists
         FROM issuers i JOIN signing s ON s.issuer_id = i.id"
    );
    let mut configs = HashMap::new();
    for row in tx.fetch_all(&sql, &[]).await? {
        if let Ok(config) = ConfigInForce::from_row(&row) {
            configs.insert(row.get("id")?, config);
        }
    }
    Ok(configs)
}

/// Whether `version` is the issuer's current one. If so, it stays in force until `tx` ends.
pub(crate) async fn is_current(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    version: ConfigVersion,
) -> Result<bool> {
    tx.lock_shared(SIGNING_LOCK).await?;
    let sql = "SELECT 1 FROM signing WHERE issuer_id = $1 AND config_version = $2";
    tx.exists(sql, args![issuer, version.0]).await
}
