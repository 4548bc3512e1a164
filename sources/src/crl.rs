//! A CA's own CRLs: full, sharded or delta, from a file or a URL.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use recant_pki::crl::{self, Crl, CrlNumber, Heading, ReadError, Scope};
use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Change, Owner, Revocation, Timestamp};
use recant_service::fetch::Fetcher;
use recant_service::now;
use recant_store::{
    Actor, BATCH, CrlHead, Issuer, IssuerId, RecordFilter, Report, SourceCrl, SourceState, StatusFilter,
    Store, StoreError,
};

use crate::feed::{Chunk, Feed, Item, Reader};
use crate::pass::Pass;
use crate::{Consent, Observer, PassError, Source, Tally, digest};

const MAX_CRL: usize = 1 << 30;
/// What a stored CRL has for its configuration, when it is the CA's own.
const MIRRORED: &str = "mirrored";

/// A CRL whose signature and every entry have been checked.
struct Verified {
    issuer: IssuerId,
    der: Vec<u8>,
    facts: SourceCrl,
    base: Option<CrlNumber>,
    entries: u64,
}

/// Those in the file that are of one of `issuers`, in the order to apply them.
fn verify(file: Vec<u8>, issuers: &[Issuer]) -> Result<Vec<Verified>, String> {
    let (mut found, mut strangers) = (Vec::new(), Vec::new());
    for der in crl::all_in(file)? {
        let name = Crl::unverified(&der).map_err(|error| error.to_string())?.issuer_name();
        let mut verdicts: Vec<_> =
            issuers.iter().map(|issuer| (issuer.id, Crl::verified(&der, &issuer.certificate))).collect();
        verdicts.retain(|(_, verdict)| !matches!(verdict, Err(ReadError::OtherIssuer)));
        // Of a CA's two keys, the one that signed it has the last word.
        verdicts.sort_by_key(|(_, verdict)| !matches!(verdict, Err(ReadError::Signature(_))));
        let Some((issuer, verdict)) = verdicts.pop() else {
            strangers.push(name);
            continue;
        };
        let crl = verdict.map_err(|error| error.to_string())?;
        let entries = crl.entries().try_fold(0, |count, entry| {
            entry.map(|_| count + 1).map_err(|error| format!("entry {}: {error}", count + 1))
        })?;
        if crl.this_update > now() + CLOCK_SKEW {
            return Err(format!("it is dated {}, in the future", crl.this_update));
        }
        let Crl { number, this_update, next_update, coverage, links, .. } = crl;
        let facts = SourceCrl { coverage, is_delta: links.base.is_some(), number, this_update, next_update };
        found.push(Verified { issuer, der, facts, base: links.base, entries });
    }
    found.sort_by_key(|crl| (crl.facts.is_delta, crl.facts.number.clone(), crl.facts.this_update));
    if found.is_empty() {
        Err(format!("it was issued by {}, which is not among the issuers", strangers.join(" and ")))
    } else {
        Ok(found)
    }
}

impl Verified {
    /// Whether nothing newer has been applied in its scope, or else why it must not be applied at all.
    fn is_latest(&self, applied: &[SourceCrl]) -> Result<bool, String> {
        let of_kind = |is_delta| {
            applied.iter().find(|other| other.coverage == self.facts.coverage && other.is_delta == is_delta)
        };
        if let Some(newer) = of_kind(self.facts.is_delta).filter(|other| self.facts.is_older_than(other)) {
            let number =
                newer.number.as_ref().map(|number| format!(", number {number},")).unwrap_or_default();
            return Err(format!(
                "it is older than the CRL of {}{number} that has been applied",
                newer.this_update
            ));
        } else if let Some(base) = self
            .base
            .as_ref()
            .filter(|base| of_kind(false).is_none_or(|full| full.number.as_ref() < Some(base)))
        {
            return Err(format!("it is a delta, and its base, CRL number {base}, has not been read"));
        }
        Ok(of_kind(!self.facts.is_delta).is_none_or(|other| !self.facts.is_older_than(other)))
    }

