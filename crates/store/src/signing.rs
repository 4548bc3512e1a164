//! Which signing configuration is in force for an issuer, and how its last refresh went.

use recant_pki::Timestamp;
use recant_pki::policy::Policy;

use crate::db::{DbRow, FromDbRow, args};
use crate::{IssuerId, Result, Store, issuers, jobs};

/// A signing configuration that a refresher is running with.
#[derive(Clone, Copy, Debug)]
pub struct ConfigOffer<'a> {
    /// It differs whenever responses would be signed differently.
    pub fingerprint: &'a str,
    /// The policy that comes into force with it.
    pub policy: &'a Policy,
    /// The refresher's name.
    pub refresher: &'a str,
    /// Until when it counts as in use, unless it is offered again.
    pub live_until: Timestamp,
}

/// What became of a configuration that a refresher offered.
#[derive(Clone, Debug, PartialEq)]
pub enum OfferOutcome {
    /// It was in force already, or is the issuer's first.
    InForce,
    /// It replaced another configuration, and every response is to be signed again.
    Replaced,
    /// Another configuration stays in force. This is the name of the refresher that last used it.
    Outranked(String),
}

/// How a refresher's last round of work on an issuer went.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RefreshOutcome {
    /// What went wrong, if anything did.
    pub problem: Option<String>,
    /// When the certificate that signs OCSP responses expires.
    pub signer_expiry: Option<Timestamp>,
    /// Why no CRL is made, if none is.
    pub no_crl: Option<String>,
}

impl FromDbRow for RefreshOutcome {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            problem: row.get_optional("problem")?,
            signer_expiry: row.get_optional("signer_expiry")?,
            no_crl: row.get_optional("no_crl")?,
        })
    }
}

/// Who last offered a configuration, and until when they count as using it.
struct ConfigUse {
    refresher: String,
    live_until: Timestamp,
}

impl FromDbRow for ConfigUse {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            refresher: row.get("refresher")?,
            live_until: row.get("live_until")?,
        })
    }
}

impl ConfigUse {
    /// Whether the configuration in force stays so when `refresher` offers one that is not new.
    fn outranks(&self, refresher: &str, now: Timestamp) -> bool {
        self.refresher != refresher && self.live_until >= now
    }
}

impl Store {
    /// Offers a signing configuration for the issuer. If it is then in force, so is its policy.
    ///
    /// It comes into force if it is new, if the one in force is this refresher's own earlier one,
    /// or if nobody uses that one any more. Two refreshers that differ therefore settle on the
    /// newer configuration, and do not take turns re-signing everything.
    pub async fn offer_config(
        &self,
        issuer: IssuerId,
        offer: ConfigOffer<'_>,
        now: Timestamp,
    ) -> Result<OfferOutcome> {
        let ConfigOffer {
            fingerprint,
            policy,
            refresher,
            live_until,
        } = offer;
        let mut tx = self.db.write().await?;
        let sql = format!(
            "SELECT config FROM signing WHERE issuer_id = $1 {}",
            tx.for_update()
        );
        let row = tx.fetch_one(&sql, args![issuer]).await?;
        let in_force: Option<&str> = row.get_optional("config")?;

        let sql = "
            SELECT refresher, live_until FROM signing_configs
            WHERE issuer_id = $1 AND config = $2";
        let is_new = !tx.exists(sql, args![issuer, fingerprint]).await?;
        let outcome = match tx.fetch_optional(sql, args![issuer, in_force]).await? {
            Some(row) if in_force != Some(fingerprint) => {
                let rival = ConfigUse::from_row(&row)?;
                if !is_new && rival.outranks(refresher, now) {
                    OfferOutcome::Outranked(rival.refresher)
                } else {
                    OfferOutcome::Replaced
                }
            }
            _ => OfferOutcome::InForce,
        };

        let sql = "
            INSERT INTO signing_configs VALUES ($1, $2, $3, $4)
            ON CONFLICT (issuer_id, config) DO UPDATE SET refresher = $3, live_until = $4";
        tx.execute(sql, args![issuer, fingerprint, refresher, live_until])
            .await?;
        if !matches!(outcome, OfferOutcome::Outranked(_)) {
            let sql = "UPDATE signing SET config = $2 WHERE issuer_id = $1";
            tx.execute(sql, args![issuer, fingerprint]).await?;
            issuers::write_policy(&mut tx, issuer, policy, now).await?;
        }
        if outcome == OfferOutcome::Replaced {
            jobs::start_sweep(&mut tx, issuer).await?;
        }
        tx.commit().await?;
        Ok(outcome)
    }

    /// Records how a refresh went, for `recant status` and for the responders' metrics.
    ///
    /// An outcome with no `signer_expiry` leaves the stored one as it is.
    pub async fn record_refresh(
        &self,
        issuer: IssuerId,
        outcome: &RefreshOutcome,
        now: Timestamp,
    ) -> Result<()> {
        let sql = "
            UPDATE signing
            SET refreshed_at = $2, problem = $3,
                signer_expiry = coalesce($4, signer_expiry), no_crl = $5
            WHERE issuer_id = $1";
        let args = args![
            issuer,
            now,
            outcome.problem.as_deref(),
            outcome.signer_expiry,
            outcome.no_crl.as_deref(),
        ];
        self.db.execute(sql, args).await?;
        Ok(())
    }

    /// Whether any refresher has worked on the issuer at a time later than `latest`, by its own
    /// clock. This finds one whose clock was ahead.
    ///
    /// A response is taken to have been signed `validity` seconds before its nextUpdate.
    pub async fn has_signed_after(
        &self,
        issuer: IssuerId,
        latest: Timestamp,
        validity: i64,
    ) -> Result<bool> {
        let sql = "
            SELECT 1 FROM signing
            WHERE issuer_id = $1
              AND (refreshed_at > $2
                   OR (SELECT max(next_update) FROM responses WHERE issuer_id = $1) > $3)";
        self.db
            .exists(sql, args![issuer, latest, latest + validity])
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_configuration_gives_way_only_to_another_refresher_that_is_alive() {
        let live_until = Timestamp::from_unix(1000).unwrap();
        let in_force = ConfigUse {
            refresher: "a".into(),
            live_until,
        };
        assert!(in_force.outranks("b", live_until));
        assert!(!in_force.outranks("b", live_until + 1));
        assert!(!in_force.outranks("a", live_until));
    }
}
