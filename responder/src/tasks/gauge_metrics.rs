//! The gauges: the responder's own state, and each issuer's health as the database has it.
//!
//! Exporting the issuers' health here lets alerts work when the refresher runs from cron.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use prometheus::{Gauge, GaugeVec};
use recant_pki::crl::Scope;
use recant_pki::policy::CrlPolicy;
use recant_pki::{Help, Timestamp};
use recant_service::metrics::{NO_LABELS, count_error, gauge};
use recant_store::{CrlHead, Issuer, IssuerHealth, StoreError};

use crate::Responder;

const HEALTH_INTERVAL: Duration = Duration::from_secs(5);
/// Until there are issuers and a database, so that the gauges appear soon after those do.
const WAITING_INTERVAL: Duration = Duration::from_millis(200);

/// A gauge with a value for each issuer, which is read from a `T`.
struct IssuerGauge<T> {
    values: GaugeVec,
    /// Given the time. `None` leaves the issuer with no value.
    read: fn(&T, Timestamp) -> Option<f64>,
}

impl<T> IssuerGauge<T> {
    fn new(name: &str, help: &str, read: fn(&T, Timestamp) -> Option<f64>) -> Self {
        let values = gauge(name, help, &["issuer"]);
        Self { values, read }
    }
}

/// Sets an issuer's value in each gauge, or with no `subject`, removes it.
fn export<T>(gauges: &[IssuerGauge<T>], issuer: &str, subject: Option<&T>, now: Timestamp) {
    for gauge in gauges {
        match subject.and_then(|subject| (gauge.read)(subject, now)) {
            Some(value) => gauge.values.with_label_values(&[issuer]).set(value),
            None => drop(gauge.values.remove_label_values(&[issuer])),
        }
    }
}

fn unix_seconds(time: Timestamp) -> f64 {
    time.unix() as f64
}

fn health_gauges() -> Vec<IssuerGauge<IssuerHealth>> {
    let gauge = IssuerGauge::<IssuerHealth>::new;
    vec![
        gauge(
            "recant_backlog",
            "Certificates waiting to be signed.",
            |health, _| Some(health.backlog as f64),
        ),
        gauge(
            "recant_unsigned_revocations",
            "Changes of status not yet signed.",
            |health, _| Some(health.unsigned_revocations as f64),
        ),
        gauge(
            "recant_unsigned_revocation_age_seconds",
            "How long the oldest of those has waited.",
            |health, now| {
                let since = health.oldest_unsigned_revocation.unwrap_or(now);
                Some((now - since).max(0) as f64)
            },
        ),
        gauge(
            "recant_soonest_next_update_timestamp_seconds",
            "When the first stored answer runs out.",
            |health, _| health.soonest_next_update.map(unix_seconds),
        ),
        gauge(
            "recant_signer_expiry_timestamp_seconds",
            "When the OCSP signer expires.",
            |health, _| health.refresh.signer_expiry.map(unix_seconds),
        ),
        gauge(
            "recant_last_refresh_timestamp_seconds",
            "When a refresher last reported; 0 if none has.",
            |health, _| Some(health.refreshed_at.map_or(0.0, unix_seconds)),
        ),
        gauge(
            "recant_last_refresh_ok",
            "1 if that refresh met no problem.",
            |health, _| {
                let is_ok = health.refreshed_at.is_some() && health.refresh.problem.is_none();
                Some(f64::from(is_ok))
            },
        ),
        gauge(
            "recant_failing_sources",
            "Sources whose last read met a problem.",
            |health, _| {
                let failing = health.sources.iter().filter(|source| source.has_problem);
                Some(failing.count() as f64)
            },
        ),
        gauge(
            "recant_unserved_certificates",
            "Unexpired certificates that the self-check found with no answer to serve.",
            |health, _| Some(health.unserved as f64),
        ),
        gauge(
            "recant_unlisted_revocations",
            "Revocations that the self-check found missing from a current CRL.",
            |health, _| Some(health.unlisted as f64),
        ),
        gauge(
            "recant_last_check_timestamp_seconds",
            "When the self-check last finished a walk of the certificates.",
            |health, _| health.checked_at.map(unix_seconds),
        ),
    ]
}

