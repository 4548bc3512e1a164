//! `recant issuer`.

use anyhow::Result;
use recant_pki::IssuerName;
use recant_pki::text::printable;
use recant_service::now;
use recant_store::{Access, Issuer, Store};

use crate::context::{Context, operator, select};
use crate::exit::Done;
use crate::terminal::{confirm, count, say};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the issuers in the database
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Give an issuer a new name. Its old URLs keep working
    Rename {
        /// Its name now
        name: String,
        /// Its name from now on
        new_name: IssuerName,
    },
    /// Stop signing and serving for an issuer. Its records are kept
    Retire {
        /// The issuer
        name: String,
        /// Put a retired issuer back in service
        #[arg(long)]
        undo: bool,
        /// Do not ask, even if it has certificates that have not expired
        #[arg(long, short)]
        yes: bool,
    },
}

async fn named(context: &Context, name: &str) -> Result<(Store, Issuer)> {
    let store = context.open(Access::Write).await?;
    let issuer = select(store.issuers().await?, Some(name))?.swap_remove(0);
    Ok((store, issuer))
}

pub async fn run(command: Command, context: Context) -> Result<Done> {
    match command {
        Command::List { json } => context
            .open(Access::Read)
            .await?
            .issuers()
            .await?
            .iter()
            .try_for_each(|issuer| show(issuer, json))?,
        Command::Rename { name, new_name } => {
            let (store, issuer) = named(&context, &name).await?;
            store
                .rename_issuer(&issuer, &new_name, &operator(None), now())
                .await?;
            say!(
                "{} is now {new_name}; its old URLs keep working",
                issuer.name
            )?;
        }
        Command::Retire {
            name, undo: true, ..
        } => {
            let (store, issuer) = named(&context, &name).await?;
            store
                .set_retired(issuer.id, false, &operator(None), now())
                .await?;
            say!(
                "{} is back in service; send its refreshers SIGHUP",
                issuer.name
            )?;
        }
        Command::Retire { name, yes, .. } => {
            let (store, issuer) = named(&context, &name).await?;
            let counts = store.counts(issuer.id, now()).await?;
            if counts.total > counts.expired && !issuer.retired {
                let live = count(counts.total - counts.expired, "unexpired certificate");
                confirm(
                    &format!(
                        "{} has {live}, whose clients will get no answer and no CRL. Retire it?",
                        issuer.name
                    ),
                    yes,
                )?;
            }
            store
                .set_retired(issuer.id, true, &operator(None), now())
                .await?;
            say!("{} is retired; its records are kept", issuer.name)?;
        }
    }
    Ok(Done::Fully)
}

fn show(issuer: &Issuer, json: bool) -> Result<()> {
    let Issuer {
        name,
        former_names,
        certificate,
        retired,
        ..
    } = issuer;
    let (subject, expiry) = (certificate.subject(), certificate.not_after());
    if json {
        let key = certificate.key().kind.to_string();
        let shown = serde_json::json!({
            "name": name, "former_names": former_names, "subject": subject, "key": key, "expires_at": expiry, "retired": retired,
        });
        return say!("{shown}");
    }
    let former: String = former_names
        .iter()
        .map(|name| format!("\tformerly {name}"))
        .collect();
    let state = if *retired { "retired" } else { "in service" };
    say!(
        "{name}\t{state}\t{}\t{expiry}\t{}{former}",
        certificate.key().kind,
        printable(&subject)
    )
}
