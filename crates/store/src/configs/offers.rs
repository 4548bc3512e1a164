//! Records what each running refresher is configured with, and brings a configuration into force.
//!
//! The table `refreshers` has who is running. The table `signing_configs` has a row for each
//! configuration that has ever been in force. It is also how the release before says who is running,
//! by OCSP fingerprint, so rows of that kind are read and written too.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use recant_pki::Timestamp;
use recant_pki::policy::Policy;

use super::precedence::{Challenge, ConfigDigests, RunningRefresher};
use super::{ConfigInForce, FINGERPRINT_END, SIGNING_LOCK};
use crate::db::{BatchTable, DbRow, Tx, args};
use crate::{BATCH, IssuerId, Result, Store, issuers, jobs};

/// Refreshers take turns to write their rows, so that their many row locks cannot deadlock.
pub(crate) const OFFERS_LOCK: &str = "recant offers";
/// For how many seconds a refresher counts as running after its last offer.
pub(crate) const OFFER_LIFETIME: i64 = 15;
/// A row that lasts longer than so many seconds is from a clock that was ahead, or from a cron pass
/// of the release before. Neither is running.
const MAX_LIFETIME: i64 = 60;
/// Marks this release's names in `signing_configs`.
const PROCESS_MARK: &str = ", process ";

/// One running refresher.
#[derive(Debug)]
pub struct RefresherId {
    /// Its host and its configuration file.
    pub name: String,
    pub(crate) process: i64,
    has_offered: AtomicBool,
}

impl RefresherId {
    /// Makes an identity that no other refresher has, whatever its name.
    pub fn new(name: String) -> Self {
        Self {
            name,
            process: fastrand::i64(0..),
            has_offered: AtomicBool::new(false),
        }
    }

    /// Has its next offers count as those of a refresher that has just started.
    pub fn note_reload(&self) {
        self.has_offered.store(false, SeqCst);
    }

    fn marked_name(&self) -> String {
        format!("{}{PROCESS_MARK}{}", self.name, self.process)
    }
}

/// The part of a configuration that only a refresher with the CA's key has.
#[derive(Clone, Debug, PartialEq)]
pub struct OfferedCrls {
    /// Stands for the CA's certificate, its algorithm, and `also_lists`.
    pub fingerprint: String,
    /// Other issuers whose revocations the full CRL and the delta list too.
    pub also_lists: Vec<IssuerId>,
}

/// The configuration with which a refresher can sign for one issuer.
#[derive(Clone, Debug)]
pub struct ConfigOffer {
    pub issuer: IssuerId,
    /// It differs whenever responses would be signed differently.
    pub ocsp_fingerprint: String,
    pub policy: Policy,
    pub crls: Option<OfferedCrls>,
}

impl ConfigOffer {
    /// Whether this configuration is the one in force.
    pub fn is_in_force(&self, in_force: &ConfigInForce) -> bool {
        in_force_digests(in_force).is_some_and(|in_force| in_force.fits(&self.digests()))
    }

    fn digests(&self) -> ConfigDigests {
        digests(&self.ocsp_fingerprint, &self.policy, self.crls.as_ref())
    }

    /// Its row of `signing_configs`, once it has been in force.
    fn history_key(&self) -> String {
        let digests = self.digests();
        let crl_signer = digests.crl_signer.unwrap_or_default();
        format!("{}/{crl_signer}", digests.settings)
    }

    /// Whether the database has all of it, so that nothing need be written.
    fn is_stored_in(&self, in_force: &ConfigInForce) -> bool {
        self.is_in_force(in_force) && (self.crls.is_none() || in_force.crls.is_some())
    }
}

fn digests(ocsp_fingerprint: &str, policy: &Policy, crls: Option<&OfferedCrls>) -> ConfigDigests {
    let digest = recant_pki::sha256(issuers::policy_json(policy).as_bytes());
    let start = digest.first_chunk().expect("a SHA-256 has 32 bytes");
    ConfigDigests {
        settings: format!("{ocsp_fingerprint} {:x}", u64::from_be_bytes(*start)),
        crl_signer: crls.map(|crls| crls.fingerprint.clone()),
    }
}

