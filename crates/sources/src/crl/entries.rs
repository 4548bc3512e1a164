//! Feeds a pass from the entries of one CRL.

use std::path::Path;
use std::sync::Arc;

use recant_pki::Reason;
use recant_pki::claim::{ClaimedReason, Field};
use recant_pki::crl::Crl;
use recant_store::StatusReport;

use super::error::CrlSourceError;
use super::sequence::Recency;
use super::verified::VerifiedCrl;
use crate::digest::digest;
use crate::error::SourceError;
use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::problem::SourceProblem;

/// `path` is where the CRL came from, for messages.
pub fn read(
    crl: &VerifiedCrl,
    path: &Arc<Path>,
    recency: Recency,
    feed: &Feed,
) -> Result<(), SourceError> {
    let crl_digest = digest(&crl.der);
    let was_applied = feed.was_applied(&crl_digest);
    let mut chunk = FeedChunk::default();
    let parsed = Crl::unverified(&crl.der).map_err(CrlSourceError::from)?;
    for (entry, position) in parsed.entries().zip(1..) {
        let entry = entry.map_err(CrlSourceError::from)?;
        let reason = &entry.claim.reason;
        let is_removal = *reason == Field::Value(ClaimedReason::RemoveFromCrl);
        let is_hold = *reason == Field::Value(ClaimedReason::Reason(Reason::CertificateHold));
        // Holds and releases count only from the latest CRL, and must be seen on every pass.
        let is_skipped = if is_removal || is_hold {
            recency == Recency::Behind
        } else {
            was_applied
        };
        match entry.serial {
            Ok(_) if is_skipped => chunk.unchanged += 1,
            Ok(serial) => {
                let mut report = StatusReport::registering(serial);
                // A delta's removal says nothing of a certificate that is not on record.
                report.register = !(is_removal && crl.summary.is_delta);
                let item = FeedItem::new(crl.issuer, path, None, report);
                feed.add(&mut chunk, item, entry.claim);
            }
            Err(error) => {
                let message = format!("entry {position}: {error}");
                chunk.problems.push(SourceProblem::new(path, None, message));
            }
        }
        feed.send_if_full(&mut chunk)?;
    }
    chunk.digests.push(crl_digest);
    feed.send(chunk)
}
