//! A row of cfssl's `certificates` table, and what it means.

use std::borrow::Cow;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

use recant_pki::claim::{Claim, ClaimError, ClaimedStatus, Field};
use recant_pki::text::{excerpt, printable};
use recant_pki::{
    Certificate, CertificateError, Change, Help, Profile, Reason, Serial, SerialError,
    SerialFormat, Status, Timestamp,
};
use recant_store::Labels;

use super::connection::NamedColumns;

/// The primary key of both `certificates` and `ocsp_responses`, as it is stored.
#[derive(Clone, Default)]
pub struct RowKey {
    /// In decimal.
    pub serial_number: Vec<u8>,
    /// In hex. Some cfssl builds leave it empty.
    pub authority_key_identifier: Vec<u8>,
}

/// A row of `certificates`, as it is stored. A column that is NULL, or was not selected, is empty.
#[derive(Default)]
pub struct CfsslRow {
    pub key: RowKey,
    /// `good` or `revoked`, unless the row is damaged.
    pub status: Vec<u8>,
    /// An RFC 5280 reason code, in decimal.
    pub reason: Vec<u8>,
    pub revoked_at: Vec<u8>,
    pub expiry: Vec<u8>,
    pub ca_label: Vec<u8>,
    /// A JSON object.
    pub metadata: Vec<u8>,
    pub pem: Vec<u8>,
    /// The DER of its newest OCSP response, from `ocsp_responses`.
    pub response: Vec<u8>,
    /// On SQLite only.
    pub rowid: Option<i64>,
}

/// What is wrong with one row.
#[derive(Debug, thiserror::Error)]
pub enum CfsslRowError {
    #[error(transparent)]
    Serial(#[from] SerialError),
    #[error("its status is {0:?}, neither good nor revoked")]
    UnknownStatus(String),
    #[error(transparent)]
    Claim(#[from] ClaimError),
    #[error("its pem: {0}")]
    Pem(CertificateError),
    #[error("its pem has another serial")]
    PemOfOtherSerial,
}

impl Help for CfsslRowError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Pem(error) => error.help(),
            _ => None,
        }
    }
}

