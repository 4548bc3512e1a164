//! The rows of cfssl's `certificates` table, and what they mean.

use recant_pki::claim::{Claim, ClaimedStatus, Field};
use recant_pki::text::excerpt;
use recant_pki::{Certificate, Change, Reason, Serial, SerialFormat, Status, Timestamp};
use recant_store::Labels;

use super::{CertDb, CertDbEngine, CertDbError};

/// A page is a statement of its own, so that on SQLite no lock keeps cfssl waiting.
const PAGE: usize = 2000;

#[derive(Clone, Copy, PartialEq)]
pub enum RowDetail {
    /// All but the certificate.
    Status,
    Everything,
    /// With the row's OCSP response.
    Response,
}

/// As it is stored. What is NULL, or was not asked for, is empty.
#[derive(Hash)]
pub struct CertificateRow {
    /// The serial and the authority key identifier.
    pub key: [Vec<u8>; 2],
    pub status: Vec<u8>,
    reason: Vec<u8>,
    revoked_at: Vec<u8>,
    expiry: Vec<u8>,
    label: Vec<u8>,
    metadata: Vec<u8>,
    pem: Vec<u8>,
    pub response: Vec<u8>,
}

#[derive(Default)]
pub struct PageCursor {
    key: [Vec<u8>; 2],
    rowid: Option<i64>,
}

fn text(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

/// Go's zero time and MySQL's are before any that we read.
fn time(bytes: &[u8]) -> Option<Timestamp> {
    crate::dates::parse(&text(bytes), None, chrono::NaiveTime::MIN)
        .ok()
        .filter(|time| time.unix() > 0)
}

impl CertificateRow {
    pub fn serial(&self) -> Result<Serial, String> {
        Serial::parse(&text(&self.key[0]), SerialFormat::Decimal).map_err(|error| error.to_string())
    }

    /// Whether it is stored under this key identifier. Some cfssl builds store none.
    pub fn names(&self, identifier: &[u8]) -> bool {
        self.key[1].eq_ignore_ascii_case(hex::encode(identifier).as_bytes())
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        time(&self.expiry)
    }

    pub fn reason_code(&self) -> i64 {
        text(&self.reason).parse().unwrap_or(0)
    }

    /// cfssl leaves the time and the reason of a good row as they happen to be, so they are not read.
    pub(super) fn claim(&self) -> Result<Claim, String> {
        match &self.status[..] {
            b"good" => Ok(Claim {
                status: ClaimedStatus::Good,
                ..Claim::default()
            }),
            b"revoked" => Ok(Claim {
                status: ClaimedStatus::Revoked,
                date: time(&self.revoked_at)
                    .ok_or("it has no revocation time")
                    .into(),
                reason: Field::of_reason(Reason::from_code(self.reason_code())),
                ..Claim::default()
            }),
            other => Err(format!(
                "its status is {:?}, neither good nor revoked",
                excerpt(&text(other))
            )),
        }
    }

    /// For cfssl's own commands, which sign straight from its table.
    pub fn status(&self, now: Timestamp) -> Result<Status, String> {
        match self
            .claim()?
            .settle(now, false)
            .map_err(|objection| objection.to_string())?
            .change
        {
            Some(Change::Revoke(revocation)) => Ok(Status::Revoked(revocation)),
            _ => Ok(Status::Good),
        }
    }

    pub fn certificate(&self) -> Result<Certificate, String> {
        let certificate =
            Certificate::first_in(&self.pem).map_err(|error| format!("its pem: {error}"))?;
        let is_its_own = self.serial()? == certificate.serial();
        is_its_own
            .then_some(certificate)
            .ok_or("its pem has another serial".into())
    }

    pub(super) fn labels(&self) -> Labels {
        let metadata: serde_json::Map<_, _> =
            serde_json::from_slice(&self.metadata).unwrap_or_default();
        let plain = |value: serde_json::Value| {
            value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned)
        };
        let label = (!self.label.is_empty()).then(|| ("ca_label".into(), text(&self.label).into()));
        metadata
            .into_iter()
            .map(|(key, value)| (key, plain(value)))
            .chain(label)
            .collect()
    }
}

