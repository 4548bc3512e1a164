//! Database URLs: a SQLite file, or one or more Postgres hosts.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Where the database is. Printing it never gives the password.
#[derive(Clone)]
pub struct DatabaseUrl(pub(super) DatabaseLocation);

#[derive(Clone)]
pub(super) enum DatabaseLocation {
    Sqlite(PathBuf),
    Postgres(PostgresHosts),
}

#[derive(Clone)]
pub(super) struct PostgresHosts {
    /// In the URL's order. It is never empty.
    pub list: Vec<PgConnectOptions>,
    pub session_attrs: TargetSessionAttrs,
    /// How long each host is waited for.
    pub connect_timeout: Duration,
}

/// Which kind of server to accept: libpq's `target_session_attrs`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TargetSessionAttrs {
    Any,
    Primary,
    Standby,
    PreferStandby,
}

/// Why some text is not a [`DatabaseUrl`].
///
/// A message includes its own remedy, and never quotes the URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    /// It starts with neither `sqlite:` nor `postgres://`.
    #[error("a database is sqlite://PATH or postgres://USER:PASSWORD@HOST:PORT/NAME")]
    Scheme,
    /// The SQLite path is empty, or is `:memory:`.
    #[error("the SQLite database must be a file; give its path as sqlite://PATH")]
    NotAFile,
    /// Something after `postgres://` is wrong.
    #[error("the Postgres URL is not valid: {0}")]
    Postgres(PostgresUrlError),
}

/// What is wrong with a Postgres URL.
#[derive(Debug, thiserror::Error)]
pub enum PostgresUrlError {
    #[error("percent-encode any / ? # in the password")]
    UnencodedPassword,
    #[error("target_session_attrs has an unknown value")]
    UnknownSessionAttrs,
    #[error("connect_timeout is a number of seconds")]
    InvalidConnectTimeout,
    #[error("the parameter {0:?} is not supported")]
    UnsupportedParameter(String),
    /// sqlx refused a host, a port or a parameter's value.
    #[error("{0}")]
    Refused(sqlx::Error),
}

impl DatabaseUrl {
    /// The Postgres parameters that are passed on to sqlx. It would log any other, with its value.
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

    /// Parses `sqlite://PATH`, or a libpq URL, which may list several hosts.
    ///
    /// A relative SQLite path starts from the folder `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self, UrlError> {
        let location = match text.trim().split_once(':') {
            Some(("sqlite", rest)) => match rest.strip_prefix("//").unwrap_or(rest) {
                "" | ":memory:" => return Err(UrlError::NotAFile),
                path => DatabaseLocation::Sqlite(base.join(path)),
            },
            Some(("postgres" | "postgresql", rest)) => {
                let rest = rest.strip_prefix("//").ok_or(UrlError::Scheme)?;
                DatabaseLocation::Postgres(PostgresHosts::parse(rest).map_err(UrlError::Postgres)?)
            }
            _ => return Err(UrlError::Scheme),
        };
        Ok(Self(location))
    }

    /// Whether it names a SQLite file. If not, it names Postgres.
    pub fn is_sqlite(&self) -> bool {
        matches!(self.0, DatabaseLocation::Sqlite(_))
    }
}

impl PostgresHosts {
    /// Parses what follows `postgres://`. sqlx takes one host to a URL, so each host gets its own.
    fn parse(url: &str) -> Result<Self, PostgresUrlError> {
        let (location, query) = url.split_once('?').unwrap_or((url, ""));
        let (authority, database) = location.split_once('/').unwrap_or((location, ""));
        // Such a password would be cut short, and the rest of it shown as a host or a database.
        let password_has_slash = database.contains('@');
        let password_has_question_mark = query.contains('@') && !location.contains('/');
        if password_has_slash || password_has_question_mark || location.contains('#') {
            return Err(PostgresUrlError::UnencodedPassword);
        }
        let (userinfo, names) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));

        let mut hosts = Self {
            list: Vec::new(),
            session_attrs: TargetSessionAttrs::Any,
            connect_timeout: DEFAULT_CONNECT_TIMEOUT,
        };
        let mut for_sqlx = Vec::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            match name {
                "target_session_attrs" => hosts.session_attrs = parse_session_attrs(value)?,
                "connect_timeout" => hosts.connect_timeout = parse_connect_timeout(value)?,
                _ if DatabaseUrl::PARAMETERS.contains(&name) => for_sqlx.push(parameter),
                _ => return Err(PostgresUrlError::UnsupportedParameter(name.into())),
            }
        }
        let query = for_sqlx.join("&");
        for mut name in names.split(',') {
            // libpq allows a user with no host, for a socket; a URL parser does not.
            if name.is_empty() && !userinfo.is_empty() {
                name = "localhost";
            }
            let url = format!("postgres://{userinfo}{name}/{database}?{query}");
            hosts.list.push(connect_options(&url)?);
        }
        Ok(hosts)
    }
}

