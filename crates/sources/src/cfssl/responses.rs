//! Writes to cfssl's `ocsp_responses` table.

use recant_pki::Timestamp;
use sqlx::{AssertSqlSafe, Executor};

use super::database::{Connection, PATIENCE};
use super::{CertDb, CertDbEngine, CertDbError};

pub struct ResponseRow {
    /// That of the certificate's row.
    pub key: [Vec<u8>; 2],
    pub body: Vec<u8>,
    pub expiry: Timestamp,
}

const INSERT: &str =
    "INSERT INTO ocsp_responses (serial_number, authority_key_identifier, body, expiry)";
const OR_REPLACE: &str = "ON CONFLICT (serial_number, authority_key_identifier) DO UPDATE SET body = excluded.body, expiry = excluded.expiry";

impl CertDb {
    /// Adds each response, or replaces the one that its row has.
    pub async fn put_responses(&mut self, responses: &[ResponseRow]) -> Result<(), CertDbError> {
        // Postgres takes long to plan a statement with thousands of values, and not one with four arrays.
        if let Connection::Postgres(connection) = &mut self.connection {
            let column =
                |cell: fn(&ResponseRow) -> &[u8]| responses.iter().map(cell).collect::<Vec<_>>();
            let sql = format!(
                "{INSERT} SELECT serial, identifier, body, to_timestamp(expiry)
                FROM unnest($1, $2, $3, $4) AS new (serial, identifier, body, expiry) {OR_REPLACE}"
            );
            let query = sqlx::query(AssertSqlSafe(sql))
                .bind(column(|response| &response.key[0]))
                .bind(column(|response| &response.key[1]))
                .bind(column(|response| &response.body))
                .bind(
                    responses
                        .iter()
                        .map(|response| response.expiry.unix())
                        .collect::<Vec<_>>(),
                )
                .persistent(false);
            tokio::time::timeout(PATIENCE, connection.execute(query)).await??;
            return Ok(());
        }
        let or_replace = match self.engine() {
            CertDbEngine::MySql => {
                "ON DUPLICATE KEY UPDATE body = VALUES(body), expiry = VALUES(expiry)"
            }
            _ => OR_REPLACE,
        };
        for some in responses.chunks(500) {
            let rows: Vec<_> = some
                .iter()
                .map(|response| format!("(?, ?, ?, {})", self.time(response.expiry)))
                .collect();
            let args: Vec<&[u8]> = some
                .iter()
                .flat_map(|ResponseRow { key, body, .. }| [&key[0][..], &key[1], body])
                .collect();
            self.execute(
                &format!("{INSERT} VALUES {} {or_replace}", rows.join(", ")),
                &args,
            )
            .await?;
        }
        Ok(())
    }
}
