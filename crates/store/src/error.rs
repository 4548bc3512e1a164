//! What can go wrong with the database, by what the operator should do about it.

use recant_pki::IssuerName;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot reach the database {target}: {cause}\n  help: {help}")]
    Unreachable {
        target: String,
        cause: String,
        help: &'static str,
    },
    #[error("the database did not answer within {0:?}")]
    Timeout(std::time::Duration),
    #[error("the database {0} has no Recant schema\n  help: run `recant migrate`")]
    NotMigrated(String),
    #[error(
        "the database has schema {found}, and this Recant needs {needed}\n  help: run `recant migrate`"
    )]
    SchemaTooOld { found: i64, needed: i64 },
    #[error(
        "the database has schema {found}, which needs Recant {release} or later; this is Recant {this}\n  help: upgrade this binary",
        this = env!("CARGO_PKG_VERSION")
    )]
    SchemaTooNew { found: i64, release: String },
    #[error("migrating the database failed: {0}")]
    Migration(String),
    #[error(
        "the database's disk is full, and this change was not stored\n  help: free some space and try again"
    )]
    DiskFull,
    #[error(
        "the database refused: {0}\n  help: this command needs a role or a file with more privileges"
    )]
    Denied(String),
    #[error("another transaction kept getting in the way; try again")]
    Conflict,
    #[error(
        "the issuer \"{issuer}\" lets one operator revoke {limit} certificates an hour, and more need a second operator's approval"
    )]
    NeedsApproval { issuer: IssuerName, limit: u64 },
    #[error(
        "the OCSP delegate has been retired\n  help: put a new certificate and key in its place"
    )]
    Retired,
    #[error("database error: {0}")]
    Query(sqlx::Error),
    #[error("the database holds a value that Recant cannot read: {0}")]
    Corrupt(String),
    #[error(
        "the issuer name \"{name}\" belongs to another CA, {subject}; this one differs in its name or its key\n  help: give this CA a name of its own, or use another database"
    )]
    NameTaken { name: IssuerName, subject: String },
    #[error(
        "the CA given as \"{given}\" is already the issuer \"{known}\"\n  help: call it \"{known}\", or run `recant issuer rename {known} {given}`"
    )]
    AlreadyNamed {
        given: IssuerName,
        known: IssuerName,
    },
}

impl recant_pki::Help for StoreError {}

impl StoreError {
    /// Whether the configuration is at fault, so that trying again is of no use.
    pub fn is_configuration(&self) -> bool {
        matches!(self, Self::NameTaken { .. } | Self::AlreadyNamed { .. })
    }
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        let Some(database) = error.as_database_error() else {
            return Self::Query(error);
        };
        // Five characters are Postgres's codes; the short ones are SQLite's.
        match database.code().as_deref() {
            Some("53100" | "13") => Self::DiskFull,
            Some("42501" | "8") => Self::Denied(database.message().to_owned()),
            Some("40001" | "40P01") => Self::Conflict,
            _ => Self::Query(error),
        }
    }
}
