//! Values on their way to a statement, and back from a row.

use std::borrow::Cow;

use recant_pki::crl::{CrlNumber, Scope};
use recant_pki::{IssuerName, Reason, Serial, Timestamp};
use sqlx::error::BoxDynError;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{Arguments, Row as _};

use crate::{BulkState, DelegateId, IssuerId, Result, Role, StoreError};

/// Postgres needs a NULL's type too.
#[derive(Clone)]
pub(crate) enum Arg<'a> {
    Bool(Option<bool>),
    Int(Option<i64>),
    Bytes(Option<Cow<'a, [u8]>>),
    Text(Option<Cow<'a, str>>),
}

macro_rules! args {
    ($($arg:expr),* $(,)?) => { &[$($crate::db::Arg::from($arg)),*] };
}
pub(crate) use args;

macro_rules! arg_from {
    ($($type:ty => $variant:ident, $convert:expr;)*) => {$(
        impl<'a> From<$type> for Arg<'a> {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }
        impl<'a> From<Option<$type>> for Arg<'a> {
            fn from(value: Option<$type>) -> Self {
                Self::$variant(value.map($convert))
            }
        }
    )*};
}

arg_from! {
    bool => Bool, |value| value;
    i64 => Int, |value| value;
    usize => Int, |value| value as i64;
    Timestamp => Int, Timestamp::unix;
    Reason => Int, |reason| reason.code().into();
    IssuerId => Int, |id| id.0;
    Scope => Int, |scope| match scope { Scope::Full => 0, Scope::Delta => -1, Scope::Shard(number) => number.into() };
    DelegateId => Int, |id| id.0;
    &'a [IssuerId] => Text, |ids| ids.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ").into();
    &'a [u8] => Bytes, Cow::Borrowed;
    Vec<u8> => Bytes, Cow::Owned;
    &'a Serial => Bytes, |serial| serial.key().into();
    &'a CrlNumber => Bytes, |number| number.to_bytes().to_vec().into();
    &'a str => Text, |text| without_nul(text.into());
    String => Text, |text| without_nul(text.into());
}

/// Postgres's text cannot hold a NUL, and one in a subject must not fail a whole batch.
fn without_nul(text: Cow<'_, str>) -> Cow<'_, str> {
    if text.contains('\0') {
        text.replace('\0', "\\00").into()
    } else {
        text
    }
}

/// Serials end to end, as jobs and the change log hold them.
pub(crate) struct Serials(pub Vec<Serial>);

impl Serials {
    pub fn pack(serials: &[Serial]) -> Vec<u8> {
        serials.iter().map(Serial::key).collect::<Vec<_>>().concat()
    }

    fn unpack(mut bytes: &[u8]) -> Option<Self> {
        let mut serials = Vec::new();
        while let Some(len) = bytes.first() {
            let (key, rest) = bytes.split_at_checked(usize::from(*len) + 1)?;
            serials.push(Serial::from_key(key)?);
            bytes = rest;
        }
        Some(Self(serials))
    }
}

/// Rows passed to one statement: as arrays on Postgres, as a VALUES list on SQLite.
pub(crate) struct BatchTable<'a> {
    names: &'static str,
    width: usize,
    cells: Vec<Arg<'a>>,
}

impl<'a> BatchTable<'a> {
    /// `names` lists the columns, with commas between.
    pub fn new<const N: usize>(
        names: &'static str,
        rows: impl IntoIterator<Item = [Arg<'a>; N]>,
    ) -> Self {
        Self {
            names,
            width: N,
            cells: rows.into_iter().flatten().collect(),
        }
    }

    pub fn keys(issuer: IssuerId, serials: impl IntoIterator<Item = &'a Serial>) -> Self {
        Self::new(
            "issuer_id, serial",
            serials
                .into_iter()
                .map(|serial| [issuer.into(), serial.into()]),
        )
    }

    pub fn len(&self) -> usize {
        self.cells.len() / self.width
    }
}

macro_rules! add {
    ($out:expr, $arg:expr) => {
        match $arg {
            Arg::Bool(value) => $out.add(value),
            Arg::Int(value) => $out.add(value),
            Arg::Bytes(value) => $out.add(value.as_deref()),
            Arg::Text(value) => $out.add(value.as_deref()),
        }
    };
}

pub(super) fn for_postgres(
    table: Option<BatchTable>,
    sql: &str,
    args: &[Arg],
) -> Result<(String, PgArguments), BoxDynError> {
    let mut out = PgArguments::default();
    args.iter().try_for_each(|arg| add!(out, arg))?;
    let Some(BatchTable {
        names,
        width,
        cells,
    }) = table
    else {
        return Ok((sql.to_owned(), out));
    };
    for column in 0..width {
        macro_rules! array {
            ($variant:ident, $value:ident => $read:expr) => {{
                let read = cells[column..]
                    .iter()
                    .step_by(width)
                    .map(|cell| match cell {
                        Arg::$variant($value) => Ok($read),
                        _ => Err("a column holds values of two types"),
                    });
                out.add(read.collect::<Result<Vec<_>, _>>()?)?
            }};
        }
        match cells[column] {
            Arg::Bool(_) => array!(Bool, value => *value),
            Arg::Int(_) => array!(Int, value => *value),
            Arg::Bytes(_) => array!(Bytes, value => value.as_deref()),
            Arg::Text(_) => array!(Text, value => value.as_deref()),
        }
    }
    let arrays: Vec<_> = (1..=width)
        .map(|column| format!("${}", args.len() + column))
        .collect();
    Ok((
        format!(
            "WITH b({names}) AS (SELECT * FROM unnest({})) {sql}",
            arrays.join(", ")
        ),
        out,
    ))
}

/// The table's placeholders are nameless, because SQLite looks a name up in a list.
pub(super) fn for_sqlite(
    table: Option<BatchTable>,
    sql: &str,
    args: &[Arg],
) -> Result<(String, SqliteArguments), BoxDynError> {
    let mut out = SqliteArguments::default();
    let cells = table.as_ref().map_or(&[][..], |table| &table.cells);
    cells
        .iter()
        .chain(args)
        .try_for_each(|arg| add!(out, arg))?;
    let Some(table) = &table else {
        return Ok((sql.to_owned(), out));
    };
    let row = format!("({})", vec!["?"; table.width].join(","));
    let sql = (1..=args.len()).rev().fold(sql.to_owned(), |sql, n| {
        sql.replace(&format!("${n}"), &format!("?{}", n + cells.len()))
    });
    Ok((
        format!(
            "WITH b({}) AS (VALUES {}) {sql}",
            table.names,
            vec![row; table.len()].join(",")
        ),
        out,
    ))
}

pub(crate) enum DbRow {
    Postgres(PgRow),
    Sqlite(SqliteRow),
}

impl DbRow {
    pub fn get<'r, T: FromColumn<'r>>(&'r self, index: usize) -> Result<T> {
        self.get_optional(index)?
            .ok_or_else(|| StoreError::Corrupt(format!("NULL in column {index}")))
    }

    pub fn get_optional<'r, T: FromColumn<'r>>(&'r self, index: usize) -> Result<Option<T>> {
        let raw: Option<T::Raw> = match self {
            Self::Postgres(row) => row.try_get_unchecked(index),
            Self::Sqlite(row) => row.try_get_unchecked(index),
        }?;
        let invalid = || {
            let kind = std::any::type_name::<T>()
                .rsplit("::")
                .next()
                .unwrap_or_default();
            StoreError::Corrupt(format!("a {kind} that is out of range"))
        };
        raw.map(|raw| T::read(raw).ok_or_else(invalid)).transpose()
    }
}

pub(crate) trait FromColumn<'r>: Sized {
    type Raw: sqlx::Decode<'r, sqlx::Postgres> + sqlx::Decode<'r, sqlx::Sqlite>;
    fn read(raw: Self::Raw) -> Option<Self>;
}

macro_rules! column {
    ($($type:ty => $raw:ty, $read:expr;)*) => {$(
        impl<'r> FromColumn<'r> for $type {
            type Raw = $raw;
            fn read(raw: $raw) -> Option<Self> {
                let read: fn($raw) -> Option<Self> = $read;
                read(raw)
            }
        }
    )*};
}

column! {
    bool => bool, Some;
    i64 => i64, Some;
    u64 => i64, |raw| raw.try_into().ok();
    Timestamp => i64, Timestamp::from_unix;
    Reason => i64, |raw| Reason::from_code(raw).ok();
    IssuerId => i64, |raw| Some(IssuerId(raw));
    DelegateId => i64, |raw| Some(DelegateId(raw));
    &'r [u8] => &'r [u8], Some;
    Vec<u8> => Vec<u8>, Some;
    Serial => &'r [u8], Serial::from_key;
    Serials => &'r [u8], Serials::unpack;
    CrlNumber => &'r [u8], |raw| CrlNumber::from_bytes(raw).ok();
    &'r str => &'r str, Some;
    String => String, Some;
    Scope => i64, |raw| match raw { 0 => Some(Scope::Full), -1 => Some(Scope::Delta), _ => raw.try_into().ok().map(Scope::Shard) };
    Vec<IssuerId> => &'r str, |raw| raw.split_whitespace().map(|id| id.parse().ok().map(IssuerId)).collect();
    Role => &'r str, |raw| raw.parse().ok();
    BulkState => &'r str, |raw| BulkState::ALL.into_iter().find(|state| state.name() == raw);
    IssuerName => &'r str, |raw| raw.parse().ok();
}
