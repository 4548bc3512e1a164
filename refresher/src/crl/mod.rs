//! Builds the CRLs that are due.

pub mod plan;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use recant_pki::Timestamp;
use recant_pki::crl::{
    CrlHeader, CrlLinks, CrlNumber, CrlNumberError, CrlWriter, Entry, Scope, WriteError,
};
use recant_pki::policy::CLOCK_SKEW;
use recant_service::now;
use recant_store::{CrlHead, CrlState, IssuerId, Store, StoreError, StoredCrlEntry};

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::crl::plan::Plan;
use crate::duty::{Assignment, Duty};
use crate::{Refresher, Signer, blocking, leased, metrics};

#[derive(Debug, thiserror::Error)]
pub(crate) enum CrlError {
    #[error("no new CRL: {0}")]
    Store(#[from] StoreError),
    #[error("no new CRL: {0}")]
    Write(#[from] WriteError),
    #[error("no new CRL: {0}")]
    Number(#[from] CrlNumberError),
    #[error("no new CRL: the CA's certificate expired at {0}")]
    Expired(Timestamp),
    #[error(
        "no CRL until the source {0:?} has been read, since it would leave that source's revocations out"
    )]
    SourceUnread(String),
}

pub(crate) enum Upkeep {
    /// Nothing to do before this time, unless something changes.
    CurrentUntil(Timestamp),
    /// With so many entries in all.
    Built(u64),
    /// Another refresher is building them.
    Busy,
}

/// A CRL's entries as they are gathered.
#[derive(Default)]
struct Body {
    writer: CrlWriter,
    /// The latest date among them.
    last_entry: Option<Timestamp>,
    /// Our own whose certificates had expired.
    expired: Vec<Entry>,
    leaves_invalidity_out: bool,
}

impl Body {
    fn push(&mut self, mut entry: Entry) -> Result<(), WriteError> {
        entry
            .revocation
            .invalid_since
            .take_if(|_| self.leaves_invalidity_out);
        self.last_entry = self.last_entry.max(Some(entry.revocation.at));
        self.writer.push(entry)
    }
}

/// One issuer's entries in serial order, a page at a time.
struct Pages {
    /// The next is last.
    page: Vec<StoredCrlEntry>,
    /// Read while the page before is encoded.
    ahead: mpsc::Receiver<Result<Vec<StoredCrlEntry>, StoreError>>,
    _reader: AbortOnDropHandle<()>,
}

impl Pages {
    fn of(store: Store, issuer: IssuerId) -> Self {
        let (pages, ahead) = mpsc::channel(1);
        let reading = async move {
            let mut after = None;
            loop {
                let page = store.crl_entries(issuer, after.as_ref()).await;
                after = page
                    .as_ref()
                    .ok()
                    .and_then(|page| Some(page.last()?.0.serial));
                if pages.send(page).await.is_err() || after.is_none() {
                    break;
                }
            }
        };
        Self {
            page: Vec::new(),
            ahead,
            _reader: AbortOnDropHandle::new(tokio::spawn(reading)),
        }
    }

    /// Only an empty page is the end. A reader that has died must not pass for it.
    async fn turn(&mut self) -> Result<(), StoreError> {
        self.page = self.ahead.recv().await.ok_or(StoreError::Conflict)??;
        self.page.reverse();
        Ok(())
    }
}

impl Refresher {
    /// Builds the CRLs that are due, or all if `force`.
    pub(crate) async fn keep_crl(&self, duty: &Arc<Duty>, force: bool) -> Result<Upkeep, CrlError> {
        let Assignment {
            issuer,
            crl: Ok(signer),
            ..
        } = &duty.assignment
        else {
            return Ok(Upkeep::CurrentUntil(Timestamp::MAX));
        };
        let plan = self.plan_crls(duty, force).await?;
        if plan.due.is_empty() {
            return Ok(Upkeep::CurrentUntil(plan.next));
        }
        let _turn = self.crl_builds.acquire().await;
        let Some(lease) = self.store.take_lease(format!("crl {}", issuer.id)).await? else {
            return Ok(Upkeep::Busy);
        };
        // Whoever had the lease may just have built them.
        let building = async {
            self.build_all(duty, signer, self.plan_crls(duty, force).await?)
                .await
        };
        let outcome = leased(building, || self.store.renew_lease(&lease))
            .await
            .unwrap_or(Ok(Upkeep::Busy));
        let ended = self.store.end_lease(lease).await;
        outcome.and_then(|upkeep| Ok(ended.map(|()| upkeep)?))
    }

