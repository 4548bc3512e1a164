//! Decides when an issuer's CRL is due, and builds it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{SystemTime, UNIX_EPOCH};

use recant_pki::Timestamp;
use recant_pki::crl::{CrlNumber, CrlNumberError, CrlWriter, Heading, WriteError};
use recant_pki::policy::CLOCK_SKEW;
use recant_service::now;
use recant_store::{CrlHead, CrlState, StoreError};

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
    /// With so many entries.
    Built(u64),
    /// Another refresher is building it.
    Busy,
}

/// When the next CRL is to be built.
fn due_at(duty: &Duty, state: &CrlState, now: Timestamp) -> Timestamp {
    let Some(current) = &state.current else { return now };
    let outdated = state.last_change > current.as_of
        || state.seed.as_ref().is_some_and(|seed| *seed > current.heading.number)
        // Signed before the clock stepped back.
        || current.heading.this_update > now + 5
        || (current.config != duty.crl_config && !duty.crl_config_applied.load(SeqCst) && duty.state().in_force != Some(false));
    if outdated { now } else { current.refresh_at - duty.assignment.policy.crl.schedule.lead() }
}

impl Refresher {
    /// Builds a new CRL if one is due, or if `force`.
    pub(crate) async fn keep_crl(&self, duty: &Arc<Duty>, force: bool) -> Result<Upkeep, CrlError> {
        let Assignment { issuer, crl: Ok(signer), .. } = &duty.assignment else {
            return Ok(Upkeep::CurrentUntil(Timestamp::MAX));
        };
        let check = || async {
            let state = self.store.crl_state(issuer.id).await?;
            if state.current.as_ref().is_some_and(|current| current.config == duty.crl_config) {
                duty.crl_config_applied.store(true, SeqCst);
            }
            let now = now();
            let due_at = due_at(duty, &state, now);
            Ok::<_, CrlError>(if force || due_at <= now {
                Ok(state)
            } else {
                Err(Upkeep::CurrentUntil(due_at))
            })
        };
        if let Err(current) = check().await? {
            return Ok(current);
        }
        let _turn = self.crl_builds.acquire().await;
        let Some(lease) = self.store.take_lease(format!("crl {}", issuer.id)).await? else {
            return Ok(Upkeep::Busy);
        };
        let building = async {
            // Whoever had the lease may just have built it.
            match check().await? {
                Ok(state) => self.build_crl(duty, signer, state).await,
                Err(current) => Ok(current),
            }
        };
        let outcome = leased(building, || self.store.renew_lease(&lease)).await.unwrap_or(Ok(Upkeep::Busy));
        let ended = self.store.end_lease(lease).await;
        outcome.and_then(|upkeep| Ok(ended.map(|()| upkeep)?))
    }

    /// `state` was read before the entries are. A change that lands in between is newer than the
    /// CRL's `as_of`, and so brings another build.
    async fn build_crl(
        &self,
        duty: &Arc<Duty>,
        signer: &Arc<Signer>,
        state: CrlState,
    ) -> Result<Upkeep, CrlError> {
        let Assignment { issuer, policy, .. } = &duty.assignment;
        let previous = state.current.map(|current| current.heading);
        let was_ahead = previous.as_ref().is_some_and(|previous| previous.this_update > now() + CLOCK_SKEW);
        if was_ahead {
            self.store.relist(issuer.id, now() - policy.crl.schedule.validity).await?;
        }
        if previous.is_none() {
            let mut sources = self.store.sources(issuer.id).await?.into_iter();
            if let Some(unread) = sources.find(|source| source.revokes && source.read_at.is_none()) {
                return Err(CrlError::SourceUnread(unread.name));
            }
        }
        let schedule = policy.crl.schedule;
        let earliest_this_update = now() - schedule.backdate;
        let mut floor = state.last_release.max(previous.as_ref().map(|previous| previous.this_update));
        let (mut writer, mut expired) = (CrlWriter::default(), Vec::new());
        let mut page = self.store.crl_entries(issuer.id, None).await?;
        while let Some((last, _)) = page.last().copied() {
            for (entry, expires_at) in page {
                writer.push(entry)?;
                floor = floor.max(Some(entry.revocation.at));
                if expires_at.is_some_and(|expiry| expiry < earliest_this_update) {
                    expired.push(entry);
                }
            }
            page = self.store.crl_entries(issuer.id, Some(&last.serial)).await?;
        }

        let signed_at = now();
        let window =
            schedule.window(signed_at, floor, signer.expiry()).ok_or(CrlError::Expired(signer.expiry()))?;
        let millis = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
        let replaces = previous.as_ref().map(|previous| &previous.number);
        // RFC 5280 §5.1.2.5: nextUpdate does not fall, even when the validity is shortened.
        let promised =
            previous.as_ref().filter(|_| !was_ahead).map_or(Timestamp::MIN, |previous| previous.next_update);
        let heading = Heading {
            number: CrlNumber::next(replaces, state.seed.as_ref(), millis)?,
            this_update: window.this_update,
            next_update: window.next_update.max(promised).min(signer.expiry()),
        };
        let (entries, signer, to_sign) = (writer.entries(), signer.clone(), heading.clone());
        let der = blocking(move || {
            writer.finish(&signer.certificate, &to_sign, signer.key.algorithm(), |data| signer.key.sign(data))
        })
        .await?;
        let head = CrlHead {
            heading,
            refresh_at: signed_at + schedule.refresh,
            entries,
            size: der.len() as u64,
            as_of: state.last_change,
            config: duty.crl_config.clone(),
        };
        if !self.store.publish_crl(issuer.id, replaces, &head, &der, now()).await? {
            return Ok(Upkeep::Busy);
        }
        drop(der);
        duty.crl_config_applied.store(true, SeqCst);
        duty.crls.fetch_add(1, SeqCst);
        metrics::count_crl(duty.name());
        tracing::info!(issuer = %issuer.name, number = %head.heading.number, entries, "signed a CRL");
        self.store.delist(issuer.id, &expired, window.this_update).await?;
        Ok(Upkeep::Built(entries))
    }
}
