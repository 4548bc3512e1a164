//! `ocspserve`: answers OCSP requests from a file of responses, or from the database.

mod database;
mod file;

use std::net::Ipv6Addr;

use anyhow::{Result, bail};
use recant_responder::external;
use recant_service::{http, signals};

use crate::flags::{CfsslUsageError, Invocation};
use database::DatabaseResponses;
use file::FileResponses;

/// Serves until the process is told to stop.
pub async fn run(invocation: &Invocation) -> Result<()> {
    let host = invocation.optional("address").unwrap_or("0.0.0.0");
    let port: u16 = invocation.parsed("port")?;
    let prefix = invocation.required("path")?.to_owned();
    let address = if host.parse::<Ipv6Addr>().is_ok() {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    };
    let listen = || http::listen("responder", &address, "-address and -port");
    let stop = signals::shutdown()?;
    // SIGHUP is caught and ignored, so that it does not end the process.
    let _hangups = signals::hangups()?;
    if let Some(path) = invocation.optional("responses") {
        let responses = FileResponses::follow(path.into())?;
        external::serve(responses, prefix, listen()?, stop).await;
    } else if let Some(db_config) = invocation.optional("db-config") {
        let responses = DatabaseResponses::open(db_config.into()).await?;
        external::serve(responses, prefix, listen()?, stop).await;
    } else {
        bail!(CfsslUsageError::NothingToServe);
    }
    Ok(())
}
