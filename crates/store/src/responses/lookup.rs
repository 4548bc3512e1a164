//! What a responder reads.

use recant_pki::policy::ValidityWindow;
use recant_pki::{Serial, Timestamp};

use super::{SignedResponses, numbered};
use crate::db::{DbRow, FromDbRow};
use crate::{IssuerId, Result, Store};

/// What a responder needs to answer for a certificate that is on record.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredResponse {
    /// Whether the certificate is revoked or on hold.
    pub revoked: bool,
    /// The certificate's expiry, if it is known.
    pub expires_at: Option<Timestamp>,
    /// Its responses, if they were signed from the record's current version and can be read.
    pub signed: Option<SignedResponses>,
}

impl FromDbRow for StoredResponse {
    fn from_row(row: &DbRow) -> Result<Self> {
        // A value that cannot be read leaves the certificate known but unsigned, and so `tryLater`.
        Ok(Self {
            revoked: row.get("revoked")?,
            expires_at: row.get_or_none("expires_at"),
            signed: read_signed(row).unwrap_or(None),
        })
    }
}

fn read_signed(row: &DbRow) -> Result<Option<SignedResponses>> {
    let Some(version) = row.get_optional("signed_version")? else {
        return Ok(None);
    };
    Ok(Some(SignedResponses {
        version,
        window: ValidityWindow {
            this_update: row.get("this_update")?,
            next_update: row.get("next_update")?,
        },
        refresh_at: row.get("refresh_at")?,
        delegate: row.get_optional("delegate_id")?,
        parts: [row.get_optional("sha1")?, row.get_optional("sha256")?],
    }))
}

/// What [`Store::lookup`] found.
#[derive(Debug, Default)]
pub struct Lookup {
    /// The last entry of the change log that these results reflect.
    pub as_of: u64,
    /// One for each certificate asked for, in that order. `None` if it is not on record.
    pub found: Vec<Option<StoredResponse>>,
}

impl Store {
    /// Reads the responses of up to [`crate::BATCH`] certificates, in one snapshot.
    pub async fn lookup(&self, keys: &[(IssuerId, Serial)]) -> Result<Lookup> {
        let sql = "
            SELECT (SELECT seq FROM change_head) AS as_of, b.n, c.version,
                   c.revoked_at IS NOT NULL AS revoked, c.expires_at,
                   r.version AS signed_version, r.this_update, r.next_update, r.refresh_at,
                   r.delegate_id, r.sha1, r.sha256
            FROM b
            LEFT JOIN certificates c ON c.issuer_id = b.issuer_id AND c.serial = b.serial
            LEFT JOIN responses r
                ON r.issuer_id = c.issuer_id AND r.serial = c.serial AND r.version = c.version";
        let rows = self.db.fetch_batch(numbered(keys), sql, &[]).await?;
        let mut lookup = Lookup {
            as_of: 0,
            found: vec![None; keys.len()],
        };
        if let Some(row) = rows.first() {
            lookup.as_of = row.get("as_of")?;
        }
        for row in rows {
            let is_on_record = row.get_optional::<i64>("version")?.is_some();
            if is_on_record {
                let index: usize = row.get("n")?;
                lookup.found[index] = Some(StoredResponse::from_row(&row)?);
            }
        }
        Ok(lookup)
    }
}