fn in_force_digests(config: &ConfigInForce) -> Option<ConfigDigests> {
    let fingerprint = config.ocsp_fingerprint.as_ref()?;
    Some(digests(fingerprint, &config.policy, config.crls.as_ref()))
}

/// What became of a configuration that a refresher offered.
#[derive(Clone, Debug, PartialEq)]
pub enum OfferOutcome {
    /// It was in force already, or is the issuer's first.
    InForce,
    /// It replaced another. If responses are now signed differently, a sweep has been started.
    Replaced,
    /// Another configuration stays in force. This is the name of a refresher that runs with it.
    Outranked(String),
}

impl Store {
    /// Offers a refresher's configurations, and returns what became of each.
    ///
    /// The offers hold for 15 seconds, and take the place of that refresher's earlier ones.
    pub async fn offer_configs(
        &self,
        refresher: &RefresherId,
        offers: &[&ConfigOffer],
        now: Timestamp,
    ) -> Result<Vec<OfferOutcome>> {
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(OFFERS_LOCK).await?;
        let is_first = !refresher.has_offered.load(SeqCst);
        let restarted_as = is_first.then_some(refresher.name.as_str());
        if is_first {
            let sql = "DELETE FROM refreshers WHERE process = $1";
            tx.execute(sql, args![refresher.process]).await?;
        }

        let configs = super::read_all(&mut tx).await?;
        let mut outcomes = Vec::new();
        let mut winners = Vec::new();
        for &offer in offers {
            let in_force = configs.get(&offer.issuer);
            if in_force.is_some_and(|in_force| offer.is_stored_in(in_force)) {
                outcomes.push(OfferOutcome::InForce);
                continue;
            }
            let outcome = judge(&mut tx, offer, in_force, restarted_as, now).await?;
            if !matches!(outcome, OfferOutcome::Outranked(_)) {
                winners.push(offer);
            }
            outcomes.push(outcome);
        }
        if !winners.is_empty() {
            tx.lock_exclusive(SIGNING_LOCK).await?;
        }
        for offer in winners {
            bring_into_force(&mut tx, offer, configs.get(&offer.issuer), now).await?;
        }
        record_offers(&mut tx, refresher, offers, now).await?;
        record_holder(&mut tx, refresher, offers, &outcomes, now).await?;
        tx.commit().await?;
        refresher.has_offered.store(true, SeqCst);
        Ok(outcomes)
    }

    /// Ends a refresher's offers at once, so that another configuration need not wait for that.
    pub async fn withdraw_offers(&self, refresher: &RefresherId) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(OFFERS_LOCK).await?;
        let sql = "DELETE FROM refreshers WHERE process = $1";
        tx.execute(sql, args![refresher.process]).await?;
        let sql = "UPDATE signing_configs SET live_until = 0 WHERE refresher = $1";
        tx.execute(sql, args![refresher.marked_name()]).await?;
        tx.commit().await
    }

    /// Replaces the issuer's policy, unless a running refresher holds another in force. Then it
    /// changes nothing, and returns that refresher's name. Nothing is re-signed.
    pub async fn set_policy(
        &self,
        issuer: IssuerId,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<Option<String>> {
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(OFFERS_LOCK).await?;
        let stored = issuers::read_policy(&mut tx, issuer).await;
        let mut holder = None;
        if !stored.is_ok_and(|stored| stored.policy == *policy) {
            let configs = super::read_all(&mut tx).await?;
            if let Some(in_force) = configs.get(&issuer).and_then(in_force_digests) {
                let running = running(&mut tx, issuer, &in_force, now).await?;
                holder = running.into_iter().find(|one| one.config.fits(&in_force));
            }
            if holder.is_none() {
                tx.lock_exclusive(SIGNING_LOCK).await?;
                issuers::write_policy(&mut tx, issuer, policy, now).await?;
            }
        }
        tx.commit().await?;
        Ok(holder.map(|holder| holder.name))
    }

    /// By issuer, the names of the running refreshers that can sign for it, each with whether its
    /// configuration is the one in force. Of those of the release before, it has one at most.
    pub async fn running_refreshers(
        &self,
        now: Timestamp,
    ) -> Result<HashMap<IssuerId, Vec<(String, bool)>>> {
        let mut tx = self.db.read().await?;
        let configs = super::read_all(&mut tx).await?;
        let sql = running_sql("TRUE");
        let mut by_issuer = HashMap::<_, Vec<_>>::new();
        for row in tx.fetch_all(&sql, args![now, now + MAX_LIFETIME]).await? {
            let issuer = row.get("issuer_id")?;
            let Some(in_force) = configs.get(&issuer).and_then(in_force_digests) else {
                continue;
            };
            let refresher = read_running(&row, &in_force)?;
            let entry = (refresher.name, refresher.config.fits(&in_force));
            by_issuer.entry(issuer).or_default().push(entry);
        }
        tx.commit().await?;
        Ok(by_issuer)
    }
}

