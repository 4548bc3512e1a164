//! Remembers which CRLs at an issuer's destinations hold nothing that the database lacks.

use std::collections::{BTreeSet, HashMap, HashSet};

use recant_pki::crl::{Crl, CrlNumber};
use recant_store::CrlState;

/// Whether a CRL is numbered as Recant's are: never below its time in milliseconds.
pub(super) fn is_numbered_by_recant(crl: &Crl) -> bool {
    let millis = 1000.0 * crl.this_update.unix() as f64;
    let number = crl.number.as_ref();
    number.is_some_and(|number| number.to_f64() >= millis)
}

/// What this process has learnt of the CRLs in one issuer's files and bucket.
#[derive(Default)]
pub(super) struct CrlHistory {
    /// The numbers of the CRLs that were stored when it started.
    stored_at_start: BTreeSet<CrlNumber>,
    /// The files and URLs that have been seen to hold a CRL made from this database.
    cleared: HashSet<String>,
    /// For the digest of each imported CRL, the entry of the change log by which it was recorded.
    imported: HashMap<[u8; 32], u64>,
}

impl CrlHistory {
    pub fn start_from(&mut self, state: &CrlState) {
        let heads = state.current.values();
        self.stored_at_start = heads.map(|head| head.header.number.clone()).collect();
    }

    /// Notes that `location` holds a CRL made from this database.
    pub fn clear(&mut self, location: &str) {
        self.cleared.insert(location.into());
    }

    /// Whether Recant's CRL of this number, found at `location`, was made from this database.
    ///
    /// A low number alone does not show that. After a restore, new CRLs may be signed while a
    /// destination is out of reach, and that still holds one from before, with more entries.
    pub fn is_known(&mut self, number: &CrlNumber, location: &str, state: &CrlState) -> bool {
        let mut stored = state.current.values();
        if self.stored_at_start.contains(number) || stored.any(|head| head.header.number == *number)
        {
            self.clear(location);
        }
        self.cleared.contains(location) && Some(number) <= state.last_number()
    }

    pub fn note_imported(&mut self, digest: [u8; 32], as_of: u64) {
        self.imported.insert(digest, as_of);
    }

    /// When a CRL was imported. `None` if it never was, or the database has been restored since.
    pub fn imported_as_of(&self, digest: &[u8; 32], state: &CrlState) -> Option<u64> {
        let as_of = *self.imported.get(digest)?;
        (as_of <= state.log_head).then_some(as_of)
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::crl::Scope;

    use super::*;
    use crate::fixtures::{crl, crl_number, crl_state};

    #[test]
    fn a_lower_number_is_ours_only_where_one_of_ours_has_been_seen() {
        let mut history = CrlHistory::default();
        history.start_from(&crl_state([crl(Scope::Full, 10, 0)]));
        let state = crl_state([crl(Scope::Full, 30, 0)]);
        // In order, since each answer may clear its location.
        for (number, location, is_known) in [
            (20, "file", false),
            (10, "file", true),
            (20, "file", true),
            (31, "file", false),
            (20, "bucket", false),
            (30, "bucket", true),
        ] {
            let found = history.is_known(&crl_number(number), location, &state);
            assert_eq!(found, is_known, "{number} in the {location}");
        }
    }

    #[test]
    fn a_restore_to_before_an_import_has_the_crl_imported_again() {
        let mut history = CrlHistory::default();
        history.note_imported([1; 32], 10);
        let mut state = crl_state([]);
        assert_eq!(history.imported_as_of(&[1; 32], &state), Some(10));
        assert_eq!(history.imported_as_of(&[2; 32], &state), None);
        state.log_head = 9;
        assert_eq!(history.imported_as_of(&[1; 32], &state), None);
    }
}
