//! One of a CA's own CRLs that has been verified: its place in the sequence, and its entries.

use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::{ClaimedReason, Field};
use recant_pki::crl::{self, Crl, CrlHeader, CrlLinks, CrlNumber, ReadError, Scope};
use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Certificate, Owner, Reason, Timestamp};
use recant_service::now;
use recant_store::{
    BATCH, CrlHead, IssuerId, RecordFilter, SourceCrl, StatusFilter, StatusReport, Store,
    StoreError,
};

use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::pass::Pass;
use crate::{SourceProblem, digest};

/// A CRL whose signature and every entry have been checked.
pub struct VerifiedCrl {
    pub issuer: IssuerId,
    der: Vec<u8>,
    pub facts: SourceCrl,
    pub links: CrlLinks,
    /// Whether it says that it has a delta, at a URL or anywhere else.
    pub names_delta: bool,
    entries: u64,
}

/// Those in the file that are of one of `issuers`, in the order to apply them: at least one.
pub fn verify(
    file: Vec<u8>,
    issuers: &[(IssuerId, Certificate)],
) -> Result<Vec<VerifiedCrl>, String> {
    let (mut found, mut strangers) = (Vec::new(), Vec::new());
    for der in crl::all_in(file)? {
        let name = Crl::unverified(&der)
            .map_err(|error| error.to_string())?
            .issuer_name();
        let mut verdicts: Vec<_> = issuers
            .iter()
            .map(|(id, certificate)| (*id, Crl::verified(&der, certificate)))
            .collect();
        verdicts.retain(|(_, verdict)| !matches!(verdict, Err(ReadError::OtherIssuer)));
        // Of a CA's two keys, the one that signed it has the last word.
        verdicts.sort_by_key(|(_, verdict)| !matches!(verdict, Err(ReadError::Signature(_))));
        let Some((issuer, verdict)) = verdicts.pop() else {
            strangers.push(name);
            continue;
        };
        let crl = verdict.map_err(|error| error.to_string())?;
        let entries = crl.entries().try_fold(0, |count, entry| {
            entry
                .map(|_| count + 1)
                .map_err(|error| format!("entry {}: {error}", count + 1))
        })?;
        if crl.this_update > now() + CLOCK_SKEW {
            return Err(format!("it is dated {}, in the future", crl.this_update));
        }
        let Crl {
            number,
            this_update,
            next_update,
            coverage,
            links,
            names_delta,
            ..
        } = crl;
        let facts = SourceCrl {
            coverage,
            is_delta: links.base.is_some(),
            number,
            this_update,
            next_update,
        };
        found.push(VerifiedCrl {
            issuer,
            der,
            facts,
            links,
            names_delta,
            entries,
        });
    }
    found.sort_by_key(|crl| {
        (
            crl.facts.is_delta,
            crl.facts.number.clone(),
            crl.facts.this_update,
        )
    });
    if found.is_empty() {
        Err(format!(
            "it was issued by {}, which is not among the issuers",
            strangers.join(" and ")
        ))
    } else {
        Ok(found)
    }
}

impl VerifiedCrl {
    /// Whether nothing newer has been applied in its scope, or else why it must not be applied at all.
    pub fn is_latest(&self, applied: &[SourceCrl]) -> Result<bool, String> {
        let of_kind = |is_delta| {
            applied
                .iter()
                .find(|other| other.coverage == self.facts.coverage && other.is_delta == is_delta)
        };
        if let Some(newer) =
            of_kind(self.facts.is_delta).filter(|other| self.facts.is_older_than(other))
        {
            let number = newer
                .number
                .as_ref()
                .map(|number| format!(", number {number},"))
                .unwrap_or_default();
            return Err(format!(
                "it is older than the CRL of {}{number} that has been applied",
                newer.this_update
            ));
        } else if let Some(base) = self
            .links
            .base
            .as_ref()
            .filter(|base| of_kind(false).is_none_or(|full| full.number.as_ref() < Some(base)))
        {
            return Err(format!(
                "it is a delta, and its base, CRL number {base}, has not been read"
            ));
        }
        Ok(of_kind(!self.facts.is_delta).is_none_or(|other| !self.facts.is_older_than(other)))
    }

    pub fn check_in_date(&self) -> Result<(), String> {
        match self.facts.next_update {
            Some(end) if end <= now() => {
                Err(format!("the CRL is out of date: it ran out at {end}"))
            }
            _ => Ok(()),
        }
    }

