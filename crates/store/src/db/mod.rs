//! One way to run SQL on either engine, so that a statement is written once.

mod arguments;
mod conditions;
mod connector;
mod pool;
mod tx;
mod url;

pub(crate) use arguments::{Arg, BatchTable, DbRow, Serials, args};
pub(crate) use conditions::{Conditions, like_escaped};
pub(crate) use pool::{Pool, TxMode};
pub(crate) use tx::{DbConnection, Tx};
pub use url::{DatabaseUrl, PostgresUrlError, UrlError};