    /// Recant numbers its CRLs by the clock, in milliseconds.
    async fn looks_like_ours(&self, store: &Store) -> Result<bool, StoreError> {
        let ahead = |number: &CrlNumber| number.to_f64() / 1000.0 - self.facts.this_update.unix() as f64;
        let we_sign =
            store.crl_head(self.issuer, Scope::Full).await?.is_some_and(|served| served.config != MIRRORED);
        Ok(we_sign
            && self.facts.number.as_ref().is_some_and(|number| (0.0..86_400.0).contains(&ahead(number))))
    }

    /// Holds and releases count only from the latest word.
    fn feed(&self, path: &Arc<Path>, is_latest: bool, feed: &Feed) -> std::io::Result<()> {
        let (mark, mut chunk) = (digest(&self.der), Chunk::default());
        for entry in Crl::unverified(&self.der).map_err(std::io::Error::other)?.entries() {
            let entry = entry.map_err(std::io::Error::other)?;
            let can_be_undone = entry.removed || entry.revocation.is_hold();
            if if can_be_undone { !is_latest } else { feed.applied(&mark) } {
                chunk.unchanged += 1;
                continue;
            }
            let revocation = Revocation { at: entry.revocation.at.min(feed.now), ..entry.revocation };
            let change = Some(if entry.removed { Change::Release } else { Change::Revoke(revocation) });
            chunk.items.push(Item::new(
                self.issuer,
                path,
                None,
                Report { change, register: !entry.removed, ..Report::bare(entry.serial) },
            ));
            feed.send_if_full(&mut chunk)?;
        }
        chunk.digests.push(mark);
        feed.send(chunk)
    }

    /// Ends the holds that it removes, or as a complete CRL, lacks.
    async fn release(&self, pass: &mut Pass<'_>, owner: &Owner, store: &Store) -> Result<(), StoreError> {
        let on_hold = RecordFilter { status: Some(StatusFilter::Held), ..RecordFilter::default() };
        let mut page = if self.facts.is_delta {
            Vec::new()
        } else {
            store.records(self.issuer, &on_hold, None, BATCH).await?
        };
        while let Some(last) = page.last() {
            pass.dispute(
                self.issuer,
                page.iter().filter(|held| held.standing.holders.contains(owner)).map(|held| held.serial),
            );
            page = store.records(self.issuer, &on_hold, Some(&last.serial), BATCH).await?;
        }
        // Another process may have applied a newer one meanwhile.
        if self.is_latest(&store.source_crls(self.issuer).await?) == Ok(true) {
            pass.release().await
        } else {
            Ok(())
        }
    }

    /// Serves it as the issuer's CRL, or else sees that ours are numbered above it.
    async fn take_over(&self, mirrors: bool, store: &Store) -> Result<(), StoreError> {
        match self.facts.number.as_ref().and_then(|last| CrlNumber::next(Some(last), None, 0).ok()) {
            _ if mirrors && !self.facts.is_delta => self.mirror(store).await,
            Some(next) => store.raise_crl_seed(self.issuer, &next).await,
            None => Ok(()),
        }
    }

    /// Has the responders serve it, unless what they serve is newer.
    async fn mirror(&self, store: &Store) -> Result<(), StoreError> {
        let SourceCrl { number, this_update, next_update, .. } = self.facts.clone();
        let state = store.crl_state(&[self.issuer]).await?;
        let by_date = || CrlNumber::next(state.last_number(), None, this_update.unix().unsigned_abs()).ok();
        let is_later =
            state.current.get(&Scope::Full).is_none_or(|served| served.heading.this_update < this_update);
        let Some(number) = number.or_else(|| by_date().filter(|_| is_later)) else { return Ok(()) };
        let heading = Heading { number, this_update, next_update: next_update.unwrap_or(Timestamp::MAX) };
        let (refresh_at, size) = (heading.next_update, self.der.len() as u64);
        let head = CrlHead {
            scope: Scope::Full,
            heading,
            refresh_at,
            entries: self.entries,
            size,
            as_of: 0,
            config: MIRRORED.into(),
        };
        store.publish_crl(self.issuer, state.last_number(), &head, &self.der, now()).await.map(drop)
    }
}

