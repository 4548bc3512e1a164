//! `recant migrate`.

use anyhow::Result;
use recant_pki::Help;
use recant_pki::text::printable;
use recant_refresher::supervisor::register;
use recant_service::now;

use crate::context::{Context, Migrate};
use crate::exit::Exit;
use crate::terminal::say;

pub async fn run(context: Context) -> Result<Exit> {
    let store = context.open_or_create(Migrate::Always).await?;
    say!("{}: the schema is up to date", store.url())?;
    let mut is_any_registered = false;
    let mut errors = Vec::new();
    for config in context.config.issuers() {
        match register(&store, config).await {
            Ok(issuer) => {
                store.set_policy(issuer.id, &config.policy(), now()).await?;
                say!(
                    "{}: {}",
                    issuer.name,
                    printable(&issuer.certificate.subject())
                )?;
                is_any_registered = true;
            }
            Err(error) => errors.push(error),
        }
    }
    store.close().await;
    let fatal = errors.pop_if(|_| !is_any_registered);
    for error in &errors {
        tracing::error!("{}", error.one_line());
    }
    match fatal {
        Some(error) => Err(error.into()),
        None => Ok(Exit::partial_if(!errors.is_empty())),
    }
}
