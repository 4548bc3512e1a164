//! The warnings that a pass gives about records, once the store has said what it made of them.

use std::collections::BTreeMap;
use std::time::Duration;

use recant_pki::CRL_ONLY;
use recant_store::{AppliedReport, StoreError, UpdateOutcome};

use super::Pass;
use crate::feed::FeedItem;

/// A CA writes a certificate just before its line of the index, so a newer file is no cause for a
/// warning.
const UNLISTED_GRACE: Duration = Duration::from_secs(10);

impl Pass<'_> {
    /// Reports each record's warnings, and which of the newly revoked OCSP cannot answer for.
    pub(super) async fn warn_of_records(
        &mut self,
        items: &[&FeedItem],
        results: &[AppliedReport],
    ) -> Result<(), StoreError> {
        // For these, only a certificate that is already in the store can show whether OCSP covers
        // it.
        let mut to_look_up = BTreeMap::new();
        for (item, applied) in items.iter().zip(results) {
            let is_changed = applied.outcome == UpdateOutcome::Changed;
            let changed_store = is_changed || applied.registered;
            for warning in item.warnings() {
                self.observer
                    .record_warning(&item.problem(warning), changed_store);
            }
            let is_warned_of = item.warnings().iter().any(|warning| warning == CRL_ONLY);
            if is_changed && !applied.registered && !is_warned_of {
                to_look_up.insert(item.report.serial, item);
            }
        }
        let issuer_id = to_look_up.values().next().map(|item| item.issuer);
        let Some(issuer) = self
            .issuers
            .iter()
            .find(|issuer| Some(issuer.id) == issuer_id)
        else {
            return Ok(());
        };
        let serials: Vec<_> = to_look_up.keys().copied().collect();
        let changed_store = true;
        for serial in self.store.not_covered_by_ocsp(issuer, &serials).await? {
            let warning = to_look_up[&serial].problem(CRL_ONLY);
            self.observer.record_warning(&warning, changed_store);
        }
        Ok(())
    }

    /// Warns of a certificate's file that the CA's index does not list.
    pub(super) fn warn_of_unlisted(&mut self, item: &FeedItem) {
        let modified = item.path.metadata().and_then(|file| file.modified());
        let age = modified.ok().and_then(|at| at.elapsed().ok());
        if age.is_none_or(|age| age >= UNLISTED_GRACE) {
            let serial = item.report.serial;
            self.observer.warning(&item.problem(format!(
                "{serial} is not on record from the CA's index, so it is not answered for; \
                 mend the index, or register it with `recant import`"
            )));
        }
    }
}