fn crl_gauges() -> Vec<IssuerGauge<CrlHead>> {
    let gauge = IssuerGauge::<CrlHead>::new;
    vec![
        gauge(
            "recant_crl_age_seconds",
            "Time since the served CRL's thisUpdate.",
            |crl, now| Some((now - crl.header.this_update) as f64),
        ),
        gauge(
            "recant_crl_next_update_timestamp_seconds",
            "When it runs out.",
            |crl, _| Some(unix_seconds(crl.header.next_update)),
        ),
        gauge("recant_crl_overdue", "1 if it has run out.", |crl, now| {
            Some(f64::from(now >= crl.header.next_update))
        }),
        gauge("recant_crl_size_bytes", "Its size in DER.", |crl, _| {
            Some(crl.size as f64)
        }),
        gauge(
            "recant_crl_entries",
            "The certificates it lists.",
            |crl, _| Some(crl.entries as f64),
        ),
        gauge("recant_crl_number", "Its CRL number.", |crl, _| {
            Some(crl.header.number.to_f64())
        }),
    ]
}

/// How many of an issuer's shards and deltas are missing, or past their nextUpdate.
#[derive(Debug, Default, PartialEq)]
struct OverdueCrls {
    shards: u32,
    deltas: u32,
}

impl OverdueCrls {
    fn count(
        policy: &CrlPolicy,
        next_update_of: impl Fn(Scope) -> Option<Timestamp>,
        now: Timestamp,
    ) -> Self {
        let mut overdue = Self::default();
        for scope in policy.scopes() {
            let is_overdue = next_update_of(scope).is_none_or(|next_update| now >= next_update);
            match scope {
                Scope::Shard(_) => overdue.shards += u32::from(is_overdue),
                Scope::Delta => overdue.deltas += u32::from(is_overdue),
                Scope::Full => {}
            }
        }
        overdue
    }
}

fn overdue_gauges() -> Vec<IssuerGauge<OverdueCrls>> {
    let gauge = IssuerGauge::<OverdueCrls>::new;
    vec![
        gauge(
            "recant_crl_shards_overdue",
            "Shards that are missing or have run out.",
            |overdue, _| Some(overdue.shards.into()),
        ),
        gauge(
            "recant_crl_delta_overdue",
            "1 if the delta CRL is missing or has run out.",
            |overdue, _| Some(overdue.deltas.into()),
        ),
    ]
}

struct ResponderGauges {
    cache_entries: Gauge,
    cache_bytes: Gauge,
    change_log_lag: Gauge,
    database_up: Gauge,
    source_failing: GaugeVec,
    health: Vec<IssuerGauge<IssuerHealth>>,
    crl: Vec<IssuerGauge<CrlHead>>,
    overdue: Vec<IssuerGauge<OverdueCrls>>,
}

static GAUGES: LazyLock<ResponderGauges> = LazyLock::new(|| {
    let unlabelled = |name, help| gauge(name, help, &[]).with_label_values(NO_LABELS);
    ResponderGauges {
        cache_entries: unlabelled("recant_cache_entries", "Certificates in the cache."),
        cache_bytes: unlabelled(
            "recant_cache_bytes",
            "Their size, as counted against cache_size.",
        ),
        change_log_lag: unlabelled(
            "recant_change_log_lag_seconds",
            "Time since this responder was last known to be current.",
        ),
        database_up: unlabelled("recant_database_up", "1 if the change log can be read."),
        source_failing: gauge(
            "recant_source_failing",
            "1 if its last read met a problem.",
            &["issuer", "source"],
        ),
        health: health_gauges(),
        crl: crl_gauges(),
        overdue: overdue_gauges(),
    }
});

impl Responder {
    /// Sets the gauges that are read from memory. Each scrape calls this.
    pub(crate) fn export_state(&self) {
        let usage = self.cache.usage();
        GAUGES.cache_entries.set(usage.entries as f64);
        GAUGES.cache_bytes.set(usage.bytes as f64);
        let staleness = self.freshness.staleness(self.freshness.now());
        GAUGES.change_log_lag.set(staleness.as_secs_f64());
        let is_up = self.freshness.was_ever_confirmed() && !self.freshness.is_database_down();
        GAUGES.database_up.set(f64::from(is_up));
        let now = self.freshness.now().timestamp();
        for issuer in &self.catalog.load().issuers {
            let crl = self.crl_summary(issuer);
            export(&GAUGES.crl, issuer.name.as_str(), crl.as_ref(), now);
            let overdue = self.overdue_crls(issuer, now);
            export(&GAUGES.overdue, issuer.name.as_str(), overdue.as_ref(), now);
        }
    }

