//! What a pass has to say of records once it has seen them beside what the store has.

use std::collections::BTreeMap;

use recant_pki::CRL_ONLY;
use recant_store::{AppliedReport, StoreError, UpdateOutcome};

use super::Pass;
use crate::feed::FeedItem;
use crate::table::SAY_WHICH_BASE;

impl Pass<'_> {
    /// Tells each record's warnings, and which of the revoked ones OCSP cannot answer for.
    pub(super) async fn warn_of_batch(
        &mut self,
        items: &[&FeedItem],
        results: &[AppliedReport],
    ) -> Result<(), StoreError> {
        if !self.is_telling() {
            return Ok(());
        }
        let mut revoked = BTreeMap::new();
        for (item, applied) in items.iter().zip(results) {
            let is_changed = applied.outcome == UpdateOutcome::Changed;
            let warnings = item
                .extras
                .as_ref()
                .map_or(&[][..], |extras| &extras.warnings);
            for warning in warnings {
                self.observer
                    .record_warning(&item.problem(warning), is_changed || applied.registered);
            }
            if is_changed
                && !applied.registered
                && !warnings.iter().any(|warning| warning == CRL_ONLY)
            {
                revoked.insert(item.report.serial, item);
            }
        }
        let first = revoked.values().next().map(|item| item.issuer);
        let Some(issuer) = self.issuers.iter().find(|issuer| Some(issuer.id) == first) else {
            return Ok(());
        };
        let serials: Vec<_> = revoked.keys().copied().collect();
        for serial in self.store.not_covered_by_ocsp(issuer, &serials).await? {
            self.observer
                .record_warning(&revoked[&serial].problem(CRL_ONLY), true);
        }
        Ok(())
    }

    /// A CA writes a certificate just before its line of the index, so a new file is no cause for a warning.
    pub(super) fn warn_of_unlisted(&mut self, item: &FeedItem) {
        let age = item
            .path
            .metadata()
            .and_then(|file| file.modified())
            .ok()
            .and_then(|at| at.elapsed().ok());
        if age.is_none_or(|age| age.as_secs() >= 10) {
            let serial = item.report.serial;
            self.observer.warning(&item.problem(format!(
                "{serial} is not on record from the CA's index, so it is not answered for; \
                 mend the index, or register it with `recant import`"
            )));
        }
    }

    /// Notes a serial that is new, and would be one that is on record if it were read as decimal.
    pub(super) async fn check_not_decimal(
        &mut self,
        item: &FeedItem,
        applied: &AppliedReport,
    ) -> Result<(), StoreError> {
        if let Some(other) = item.extras.as_ref().and_then(|extras| extras.as_decimal)
            && self.is_trial
            && applied.registered
            && self.misread.is_none()
            && self.store.record(item.issuer, &other).await?.is_some()
        {
            self.misread = Some(format!(
                "{} is not on record, but read as decimal it is {other}, which is{SAY_WHICH_BASE}",
                item.report.serial
            ));
        }
        Ok(())
    }
}