fn parse_session_attrs(value: &str) -> Result<TargetSessionAttrs, PostgresUrlError> {
    match value {
        "any" => Ok(TargetSessionAttrs::Any),
        "read-write" | "primary" => Ok(TargetSessionAttrs::Primary),
        "read-only" | "standby" => Ok(TargetSessionAttrs::Standby),
        "prefer-standby" => Ok(TargetSessionAttrs::PreferStandby),
        _ => Err(PostgresUrlError::UnknownSessionAttrs),
    }
}

/// libpq takes 0 for no limit. Here it is one second.
fn parse_connect_timeout(value: &str) -> Result<Duration, PostgresUrlError> {
    let seconds: u16 = value
        .parse()
        .map_err(|_| PostgresUrlError::InvalidConnectTimeout)?;
    Ok(Duration::from_secs(seconds.max(1).into()))
}

/// The options for a URL that has one host.
fn connect_options(url: &str) -> Result<PgConnectOptions, PostgresUrlError> {
    let options: PgConnectOptions = url.parse().map_err(PostgresUrlError::Refused)?;
    let application = options
        .get_application_name()
        .unwrap_or("recant")
        .to_owned();
    // PgBouncer refuses extra_float_digits, and in transaction mode loses named statements.
    Ok(options
        .application_name(&application)
        .extra_float_digits(None)
        .statement_cache_capacity(0))
}

/// `HOST:PORT`, for messages. A Unix socket's host is its folder.
pub(super) fn host_name(options: &PgConnectOptions) -> String {
    let port = options.get_port();
    match options.get_socket() {
        Some(folder) => format!("{}:{port}", folder.display()),
        None => format!("{}:{port}", options.get_host()),
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            DatabaseLocation::Sqlite(path) => write!(f, "sqlite://{}", path.display()),
            DatabaseLocation::Postgres(PostgresHosts { list, .. }) => {
                let hosts = list.iter().map(host_name).collect::<Vec<_>>().join(",");
                let user = list[0].get_username();
                let database = list[0].get_database().unwrap_or(user);
                write!(f, "postgres://{user}@{hosts}/{database}")
            }
        }
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<DatabaseUrl, UrlError> {
        DatabaseUrl::parse(text, Path::new("/etc"))
    }

    #[test]
    fn a_url_is_shown_without_its_password() {
        let cases = [
            ("sqlite://recant.db", "sqlite:///etc/recant.db"),
            ("sqlite:///var/recant.db", "sqlite:///var/recant.db"),
            (
                "postgres://me:secret@a:1,b:2/ca",
                "postgres://me@a:1,b:2/ca",
            ),
            (
                "postgresql://me@a:1/ca?password=secret",
                "postgres://me@a:1/ca",
            ),
        ];
        for (text, shown) in cases {
            assert_eq!(parse(text).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn a_mistake_is_named_without_quoting_the_password() {
        let cases = [
            ("mysql://me:secret@a/ca", "a database is sqlite://PATH or"),
            ("sqlite://:memory:", "must be a file"),
            ("postgres://me:1/secret@a/ca", "percent-encode"),
            ("postgres://me:1?secret@a/ca", "percent-encode"),
            ("postgres://me:1#secret@a/ca", "percent-encode"),
            (
                "postgres://a/ca?passwd=secret",
                "\"passwd\" is not supported",
            ),
            ("postgres://a/ca?connect_timeout=1s", "a number of seconds"),
            ("postgres://a/ca?target_session_attrs=x", "an unknown value"),
            ("postgres://me:secret@a:port/ca", "is not valid: "),
        ];
        for (text, expected) in cases {
            let message = parse(text).unwrap_err().to_string();
            assert!(
                message.contains(expected) && !message.contains("secret"),
                "{message}"
            );
        }
    }
}
