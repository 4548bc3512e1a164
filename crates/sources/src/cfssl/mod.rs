//! Reads cfssl's certificate database, on Postgres, SQLite or MySQL.
//!
//! `db_config` says where the database is, `connection` connects to it, `database` has the queries,
//! and `row` says what a row means. `reader` uses them to feed a pass. Nothing here writes: the
//! statements that do are in the crate `recant-cfssl`.

mod connection;
mod database;
mod db_config;
mod reader;
mod row;

pub use connection::{CertDbConnection, CertDbEngine, CertDbError, QUERY_TIMEOUT};
pub use database::{CertDb, PageCursor, RowDetail};
pub use db_config::{DbConfig, DbConfigError};
pub(crate) use reader::read;
pub use row::{CfsslRow, CfsslRowError, RowKey, key_identifier};
