//! One way to run SQL on either engine, so that a statement is written once.

mod conditions;
mod connect;
mod pool;
mod tx;
mod url;
mod value;

pub(crate) use conditions::{Conditions, like_escaped};
pub(crate) use pool::{Pool, TxMode};
pub(crate) use tx::{DbConnection, Tx};
pub use url::{DatabaseUrl, PostgresUrlError, UrlError};
pub(crate) use value::{Arg, BatchTable, DbRow, Serials, args};
