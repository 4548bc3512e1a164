//! Releases the holds that a source has lifted.
//!
//! A release is the one change that makes a certificate good. So it waits until the whole source
//! has been read, and is dropped if any record of the source still has the certificate on hold.

use recant_pki::{Change, Serial};
use recant_store::{BATCH, IssuerId, StatusReport, StoreError};

use super::Pass;
use super::window::Batch;

impl Pass<'_> {
    /// Adds certificates to those that [`Self::release_holds`] will release.
    pub fn release_later(&mut self, issuer: IssuerId, serials: impl IntoIterator<Item = Serial>) {
        self.to_release.entry(issuer).or_default().extend(serials);
    }

    /// The store releases only this source's own holds. For any other revocation, it notes that
    /// the source lacks it.
    pub async fn release_holds(&mut self) -> Result<(), StoreError> {
        for (issuer, mut serials) in std::mem::take(&mut self.to_release) {
            serials.retain(|serial| !self.on_hold.contains(&(issuer, *serial)));
            for serials in serials.chunks(BATCH) {
                let release =
                    |serial: &Serial| StatusReport::if_on_record(*serial, Change::Release);
                let batch = Batch {
                    issuer,
                    reports: serials.iter().map(release).collect(),
                    actor: self.actor.clone(),
                };
                let results = batch.write(self.store, self.phase).await?;
                for (serial, applied) in serials.iter().zip(results) {
                    self.count_change(*serial, &applied);
                }
            }
        }
        Ok(())
    }
}
