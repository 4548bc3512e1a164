//! The queries that read cfssl's tables.

use std::path::Path;

use recant_pki::Serial;
use recant_service::files::stamp;

use super::connection::{CertDbConnection, CertDbEngine, CertDbError, NamedColumns};
use super::db_config::DbConfig;
use super::row::{CfsslRow, RowKey};
use crate::digest::{Digest, digest};

/// Each page is a statement of its own, so that on SQLite no lock keeps cfssl waiting.
const PAGE_ROWS: usize = 2000;

/// The newest response for the certificate `c`. Some cfssl builds store a certificate with no key
/// identifier, and its response with one.
const NEWEST_RESPONSE: &str = "(
    SELECT body FROM ocsp_responses r
    WHERE r.serial_number = c.serial_number AND (
        r.authority_key_identifier = c.authority_key_identifier
        OR c.authority_key_identifier = '' AND NOT EXISTS (
            SELECT 1 FROM certificates o
            WHERE o.serial_number = r.serial_number
                AND o.authority_key_identifier = r.authority_key_identifier))
    ORDER BY r.expiry DESC LIMIT 1)";

/// How much of a [`CfsslRow`] to select. The rest is left empty.
#[derive(Clone, Copy, PartialEq)]
pub enum RowDetail {
    /// Everything but the certificate and its OCSP response.
    StatusOnly,
    WithCertificate,
    WithCertificateAndResponse,
}

/// Where [`CertDb::next_page`] has got to. The default is before the first row.
#[derive(Default)]
pub struct PageCursor {
    key: RowKey,
    /// On SQLite, which is paged by rowid.
    rowid: Option<i64>,
}

/// cfssl's certificate database, open for reading.
pub struct CertDb {
    connection: CertDbConnection,
    /// Whether `certificates` has the column `metadata`, which newer cfssl added.
    has_metadata: bool,
}

impl CertDb {
    /// Opens the database that a `db-config` file names. A SQLite file is opened read-only.
    pub async fn open(db_config: &Path) -> Result<Self, CertDbError> {
        let config = DbConfig::load(db_config)
            .map_err(|error| CertDbError::Config(db_config.into(), error))?;
        Self::connect(config).await
    }

    /// Opens the database with options that the caller has loaded, and may have changed.
    pub async fn connect(config: DbConfig) -> Result<Self, CertDbError> {
        let mut connection = CertDbConnection::open(config).await?;
        let probe = "SELECT metadata FROM certificates WHERE 0 = 1";
        let has_metadata = connection.select(probe, &[], |_| Ok(())).await.is_ok();
        Ok(Self {
            connection,
            has_metadata,
        })
    }

    /// The kind of database that this is.
    pub fn engine(&self) -> CertDbEngine {
        self.connection.engine()
    }

    /// The connection, for a caller that has statements of its own to run.
    pub fn connection(&mut self) -> &mut CertDbConnection {
        &mut self.connection
    }

    /// The rows after `cursor`, which is moved past them. `None` after the last row.
    pub async fn next_page(
        &mut self,
        cursor: &mut PageCursor,
        detail: RowDetail,
    ) -> Result<Option<Vec<CfsslRow>>, CertDbError> {
        let rows = if self.engine() == CertDbEngine::Sqlite {
            let after = cursor.rowid.unwrap_or(-i64::MAX);
            let condition = format!("c.rowid > {after} ORDER BY c.rowid LIMIT {PAGE_ROWS}");
            self.rows_where(&condition, &[], detail).await?
        } else {
            let condition = format!(
                "c.serial_number >= ? AND (c.serial_number > ? OR c.authority_key_identifier > ?)
                ORDER BY c.serial_number, c.authority_key_identifier LIMIT {PAGE_ROWS}"
            );
            let serial = &cursor.key.serial_number;
            let identifier = &cursor.key.authority_key_identifier;
            self.rows_where(&condition, &[serial, serial, identifier], detail)
                .await?
        };
        let Some(last) = rows.last() else {
            return Ok(None);
        };
        *cursor = PageCursor {
            key: last.key.clone(),
            rowid: last.rowid,
        };
        Ok(Some(rows))
    }

    /// The rows with this serial. There is one for each CA that has issued it.
    pub async fn rows_with_serial(
        &mut self,
        serial: Serial,
        detail: RowDetail,
    ) -> Result<Vec<CfsslRow>, CertDbError> {
        let decimal = serial.to_decimal();
        self.rows_where("c.serial_number = ?", &[decimal.as_bytes()], detail)
            .await
    }

    /// `condition` is the SQL after `WHERE`, in which the table `certificates` is `c`.
    async fn rows_where(
        &mut self,
        condition: &str,
        args: &[&[u8]],
        detail: RowDetail,
    ) -> Result<Vec<CfsslRow>, CertDbError> {
        let engine = self.engine();
        let reason = engine.as_text("c.reason");
        let revoked_at = engine.time_as_text("c.revoked_at");
        let expiry = engine.time_as_text("c.expiry");
        let metadata = if self.has_metadata {
            engine.as_text("c.metadata")
        } else {
            "NULL".into()
        };
        let pem = match detail {
            RowDetail::StatusOnly => "NULL",
            RowDetail::WithCertificate | RowDetail::WithCertificateAndResponse => "c.pem",
        };
        let response = match detail {
            RowDetail::StatusOnly | RowDetail::WithCertificate => "NULL",
            RowDetail::WithCertificateAndResponse => NEWEST_RESPONSE,
        };
        let rowid = match engine {
            CertDbEngine::Sqlite => "c.rowid",
            CertDbEngine::Postgres | CertDbEngine::MySql => "NULL",
        };
        let sql = format!(
            "SELECT c.serial_number AS serial_number,
                c.authority_key_identifier AS authority_key_identifier,
                c.status AS status, {reason} AS reason, {revoked_at} AS revoked_at,
                {expiry} AS expiry, c.ca_label AS ca_label, {metadata} AS metadata,
                {pem} AS pem, {response} AS response, {rowid} AS sqlite_rowid
            FROM certificates c WHERE {condition}"
        );
        self.connection
            .select(&sql, args, CfsslRow::from_columns)
            .await
    }

    /// A value that changes whenever a row of `certificates` does, and costs far less than reading
    /// them.
    pub(crate) async fn fingerprint(&mut self) -> Result<Digest, CertDbError> {
        let sql = match &self.connection {
            CertDbConnection::Sqlite(_, path) => return Ok(sqlite_fingerprint(path)),
            CertDbConnection::Postgres(_) => {
                "SELECT count(*)::text AS row_total, sum(xmin::text::bigint)::text AS row_sum
                FROM certificates"
            }
            CertDbConnection::MySql(_) => {
                "SELECT CAST(count(*) AS CHAR) AS row_total,
                    CAST(sum(crc32(concat_ws(' ',
                        serial_number, status, reason, revoked_at, ca_label))) AS CHAR) AS row_sum
                FROM certificates"
            }
        };
        let summarise =
            |row: &dyn NamedColumns| Ok([row.bytes("row_total")?, row.bytes("row_sum")?].join(&0));
        let summary = self.connection.select(sql, &[], summarise).await?;
        Ok(digest(&summary.concat()))
    }
}

/// A write changes either the database's file or its write-ahead log.
fn sqlite_fingerprint(path: &Path) -> Digest {
    let mut wal = path.as_os_str().to_owned();
    wal.push("-wal");
    let file_stamp = stamp(path).unwrap_or_default();
    let wal_stamp = stamp(wal.as_ref()).unwrap_or_default();
    digest(&[file_stamp, wal_stamp].concat())
}
