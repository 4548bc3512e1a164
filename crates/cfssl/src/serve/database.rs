//! Serves responses straight from cfssl's database. Nothing is cached, so a revocation shows at
//! once.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use recant_pki::policy::ValidityWindow;
use recant_pki::response::ErrorStatus;
use recant_pki::{CertId, Timestamp};
use recant_responder::external::ResponseSource;
use recant_service::now;
use recant_sources::cfssl::{CertDb, CertDbError, CfsslRow, RowDetail};
use tokio::sync::Semaphore;

use crate::response::CfsslResponse;

const MAX_CONNECTIONS: usize = 8;
/// After this long a request is answered `tryLater`.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(900);

/// A small pool of connections to the database.
pub struct DatabaseResponses {
    db_config: PathBuf,
    idle: Mutex<Vec<CertDb>>,
    permits: Semaphore,
}

impl DatabaseResponses {
    /// Opens the first connection, so that a bad `db-config` stops the command.
    pub async fn open(db_config: PathBuf) -> Result<Self, CertDbError> {
        let first = CertDb::open(&db_config).await?;
        Ok(Self {
            db_config,
            idle: Mutex::new(vec![first]),
            permits: Semaphore::new(MAX_CONNECTIONS),
        })
    }

    async fn rows(&self, id: CertId) -> Result<Vec<CfsslRow>, CertDbError> {
        let _permit = self.permits.acquire().await;
        let idle = self.idle.lock().ok().and_then(|mut idle| idle.pop());
        // The server may have closed an idle connection, so a failure there is retried on a new
        // one.
        if let Some(database) = idle
            && let Ok(rows) = self.select_and_keep(database, id).await
        {
            return Ok(rows);
        }
        let database = CertDb::open(&self.db_config).await?;
        self.select_and_keep(database, id).await
    }

    /// The connection goes back to the pool only if the query succeeds.
    async fn select_and_keep(
        &self,
        mut database: CertDb,
        id: CertId,
    ) -> Result<Vec<CfsslRow>, CertDbError> {
        let rows = database
            .rows_with_serial(id.serial, RowDetail::WithCertificateAndResponse)
            .await?;
        if let Ok(mut idle) = self.idle.lock() {
            idle.push(database);
        }
        Ok(rows)
    }
}

impl ResponseSource for DatabaseResponses {
    async fn find(&self, id: CertId) -> Result<(Bytes, ValidityWindow), ErrorStatus> {
        let lookup = tokio::time::timeout(LOOKUP_TIMEOUT, self.rows(id)).await;
        let rows = lookup
            .map_err(CertDbError::from)
            .flatten()
            .map_err(|error| {
                tracing::warn!("{error}");
                ErrorStatus::TryLater
            })?;
        let response = choose_response(id, &rows, now())?;
        Ok((response.der, response.window))
    }
}

/// Picks the response to a request from the rows that have its serial, which may be several CAs'.
///
/// It is `tryLater` where `ocsprefresh` has yet to sign the right one.
fn choose_response(
    id: CertId,
    rows: &[CfsslRow],
    now: Timestamp,
) -> Result<CfsslResponse, ErrorStatus> {
    let mut refusal = ErrorStatus::Unauthorized;
    for row in rows {
        let is_unexpired = row.expires_at().is_none_or(|expiry| expiry >= now);
        let Some(response) = CfsslResponse::parse(row.response.clone()) else {
            let is_of_issuer = |certificate| id.issuer.is_named_by(&certificate);
            if is_unexpired && row.certificate().is_ok_and(is_of_issuer) {
                refusal = ErrorStatus::TryLater;
            }
            continue;
        };
        if response.id != id {
            continue;
        }
        if response.is_outdated_by(row) {
            return Err(ErrorStatus::TryLater);
        }
        if is_unexpired || response.window.next_update > now {
            return Ok(response);
        }
    }
    Err(refusal)
}
