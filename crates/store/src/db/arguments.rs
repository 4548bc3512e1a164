//! Passes values to a statement: one by one, or as a table of many rows.

use std::borrow::Cow;

use recant_pki::crl::{CrlNumber, Scope, ShardKey};
use recant_pki::{Reason, Serial, Timestamp};
use sqlx::Arguments;
use sqlx::error::BoxDynError;
use sqlx::postgres::PgArguments;
use sqlx::sqlite::SqliteArguments;

use crate::{DelegateId, IssuerId};

/// The value of a placeholder. `None` is NULL, whose type Postgres must be told too.
#[derive(Clone)]
pub(crate) enum Arg<'a> {
    Bool(Option<bool>),
    Int(Option<i64>),
    Bytes(Option<Cow<'a, [u8]>>),
    Text(Option<Cow<'a, str>>),
}

/// The values of `$1`, `$2` and so on.
macro_rules! args {
    ($($arg:expr),* $(,)?) => { &[$($crate::db::Arg::from($arg)),*] };
}
pub(crate) use args;

/// Converts each `type => variant, conversion;`, and an `Option` of that type, into an [`Arg`].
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
    u64 => Int, |value| value as i64;
    usize => Int, |value| value as i64;
    Timestamp => Int, Timestamp::unix;
    Reason => Int, |reason| reason.code().into();
    IssuerId => Int, |id| id.0;
    DelegateId => Int, |id| id.0;
    ShardKey => Int, |key| key.0;
    Scope => Int, scope_code;
    &'a [u8] => Bytes, Cow::Borrowed;
    Vec<u8> => Bytes, Cow::Owned;
    &'a Serial => Bytes, |serial| serial.key().into();
    &'a CrlNumber => Bytes, |number| number.to_bytes().to_vec().into();
    &'a str => Text, |text| without_nul(text.into());
    &'a String => Text, |text| without_nul(text.into());
    String => Text, |text| without_nul(text.into());
    &'a [IssuerId] => Text, |ids| IssuerId::join(ids).into();
}

/// What the column `scope` holds.
fn scope_code(scope: Scope) -> i64 {
    match scope {
        Scope::Full => 0,
        Scope::Delta => -1,
        Scope::Shard(number) => number.into(),
    }
}

/// The inverse of [`scope_code`].
pub(super) fn scope_from_code(code: i64) -> Option<Scope> {
    match code {
        0 => Some(Scope::Full),
        -1 => Some(Scope::Delta),
        _ => code.try_into().ok().map(Scope::Shard),
    }
}

/// Postgres's text cannot hold a NUL, and one in a subject must not fail a whole batch.
fn without_nul(text: Cow<'_, str>) -> Cow<'_, str> {
    if text.contains('\0') {
        text.replace('\0', "\\00").into()
    } else {
        text
    }
}

/// Many rows of values for one statement, which reads them as the table `b`.
///
/// They travel as an array for each column on Postgres, and as a VALUES list on SQLite.
///
/// Two idioms recur in such statements, both for SQLite. `b CROSS JOIN t` makes it go through `b`
/// and look each row up in `t`. `SELECT * FROM b WHERE TRUE ON CONFLICT` keeps it from taking the
/// `ON` for that of a join.
pub(crate) struct BatchTable<'a> {
    columns: &'static str,
    width: usize,
    /// Row after row.
    cells: Vec<Arg<'a>>,
}

