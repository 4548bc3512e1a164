//! cfssl's `db-config` file, and the data sources of Go's drivers.

use std::collections::BTreeMap;
use std::path::PathBuf;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};
use sqlx::postgres::PgConnectOptions;

pub enum DbConfig {
    Postgres(Box<PgConnectOptions>),
    Sqlite(PathBuf),
    MySql(Box<MySqlConnectOptions>),
}

#[derive(serde::Deserialize)]
struct File {
    driver: String,
    data_source: String,
}

impl DbConfig {
    /// The errors never quote the data source, which may hold a password.
    pub fn parse(file: &[u8]) -> Result<Self, String> {
        let shape = |error: serde_json::Error| {
            format!(
                "line {}: it is not JSON with a \"driver\" and a \"data_source\"",
                error.line()
            )
        };
        let File {
            driver,
            data_source,
        } = serde_json::from_str(&recant_pki::text::decode(file)).map_err(shape)?;
        match &*driver {
            "postgres" => postgres(&data_source)
                .map(|options| Self::Postgres(options.into()))
                .ok_or("its data_source is neither a postgres:// URL nor key=value pairs".into()),
            "mysql" => mysql(&data_source)
                .map(|options| Self::MySql(options.into()))
                .ok_or("its data_source is not user:password@tcp(host:port)/database".into()),
            "sqlite3" => Ok(Self::Sqlite(
                data_source
                    .strip_prefix("file:")
                    .unwrap_or(&data_source)
                    .split('?')
                    .next()
                    .unwrap_or_default()
                    .into(),
            )),
            other => Err(format!(
                "the driver {:?} is not postgres, sqlite3 or mysql",
                recant_pki::text::excerpt(other)
            )),
        }
    }
}

/// libpq's `host=db password='two words'`.
fn pairs(text: &str) -> Option<BTreeMap<String, String>> {
    let (mut pairs, mut rest) = (BTreeMap::new(), text.trim());
    while !rest.is_empty() {
        let (key, after) = rest.split_once('=')?;
        let (is_quoted, mut value) = (after.trim_start().starts_with('\''), String::new());
        let mut chars = after.trim_start()[usize::from(is_quoted)..].chars();
        while let Some(c) = chars.next().filter(|c| {
            if is_quoted {
                *c != '\''
            } else {
                !c.is_whitespace()
            }
        }) {
            value.push(if c == '\\' { chars.next()? } else { c });
        }
        pairs.insert(key.trim().to_owned(), value);
        rest = chars.as_str().trim_start();
    }
    Some(pairs)
}

fn postgres(source: &str) -> Option<PgConnectOptions> {
    let (start, mut pairs) = match source.split_once('?').unwrap_or((source, "")) {
        (start, query)
            if start.starts_with("postgres://") || start.starts_with("postgresql://") =>
        {
            let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
            (
                start,
                pairs
                    .map(|(key, value)| {
                        (
                            key.into(),
                            percent_decode_str(value).decode_utf8_lossy().into(),
                        )
                    })
                    .collect(),
            )
        }
        _ => ("postgres://", pairs(source)?),
    };
    if let Some(path) = pairs.remove("search_path") {
        pairs.insert(
            "options".into(),
            format!("-c search_path={}", path.replace(' ', "")),
        );
    }
    // Go's driver insists on TLS unless it is told otherwise.
    pairs
        .entry("sslmode".into())
        .or_insert(std::env::var("PGSSLMODE").unwrap_or("require".into()));
    pairs.retain(|key, _| recant_store::DatabaseUrl::PARAMETERS.contains(&&**key));
    let query: Vec<_> = pairs
        .iter()
        .map(|(key, value)| format!("{key}={}", utf8_percent_encode(value, NON_ALPHANUMERIC)))
        .collect();
    let options: PgConnectOptions = format!("{start}?{}", query.join("&")).parse().ok()?;
    Some(options.extra_float_digits(None).statement_cache_capacity(0))
}

fn mysql(source: &str) -> Option<MySqlConnectOptions> {
    let (front, back) = source.rsplit_once('/')?;
    let ((account, network), (database, query)) = (
        front.rsplit_once('@').unwrap_or(("", front)),
        back.split_once('?').unwrap_or((back, "")),
    );
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    // As Go's driver does, this leaves the session in the server's own time zone.
    let mut options = MySqlConnectOptions::new()
        .username(user)
        .database(database)
        .host("127.0.0.1")
        .timezone(None);
    if !password.is_empty() {
        options = options.password(password);
    }
    options = match network.trim_end_matches(')').split_once('(') {
        Some(("unix", path)) => options.socket(path),
        Some(("tcp" | "tcp6", address)) => {
            match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
                Some((host, port)) => options
                    .host(host.trim_matches(['[', ']']))
                    .port(port.parse().ok()?),
                None => options.host(address.trim_matches(['[', ']'])),
            }
        }
        None if matches!(network, "" | "tcp") => options,
        _ => return None,
    };
    Some(options.ssl_mode(
        match query.split('&').find_map(|pair| pair.strip_prefix("tls=")) {
            None | Some("preferred") => MySqlSslMode::Preferred,
            Some("false") => MySqlSslMode::Disabled,
            Some("skip-verify") => MySqlSslMode::Required,
            Some(_) => MySqlSslMode::VerifyIdentity,
        },
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn go_data_sources_are_read_in_each_form() {
        for source in [
            "postgres://a%20b:x@db:5433/certs?sslmode=disable&connect_timeout=5",
            "host = db port=5433 user='a b' password='it\\'s' dbname=certs",
        ] {
            let options = postgres(source).unwrap();
            assert_eq!(
                (
                    options.get_host(),
                    options.get_port(),
                    options.get_username(),
                    options.get_database()
                ),
                ("db", 5433, "a b", Some("certs"))
            );
        }
        let options = mysql("ca:p@ss/word@tcp([::1]:3307)/certs?parseTime=true").unwrap();
        assert_eq!(
            (
                options.get_host(),
                options.get_port(),
                options.get_username(),
                options.get_database()
            ),
            ("::1", 3307, "ca", Some("certs"))
        );
        assert!(mysql("nonsense").is_none() && postgres("nonsense").is_none());
    }
}
