//! `recant run`: every part in one process. They still meet only in the database.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use recant_api::Api;
use recant_pki::IssuerName;
use recant_refresher::config::{IssuerConfig, SourceConfig};
use recant_refresher::keys::Keyring;
use recant_refresher::live::LiveSigner;
use recant_refresher::supervisor::{OpenedIssuers, Supervisor};
use recant_responder::{Failure, Location, Overrides, Responder, live};
use recant_service::admin::{self, Component};
use recant_service::http::listen;
use recant_service::signals;
use recant_settings::Secret;
use recant_sources::Format;
use recant_sources::index::certificate_folders;
use recant_store::Store;

use crate::context::Context;
use crate::exit::{self, Done, usage};

#[derive(Clone, Default, clap::Args)]
pub struct Args {
    /// The CA's certificate. With it, the configuration's issuers are not used
    #[arg(long, value_name = "CERT")]
    ca: Option<PathBuf>,
    /// The CA's private key: a file, or env:NAME or exec:COMMAND
    #[arg(long, requires = "ca")]
    key: Option<Secret>,
    /// The key's password: env:NAME, file:PATH or exec:COMMAND [default: ask]
    #[arg(long, value_name = "SECRET")]
    key_password: Option<Secret>,
    /// The CA's index.txt, followed as it changes, with the folders of certificates beside it
    #[arg(long, value_name = "FILE", requires = "ca")]
    index: Option<PathBuf>,
    /// cfssl's db-config.json, whose database is followed as it changes
    #[arg(long, value_name = "FILE", requires = "ca")]
    cfssl_db_config: Option<PathBuf>,
    /// Also keep the CRL in this file: PEM, or DER if it is named .der or .crl. The entries of the CA's own CRL there are taken in
    #[arg(long, value_name = "FILE", requires = "key")]
    crl_out: Vec<PathBuf>,
    /// The issuer's short name, as in /crl/NAME.crl
    #[arg(long, default_value = "ca", requires = "ca")]
    name: Option<IssuerName>,
    /// Sign answers to requests with a nonce as they come, by a delegate that is issued for it
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    pub listeners: Listeners,
}

#[derive(Clone, Default, clap::Args)]
pub struct Listeners {
    /// Where the API and the console are served [default: 127.0.0.1:8889]
    #[arg(long, value_name = "ADDR", env = "RECANT_API_LISTEN")]
    api_listen: Option<String>,
    #[command(flatten)]
    responder: Overrides,
}

/// What a caller gets once requests can be answered.
pub struct Running<'a> {
    pub responder: SocketAddr,
    pub admin: SocketAddr,
    pub console: String,
    pub store: &'a Store,
}

impl Args {
    fn sources(&self) -> impl Iterator<Item = (Format, &PathBuf)> {
        let given = [
            (Format::OpensslIndex, &self.index),
            (Format::Cfssl, &self.cfssl_db_config),
        ];
        given
            .into_iter()
            .filter_map(|(format, path)| Some((format, path.as_ref()?)))
    }

    fn context(&self, location: &Location) -> Result<Context> {
        let mut context = Context::load(location.clone())?;
        if let Some((ca, name)) = self.ca.clone().zip(self.name.clone()) {
            let mut issuer = IssuerConfig::new(name, ca, self.key.clone());
            issuer.sources.extend(
                self.sources()
                    .map(|(format, path)| SourceConfig::new(format, path.clone())),
            );
            let folders = self
                .index
                .iter()
                .flat_map(|index| certificate_folders(index));
            issuer
                .sources
                .extend(folders.map(SourceConfig::beside_index));
            issuer.crl.out.clone_from(&self.crl_out);
            context.config.use_only(issuer);
        }
        if self.live {
            context.config.make_live();
        }
        context.config.default_password(self.key_password.as_ref());
        context.config.responder = context
            .config
            .responder
            .clone()
            .with(self.listeners.responder.clone());
        Ok(context)
    }
}

