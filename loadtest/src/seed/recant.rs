//! Writes a population into a Recant database, with nothing signed.

use std::path::Path;

use anyhow::{Result, ensure};
use recant_pki::Change;
use recant_pki::policy::Policy;
use recant_service::now;
use recant_store::{Access, BATCH, DatabaseUrl, StatusReport, Store};

use crate::database::{actor, block_on};
use crate::population::{Population, read_certificate};

/// Creates the schema, the issuer `ca` and its records. The database must have no issuer yet.
pub fn write(dir: &Path, url: DatabaseUrl, population: Population) -> Result<()> {
    block_on(async {
        let store = Store::new(url, Access::Create);
        store.migrate().await?;
        ensure!(
            store.issuers().await?.is_empty(),
            "{} has issuers already; seed an empty database",
            store.url()
        );
        let certificate = read_certificate(&dir.join("ca.pem"))?;
        let issuer = store
            .register_issuer(&"ca".parse()?, &certificate, &Policy::default(), now())
            .await?;
        for first in (0..population.certificates).step_by(BATCH) {
            let reports: Vec<_> = (first..population.certificates)
                .take(BATCH)
                .map(|index| registration(population, index))
                .collect();
            store.apply(issuer.id, &reports, &actor(), now()).await?;
        }
        store.close().await;
        Ok(())
    })
}

fn registration(population: Population, index: u64) -> StatusReport {
    StatusReport {
        serial: Population::serial(index),
        expires_at: Some(Population::expiry()),
        details: None,
        change: population
            .is_revoked(index)
            .then(|| Change::Revoke(Population::revocation())),
        register: true,
    }
}
