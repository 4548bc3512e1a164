//! Every statement that writes to cfssl's tables.

use std::path::Path;

use recant_pki::{Revocation, Timestamp};
use recant_sources::cfssl::{
    CertDb, CertDbConnection, CertDbEngine, CertDbError, CfsslRow, DbConfig, QUERY_TIMEOUT, RowKey,
};
use sqlx::{AssertSqlSafe, Executor, PgConnection};
use tokio::time::timeout;

const INSERT_RESPONSES: &str =
    "INSERT INTO ocsp_responses (serial_number, authority_key_identifier, body, expiry)";
const ON_CONFLICT_REPLACE: &str = "ON CONFLICT (serial_number, authority_key_identifier)
    DO UPDATE SET body = excluded.body, expiry = excluded.expiry";
const ON_CONFLICT_REPLACE_MYSQL: &str =
    "ON DUPLICATE KEY UPDATE body = VALUES(body), expiry = VALUES(expiry)";
/// Ends a Postgres statement whose commit must survive a crash, even with synchronous_commit off.
const COMMIT_DURABLY: &str = "RETURNING set_config('synchronous_commit',
    coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), TRUE)";
/// On SQLite and MySQL, where each value is a parameter.
const RESPONSES_PER_STATEMENT: usize = 500;

/// A row of `ocsp_responses`.
pub struct ResponseRow {
    /// The key of the certificate's row.
    pub key: RowKey,
    /// The response's DER.
    pub body: Vec<u8>,
    /// The response's nextUpdate.
    pub expiry: Timestamp,
}

/// cfssl's database, open for writing.
pub struct CertDbWriter(CertDb);

impl CertDbWriter {
    /// Opens the database that a `db-config` file names.
    pub async fn open(db_config: &Path) -> Result<Self, CertDbError> {
        let config = match DbConfig::load(db_config) {
            Ok(DbConfig::Sqlite(options)) => DbConfig::Sqlite(options.read_only(false).into()),
            Ok(config) => config,
            Err(error) => return Err(CertDbError::Config(db_config.into(), error)),
        };
        Ok(Self(CertDb::connect(config).await?))
    }

    /// For reading, on the same connection.
    pub fn reader(&mut self) -> &mut CertDb {
        &mut self.0
    }

    /// Revokes a row, unless its status or reason has changed since it was read. Returns whether it
    /// did.
    pub async fn revoke(
        &mut self,
        row: &CfsslRow,
        revocation: Revocation,
    ) -> Result<bool, CertDbError> {
        let reason = revocation.reason.code();
        let revoked_at = time_literal(self.0.engine(), revocation.at);
        let old_reason = row.reason_code();
        let commit_durably = match self.0.engine() {
            CertDbEngine::Postgres => COMMIT_DURABLY,
            CertDbEngine::Sqlite | CertDbEngine::MySql => "",
        };
        let sql = format!(
            "UPDATE certificates SET status = ?, reason = {reason}, revoked_at = {revoked_at}
            WHERE serial_number = ? AND authority_key_identifier = ?
                AND status = ? AND coalesce(reason, 0) = {old_reason}
            {commit_durably}"
        );
        let args: [&[u8]; 4] = [
            b"revoked",
            &row.key.serial_number,
            &row.key.authority_key_identifier,
            &row.status,
        ];
        Ok(self.execute(&sql, &args).await? > 0)
    }

    /// Adds each response, or replaces the one that its certificate has.
    pub async fn put_responses(&mut self, responses: &[ResponseRow]) -> Result<(), CertDbError> {
        if let CertDbConnection::Postgres(connection) = self.0.connection() {
            return put_responses_as_arrays(connection, responses).await;
        }
        let engine = self.0.engine();
        let on_conflict = match engine {
            CertDbEngine::MySql => ON_CONFLICT_REPLACE_MYSQL,
            CertDbEngine::Postgres | CertDbEngine::Sqlite => ON_CONFLICT_REPLACE,
        };
        for batch in responses.chunks(RESPONSES_PER_STATEMENT) {
            let mut values = Vec::new();
            let mut args: Vec<&[u8]> = Vec::new();
            for ResponseRow { key, body, expiry } in batch {
                values.push(format!("(?, ?, ?, {})", time_literal(engine, *expiry)));
                args.push(&key.serial_number);
                args.push(&key.authority_key_identifier);
                args.push(body);
            }
            let values = values.join(", ");
            let sql = format!("{INSERT_RESPONSES} VALUES {values} {on_conflict}");
            self.execute(&sql, &args).await?;
        }
        Ok(())
    }

