//! The commands. Each module has one command's flags, and a `run` that carries it out.

mod api;
mod audit;
mod cfssl;
mod check;
mod config;
mod crl;
mod delegate;
mod demo;
mod doctor;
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

use anyhow::Result;
use recant_responder::Overrides;
use recant_store::Access::{self, Read, Write};

use crate::api_client::{ApiClient, ServerArgs};
use crate::context::{Context, GlobalArgs};
use crate::exit::Exit;
use crate::runtime::block_on;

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
    /// Check everything now, and say what is wrong and what to do
    Doctor(doctor::Args),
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
    pub fn run(self, global: &GlobalArgs) -> Result<Exit> {
        let context = || Context::load(global);
        match self {
            Self::Demo(args) => demo::run(args, global),
            Self::Init(args) => init::run(args, &global.location),
            Self::Run(args) => run::run(args, global),
            Self::Migrate => block_on(migrate::run(context()?)),
            Self::Roles(args) => block_on(roles::run(args, context()?)),
            Self::Config(command) => config::run(command, context()?),
            Self::Import(args) => block_on(import::run(args, global)),
            Self::Export(args) => block_on(export::run(args, context()?)),
            Self::Refresh(args) => block_on(refresh::run(args, context()?)),
            Self::Respond(overrides) => {
                recant_responder::respond(&global.location, overrides)?;
                Ok(Exit::Success)
            }
            Self::Api(args) => block_on(api::run(args, context()?)),
            Self::Signer(args) => block_on(signer::run(args, context()?)),
            Self::Revoke(args) => {
                with_api(&args, &args.change.remote, global, Write, revoke::revoke)
            }
            Self::Release(args) => {
                with_api(&args, &args.change.remote, global, Write, revoke::release)
            }
            Self::Revocation(command) => {
                with_api(&command, command.remote(), global, Write, revocation::run)
            }
            Self::Status(args) => with_api(&args, &args.remote, global, Read, status::run),
            Self::Doctor(args) => block_on(doctor::run(args, context()?)),
            Self::List(args) => with_api(&args, &args.remote, global, Read, list::run),
            Self::Audit(args) => with_api(&args, &args.remote, global, Read, audit::run),
            Self::Token(command) => block_on(token::run(command, context()?)),
            Self::Issuer(command) => block_on(issuer::run(command, context()?)),
            Self::Crl(command) => block_on(crl::run(command, context()?)),
            Self::Delegate(command) => block_on(delegate::run(command, context()?)),
            Self::Check(args) => block_on(check::run(args)),
            Self::Inspect(args) => inspect::run(args),
            Self::Staple(args) => block_on(staple::run(args)),
            Self::Monitor(args) => block_on(monitor::run(args, global)),
            Self::Cfssl(args) => block_on(cfssl::run(args)),
            Self::Generate(command) => generate::run(command),
        }
    }
}

/// Runs a command that works the same on the database and through `--server`.
fn with_api<A>(
    args: &A,
    server: &ServerArgs,
    global: &GlobalArgs,
    access: Access,
    command: impl AsyncFnOnce(&A, &ApiClient) -> Result<Exit>,
) -> Result<Exit> {
    block_on(async {
        let client = server.connect(global, access).await?;
        let result = command(args, &client).await;
        client.close().await;
        result
    })
}
