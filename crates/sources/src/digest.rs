//! Short hashes by which a pass recognises what an earlier pass has seen.
//!
//! They are stored, in a source's `SourceState`. `digests` there has one for each piece of the
//! source that has been applied, and losing one only has that piece read again. `accepted` has one
//! for each thing that an operator has confirmed, so what those are made from must never change.

/// The start of a SHA-256 hash.
pub type Digest = [u8; 8];

pub fn digest(bytes: &[u8]) -> Digest {
    let hash = recant_pki::sha256(bytes);
    *hash.first_chunk().expect("a SHA-256 hash has 32 bytes")
}

/// Splits a stored run of digests.
pub fn digests_in(stored: &[u8]) -> &[Digest] {
    stored.as_chunks().0
}