    /// The plan's state was read before the entries are. A change that lands in between is newer
    /// than a CRL's `as_of`, and so brings another build.
    async fn build_all(
        &self,
        duty: &Arc<Duty>,
        signer: &Arc<Signer>,
        Plan {
            mut state,
            due,
            next,
        }: Plan,
    ) -> Result<Upkeep, CrlError> {
        let Assignment { issuer, policy, .. } = &duty.assignment;
        match state.current.get(&Scope::Full) {
            _ if due.is_empty() => return Ok(Upkeep::CurrentUntil(next)),
            None => {
                let mut sources = self.store.sources(issuer.id).await?.into_iter();
                if let Some(unread) =
                    sources.find(|source| source.revokes && source.read_at.is_none())
                {
                    return Err(CrlError::SourceUnread(unread.name));
                }
            }
            // They only seemed expired, to a clock that was ahead; or they are now to be kept for longer.
            Some(full)
                if was_ahead(full)
                    || (full.config != duty.crl_config && policy.ocsp.retention > 0) =>
            {
                self.store
                    .relist(
                        issuer.id,
                        now() - policy.ocsp.retention - policy.crl.schedule.validity,
                    )
                    .await?;
            }
            Some(_) => {}
        }
        let mut entries = 0;
        for scope in due {
            let Some(head) = self.build(duty, signer, &state, scope).await? else {
                return Ok(Upkeep::Busy);
            };
            entries += head.entries;
            state.current.insert(scope, head);
        }
        if duty.may_reconfigure() {
            for scope in state.current.keys() {
                if !policy.crl.scopes().any(|wanted| wanted == *scope) {
                    self.store.withdraw_crl(issuer.id, *scope, now()).await?;
                }
            }
        }
        duty.crl_config_applied.store(true, SeqCst);
        Ok(Upkeep::Built(entries))
    }

    /// Of two issuers' entries for one serial, the first issuer's is taken.
    async fn gather_full(
        &self,
        issuers: &[IssuerId],
        expired_before: Timestamp,
        body: &mut Body,
    ) -> Result<(), CrlError> {
        let mut all = Vec::new();
        for issuer in issuers {
            let mut pages = Pages::of(self.store.clone(), *issuer);
            pages.turn().await?;
            all.push(pages);
        }
        loop {
            let firsts = all
                .iter()
                .enumerate()
                .filter_map(|(index, pages)| Some((index, *pages.page.last()?)));
            let Some((index, (entry, expires_at))) =
                firsts.min_by_key(|(_, (entry, _))| entry.serial)
            else {
                return Ok(());
            };
            body.push(entry)?;
            if index == 0 && expires_at.is_some_and(|expiry| expiry < expired_before) {
                body.expired.push(entry);
            }
            for pages in &mut all {
                if pages
                    .page
                    .pop_if(|(own, _)| own.serial == entry.serial)
                    .is_some()
                    && pages.page.is_empty()
                {
                    pages.turn().await?;
                }
            }
        }
    }

    /// Returns false if the changes since the base can no longer be told.
    async fn gather_delta(
        &self,
        issuers: &[IssuerId],
        base: &CrlHead,
        body: &mut Body,
    ) -> Result<bool, CrlError> {
        let Some(serials) = self.store.changed_since(issuers, base.as_of).await? else {
            return Ok(false);
        };
        let mut entries = BTreeMap::new();
        for issuer in issuers {
            for (entry, _) in self.store.delta_entries(*issuer, &serials).await? {
                let kept: &mut Entry = entries.entry(entry.serial).or_insert(entry);
                *kept = if kept.removed { entry } else { *kept };
            }
        }
        entries
            .into_values()
            .try_for_each(|entry| body.push(entry))?;
        Ok(true)
    }