/// Judges an offer that the database does not yet have in full.
async fn judge(
    tx: &mut Tx<'_>,
    offer: &ConfigOffer,
    in_force: Option<&ConfigInForce>,
    restarted_as: Option<&str>,
    now: Timestamp,
) -> Result<OfferOutcome> {
    let offered = offer.digests();
    let in_force = in_force.and_then(in_force_digests);
    let Some(in_force) = in_force.filter(|in_force| !in_force.fits(&offered)) else {
        return Ok(OfferOutcome::InForce);
    };
    let sql = "SELECT 1 FROM signing_configs WHERE issuer_id = $1 AND config = $2";
    let args = args![offer.issuer, offer.history_key()];
    let challenge = Challenge {
        offered: &offered,
        has_been_in_force: tx.exists(sql, args).await?,
        restarted_as,
    };
    let running = running(tx, offer.issuer, &in_force, now).await?;
    Ok(match challenge.outranked_by(&in_force, &running) {
        Some(holder) => OfferOutcome::Outranked(holder.name.clone()),
        None => OfferOutcome::Replaced,
    })
}

/// SQL for the refreshers that are running, by the times `$1` and `$2`, and meet `condition`. One of
/// the release before has no `settings`.
fn running_sql(condition: &str) -> String {
    format!(
        "SELECT * FROM (
             SELECT issuer_id, name, settings, crl_signer, live_until FROM refreshers
             WHERE settings IS NOT NULL
             UNION ALL
             SELECT s.issuer_id, c.refresher, NULL, NULL, c.live_until
             FROM signing s
             JOIN signing_configs c ON c.issuer_id = s.issuer_id AND c.config = s.config
             WHERE c.refresher NOT LIKE '%{PROCESS_MARK}%'
         ) running
         WHERE live_until BETWEEN $1 AND $2 AND {condition}"
    )
}

/// A refresher of the release before says only that it has the OCSP fingerprint in force. It is
/// taken to have the policy too, since it writes that.
fn read_running(row: &DbRow, in_force: &ConfigDigests) -> Result<RunningRefresher> {
    let settings = row.get_optional("settings")?;
    Ok(RunningRefresher {
        name: row.get("name")?,
        config: ConfigDigests {
            settings: settings.unwrap_or_else(|| in_force.settings.clone()),
            crl_signer: row.get_optional("crl_signer")?,
        },
    })
}

async fn running(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    in_force: &ConfigDigests,
    now: Timestamp,
) -> Result<Vec<RunningRefresher>> {
    let sql = running_sql("issuer_id = $3");
    let rows = tx
        .fetch_all(&sql, args![now, now + MAX_LIFETIME, issuer])
        .await?;
    rows.iter().map(|row| read_running(row, in_force)).collect()
}

