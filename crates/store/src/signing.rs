//! How each issuer's last refresh went.

use recant_pki::Timestamp;

use crate::configs::{OFFER_LIFETIME, OFFERS_LOCK};
use crate::db::{BatchTable, DbRow, FromDbRow, args};
use crate::{BATCH, IssuerId, RefresherId, Result, Store};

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

impl Store {
    /// Records how a refresh went for each issuer, for `recant status` and the responders' metrics.
    ///
    /// An outcome with no `signer_expiry` leaves the stored one as it is. One with no problem does
    /// not hide the problem of another refresher that is running. `refresher` is `None` for one that
    /// could not start.
    pub async fn record_refreshes(
        &self,
        refresher: Option<&RefresherId>,
        outcomes: &[(IssuerId, RefreshOutcome)],
        now: Timestamp,
    ) -> Result<()> {
        let of_refresher = "
            INSERT INTO refreshers (issuer_id, problem, process, name, live_until)
            SELECT issuer_id, problem, $1, $2, $3 FROM b WHERE TRUE
            ON CONFLICT (issuer_id, process) DO UPDATE SET problem = excluded.problem
            WHERE refreshers.problem IS DISTINCT FROM excluded.problem";
        let of_issuer = "
            UPDATE signing AS s
            SET refreshed_at = $1, no_crl = b.no_crl,
                signer_expiry = coalesce(b.signer_expiry, s.signer_expiry),
                problem = coalesce(b.problem, (SELECT min(r.problem) FROM refreshers r
                                               WHERE r.issuer_id = s.issuer_id))
            FROM b
            WHERE s.issuer_id = b.issuer_id";
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(OFFERS_LOCK).await?;
        for outcomes in outcomes.chunks(BATCH) {
            if let Some(refresher) = refresher {
                let args = args![refresher.process, &refresher.name, now + OFFER_LIFETIME];
                tx.execute_batch(table(outcomes), of_refresher, args)
                    .await?;
            }
            tx.execute_batch(table(outcomes), of_issuer, args![now])
                .await?;
        }
        tx.commit().await
    }
}

fn table(outcomes: &[(IssuerId, RefreshOutcome)]) -> BatchTable<'_> {
    let rows = outcomes.iter().map(|(issuer, outcome)| {
        [
            (*issuer).into(),
            outcome.problem.as_ref().into(),
            outcome.signer_expiry.into(),
            outcome.no_crl.as_ref().into(),
        ]
    });
    BatchTable::new("issuer_id, problem, signer_expiry, no_crl", rows)
}
