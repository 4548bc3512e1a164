//! Reads the rows that a statement returns, by their columns' names.
//!
//! Two rules follow for a statement. Every expression needs an `AS`, since the two databases make
//! up different names for one that has none. And no two columns may share a name, as those of a
//! join can. A debug build panics on a name that is missing or repeated.
//!
//! sqlx's derived `FromRow` does not fit. It needs sqlx's traits on the types of `recant-pki`,
//! which knows no database, and it fails a whole row for one bad value, where some readers must go
//! on.

use recant_pki::crl::{CrlNumber, Scope, ShardKey};
use recant_pki::{Certificate, IssuerName, Reason, Serial, Timestamp};
use serde::de::DeserializeOwned;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{Column, Row};

use super::serials::Serials;
use crate::{DelegateId, IssuerId, Result, StoreError};

/// A row from either database.
pub(crate) enum DbRow {
    Postgres(PgRow),
    Sqlite(SqliteRow),
}

/// A struct that is read from some of a row's columns.
pub(crate) trait FromDbRow: Sized {
    fn from_row(row: &DbRow) -> Result<Self>;
}

/// A value that is read from one column.
pub(crate) trait FromColumn<'r>: Sized {
    /// What the column holds.
    type Raw: sqlx::Decode<'r, sqlx::Postgres> + sqlx::Decode<'r, sqlx::Sqlite>;

    /// Returns `None` for a value that Recant never writes.
    fn from_raw(raw: Self::Raw) -> Option<Self>;
}

impl DbRow {
    /// Reads a column that must not be NULL.
    pub fn get<'r, T: FromColumn<'r>>(&'r self, column: &str) -> Result<T> {
        self.get_optional(column)?
            .ok_or_else(|| StoreError::Corrupt(format!("NULL in column {column}")))
    }

    /// Reads a column that may be NULL.
    pub fn get_optional<'r, T: FromColumn<'r>>(&'r self, column: &str) -> Result<Option<T>> {
        let raw: sqlx::Result<Option<T::Raw>> = match self {
            Self::Postgres(row) => row.try_get_unchecked(column),
            Self::Sqlite(row) => row.try_get_unchecked(column),
        };
        // A caller that tolerates a bad value would otherwise hide a misspelt name.
        debug_assert!(
            !matches!(raw, Err(sqlx::Error::ColumnNotFound(_))),
            "the statement returns no column {column:?}"
        );
        match raw? {
            Some(raw) => T::from_raw(raw).map(Some).ok_or_else(out_of_range::<T>),
            None => Ok(None),
        }
    }

    /// Reads a column that the caller can do without. A bad value is taken for NULL.
    pub fn get_or_none<'r, T: FromColumn<'r>>(&'r self, column: &str) -> Option<T> {
        self.get_optional(column).unwrap_or(None)
    }

    /// Reads a column that holds JSON.
    pub fn get_json<T: DeserializeOwned>(&self, column: &str) -> Result<T> {
        let value = serde_json::from_str(self.get(column)?);
        value.map_err(|error| StoreError::Corrupt(error.to_string()))
    }

    /// Reads a column that holds a certificate in DER.
    pub fn get_certificate(&self, column: &str) -> Result<Certificate> {
        Certificate::from_der(self.get(column)?).map_err(StoreError::corrupt_certificate)
    }

    /// A name that two columns share. Reading it would give only the later one.
    pub(super) fn repeated_name(&self) -> Option<&str> {
        let mut names: Vec<_> = match self {
            Self::Postgres(row) => row.columns().iter().map(Column::name).collect(),
            Self::Sqlite(row) => row.columns().iter().map(Column::name).collect(),
        };
        names.sort_unstable();
        names
            .windows(2)
            .find(|pair| pair[0] == pair[1])
            .map(|pair| pair[0])
    }
}

fn out_of_range<T>() -> StoreError {
    let path = std::any::type_name::<T>();
    let name = path.rsplit("::").next().unwrap_or_default();
    StoreError::Corrupt(format!("a {name} that is out of range"))
}

/// Implements [`FromColumn`] for each `type => what the column holds, conversion;`.
macro_rules! from_column {
    ($($type:ty => $raw:ty, $convert:expr;)*) => {$(
        impl<'r> FromColumn<'r> for $type {
            type Raw = $raw;
            fn from_raw(raw: $raw) -> Option<Self> {
                let convert: fn($raw) -> Option<Self> = $convert;
                convert(raw)
            }
        }
    )*};
}

from_column! {
    bool => bool, Some;
    i64 => i64, Some;
    u64 => i64, |raw| raw.try_into().ok();
    usize => i64, |raw| raw.try_into().ok();
    Timestamp => i64, Timestamp::from_unix;
    Reason => i64, |raw| Reason::from_code(raw).ok();
    IssuerId => i64, |raw| Some(IssuerId(raw));
    DelegateId => i64, |raw| Some(DelegateId(raw));
    ShardKey => i64, |raw| Some(ShardKey(raw));
    Scope => i64, super::arguments::scope_from_code;
    &'r [u8] => &'r [u8], Some;
    Vec<u8> => Vec<u8>, Some;
    Serial => &'r [u8], Serial::from_key;
    Serials => &'r [u8], Serials::unpack;
    CrlNumber => &'r [u8], |raw| CrlNumber::from_bytes(raw).ok();
    &'r str => &'r str, Some;
    String => String, Some;
    Vec<IssuerId> => &'r str, IssuerId::split;
    IssuerName => &'r str, |raw| raw.parse().ok();
}