impl Source {
    async fn crl_file(&mut self) -> Result<Vec<u8>, PassError> {
        let known = self.fetched.take();
        let Some(url) = self.url() else {
            let mut file = Vec::new();
            let read = std::fs::File::open(&self.path)
                .and_then(|opened| opened.take(MAX_CRL as u64 + 1).read_to_end(&mut file));
            return match read.map_err(|error| self.unreadable(error))? {
                ..=MAX_CRL => Ok(file),
                _ => Err(self.unreadable("a CRL may be 1 GiB at most")),
            };
        };
        let fetching = async { Fetcher::new(Duration::from_secs(300))?.get(url, MAX_CRL, known).await };
        let fetched = fetching.await.map_err(|error| self.unreadable(error))?;
        Ok(self.fetched.insert(fetched).body.clone())
    }

    pub(crate) async fn read_crls(
        &mut self,
        store: &Store,
        by: &Actor,
        state: &mut SourceState,
        consent: Consent,
        observer: &mut dyn Observer,
    ) -> Result<Tally, PassError> {
        let (file, mut issuers) = (self.crl_file().await?, store.issuers().await?);
        issuers.retain(|issuer| self.issuer.is_none_or(|only| only == issuer.id));
        let verifying = tokio::task::spawn_blocking(move || verify(file, &issuers)).await;
        let crls = verifying.map_err(|error| self.unreadable(error))?.map_err(|why| self.unreadable(why))?;
        // What a followed source has served, it must go on serving, or that scope would go stale unseen.
        let scopes: BTreeSet<_> =
            crls.iter().map(|crl| digest(crl.facts.coverage.to_string().as_bytes())).collect();
        if consent == Consent::Usual
            && state.accepted.as_chunks().0.iter().any(|before| !scopes.contains(before))
        {
            return Err(PassError::Doubtful(
                self.place(),
                format!("its scope has changed, to {}", crls[0].facts.coverage),
            ));
        }
        let (mut total, mut digests, ends) =
            (Tally::default(), Vec::new(), crls.iter().filter_map(|crl| crl.facts.next_update).min());
        for crl in crls {
            if let Some(end) = crl.facts.next_update.filter(|end| *end <= now()) {
                observer.warning(&self.problem(format!("the CRL is out of date: it ran out at {end}")));
            }
            let is_own = match self.options.is_own {
                None if crl.looks_like_ours(store).await? => {
                    observer.warning(&self.problem("by its number it is Recant's own, so its holds are the operators'; if it is not, give --own=false"));
                    true
                }
                given => given == Some(true),
            };
            // A hold belongs to the scope, whatever file or URL its CRLs come in.
            let owner = if is_own {
                Owner::Operators
            } else {
                Owner::Source(format!("CRL of {}", crl.facts.coverage))
            };
            let mut pass = Pass::new(
                self,
                store,
                Actor { owner: owner.clone(), metered: false, ..by.clone() },
                consent,
                observer,
            );
            // Our own is no part of the CA's sequence, and releases nothing: a hold may be newer than it.
            let is_latest = is_own
                || crl
                    .is_latest(&store.source_crls(crl.issuer).await?)
                    .map_err(|why| self.unreadable(why))?;
            let (crl, path) = (Arc::new(crl), Arc::from(Path::new(&self.place())));
            let shared = crl.clone();
            let reader: Reader = Arc::new(move |feed: &Feed| shared.feed(&path, is_latest, feed));
            pass.run(&reader, state, self.options.max_revocations.is_some()).await?;
            if !is_own {
                crl.release(&mut pass, &owner, store).await?;
            }
            total = total + pass.tally;
            digests.extend(pass.digests.as_flattened());
            if consent != Consent::DryRun {
                crl.take_over(self.options.mirrors, store).await?;
                // An entry that was refused must not pass for one that the CRL lacks.
                if !is_own && pass.tally.problems == 0 {
                    store.note_source_crl(crl.issuer, &crl.facts).await?;
                }
            }
        }
        (state.digests, state.trust.good_until, state.accepted) =
            (digests, ends, scopes.into_iter().flatten().collect());
        Ok(total)
    }
}

/// Whether a file has a CRL, and if so whether its first is a delta.
pub fn kind_in(path: &Path) -> Option<bool> {
    let file = std::fs::metadata(path)
        .ok()
        .filter(|file| file.len() <= MAX_CRL as u64)
        .and_then(|_| std::fs::read(path).ok())?;
    Some(Crl::unverified(crl::all_in(file).ok()?.first()?).ok()?.links.base.is_some())
}