pub fn run(args: Args, location: &Location) -> Result<Done> {
    run_then(args, location, async |running| {
        tracing::info!(
            "ready: OCSP and CRLs are at http://{}, and the console at {}",
            running.responder,
            running.console
        );
        Ok(())
    })
}

pub fn run_then(
    args: Args,
    location: &Location,
    when_ready: impl AsyncFnOnce(Running) -> Result<()>,
) -> Result<Done> {
    let context = args.context(location)?;
    for (format, path) in args.sources() {
        let what = if format == Format::OpensslIndex {
            "the index "
        } else {
            ""
        };
        std::fs::File::open(path)
            .map_err(|error| usage!("cannot read {what}{}: {error}", path.display()))?;
    }
    let mut keyring = Keyring::new();
    let opened = OpenedIssuers::open(context.config.issuers(), &mut keyring);
    opened.require_usable()?;
    let settings = context.config.responder.clone();
    super::block_on(settings.threads, async {
        let listener = listen("responder", &settings.listen, "--listen")?;
        let admin_listener = listen("admin", &settings.admin_listen, "--admin-listen")?;
        let api_listener = listen(
            "api",
            args.listeners
                .api_listen
                .as_ref()
                .unwrap_or(&context.config.api.listen),
            "--api-listen",
        )?;
        let api = Api::new(context.config.api.clone(), api_listener.local_addr()?)?;
        let console = format!("{}://{}", api.scheme(), api_listener.local_addr()?);
        let (address, admin_address) = (listener.local_addr()?, admin_listener.local_addr()?);
        if !address.ip().is_loopback()
            && opened
                .issuers()
                .iter()
                .any(|issuer| issuer.config.key.is_some())
        {
            tracing::warn!(
                "this process holds a CA key and listens on {address}, beyond loopback; to keep the key away from the network, run `recant refresh` and `recant-responder` apart"
            );
        }
        if opened.issuers().is_empty()
            && context.open(recant_store::Access::Read).await.is_err()
            && context.file.path().is_none()
        {
            return Err(usage!(
                "there is no configuration, no --ca and no database\n  help: try `recant demo`, or `recant run --ca CERT --key KEY --index FILE`"
            ));
        }
        let store = context.prepare(true).await?;
        let hangups = signals::hangups()?;
        let supervisor = Supervisor::start(opened, &context.supervisor_config(), &store).await?;

        let stopping = signals::shutdown()?;
        let live = LiveSigner::start(store.clone(), context.config.signer.rate);
        let signer =
            match live::remote(&settings, context.file.folder()).map_err(Failure::Signer)? {
                Some(remote) => remote,
                None => {
                    let live = live.clone();
                    Box::new(move |question| {
                        let live = live.clone();
                        Box::pin(async move { live.sign(question).await.ok().map(Into::into) }) as _
                    })
                }
            };
        let responder = Responder::new(store.url().clone(), settings, Some(signer));
        admin::spawn(admin_listener, vec![responder.clone()], stopping.clone());
        let serving = tokio::spawn(responder.clone().serve(listener, stopping.clone()));
        let operating = tokio::spawn(api.serve(store.clone(), api_listener, stopping.clone()));
        let announcing = async {
            while responder.unready().is_some() {
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
            when_ready(Running {
                responder: address,
                admin: admin_address,
                console,
                store: &store,
            })
            .await
        };
        tokio::try_join!(
            async { Ok(serving.await?) },
            async { Ok(operating.await?) },
            async {
                let load_config = || match args.context(location) {
                    Ok(context) => Ok(context.supervisor_config()),
                    Err(error) => Err(exit::diagnostic(&error)),
                };
                Ok(supervisor
                    .run_until(stopping.clone(), hangups, keyring, load_config, Some(&live))
                    .await?)
            },
            async {
                stopping
                    .run_until_cancelled(announcing)
                    .await
                    .unwrap_or(Ok(()))
            },
        )?;
        drop(responder);
        store.close().await;
        Ok(Done::Fully)
    })
}
