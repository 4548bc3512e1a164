//! The `[responder]` table. Each key is also a flag and a `RECANT_RESPONDER_*` variable.

use std::num::NonZeroUsize;

use recant_settings::{Limit, Seconds, Secret, Size};

/// Declares [`ResponderSettings`] and [`Overrides`] from one table, so that they always agree.
///
/// A row is `key: Type = "default", "VARIABLE", "VALUE_NAME";`, and its doc comment is the flag's
/// help.
macro_rules! settings {
    ($(
        #[doc = $help:literal]
        $key:ident: $type:ty = $default:literal, $variable:literal, $value_name:literal;
    )*) => {
        /// The `[responder]` table of the configuration file.
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "struct Settings")]
        pub struct ResponderSettings {
            $(#[doc = $help] pub $key: $type,)*
        }

        impl Default for ResponderSettings {
            fn default() -> Self {
                Self { $($key: $default.parse().expect("each default is a valid literal"),)* }
            }
        }

        /// The flags and environment variables that override the `[responder]` table.
        #[derive(Clone, Debug, Default, clap::Args)]
        #[command(next_help_heading = "Responder")]
        pub struct Overrides {
            $(
                #[arg(long, env = $variable, value_name = $value_name, hide_env_values = true)]
                #[arg(help = flag_help($help, $default))]
                pub $key: Option<$type>,
            )*
        }

        impl ResponderSettings {
            /// These settings, with each override that was given in place of its key.
            pub fn with(self, overrides: Overrides) -> Self {
                Self { $($key: overrides.$key.unwrap_or(self.$key),)* }
            }
        }
    };
}

/// clap cannot show the default itself: a flag with a default would always override the file.
fn flag_help(doc_comment: &str, default: &str) -> String {
    let help = doc_comment.trim_start();
    if default.is_empty() {
        help.to_owned()
    } else {
        format!("{help} [default: {default}]")
    }
}

settings! {
    /// Where OCSP and CRLs are served
    listen: String = "127.0.0.1:8888", "RECANT_RESPONDER_LISTEN", "ADDR";
    /// Where /metrics, /healthz and /readyz are served
    admin_listen: String = "127.0.0.1:9888", "RECANT_RESPONDER_ADMIN_LISTEN", "ADDR";
    /// The longest that an HTTP cache may keep an answer
    max_age: Seconds = "1h", "RECANT_RESPONDER_MAX_AGE", "DURATION";
    /// How long `good` is said without word from the database, or `off`
    max_staleness: Limit = "6h", "RECANT_RESPONDER_MAX_STALENESS", "DURATION";
    /// Memory for cached answers
    cache_size: Size = "256MiB", "RECANT_RESPONDER_CACHE_SIZE", "SIZE";
    /// The memory that the process may have. If it is set, half of it takes the place of cache_size
    memory_limit: Size = "0", "RECANT_RESPONDER_MEMORY_LIMIT", "SIZE";
    /// Client connections at once; more wait their turn
    max_connections: NonZeroUsize = "10000", "RECANT_RESPONDER_MAX_CONNECTIONS", "N";
    /// Database connections for answers that are not cached
    lookup_connections: NonZeroUsize = "2", "RECANT_RESPONDER_LOOKUP_CONNECTIONS", "N";
    /// How long to go on serving, unready, after SIGTERM
    drain: Seconds = "0s", "RECANT_RESPONDER_DRAIN", "DURATION";
    /// The URL of `recant signer`, for requests with a nonce
    signer: String = "", "RECANT_RESPONDER_SIGNER", "URL";
    /// Its token
    signer_token: Secret = "", "RECANT_RESPONDER_SIGNER_TOKEN", "SECRET";
    /// The CA of its TLS certificate
    signer_ca: String = "", "RECANT_RESPONDER_SIGNER_CA", "FILE";
    /// Threads that answer requests; 0 is one for each core
    threads: usize = "0", "RECANT_RESPONDER_THREADS", "N";
}