    /// Copies the response of each certificate that has no key identifier over its duplicates.
    ///
    /// On SQLite, with no foreign key to stop it, cfssl may have left a second response for such a
    /// certificate, under the CA's key identifier. That one would go on saying `good`.
    pub async fn update_duplicate_responses(&mut self) -> Result<(), CertDbError> {
        let sql = "UPDATE ocsp_responses AS duplicate SET body = own.body, expiry = own.expiry
            FROM ocsp_responses own
            WHERE own.serial_number = duplicate.serial_number AND own.authority_key_identifier = ''
                AND NOT EXISTS (
                    SELECT 1 FROM certificates c
                    WHERE c.serial_number = duplicate.serial_number
                        AND c.authority_key_identifier = duplicate.authority_key_identifier)";
        if self.0.engine() == CertDbEngine::Sqlite {
            self.execute(sql, &[]).await?;
        }
        Ok(())
    }

    /// Runs a statement whose placeholders are `?`. Returns how many rows it matched.
    async fn execute(&mut self, sql: &str, args: &[&[u8]]) -> Result<u64, CertDbError> {
        let sql = self.0.engine().with_placeholders(sql);
        // The same code for each engine, whose types differ.
        macro_rules! execute_on {
            ($connection:ident) => {{
                let mut query = sqlx::query(AssertSqlSafe(sql)).persistent(false);
                for arg in args {
                    query = query.bind(*arg);
                }
                let result = timeout(QUERY_TIMEOUT, $connection.execute(query)).await??;
                Ok(result.rows_affected())
            }};
        }
        match self.0.connection() {
            CertDbConnection::Postgres(connection) => execute_on!(connection),
            CertDbConnection::Sqlite(connection, _) => execute_on!(connection),
            CertDbConnection::MySql(connection) => execute_on!(connection),
        }
    }
}

/// Postgres is slow to plan a statement with thousands of values, and quick to plan four arrays.
async fn put_responses_as_arrays(
    connection: &mut PgConnection,
    responses: &[ResponseRow],
) -> Result<(), CertDbError> {
    let column = |value: fn(&ResponseRow) -> &[u8]| responses.iter().map(value).collect::<Vec<_>>();
    let expiries: Vec<_> = responses.iter().map(|row| row.expiry.unix()).collect();
    let sql = format!(
        "{INSERT_RESPONSES} SELECT serial, identifier, body, to_timestamp(expiry)
        FROM unnest($1, $2, $3, $4) AS new (serial, identifier, body, expiry)
        {ON_CONFLICT_REPLACE}"
    );
    let query = sqlx::query(AssertSqlSafe(sql))
        .bind(column(|row| &row.key.serial_number))
        .bind(column(|row| &row.key.authority_key_identifier))
        .bind(column(|row| &row.body))
        .bind(expiries)
        .persistent(false);
    timeout(QUERY_TIMEOUT, connection.execute(query)).await??;
    Ok(())
}

/// A time as a SQL literal, in the form that cfssl's driver for the engine writes.
fn time_literal(engine: CertDbEngine, time: Timestamp) -> String {
    let zone = match engine {
        CertDbEngine::MySql => "",
        CertDbEngine::Postgres | CertDbEngine::Sqlite => "+00:00",
    };
    let text = time.to_string().replace('T', " ").replace('Z', zone);
    format!("'{text}'")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_written_as_cfssls_own_driver_writes_it() {
        let time = "2026-03-24T13:05:00Z".parse().unwrap();
        for (engine, expected) in [
            (CertDbEngine::Postgres, "'2026-03-24 13:05:00+00:00'"),
            (CertDbEngine::Sqlite, "'2026-03-24 13:05:00+00:00'"),
            (CertDbEngine::MySql, "'2026-03-24 13:05:00'"),
        ] {
            assert_eq!(time_literal(engine, time), expected);
        }
    }
}
