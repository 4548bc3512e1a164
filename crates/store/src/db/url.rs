//! Database URLs: a SQLite file, or one or more Postgres hosts.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;

/// It shows itself without its password.
#[derive(Clone)]
pub struct DatabaseUrl(pub(super) Target);

#[derive(Clone)]
pub(super) enum Target {
    Sqlite(PathBuf),
    Postgres(Hosts),
}

#[derive(Clone)]
pub(super) struct Hosts {
    pub list: Vec<PgConnectOptions>,
    pub wanted: Wanted,
    pub connect_timeout: Duration,
}

/// libpq's `target_session_attrs`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    Any,
    Primary,
    Standby,
    PreferStandby,
}

/// The messages never quote the URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error("a database is sqlite://PATH or postgres://USER:PASSWORD@HOST:PORT/NAME")]
    Scheme,
    #[error("the SQLite database must be a file; give its path as sqlite://PATH")]
    NotAFile,
    #[error("the Postgres URL is not valid: {0}")]
    Postgres(String),
}

impl DatabaseUrl {
    /// The Postgres parameters that sqlx reads. It would log any other, with its value.
    pub const PARAMETERS: [&'static str; 12] = [
        "sslmode",
        "sslrootcert",
        "sslcert",
        "sslkey",
        "host",
        "hostaddr",
        "port",
        "dbname",
        "user",
        "password",
        "application_name",
        "options",
    ];

    /// A relative SQLite path is taken from `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self, UrlError> {
        match text.trim().split_once(':') {
            Some(("sqlite", rest)) => match rest.strip_prefix("//").unwrap_or(rest) {
                "" | ":memory:" => Err(UrlError::NotAFile),
                path => Ok(Self(Target::Sqlite(base.join(path)))),
            },
            Some(("postgres" | "postgresql", rest)) => {
                let rest = rest.strip_prefix("//").ok_or(UrlError::Scheme)?;
                Ok(Self(Target::Postgres(
                    hosts(rest).map_err(UrlError::Postgres)?,
                )))
            }
            _ => Err(UrlError::Scheme),
        }
    }

    pub fn is_sqlite(&self) -> bool {
        matches!(self.0, Target::Sqlite(_))
    }
}

/// sqlx takes one host a URL, so a list of hosts becomes a list of URLs.
fn hosts(url: &str) -> Result<Hosts, String> {
    let (location, query) = url.split_once('?').unwrap_or((url, ""));
    let (authority, database) = location.split_once('/').unwrap_or((location, ""));
    if database.contains('@')
        || location.contains('#')
        || (query.contains('@') && !location.contains('/'))
    {
        return Err("percent-encode any / ? # in the password".into());
    }
    let (user, names) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let mut hosts = Hosts {
        list: Vec::new(),
        wanted: Wanted::Any,
        connect_timeout: Duration::from_secs(3),
    };
    let mut passed = Vec::new();
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        match parameter.split_once('=').unwrap_or((parameter, "")) {
            ("target_session_attrs", "any") => hosts.wanted = Wanted::Any,
            ("target_session_attrs", "read-write" | "primary") => hosts.wanted = Wanted::Primary,
            ("target_session_attrs", "read-only" | "standby") => hosts.wanted = Wanted::Standby,
            ("target_session_attrs", "prefer-standby") => hosts.wanted = Wanted::PreferStandby,
            ("target_session_attrs", _) => {
                return Err("target_session_attrs has an unknown value".into());
            }
            ("connect_timeout", seconds) => {
                let seconds: u16 = seconds
                    .parse()
                    .map_err(|_| "connect_timeout is a number of seconds")?;
                hosts.connect_timeout = Duration::from_secs(seconds.max(1).into());
            }
            (name, _) if DatabaseUrl::PARAMETERS.contains(&name) => passed.push(parameter),
            (name, _) => return Err(format!("the parameter {name:?} is not supported")),
        }
    }
    for name in names.split(',') {
        // libpq allows a user with no host, for a socket; a URL parser does not.
        let name = if name.is_empty() && !user.is_empty() {
            "localhost"
        } else {
            name
        };
        let options: PgConnectOptions =
            format!("postgres://{user}{name}/{database}?{}", passed.join("&"))
                .parse()
                .map_err(|error: sqlx::Error| error.to_string())?;
        let application = options
            .get_application_name()
            .unwrap_or("recant")
            .to_owned();
        // PgBouncer refuses extra_float_digits, and in transaction mode loses named statements.
        hosts.list.push(
            options
                .application_name(&application)
                .extra_float_digits(None)
                .statement_cache_capacity(0),
        );
    }
    Ok(hosts)
}

pub(super) fn host_name(options: &PgConnectOptions) -> String {
    let host = options
        .get_socket()
        .map_or(options.get_host().into(), |path| path.to_string_lossy());
    format!("{host}:{}", options.get_port())
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Target::Sqlite(path) => write!(f, "sqlite://{}", path.display()),
            Target::Postgres(Hosts { list, .. }) => {
                let hosts = list.iter().map(host_name).collect::<Vec<_>>().join(",");
                let user = list[0].get_username();
                write!(
                    f,
                    "postgres://{user}@{hosts}/{}",
                    list[0].get_database().unwrap_or(user)
                )
            }
        }
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