    /// Recant numbers its CRLs by the clock, in milliseconds.
    pub async fn looks_like_ours(&self, store: &Store) -> Result<bool, StoreError> {
        let ahead =
            |number: &CrlNumber| number.to_f64() / 1000.0 - self.facts.this_update.unix() as f64;
        let we_sign = store
            .crl_head(self.issuer, Scope::Full)
            .await?
            .is_some_and(|served| served.config != CrlHead::MIRRORED);
        Ok(we_sign
            && self
                .facts
                .number
                .as_ref()
                .is_some_and(|number| (0.0..86_400.0).contains(&ahead(number))))
    }

    /// Holds and releases count only from the latest word.
    pub fn feed(&self, path: &Arc<Path>, is_latest: bool, feed: &Feed) -> std::io::Result<()> {
        let (mark, mut chunk) = (digest(&self.der), FeedChunk::default());
        let is_applied = feed.applied(&mark);
        let entries = Crl::unverified(&self.der)
            .map_err(std::io::Error::other)?
            .entries();
        for (listing, position) in entries.zip(1..) {
            let listing = listing.map_err(std::io::Error::other)?;
            let is_removal = listing.claim.reason == Field::Value(ClaimedReason::RemoveFromCrl);
            let is_hold = listing.claim.reason
                == Field::Value(ClaimedReason::Reason(Reason::CertificateHold));
            let is_passed_over = if is_removal || is_hold {
                !is_latest
            } else {
                is_applied
            };
            match listing.serial {
                Ok(_) if is_passed_over => chunk.unchanged += 1,
                Ok(serial) => {
                    // A delta's removal says nothing of a certificate that is not on record.
                    let report = StatusReport {
                        register: !(is_removal && self.facts.is_delta),
                        ..StatusReport::bare(serial)
                    };
                    feed.take(
                        &mut chunk,
                        FeedItem::new(self.issuer, path, None, report),
                        listing.claim,
                    );
                }
                Err(error) => chunk.problems.push(SourceProblem::new(
                    path,
                    None,
                    format!("entry {position}: {error}"),
                )),
            }
            feed.send_if_full(&mut chunk)?;
        }
        chunk.digests.push(mark);
        feed.send(chunk)
    }

    /// Ends the holds that it removes, or as a complete CRL, lacks.
    pub async fn release(
        &self,
        pass: &mut Pass<'_>,
        owner: &Owner,
        store: &Store,
    ) -> Result<(), StoreError> {
        let on_hold = RecordFilter {
            status: Some(StatusFilter::Held),
            ..RecordFilter::default()
        };
        let mut page = if self.facts.is_delta {
            Vec::new()
        } else {
            store.records(self.issuer, &on_hold, None, BATCH).await?
        };
        while let Some(last) = page.last() {
            pass.dispute(
                self.issuer,
                page.iter()
                    .filter(|held| held.standing.holders.contains(owner))
                    .map(|held| held.serial),
            );
            page = store
                .records(self.issuer, &on_hold, Some(&last.serial), BATCH)
                .await?;
        }
        // Another process may have applied a newer one meanwhile.
        if self.is_latest(&store.source_crls(self.issuer).await?) == Ok(true) {
            pass.release().await
        } else {
            Ok(())
        }
    }

    /// Serves it as the issuer's CRL, or else sees that ours are numbered above it.
    pub async fn take_over(&self, mirrors: bool, store: &Store) -> Result<(), StoreError> {
        match self
            .facts
            .number
            .as_ref()
            .and_then(|last| CrlNumber::next(Some(last), None, 0).ok())
        {
            _ if mirrors && !self.facts.is_delta => self.mirror(store).await,
            Some(next) => store.raise_crl_seed(self.issuer, &next).await,
            None => Ok(()),
        }
    }

    /// Has the responders serve it, unless what they serve is newer.
    async fn mirror(&self, store: &Store) -> Result<(), StoreError> {
        let SourceCrl {
            number,
            this_update,
            next_update,
            ..
        } = self.facts.clone();
        let state = store.crl_state(&[self.issuer]).await?;
        let by_date =
            || CrlNumber::next(state.last_number(), None, this_update.unix().unsigned_abs()).ok();
        let is_later = state
            .current
            .get(&Scope::Full)
            .is_none_or(|served| served.heading.this_update < this_update);
        let Some(number) = number.or_else(|| by_date().filter(|_| is_later)) else {
            return Ok(());
        };
        let heading = CrlHeader {
            number,
            this_update,
            next_update: next_update.unwrap_or(Timestamp::MAX),
        };
        let (refresh_at, size) = (heading.next_update, self.der.len() as u64);
        let head = CrlHead {
            scope: Scope::Full,
            heading,
            refresh_at,
            entries: self.entries,
            size,
            as_of: 0,
            config: CrlHead::MIRRORED.into(),
        };
        store
            .publish_crl(self.issuer, state.last_number(), &head, &self.der, now())
            .await
            .map(drop)
    }
}
