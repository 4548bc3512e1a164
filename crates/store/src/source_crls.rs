//! The CA's own CRLs that have been read as a source, so that an older one can be recognised.

use std::cmp::Ordering;

use recant_pki::Timestamp;
use recant_pki::crl::{Coverage, CrlNumber};

use crate::db::{DbRow, FromDbRow, Tx, TxMode, args};
use crate::{IssuerId, Result, Store};

/// A CRL of the CA's own that has been applied.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceCrl {
    /// Which certificates and reasons it covers (RFC 5280 §5.2.5).
    pub coverage: Coverage,
    pub is_delta: bool,
    pub number: Option<CrlNumber>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
}

impl SourceCrl {
    /// Compares CRL numbers, and then thisUpdate if those are equal or either is missing.
    pub fn is_older_than(&self, other: &Self) -> bool {
        let by_number = match (&self.number, &other.number) {
            (Some(own), Some(other)) => own.cmp(other),
            _ => Ordering::Equal,
        };
        let by_date = self.this_update.cmp(&other.this_update);
        by_number.then(by_date).is_lt()
    }
}

impl FromDbRow for SourceCrl {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            coverage: row.get_json("coverage")?,
            is_delta: row.get("is_delta")?,
            number: row.get_optional("number")?,
            this_update: row.get("this_update")?,
            next_update: row.get_optional("next_update")?,
        })
    }
}

impl Store {
    /// The newest complete CRL and the newest delta that have been applied, for each coverage.
    pub async fn source_crls(&self, issuer: IssuerId) -> Result<Vec<SourceCrl>> {
        let sql = "
            SELECT coverage, is_delta, number, this_update, next_update FROM source_crls
            WHERE issuer_id = $1";
        self.db.fetch_all_as(TxMode::Read, sql, args![issuer]).await
    }

    /// Records that a CRL has been applied, unless a newer one of its coverage and kind has.
    pub async fn record_source_crl(&self, issuer: IssuerId, crl: &SourceCrl) -> Result<()> {
        let mut tx = self.db.write().await?;
        record(&mut tx, issuer, crl).await?;
        tx.commit().await
    }
}

/// [`Store::record_source_crl`], within a transaction.
pub(crate) async fn record(tx: &mut Tx<'_>, issuer: IssuerId, crl: &SourceCrl) -> Result<()> {
    let sql = "
        INSERT INTO source_crls VALUES ($1, $2, $3, $4, $5, $6)
        ON CONFLICT (issuer_id, coverage, is_delta) DO UPDATE
        SET number = $4, this_update = $5, next_update = $6
        WHERE source_crls.number < $4
           OR (coalesce(source_crls.number = $4, TRUE) AND source_crls.this_update <= $5)";
    let coverage = serde_json::to_string(&crl.coverage).expect("a coverage is plain data");
    let args = args![
        issuer,
        coverage,
        crl.is_delta,
        crl.number.as_ref(),
        crl.this_update,
        crl.next_update,
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crl(number: Option<u8>, this_update: i64) -> SourceCrl {
        SourceCrl {
            coverage: Coverage::default(),
            is_delta: false,
            number: number.map(|number| CrlNumber::from_bytes(&[number]).unwrap()),
            this_update: Timestamp::from_unix(this_update).unwrap(),
            next_update: None,
        }
    }

    #[test]
    fn the_number_decides_before_the_date() {
        let older_and_newer = [
            (crl(Some(1), 200), crl(Some(2), 100)),
            (crl(Some(1), 100), crl(Some(1), 200)),
            (crl(Some(9), 100), crl(None, 200)),
        ];
        for (older, newer) in older_and_newer {
            assert!(older.is_older_than(&newer));
            assert!(!newer.is_older_than(&older));
            assert!(!newer.is_older_than(&newer));
        }
    }
}
