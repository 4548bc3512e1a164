//! Decides whether a pass over a source could change anything.
//!
//! A source is *settled* once a pass has taken all of it, with no problem. That pass ends the
//! source's stored digests with a *seal*, which is a digest of what was read and how. While the
//! store has the seal of what the source now holds, no process needs to make a pass. A database
//! that is restored loses the seal together with the records.

use recant_pki::Timestamp;
use recant_store::{SourceState, StoredSource};

use super::fingerprint::FileContents;
use crate::digest::{Digest, digest};
use crate::format::SourceFormat;

/// Comes before a seal, to tell it from the digests of pieces of the source.
const SEAL_TAG: Digest = *b"settled.";

/// A CRL's seal has its thisUpdate, so it no longer matches once a newer CRL has been applied from
/// elsewhere. A pass then says that the source is out of date.
fn seal_of(settings: Digest, contents: &FileContents, newest_crl: Option<Timestamp>) -> Vec<u8> {
    let newest_crl = newest_crl.map_or(0, Timestamp::unix).to_le_bytes();
    let sealed = [settings, contents.digest, newest_crl];
    [SEAL_TAG, digest(sealed.as_flattened())].concat()
}

/// Whether a source can be recognised as settled later. An index with no records cannot have a
/// seal, since one with any digests counts as having lost its records. It is known by being empty.
pub fn can_settle(format: SourceFormat, contents: &FileContents, has_records: bool) -> bool {
    match format {
        SourceFormat::OpensslIndex => has_records || contents.is_empty,
        _ => !contents.is_empty,
    }
}

/// Marks `state` as settled.
pub fn seal(
    state: &mut SourceState,
    settings: Digest,
    contents: &FileContents,
    newest_crl: Option<Timestamp>,
) {
    if !contents.is_empty {
        state
            .digests
            .extend(seal_of(settings, contents, newest_crl));
    }
}

/// Removes the seal, and returns whether there was one.
pub fn unseal(state: &mut SourceState) -> bool {
    let [.., SEAL_TAG, _] = state.digests.as_chunks().0 else {
        return false;
    };
    let length = state.digests.len() - 2 * size_of::<Digest>();
    state.digests.truncate(length);
    true
}

/// Whether the store has all that a pass over `contents` would give it.
pub fn is_settled(
    stored: &StoredSource,
    format: SourceFormat,
    settings: Digest,
    contents: &FileContents,
    now: Timestamp,
) -> bool {
    let state = &stored.state;
    let newest_crl = stored.newest_crl.filter(|_| format == SourceFormat::Crl);
    let is_applied = if contents.is_empty {
        format == SourceFormat::OpensslIndex && state.digests.is_empty()
    } else {
        let seal = seal_of(settings, contents, newest_crl);
        state.digests.ends_with(&seal)
    };
    is_applied
        && state.problem.is_none()
        && !state.trust.has_lapsed(now)
        && contents.next_crl_number <= stored.crl_seed
}

#[cfg(test)]
mod tests {
    use recant_pki::crl::CrlNumber;

    use super::*;

    const SETTINGS: Digest = [1; 8];
    const PIECE: Digest = [2; 8];

    struct Case {
        stored: StoredSource,
        format: SourceFormat,
        settings: Digest,
        contents: FileContents,
    }

    fn now() -> Timestamp {
        Timestamp::from_unix(1000).unwrap()
    }

    fn number(hex: &str) -> Option<CrlNumber> {
        Some(CrlNumber::from_hex(hex).unwrap())
    }

    /// Whether a source that was sealed is still settled after `change`.
    fn is_settled_after(format: SourceFormat, change: fn(&mut Case)) -> bool {
        let newest_crl = (format == SourceFormat::Crl).then(now);
        let mut case = Case {
            stored: StoredSource {
                crl_seed: number("05"),
                newest_crl,
                ..StoredSource::default()
            },
            format,
            settings: SETTINGS,
            contents: FileContents::default(),
        };
        case.stored.state.digests = PIECE.into();
        seal(&mut case.stored.state, SETTINGS, &case.contents, newest_crl);
        change(&mut case);
        is_settled(
            &case.stored,
            case.format,
            case.settings,
            &case.contents,
            now(),
        )
    }

    #[test]
    fn a_source_is_settled_only_while_nothing_that_a_pass_depends_on_has_changed() {
        let index = |change| is_settled_after(SourceFormat::OpensslIndex, change);
        assert!(index(|_| {}));
        assert!(!index(|case| case.contents.digest = [9; 8]));
        assert!(!index(|case| case.settings = [9; 8]));
        assert!(!index(|case| case.stored.state.digests = PIECE.into()));
        assert!(!index(|case| case.stored.state.problem = Some("x".into())));
        assert!(!index(
            |case| case.stored.state.trust.good_until = Some(now())
        ));
        assert!(index(|case| case.contents.next_crl_number = number("05")));
        assert!(!index(|case| case.contents.next_crl_number = number("06")));
        assert!(index(|case| case.stored.newest_crl = Some(now() + 1)));

        let crl = |change| is_settled_after(SourceFormat::Crl, change);
        assert!(crl(|_| {}));
        assert!(!crl(|case| case.stored.newest_crl = Some(now() + 1)));
    }

    #[test]
    fn an_empty_index_is_settled_only_if_it_never_had_records() {
        let index = |change| is_settled_after(SourceFormat::OpensslIndex, change);
        assert!(!index(|case| case.contents.is_empty = true));
        assert!(index(|case| {
            case.contents.is_empty = true;
            case.stored.state.digests.clear();
        }));
    }

    #[test]
    fn unsealing_leaves_the_digests_of_the_pieces() {
        let mut state = SourceState {
            digests: [PIECE; 2].concat(),
            ..SourceState::default()
        };
        assert!(!unseal(&mut state));
        seal(&mut state, SETTINGS, &FileContents::default(), None);
        assert!(unseal(&mut state));
        assert_eq!(state.digests, [PIECE; 2].concat());
    }
}
