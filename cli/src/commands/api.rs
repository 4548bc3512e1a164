//! `recant api`.

use anyhow::Result;
use recant_api::Api;
use recant_service::http::listen;
use recant_service::{admin, signals};
use recant_store::Access;

use crate::context::Context;
use crate::exit::Done;
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// Where the API and the console are served [default: 127.0.0.1:8889]
    #[arg(long, value_name = "ADDR", env = "RECANT_API_LISTEN")]
    listen: Option<String>,
    /// Where /metrics, /healthz and /readyz are served [default: 127.0.0.1:9890]
    #[arg(long, value_name = "ADDR", env = "RECANT_API_ADMIN_LISTEN")]
    admin_listen: Option<String>,
    /// Print the OpenAPI document, and exit
    #[arg(long)]
    openapi: bool,
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    if args.openapi {
        return say!("{}", recant_api::openapi().to_pretty_json()?).map(|()| Done::Fully);
    }
    let settings = &context.config.api;
    let listener = listen(
        "api",
        args.listen.as_ref().unwrap_or(&settings.listen),
        "--listen",
    )?;
    let api = Api::new(settings.clone(), listener.local_addr()?)?;
    let admin = listen(
        "admin",
        args.admin_listen.as_ref().unwrap_or(&settings.admin_listen),
        "--admin-listen",
    )?;
    let store = context.open(Access::Write).await?;
    // The TLS files reload by themselves.
    let (stopping, _ignored) = (signals::shutdown()?, signals::hangups()?);
    admin::spawn(admin, Vec::new(), stopping.clone());
    api.serve(store.clone(), listener, stopping).await;
    store.close().await;
    Ok(Done::Fully)
}
