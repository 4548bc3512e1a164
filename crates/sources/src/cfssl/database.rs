//! One connection to cfssl's database, on which every value is bytes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Executor, MySqlConnection, PgConnection, Row as _,
    SqliteConnection,
};

use super::DbConfig;
use crate::{Digest, digest, stamp};

pub(super) const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum CertDbEngine {
    Postgres,
    Sqlite,
    MySql,
}

pub(super) enum Connection {
    Postgres(PgConnection),
    Sqlite(SqliteConnection, PathBuf),
    MySql(MySqlConnection),
}

pub struct CertDb {
    pub(super) connection: Connection,
    /// Whether it has the columns of newer cfssl.
    pub(super) has_metadata: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum CertDbError {
    #[error("{}: {}", .0.display(), .1)]
    Config(PathBuf, String),
    #[error("cfssl's database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("cfssl's database did not answer in time")]
    Timeout(#[from] tokio::time::error::Elapsed),
}

macro_rules! on_connection {
    ($self:ident, $sql:ident, $args:ident, $method:ident, $result:ident => $read:expr) => {{
        let sql = $self.placeholders($sql);
        macro_rules! run {
            ($connection:ident) => {{
                let query = $args
                    .iter()
                    .fold(sqlx::query(AssertSqlSafe(sql)), |query, arg| {
                        query.bind(*arg)
                    })
                    .persistent(false);
                let $result = tokio::time::timeout(PATIENCE, $connection.$method(query)).await??;
                $read
            }};
        }
        match &mut $self.connection {
            Connection::Postgres(connection) => run!(connection),
            Connection::Sqlite(connection, _) => run!(connection),
            Connection::MySql(connection) => run!(connection),
        }
    }};
}

impl CertDb {
    /// `config` is the db-config file. As for cfssl, a SQLite path in it is from the current
    /// folder; if nothing is there, it is from the file's.
    pub async fn open(config: &Path, writes: bool) -> Result<Self, CertDbError> {
        let fault = |why: String| CertDbError::Config(config.into(), why);
        let location = DbConfig::parse(
            &recant_settings::bounded::read(config).map_err(|error| fault(error.to_string()))?,
        )
        .map_err(fault)?;
        let connecting = async {
            Ok::<_, CertDbError>(match location {
                DbConfig::Postgres(options) => {
                    Connection::Postgres(options.disable_statement_logging().connect().await?)
                }
                DbConfig::MySql(options) => {
                    Connection::MySql(options.disable_statement_logging().connect().await?)
                }
                DbConfig::Sqlite(path) => {
                    let found = [path.clone(), config.with_file_name("").join(&path)]
                        .into_iter()
                        .find(|path| path.is_file());
                    let path = found
                        .ok_or_else(|| fault(format!("there is no database {}", path.display())))?;
                    let options = SqliteConnectOptions::new()
                        .filename(&path)
                        .read_only(!writes)
                        .foreign_keys(false)
                        .row_buffer_size(4096);
                    Connection::Sqlite(
                        options
                            .busy_timeout(PATIENCE / 2)
                            .disable_statement_logging()
                            .connect()
                            .await?,
                        path,
                    )
                }
            })
        };
        let mut this = Self {
            connection: tokio::time::timeout(PATIENCE / 6, connecting).await??,
            has_metadata: false,
        };
        this.has_metadata = this
            .select("SELECT metadata FROM certificates WHERE 0 = 1", &[])
            .await
            .is_ok();
        Ok(this)
    }

    pub fn engine(&self) -> CertDbEngine {
        match self.connection {
            Connection::Postgres(_) => CertDbEngine::Postgres,
            Connection::Sqlite(..) => CertDbEngine::Sqlite,
            Connection::MySql(_) => CertDbEngine::MySql,
        }
    }

    /// On SQLite cfssl stores TEXT, even where it is not UTF-8, and a BLOB never equals that.
    fn placeholders(&self, sql: &str) -> String {
        let spelling = |number: usize| match self.engine() {
            _ if number == 0 => String::new(),
            CertDbEngine::Postgres => format!("${number}"),
            CertDbEngine::Sqlite => "CAST(? AS TEXT)".into(),
            CertDbEngine::MySql => "?".into(),
        };
        sql.split('?')
            .enumerate()
            .map(|(number, part)| spelling(number) + part)
            .collect()
    }

    /// SQL for a column that is not bytes, as text.
    pub(super) fn text(&self, column: &str) -> String {
        format!(
            "CAST({column} AS {})",
            if self.engine() == CertDbEngine::MySql {
                "CHAR"
            } else {
                "TEXT"
            }
        )
    }

    /// A time as SQL, in the form that cfssl's driver for the database writes.
    pub fn time(&self, time: recant_pki::Timestamp) -> String {
        let zone = if self.engine() == CertDbEngine::MySql {
            ""
        } else {
            "+00:00"
        };
        format!(
            "'{}'",
            time.to_string().replace('T', " ").replace('Z', zone)
        )
    }

    /// Placeholders are `?`. NULL is empty.
    pub async fn select(
        &mut self,
        sql: &str,
        args: &[&[u8]],
    ) -> Result<Vec<Vec<Vec<u8>>>, CertDbError> {
        Ok(on_connection!(self, sql, args, fetch_all, rows => {
            let cells = rows.iter().map(|row| (0..row.len()).map(|index| row.try_get_unchecked::<Option<Vec<u8>>, _>(index).map(Option::unwrap_or_default)).collect());
            cells.collect::<Result<_, _>>()?
        }))
    }

    /// Returns how many rows it matched.
    pub async fn execute(&mut self, sql: &str, args: &[&[u8]]) -> Result<u64, CertDbError> {
        Ok(on_connection!(self, sql, args, execute, done => done.rows_affected()))
    }

    /// Changes whenever a certificate's row does, and costs far less than reading them.
    pub(crate) async fn look(&mut self) -> Result<Digest, CertDbError> {
        let sql = match &self.connection {
            Connection::Postgres(_) => {
                "SELECT count(*)::text, sum(xmin::text::bigint)::text FROM certificates"
            }
            Connection::MySql(_) => {
                "SELECT CAST(count(*) AS CHAR), CAST(sum(crc32(concat_ws(' ', serial_number, status, reason, revoked_at, ca_label))) AS CHAR) FROM certificates"
            }
            Connection::Sqlite(_, path) => {
                let log = PathBuf::from(
                    [path.as_os_str(), "-wal".as_ref()]
                        .into_iter()
                        .collect::<std::ffi::OsString>(),
                );
                return Ok(digest(
                    [path, &log]
                        .map(|file| stamp(file).unwrap_or_default())
                        .as_flattened(),
                ));
            }
        };
        Ok(digest(&self.select(sql, &[]).await?.concat().join(&0)))
    }
}
