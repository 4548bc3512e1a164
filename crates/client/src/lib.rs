//! The relying party's side: checking, stapling and monitoring, against any CA's responder.

mod chain;
pub mod check;
mod crl;
pub mod inspect;
mod metrics;
pub mod monitor;
mod ocsp;
pub mod staple;
mod tls;

use std::path::Path;

use anyhow::{Context, Result};
use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Certificate, Timestamp};

pub use tls::presented;

pub fn read_certificates(path: &Path) -> Result<Vec<Certificate>> {
    let file = recant_settings::bounded::read(path)
        .with_context(|| format!("cannot read {}", path.display()))?;
    Certificate::all_in(&file).with_context(|| path.display().to_string())
}

/// A certificate and its chain, which may be in any order. The certificate is put first.
pub fn read_chain(path: &Path) -> Result<Vec<Certificate>> {
    let mut all = read_certificates(path)?;
    let index = chain::lowest(&all).with_context(|| {
        format!(
            "{} holds several end-entity certificates\n  help: give each a file of its own",
            path.display()
        )
    })?;
    all[..=index].rotate_right(1);
    Ok(all)
}

/// Returns when it runs out. With no nextUpdate, that is an hour on.
fn check_dates(
    this_update: Timestamp,
    next_update: Option<Timestamp>,
) -> Result<Timestamp, String> {
    let (now, end) = (
        recant_service::now(),
        next_update.unwrap_or(this_update + 3600),
    );
    if this_update > now + CLOCK_SKEW {
        Err(format!("it is dated {this_update}, in the future"))
    } else if end <= now {
        Err(format!("it expired at {end}"))
    } else {
        Ok(end)
    }
}

/// Says what a reply is that should have been `meant`.
fn not_a(meant: &str, reply: &[u8]) -> String {
    match reply.trim_ascii_start() {
        [] => format!("it is empty, and not {meant}"),
        [b'<', ..] => format!("it is an HTML page, and not {meant}"),
        _ => format!("it is not {meant}"),
    }
}

/// LDAP and file URLs are never followed.
fn fetchable(mut urls: Vec<String>) -> Vec<String> {
    urls.retain(|url| recant_service::fetch::is_url(url));
    // A certificate may come from anyone, and each URL takes time.
    urls.truncate(8);
    urls
}
