//! `recant migrate`.

use anyhow::Result;
use recant_pki::Help;
use recant_refresher::supervisor::register;
use recant_service::now;

use crate::context::Context;
use crate::exit::Done;
use crate::terminal::say;

pub async fn run(context: Context) -> Result<Done> {
    let store = context.prepare(true).await?;
    say!("{}: the schema is up to date", store.url())?;
    let (mut registered, mut failures) = (0, Vec::new());
    for config in context.config.issuers() {
        match register(&store, config).await {
            Ok(issuer) => {
                store.set_policy(issuer.id, &config.policy(), now()).await?;
                say!(
                    "{}: {}",
                    issuer.name,
                    recant_pki::text::printable(&issuer.certificate.subject())
                )?;
                registered += 1;
            }
            Err(error) => failures.push(error),
        }
    }
    store.close().await;
    let fatal = failures.pop_if(|_| registered == 0);
    failures
        .iter()
        .for_each(|error| tracing::error!("{}", error.one_line()));
    fatal.map_or(Ok(Done::unless(!failures.is_empty())), |error| {
        Err(error.into())
    })
}