impl std::fmt::Display for CertificateRow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "the row of serial {}",
            recant_pki::text::printable(&excerpt(&text(&self.key[0])))
        )
    }
}

impl CertDb {
    /// Each with its rowid, on SQLite.
    async fn rows(
        &mut self,
        detail: RowDetail,
        rest: &str,
        args: &[&[u8]],
    ) -> Result<Vec<(CertificateRow, Vec<u8>)>, CertDbError> {
        let time = |column| match self.engine() {
            CertDbEngine::Postgres => format!("floor(date_part('epoch', {column}))::bigint::text"),
            _ => self.text(column),
        };
        let metadata = if self.has_metadata {
            self.text("c.metadata")
        } else {
            "NULL".into()
        };
        let more = match detail {
            RowDetail::Status => "NULL, NULL",
            RowDetail::Everything => "c.pem, NULL",
            // Some cfssl builds store a certificate with no key identifier, and its response with one.
RowDetail::Response => {
    "c.pem, (SELECT body FROM ocsp_responses r WHERE r.serial_number = c.serial_number
        AND (r.authority_key_identifier = c.authority_key_identifier OR c.authority_key_identifier = '' AND NOT EXISTS (
            SELECT 1 FROM certificates o WHERE o.serial_number = r.serial_number AND o.authority_key_identifier = r.authority_key_identifier))
        ORDER BY r.expiry DESC LIMIT 1)"
}
};
        let rowid = if self.engine() == CertDbEngine::Sqlite {
            "c.rowid"
        } else {
            "NULL"
        };
        let (reason, revoked_at, expiry) = (
            self.text("c.reason"),
            time("c.revoked_at"),
            time("c.expiry"),
        );
        let sql = format!(
            "SELECT c.serial_number, c.authority_key_identifier, c.status, {reason}, {revoked_at}, {expiry}, c.ca_label, {metadata}, {more}, {rowid}
            FROM certificates c WHERE {rest}"
        );
        let row = |cells: Vec<Vec<u8>>| {
            let [
                serial,
                identifier,
                status,
                reason,
                revoked_at,
                expiry,
                label,
                metadata,
                pem,
                response,
                rowid,
            ] = cells.try_into().ok()?;
            Some((
                CertificateRow {
                    key: [serial, identifier],
                    status,
                    reason,
                    revoked_at,
                    expiry,
                    label,
                    metadata,
                    pem,
                    response,
                },
                rowid,
            ))
        };
        Ok(self
            .select(&sql, args)
            .await?
            .into_iter()
            .filter_map(row)
            .collect())
    }

    /// The next rows; `None` after the last.
    pub async fn page(
        &mut self,
        cursor: &mut PageCursor,
        detail: RowDetail,
    ) -> Result<Option<Vec<CertificateRow>>, CertDbError> {
        let rows = if self.engine() == CertDbEngine::Sqlite {
            self.rows(
                detail,
                &format!(
                    "c.rowid > {} ORDER BY c.rowid LIMIT {PAGE}",
                    cursor.rowid.unwrap_or(-i64::MAX)
                ),
                &[],
            )
            .await?
        } else {
            let after =
                "c.serial_number >= ? AND (c.serial_number > ? OR c.authority_key_identifier > ?)";
            let [serial, identifier] = &cursor.key;
            self.rows(
                detail,
                &format!(
                    "{after} ORDER BY c.serial_number, c.authority_key_identifier LIMIT {PAGE}"
                ),
                &[serial, serial, identifier],
            )
            .await?
        };
        let Some((last, rowid)) = rows.last() else {
            return Ok(None);
        };
        *cursor = PageCursor {
            key: last.key.clone(),
            rowid: text(rowid).parse().ok(),
        };
        Ok(Some(rows.into_iter().map(|(row, _)| row).collect()))
    }

    /// Those of every CA that has this serial.
    pub async fn with_serial(
        &mut self,
        serial: Serial,
        detail: RowDetail,
    ) -> Result<Vec<CertificateRow>, CertDbError> {
        let rows = self
            .rows(
                detail,
                "c.serial_number = ?",
                &[serial.to_decimal().as_bytes()],
            )
            .await?;
        Ok(rows.into_iter().map(|(row, _)| row).collect())
    }
}
