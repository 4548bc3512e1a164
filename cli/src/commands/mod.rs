//! The commands, one file each.

mod config;
mod demo;
mod import;
mod init;
mod issuer;
mod list;
mod migrate;
mod refresh;
mod revoke;
mod revoke_list;
mod roles;
mod run;
mod status;

use anyhow::Result;
use recant_responder::{Location, Overrides};

use crate::context::Context;
use crate::exit::Done;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a sample CA, run everything, and print what to try
    Demo(demo::Args),
    /// Write a commented recant.toml for a CA
    Init(init::Args),
    /// Follow the sources, sign and serve, in one process
    Run(run::Args),
    /// Create or upgrade the schema, and register the issuers
    Migrate,
    /// Make a Postgres role for each part, with only the privileges it needs
    Roles(roles::Args),
    /// Check or show the configuration
    #[command(subcommand)]
    Config(config::Command),
    /// Read certificates or an index.txt into the database
    Import(import::Args),
    /// Read the sources and sign what is due
    Refresh(refresh::Args),
    /// Serve OCSP and CRLs, with no keys; the same as recant-responder
    Respond(Overrides),
    /// Revoke certificates, or put them on hold
    Revoke(revoke::RevokeArgs),
    /// End a certificateHold
    Release(revoke::ReleaseArgs),
    /// Show a certificate's status, or each issuer's health
    Status(status::Args),
    /// List certificates
    List(list::Args),
    /// List, rename or retire issuers
    #[command(subcommand)]
    Issuer(issuer::Command),
}

impl Command {
    pub fn run(self, location: Location) -> Result<Done> {
        let context = || Context::load(location.clone());
        match self {
            Self::Demo(args) => demo::run(args),
            Self::Init(args) => init::run(args, &location),
            Self::Run(args) => run::run(args, &location),
            Self::Migrate => block_on(0, migrate::run(context()?)),
            Self::Roles(args) => block_on(0, roles::run(args, context()?)),
            Self::Config(command) => config::run(command, context()?),
            Self::Import(args) => block_on(0, import::run(args, context()?)),
            Self::Refresh(args) => block_on(0, refresh::run(args, context()?)),
            Self::Respond(overrides) => {
                Ok(recant_responder::respond(&location, overrides).map(|()| Done::Fully)?)
            }
            Self::Revoke(args) => block_on(0, revoke::revoke(args, context()?)),
            Self::Release(args) => block_on(0, revoke::release(args, context()?)),
            Self::Status(args) => block_on(0, status::run(args, context()?)),
            Self::List(args) => block_on(0, list::run(args, context()?)),
            Self::Issuer(command) => block_on(0, issuer::run(command, context()?)),
        }
    }
}

/// Does not wait for blocking work at the end: a signature that nobody will store is not worth it.
fn block_on(threads: usize, command: impl Future<Output = Result<Done>>) -> Result<Done> {
    let runtime = recant_responder::runtime(threads)?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}
