//! The pieces of SQL that Postgres and SQLite spell differently.

/// Which database a statement is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dialect {
    Postgres,
    Sqlite,
}

impl Dialect {
    /// The database's clock, in Unix milliseconds.
    pub fn clock_millis(self) -> &'static str {
        match self {
            Self::Postgres => "(extract(epoch FROM statement_timestamp()) * 1000)::BIGINT",
            Self::Sqlite => "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
        }
    }

    /// Ends a SELECT that takes a row from a queue, passing over rows that others are taking.
    /// SQLite needs nothing, since it has one writer at a time.
    pub fn skip_locked(self) -> &'static str {
        match self {
            Self::Postgres => "FOR UPDATE SKIP LOCKED",
            Self::Sqlite => "",
        }
    }

    /// Where the bytes `needle` begin within `haystack`: from 1, or 0 if they are not there.
    pub fn position(self, needle: &str, haystack: &str) -> String {
        match self {
            Self::Postgres => format!("position({needle} IN {haystack})"),
            Self::Sqlite => format!("instr({haystack}, {needle})"),
        }
    }
}