/// Parses a key identifier as cfssl stores it, or as `cfssl certinfo` prints it: in groups between
/// colons, which may lack their leading zeros.
pub fn key_identifier(text: &str) -> Option<Vec<u8>> {
    let text = text.trim();
    if text.is_empty() {
        return None;
    }
    let groups = text.trim_start_matches("keyid:").split([':', ' ']);
    let padded: String = groups.map(|group| format!("{group:0>2}")).collect();
    hex::decode(padded).ok()
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

/// `None` for Go's zero time and for MySQL's, which are before 1970.
fn parse_time(bytes: &[u8]) -> Option<Timestamp> {
    let time = crate::dates::parse(&text(bytes), None, chrono::NaiveTime::MIN).ok()?;
    (time.unix() > 0).then_some(time)
}

impl CfsslRow {
    pub(super) fn from_columns(row: &dyn NamedColumns) -> sqlx::Result<Self> {
        Ok(Self {
            key: RowKey {
                serial_number: row.bytes("serial_number")?,
                authority_key_identifier: row.bytes("authority_key_identifier")?,
            },
            status: row.bytes("status")?,
            reason: row.bytes("reason")?,
            revoked_at: row.bytes("revoked_at")?,
            expiry: row.bytes("expiry")?,
            ca_label: row.bytes("ca_label")?,
            metadata: row.bytes("metadata")?,
            pem: row.bytes("pem")?,
            response: row.bytes("response")?,
            rowid: text(&row.bytes("sqlite_rowid")?).parse().ok(),
        })
    }

    /// The serial in the row's key.
    pub fn serial(&self) -> Result<Serial, SerialError> {
        Serial::parse(&text(&self.key.serial_number), SerialFormat::Decimal)
    }

    /// Whether the row is stored under this authority key identifier.
    pub fn is_stored_under(&self, identifier: &[u8]) -> bool {
        let stored = &self.key.authority_key_identifier;
        stored.eq_ignore_ascii_case(hex::encode(identifier).as_bytes())
    }

    /// Whether the row's key lacks an authority key identifier, and so does not say whose it is.
    pub fn lacks_key_identifier(&self) -> bool {
        self.key.authority_key_identifier.is_empty()
    }

    /// Whether the status is `good`. A damaged one is not.
    pub fn is_good(&self) -> bool {
        self.status == b"good"
    }

    /// When the certificate expires, if the row says.
    pub fn expires_at(&self) -> Option<Timestamp> {
        parse_time(&self.expiry)
    }

    /// The reason code, which is 0 if the row has none.
    pub fn reason_code(&self) -> i64 {
        text(&self.reason).parse().unwrap_or(0)
    }

    /// cfssl leaves whatever was in the time and the reason of a good row, so those are not read.
    pub(super) fn claim(&self) -> Result<Claim, CfsslRowError> {
        match &self.status[..] {
            b"good" => Ok(Claim {
                status: ClaimedStatus::Good,
                ..Claim::default()
            }),
            b"revoked" => Ok(Claim {
                status: ClaimedStatus::Revoked,
                date: match parse_time(&self.revoked_at) {
                    Some(at) => Field::Value(at),
                    None => Field::Unreadable("it has no revocation time".into()),
                },
                reason: Field::of_reason(Reason::from_code(self.reason_code())),
                ..Claim::default()
            }),
            other => Err(CfsslRowError::UnknownStatus(excerpt(&text(other)))),
        }
    }

    /// The status to sign, for cfssl's own commands, which sign straight from its table.
    pub fn status_at(&self, now: Timestamp) -> Result<Status, CfsslRowError> {
        match self.claim()?.settle(now, Profile::Private)?.change {
            Some(Change::Revoke(revocation)) => Ok(Status::Revoked(revocation)),
            _ => Ok(Status::Good),
        }
    }

    /// The certificate in the column `pem`, which must have the row's serial.
    pub fn certificate(&self) -> Result<Certificate, CfsslRowError> {
        let certificate = Certificate::first_in(&self.pem).map_err(CfsslRowError::Pem)?;
        if self.serial()? != certificate.serial() {
            return Err(CfsslRowError::PemOfOtherSerial);
        }
        Ok(certificate)
    }

    /// The members of `metadata`, and `ca_label`.
    pub(super) fn labels(&self) -> Labels {
        let metadata: serde_json::Map<_, _> =
            serde_json::from_slice(&self.metadata).unwrap_or_default();
        let mut labels = Labels::new();
        for (key, value) in metadata {
            match value {
                serde_json::Value::String(text) => labels.insert(key, text),
                other => labels.insert(key, other.to_string()),
            };
        }
        if !self.ca_label.is_empty() {
            labels.insert("ca_label".into(), text(&self.ca_label).into());
        }
        labels
    }

    /// A hash of the row's contents, from which a source's stored digests are made.
    ///
    /// If it changes between releases, as `DefaultHasher` may, the next pass reads every row again.
    /// That is slow but harmless, since applying a record twice changes nothing.
    pub(super) fn content_hash(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        [&self.key.serial_number, &self.key.authority_key_identifier].hash(&mut hasher);
        for column in [
            &self.status,
            &self.reason,
            &self.revoked_at,
            &self.expiry,
            &self.ca_label,
            &self.metadata,
            &self.pem,
            &self.response,
        ] {
            column.hash(&mut hasher);
        }
        hasher.finish()
    }
}

/// Names the row as cfssl knows it, by its serial in decimal.
impl fmt::Display for CfsslRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let serial = excerpt(&text(&self.key.serial_number));
        write!(f, "the row of serial {}", printable(&serial))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_identifier_is_read_as_cfssl_stores_it_and_as_it_prints_it() {
        for text in ["0a1b02", "0A:1B:02", "A:1B:2", " keyid:0A:1B:02"] {
            assert_eq!(key_identifier(text), Some(vec![0x0A, 0x1B, 2]), "{text}");
        }
        for text in ["", " ", "Corp CA"] {
            assert_eq!(key_identifier(text), None, "{text}");
        }
    }
}
