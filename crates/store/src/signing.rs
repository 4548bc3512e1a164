//! Which signing configuration is in force for an issuer, and how its last refresh went.

use recant_pki::Timestamp;
use recant_pki::policy::Policy;

use crate::db::args;
use crate::{IssuerId, Result, Store, issuers, jobs};

#[derive(Clone, Debug, PartialEq)]
pub enum Adoption {
    InForce,
    /// It replaced another configuration, and every response is to be signed again.
    Replaced,
    /// Another configuration is in force, last used by this refresher.
    Outranked(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RefreshOutcome {
    pub problem: Option<String>,
    pub signer_expiry: Option<Timestamp>,
    /// Why no CRL is made, if none is.
    pub no_crl: Option<String>,
}

impl Store {
    /// Offers a signing configuration, by its fingerprint, as in use until `live_until`.
    ///
    /// It comes into force if it is new, if the one in force is this refresher's own earlier one,
    /// or if nobody uses that one any more. Two refreshers that differ therefore settle on the
    /// newer configuration, and do not take turns re-signing everything.
    pub async fn offer_config(
        &self,
        issuer: IssuerId,
        (config, policy): (&str, &Policy),
        refresher: &str,
        live_until: Timestamp,
        now: Timestamp,
    ) -> Result<Adoption> {
        let mut tx = self.db.write().await?;
        let sql = format!(
            "SELECT config FROM signing WHERE issuer_id = $1 {}",
            tx.for_update()
        );
        let in_force: Option<String> = tx.fetch_one(&sql, args![issuer]).await?.get_optional(0)?;
        let sql = "SELECT refresher, live_until FROM signing_configs WHERE issuer_id = $1 AND config = $2";
        let is_new = tx
            .fetch_optional(sql, args![issuer, config])
            .await?
            .is_none();
        let adoption = match tx
            .fetch_optional(sql, args![issuer, in_force.as_deref()])
            .await?
        {
            Some(rival) if in_force.as_deref() != Some(config) => {
                let (user, live) = (rival.get::<String>(0)?, rival.get::<Timestamp>(1)? >= now);
                if is_new || user == refresher || !live {
                    Adoption::Replaced
                } else {
                    Adoption::Outranked(user)
                }
            }
            _ => Adoption::InForce,
        };
        let sql =
            "INSERT INTO signing_configs VALUES ($1, $2, $3, $4) ON CONFLICT (issuer_id, config) DO UPDATE
                   SET refresher = $3, live_until = $4";
        tx.execute(sql, args![issuer, config, refresher, live_until])
            .await?;
        if !matches!(adoption, Adoption::Outranked(_)) {
            tx.execute(
                "UPDATE signing SET config = $2 WHERE issuer_id = $1",
                args![issuer, config],
            )
            .await?;
            issuers::put_policy(&mut tx, issuer, policy, now).await?;
        }
        if adoption == Adoption::Replaced {
            jobs::start_sweep(&mut tx, issuer).await?;
        }
        tx.finish(adoption).await
    }

    /// Records how a refresh went, for `status` and for the responders' metrics.
    pub async fn record_refresh(
        &self,
        issuer: IssuerId,
        outcome: &RefreshOutcome,
        now: Timestamp,
    ) -> Result<()> {
        let RefreshOutcome {
            problem,
            signer_expiry,
            no_crl,
        } = outcome;
        let sql = "UPDATE signing SET refreshed_at = $2, problem = $3, signer_expiry = coalesce($4, signer_expiry), no_crl = $5
                   WHERE issuer_id = $1";
        self.db
            .execute(
                sql,
                args![
                    issuer,
                    now,
                    problem.as_deref(),
                    *signer_expiry,
                    no_crl.as_deref()
                ],
            )
            .await
            .map(drop)
    }
}
