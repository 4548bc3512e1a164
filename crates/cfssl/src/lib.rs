//! cfssl's revocation commands, with its flags and outputs, on its own tables. No schema is
//! changed.
//!
//! `flags` parses the command line, and [`run`] hands it to the command's module: `serve`,
//! `refresh`, `dump`, `sign`, `revoke` or `crl`. They read the tables through
//! `recant_sources::cfssl`, and write them through `writer`. `keys` opens certificates and keys,
//! `issuer` tells which rows are a CA's, and `response` parses a stored OCSP response.

mod crl;
mod dump;
mod flags;
mod issuer;
mod keys;
mod refresh;
mod response;
mod revoke;
mod serve;
mod sign;
mod writer;

use anyhow::Result;

use flags::CfsslCommand;
pub use flags::{CfsslUsageError, Invocation, usage_text};

/// Runs a command. Returns how many damaged rows it skipped, each of which is named in the log.
pub async fn run(invocation: &Invocation) -> Result<usize> {
    match invocation.command {
        CfsslCommand::OcspServe => serve::run(invocation).await.map(|()| 0),
        CfsslCommand::OcspRefresh => refresh::run(invocation).await,
        CfsslCommand::OcspDump => dump::run(invocation).await,
        CfsslCommand::OcspSign => sign::run(invocation).map(|()| 0),
        CfsslCommand::Revoke => revoke::run(invocation).await.map(|()| 0),
        CfsslCommand::Crl => crl::from_database(invocation).await,
        CfsslCommand::GenCrl => crl::from_list(invocation).map(|()| 0),
    }
}