/// `replaced` is `None` if the stored configuration cannot be read.
async fn bring_into_force(
    tx: &mut Tx<'_>,
    offer: &ConfigOffer,
    replaced: Option<&ConfigInForce>,
    now: Timestamp,
) -> Result<()> {
    let issuer = offer.issuer;
    let old_fingerprint = replaced.and_then(|old| old.ocsp_fingerprint.as_ref());
    let signs_alike = old_fingerprint == Some(&offer.ocsp_fingerprint);
    let has_same_policy = replaced.is_some_and(|old| old.policy == offer.policy);
    // The release before compares only this column, and writes its own policy whenever that is its
    // fingerprint. So where only the policy changes, the column is made to differ too.
    let config = match (signs_alike, has_same_policy) {
        (true, true) => None,
        (true, false) => Some(format!("{}{FINGERPRINT_END}", offer.ocsp_fingerprint)),
        (false, _) => Some(offer.ocsp_fingerprint.clone()),
    };
    let crls = offer.crls.as_ref();
    let sql = "
        UPDATE signing SET config = coalesce($2, config), crl_signer = $3, also_lists = $4
        WHERE issuer_id = $1";
    let args = args![
        issuer,
        config,
        crls.map(|crls| &crls.fingerprint),
        crls.map_or(&[][..], |crls| &crls.also_lists),
    ];
    tx.execute(sql, args).await?;
    if !has_same_policy {
        issuers::write_policy(tx, issuer, &offer.policy, now).await?;
    }
    if old_fingerprint.is_some() && !signs_alike {
        jobs::start_sweep(tx, issuer).await?;
    }
    Ok(())
}

/// Writes the refresher's rows of `refreshers`, and deletes those of any that has died.
async fn record_offers(
    tx: &mut Tx<'_>,
    refresher: &RefresherId,
    offers: &[&ConfigOffer],
    now: Timestamp,
) -> Result<()> {
    let process = refresher.process;
    let live_until = now + OFFER_LIFETIME;
    let sql = "
        INSERT INTO refreshers (issuer_id, settings, crl_signer, process, name, live_until)
        SELECT b.*, $1, $2, $3 FROM b WHERE TRUE
        ON CONFLICT (issuer_id, process) DO UPDATE
        SET settings = excluded.settings, crl_signer = excluded.crl_signer,
            live_until = excluded.live_until";
    for offers in offers.chunks(BATCH) {
        let rows = offers.iter().map(|offer| {
            let digests = offer.digests();
            let issuer = offer.issuer.into();
            [issuer, digests.settings.into(), digests.crl_signer.into()]
        });
        let table = BatchTable::new("issuer_id, settings, crl_signer", rows);
        let args = args![process, &refresher.name, live_until];
        tx.execute_batch(table, sql, args).await?;
    }
    // These are the issuers for which it can no longer sign. The rows stay, with their problems.
    let sql = "
        UPDATE refreshers SET settings = NULL, crl_signer = NULL, live_until = $2
        WHERE process = $1 AND live_until <> $2";
    tx.execute(sql, args![process, live_until]).await?;
    let sql = "DELETE FROM refreshers WHERE live_until NOT BETWEEN $1 AND $2";
    tx.execute(sql, args![now, now + MAX_LIFETIME]).await?;
    Ok(())
}

/// Notes in `signing_configs` that the offers in force have been so, and that they are being held.
async fn record_holder(
    tx: &mut Tx<'_>,
    refresher: &RefresherId,
    offers: &[&ConfigOffer],
    outcomes: &[OfferOutcome],
    now: Timestamp,
) -> Result<()> {
    let held: Vec<_> = offers
        .iter()
        .zip(outcomes)
        .filter(|(_, outcome)| !matches!(outcome, OfferOutcome::Outranked(_)))
        .map(|(offer, _)| offer)
        .collect();
    let name = refresher.marked_name();
    for offers in held.chunks(BATCH) {
        let rows = offers
            .iter()
            .map(|offer| [offer.issuer.into(), offer.history_key().into()]);
        let table = BatchTable::new("issuer_id, config", rows);
        let sql = "
            INSERT INTO signing_configs (issuer_id, config, refresher, live_until)
            SELECT b.*, '', 0 FROM b WHERE TRUE
            ON CONFLICT DO NOTHING";
        tx.execute_batch(table, sql, &[]).await?;

        let table = BatchTable::new("issuer_id", offers.iter().map(|one| [one.issuer.into()]));
        let sql = "
            INSERT INTO signing_configs (issuer_id, config, refresher, live_until)
            SELECT s.issuer_id, s.config, $1, $2
            FROM b CROSS JOIN signing s WHERE s.issuer_id = b.issuer_id
            ON CONFLICT (issuer_id, config) DO UPDATE
            SET refresher = excluded.refresher, live_until = excluded.live_until";
        let args = args![&name, now + OFFER_LIFETIME];
        tx.execute_batch(table, sql, args).await?;
    }
    Ok(())
}