    /// `None` if another refresher has got in first.
    async fn build(
        &self,
        duty: &Duty,
        signer: &Arc<Signer>,
        state: &CrlState,
        scope: Scope,
    ) -> Result<Option<CrlHead>, CrlError> {
        let (Assignment { issuer, policy, .. }, began) = (&duty.assignment, Instant::now());
        let (schedule, previous) = (policy.crl.schedule_of(scope), state.current.get(&scope));
        // An entry must also have been on a shard that was issued after its expiry.
        let shards = state
            .current
            .values()
            .filter(|head| matches!(head.scope, Scope::Shard(_)));
        let listed_since = shards
            .map(|head| head.heading.this_update)
            .fold(now() - schedule.backdate, Ord::min);
        let writer = CrlWriter::expecting(previous.map_or(0, |previous| previous.size as usize));
        let mut body = Body {
            writer,
            leaves_invalidity_out: policy.webpki,
            ..Body::default()
        };
        let mut links = CrlLinks::default();
        match scope {
            Scope::Full => {
                links.delta.extend(
                    policy
                        .crl
                        .delta
                        .map(|_| policy.crl.url(&issuer.name, Scope::Delta)),
                );
                self.gather_full(
                    &duty.listed_issuers(),
                    listed_since - policy.ocsp.retention,
                    &mut body,
                )
                .await?;
            }
            Scope::Shard(shard) => {
                // Certificates carry the name that the issuer had when they were issued.
                links.own = issuer
                    .names()
                    .map(|name| policy.crl.url(name, scope))
                    .collect();
                self.store
                    .shard_entries(issuer.id, shard, policy.crl.shards)
                    .await?
                    .into_iter()
                    .try_for_each(|entry| body.push(entry))?;
            }
            Scope::Delta => {
                let Some(base) = state.current.get(&Scope::Full) else {
                    return Ok(None);
                };
                links.base = Some(base.heading.number.clone());
                if state.last_change > base.as_of
                    && !self
                        .gather_delta(&duty.listed_issuers(), base, &mut body)
                        .await?
                {
                    return Ok(None);
                }
            }
        }

        let (
            signed_at,
            Body {
                writer,
                last_entry,
                expired,
                ..
            },
        ) = (now(), body);
        // A delta is no older than its base. One from a clock that was ahead binds nothing.
        let base = state
            .current
            .get(&Scope::Full)
            .filter(|_| scope == Scope::Delta);
        let before = previous
            .into_iter()
            .chain(base)
            .filter(|head| !was_ahead(head));
        let before = before.map(|head| head.heading.this_update).max();
        let floor = policy.crl_floor(before, last_entry.max(state.last_release));
        let window = schedule
            .window(signed_at, floor, signer.expiry())
            .ok_or(CrlError::Expired(signer.expiry()))?;
        let millis = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |since| since.as_millis() as u64);
        // RFC 5280 §5.1.2.5: nextUpdate does not fall, even when the validity is shortened.
        let promised = previous
            .filter(|previous| !was_ahead(previous))
            .map_or(Timestamp::MIN, |previous| previous.heading.next_update);
        let promised = if policy.webpki {
            promised.min(window.this_update + 10 * 86_400 - 1)
        } else {
            promised
        };
        let heading = CrlHeader {
            number: CrlNumber::next(state.last_number(), state.seed.as_ref(), millis)?,
            this_update: window.this_update,
            next_update: window.next_update.max(promised).min(signer.expiry()),
        };
        let (entries, signer, to_sign) = (writer.entries(), signer.clone(), heading.clone());
        let der = blocking(move || signer.sign_crl(writer, &to_sign, &links)).await?;
        let (refresh_at, size, config) = (
            signed_at + schedule.refresh,
            der.len() as u64,
            duty.crl_config.clone(),
        );
        let head = CrlHead {
            scope,
            heading,
            refresh_at,
            entries,
            size,
            as_of: state.head,
            config,
        };
        if !self
            .store
            .publish_crl(issuer.id, state.last_number(), &head, &der, now())
            .await?
        {
            return Ok(None);
        }
        drop(der);
        duty.crls.fetch_add(1, SeqCst);
        duty.announce_crl(scope);
        metrics::count_crl(duty.name());
        let millis = began.elapsed().as_millis() as u64;
        tracing::info!(issuer = %issuer.name, %scope, number = %head.heading.number, entries, millis, "signed a CRL");
        self.store
            .delist(issuer.id, &expired, window.this_update)
            .await?;
        Ok(Some(head))
    }
}

/// Whether it was signed by a clock that has since stepped back.
fn was_ahead(head: &CrlHead) -> bool {
    head.heading.this_update > now() + CLOCK_SKEW
}