    /// `None` until the CRLs have first been read.
    fn overdue_crls(&self, issuer: &Issuer, now: Timestamp) -> Option<OverdueCrls> {
        let next_update_of = |scope| Some(self.crls.get(issuer, scope)?.head.header.next_update);
        let count = || OverdueCrls::count(&issuer.policy.crl, next_update_of, now);
        self.crls.is_loaded().then(count)
    }

    /// The full CRL's head, with the soonest nextUpdate of it and the shards. A shard that runs out
    /// locks its clients out just as the full CRL would.
    fn crl_summary(&self, issuer: &Issuer) -> Option<CrlHead> {
        let mut summary = self.crls.get(issuer, Scope::Full)?.head.clone();
        for number in 1..=issuer.policy.crl.shards {
            if let Some(shard) = self.crls.get(issuer, Scope::Shard(number)) {
                let soonest = &mut summary.header.next_update;
                *soonest = shard.head.header.next_update.min(*soonest);
            }
        }
        Some(summary)
    }

    /// Keeps the gauges that are read from the database up to date.
    pub(super) async fn export_health(self: Arc<Self>) {
        let mut exported = HashSet::<String>::new();
        loop {
            let catalog = self.catalog.load_full();
            let issuers = &catalog.issuers;
            let now = self.freshness.now().timestamp();
            let names: HashSet<_> = issuers.iter().map(|one| one.name.to_string()).collect();
            for gone in exported.difference(&names) {
                export(&GAUGES.health, gone, None, now);
                export(&GAUGES.crl, gone, None, now);
                export(&GAUGES.overdue, gone, None, now);
            }
            exported = names;
            let can_read = !issuers.is_empty() && !self.freshness.is_database_down();
            if can_read {
                match self.read_health(issuers, now).await {
                    Ok(reports) => export_health_reports(&reports, now),
                    Err(error) => count_unread_health("", &error),
                }
            }
            let interval = if can_read {
                HEALTH_INTERVAL
            } else {
                WAITING_INTERVAL
            };
            tokio::time::sleep(interval).await;
        }
    }

    /// The health of each issuer for which it can be read, by name.
    async fn read_health<'a>(
        &self,
        issuers: &'a [Issuer],
        now: Timestamp,
    ) -> Result<Vec<(&'a str, IssuerHealth)>, StoreError> {
        let ids: Vec<_> = issuers.iter().map(|issuer| issuer.id).collect();
        let mut health = self.store.health_of(&ids, now).await?;
        let mut reports = Vec::new();
        for issuer in issuers {
            let name = issuer.name.as_str();
            match health.remove(&issuer.id) {
                Some(Ok(health)) => reports.push((name, health)),
                Some(Err(error)) => count_unread_health(name, &error),
                None => {}
            }
        }
        Ok(reports)
    }
}

/// `issuer` is empty if no issuer's health could be read.
fn count_unread_health(issuer: &str, error: &StoreError) {
    count_error(issuer, "database");
    tracing::debug!(issuer, error = %error.one_line(), "cannot read an issuer's health");
}

fn export_health_reports(reports: &[(&str, IssuerHealth)], now: Timestamp) {
    // This drops the sources that are no longer configured.
    GAUGES.source_failing.reset();
    for (issuer, health) in reports {
        export(&GAUGES.health, issuer, Some(health), now);
        for source in &health.sources {
            let failing = GAUGES
                .source_failing
                .with_label_values(&[*issuer, &source.name]);
            failing.set(f64::from(source.has_problem));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_or_a_delta_is_overdue_if_it_is_missing_or_has_run_out() {
        let at = Timestamp::saturating_from_unix;
        let next_update_of = |scope| match scope {
            Scope::Shard(1) => Some(at(200)),
            Scope::Delta => Some(at(100)),
            Scope::Shard(_) | Scope::Full => None,
        };
        for (configured_shards, delta, now, shards, deltas) in [
            (1, Some(60), 99, 0, 0),
            (1, Some(60), 100, 0, 1),
            (1, None, 200, 1, 0),
            (3, None, 0, 2, 0),
        ] {
            let policy = CrlPolicy {
                shards: configured_shards,
                delta,
                ..CrlPolicy::default()
            };
            let overdue = OverdueCrls::count(&policy, next_update_of, at(now));
            assert_eq!(overdue, OverdueCrls { shards, deltas });
        }
    }
}
