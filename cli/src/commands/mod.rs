//! The commands, one file each.

mod api;
mod audit;
mod cfssl;
mod check;
mod config;
mod crl;
mod delegate;
mod demo;
mod export;
mod generate;
mod import;
mod init;
mod inspect;
mod issuer;
mod list;
mod migrate;
mod monitor;
mod refresh;
mod revocation;
mod revoke;
mod roles;
mod run;
mod signer;
mod staple;
mod status;
mod token;
mod upload;

use anyhow::Result;
use recant_responder::{Location, Overrides};
use recant_store::Access::{self, Read, Write};

use crate::client::{Client, Remote};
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
    /// Read a CA's records into the database
    Import(import::Args),
    /// Write the records to stdout, for another database or for OpenSSL
    Export(export::Args),
    /// Read the sources and sign what is due
    Refresh(refresh::Args),
    /// Serve OCSP and CRLs, with no keys; the same as recant-responder
    Respond(Overrides),
    /// Serve the operator API and the console, with no keys
    Api(api::Args),
    /// Sign live answers for responders, with a delegate's key
    Signer(signer::Args),
    /// Revoke certificates, or put them on hold
    Revoke(revoke::RevokeArgs),
    /// End a certificateHold
    Release(revoke::ReleaseArgs),
    /// Follow, approve or cancel bulk revocations
    #[command(subcommand)]
    Revocation(revocation::Command),
    /// Show a certificate's status, or each issuer's health
    Status(status::Args),
    /// List certificates
    List(list::Args),
    /// Show who changed what, oldest first
    Audit(audit::Args),
    /// Create, list or revoke API tokens
    #[command(subcommand)]
    Token(token::Command),
    /// List, rename or retire issuers
    #[command(subcommand)]
    Issuer(issuer::Command),
    /// Export a CRL, or print CRL URLs
    #[command(subcommand)]
    Crl(crl::Command),
    /// List, retire or request OCSP delegates
    #[command(subcommand)]
    Delegate(delegate::Command),
    /// Find out whether a certificate or a server's chain is revoked, with any CA
    Check(check::Args),
    /// Explain a certificate, a CRL, or an OCSP request or response
    Inspect(inspect::Args),
    /// Keep OCSP staple files and CRL files fresh
    Staple(staple::Args),
    /// Watch an issuer's OCSP and CRLs from outside
    Monitor(monitor::Args),
    /// cfssl's revocation commands, on cfssl's own database
    Cfssl(cfssl::Args),
    /// Make man pages or shell completions
    #[command(subcommand)]
    Generate(generate::Command),
}

impl Command {
    pub fn run(self, location: Location) -> Result<Done> {
        let context = || Context::load(location.clone());
        match self {
            Self::Generate(command) => generate::run(command),
            Self::Crl(args) => block_on(0, crl::run(args, context()?)),
            Self::Delegate(command) => block_on(0, delegate::run(command, context()?)),
            Self::Signer(args) => block_on(0, signer::run(args, context()?)),
            Self::Cfssl(args) => block_on(0, cfssl::run(args)),
            Self::Export(args) => block_on(0, export::run(args, context()?)),
            Self::Check(args) => block_on(0, check::run(args)),
            Self::Inspect(args) => inspect::run(args),
            Self::Staple(args) => block_on(0, staple::run(args)),
            Self::Monitor(args) => block_on(0, monitor::run(args, context)),
            Self::Demo(args) => demo::run(args),
            Self::Init(args) => init::run(args, &location),
            Self::Run(args) => run::run(args, &location),
            Self::Migrate => block_on(0, migrate::run(context()?)),
            Self::Roles(args) => block_on(0, roles::run(args, context()?)),
            Self::Config(command) => config::run(command, context()?),
            Self::Import(args) => block_on(0, import::run(args, context)),
            Self::Refresh(args) => block_on(0, refresh::run(args, context()?)),
            Self::Respond(overrides) => {
                Ok(recant_responder::respond(&location, overrides).map(|()| Done::Fully)?)
            }
            Self::Api(args) => block_on(0, api::run(args, context()?)),
            Self::Revoke(args) => operate(&args.common.remote, context, Write, async |api| {
                revoke::revoke(&args, api).await
            }),
            Self::Release(args) => operate(&args.common.remote, context, Write, async |api| {
                revoke::release(&args, api).await
            }),
            Self::Revocation(command) => operate(command.remote(), context, Write, async |api| {
                revocation::run(&command, api).await
            }),
            Self::Status(args) => operate(&args.remote, context, Read, async |api| {
                status::run(&args, api).await
            }),
            Self::List(args) => operate(&args.remote, context, Read, async |api| {
                list::run(&args, api).await
            }),
            Self::Audit(args) => operate(&args.remote, context, Read, async |api| {
                audit::run(&args, api).await
            }),
            Self::Token(command) => block_on(0, token::run(command, context()?)),
            Self::Issuer(command) => block_on(0, issuer::run(command, context()?)),
        }
    }
}

/// Runs a command that works the same on the database and through `--server`.
fn operate(
    remote: &Remote,
    context: impl FnOnce() -> Result<Context>,
    access: Access,
    command: impl AsyncFnOnce(&Client) -> Result<Done>,
) -> Result<Done> {
    block_on(0, async {
        let client = remote.connect(context, access).await?;
        let outcome = command(&client).await;
        client.close().await;
        outcome
    })
}

/// Does not wait for blocking work at the end: a signature that nobody will store is not worth it.
fn block_on<T>(threads: usize, command: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = recant_responder::runtime(threads)?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}
