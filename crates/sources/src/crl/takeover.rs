//! Lets the CRLs that Recant serves follow on from a CA's own.

use recant_pki::Timestamp;
use recant_pki::crl::{CrlHeader, CrlNumber, Scope};
use recant_store::{CrlHead, Store, StoreError};

use super::verified::VerifiedCrl;

/// How many seconds the time in the number of one of Recant's CRLs may be after its thisUpdate.
const MAX_NUMBER_LEAD: f64 = 86_400.0;

impl VerifiedCrl {
    /// Whether Recant seems to have made it. Recant numbers its CRLs by the clock, in milliseconds.
    pub async fn looks_like_ours(&self, store: &Store) -> Result<bool, StoreError> {
        let served = store.crl_head(self.issuer, Scope::Full).await?;
        let we_sign_crls = served.is_some_and(|served| served.config != CrlHead::MIRRORED);
        let Some(number) = &self.summary.number else {
            return Ok(false);
        };
        let lead = number.to_f64() / 1000.0 - self.summary.this_update.unix() as f64;
        Ok(we_sign_crls && (0.0..MAX_NUMBER_LEAD).contains(&lead))
    }

    /// The least number for the CRLs that Recant signs, so that they follow this one.
    pub fn next_number(&self) -> Option<CrlNumber> {
        CrlNumber::next(Some(self.summary.number.as_ref()?), None, 0).ok()
    }

    /// Has the responders serve it as the issuer's CRL, unless the one that they serve is newer.
    pub async fn mirror(&self, store: &Store) -> Result<(), StoreError> {
        let this_update = self.summary.this_update;
        let state = store.crl_state(&[self.issuer]).await?;
        let served = state.current.get(&Scope::Full);
        let is_later = served.is_none_or(|served| served.header.this_update < this_update);
        let number = match &self.summary.number {
            Some(number) => Some(number.clone()),
            // The store orders CRLs by number, so one that has none is given one from its date.
            None if is_later => {
                CrlNumber::next(state.last_number(), None, this_update.unix().unsigned_abs()).ok()
            }
            None => None,
        };
        let Some(number) = number else {
            return Ok(());
        };
        let next_update = self.summary.next_update.unwrap_or(Timestamp::MAX);
        let head = CrlHead {
            scope: Scope::Full,
            header: CrlHeader {
                number,
                this_update,
                next_update,
            },
            refresh_at: next_update,
            entries: self.entry_count,
            size: self.der.len() as u64,
            as_of: 0,
            config: CrlHead::MIRRORED.into(),
        };
        store
            .store_crl(
                self.issuer,
                state.last_number(),
                &head,
                &self.der,
                None,
                store.now(),
            )
            .await?;
        Ok(())
    }
}