impl<'a> BatchTable<'a> {
    /// `columns` names the `N` columns, with commas between.
    pub fn new<const N: usize>(
        columns: &'static str,
        rows: impl IntoIterator<Item = [Arg<'a>; N]>,
    ) -> Self {
        Self {
            columns,
            width: N,
            cells: rows.into_iter().flatten().collect(),
        }
    }

    /// The primary keys of some certificates, as `issuer_id, serial`.
    pub fn keys(issuer: IssuerId, serials: impl IntoIterator<Item = &'a Serial>) -> Self {
        let rows = serials
            .into_iter()
            .map(|serial| [issuer.into(), serial.into()]);
        Self::new("issuer_id, serial", rows)
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.cells.len() / self.width
    }

    /// Adds one column as an array. Its first cell decides its type.
    fn add_array(&self, column: usize, out: &mut PgArguments) -> Result<(), BoxDynError> {
        let cells = self.cells[column..].iter().step_by(self.width);
        macro_rules! add_all {
            ($variant:pat => $value:expr) => {{
                let values = cells.map(|cell| match cell {
                    $variant => Ok($value),
                    _ => Err(MixedColumn),
                });
                out.add(values.collect::<Result<Vec<_>, _>>()?)
            }};
        }
        match self.cells[column] {
            Arg::Bool(_) => add_all!(Arg::Bool(value) => *value),
            Arg::Int(_) => add_all!(Arg::Int(value) => *value),
            Arg::Bytes(_) => add_all!(Arg::Bytes(value) => value.as_deref()),
            Arg::Text(_) => add_all!(Arg::Text(value) => value.as_deref()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a column holds values of two types")]
struct MixedColumn;

/// Adds an [`Arg`] to either database's arguments.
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

/// The statement and the arguments to send to Postgres. The table's arrays follow `args`.
pub(super) fn for_postgres(
    table: Option<BatchTable>,
    sql: &str,
    args: &[Arg],
) -> Result<(String, PgArguments), BoxDynError> {
    let mut out = PgArguments::default();
    for arg in args {
        add!(out, arg)?;
    }
    let Some(table) = table else {
        return Ok((sql.to_owned(), out));
    };
    let mut placeholders = Vec::new();
    for column in 0..table.width {
        table.add_array(column, &mut out)?;
        placeholders.push(format!("${}", args.len() + column + 1));
    }
    let columns = table.columns;
    let arrays = placeholders.join(", ");
    Ok((
        format!("WITH b({columns}) AS (SELECT * FROM unnest({arrays})) {sql}"),
        out,
    ))
}

/// The statement and the arguments to send to SQLite. The table's cells come before `args`.
///
/// The cells' placeholders are a bare `?`. SQLite takes `$1` for a name, and searches a list for
/// each name, which is slow with thousands of them.
pub(super) fn for_sqlite(
    table: Option<BatchTable>,
    sql: &str,
    args: &[Arg],
) -> Result<(String, SqliteArguments), BoxDynError> {
    let mut out = SqliteArguments::default();
    let cells = table.as_ref().map_or(&[][..], |table| &table.cells);
    for arg in cells.iter().chain(args) {
        add!(out, arg)?;
    }
    let mut sql = sql.to_owned();
    let Some(table) = &table else {
        return Ok((sql, out));
    };
    // From the last to the first, so that `$1` is not found in `$10`.
    for number in (1..=args.len()).rev() {
        sql = sql.replace(&format!("${number}"), &format!("?{}", number + cells.len()));
    }
    let columns = table.columns;
    let row = format!("({})", vec!["?"; table.width].join(","));
    let rows = vec![row; table.len()].join(",");
    Ok((format!("WITH b({columns}) AS (VALUES {rows}) {sql}"), out))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_rows() -> Option<BatchTable<'static>> {
        let rows = [[1_i64.into(), "a".into()], [2_i64.into(), "b".into()]];
        Some(BatchTable::new("id, name", rows))
    }

    #[test]
    fn a_statements_own_placeholders_do_not_collide_with_its_tables() {
        let (sql, _) = for_postgres(two_rows(), "SELECT $1", args![true]).unwrap();
        assert_eq!(
            sql,
            "WITH b(id, name) AS (SELECT * FROM unnest($2, $3)) SELECT $1"
        );
        let ten = vec![Arg::from(true); 10];
        let (sql, _) = for_sqlite(two_rows(), "SELECT $1, $10", &ten).unwrap();
        assert_eq!(
            sql,
            "WITH b(id, name) AS (VALUES (?,?),(?,?)) SELECT ?5, ?14"
        );
    }

    #[test]
    fn a_nul_in_text_is_escaped() {
        assert_eq!(without_nul("CN=a\0b".into()), "CN=a\\00b");
    }

    #[test]
    fn scopes_keep_their_stored_codes() {
        for (scope, code) in [(Scope::Full, 0), (Scope::Delta, -1), (Scope::Shard(7), 7)] {
            assert_eq!(scope_code(scope), code);
            assert_eq!(scope_from_code(code), Some(scope));
        }
        assert_eq!(scope_from_code(-2), None);
    }
}
