//! `recant issuer`.

use anyhow::Result;
use recant_pki::IssuerName;
use recant_pki::text::printable;
use recant_store::{Access, Issuer, Store};

use crate::context::{Context, operator};
use crate::exit::Exit;
use crate::issuers::select_issuers;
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

pub async fn run(command: Command, context: Context) -> Result<Exit> {
    match command {
        Command::List { json } => {
            let store = context.open(Access::Read).await?;
            for issuer in store.issuers().await? {
                say!(
                    "{}",
                    if json {
                        to_json(&issuer)
                    } else {
                        to_line(&issuer)
                    }
                )?;
            }
        }
        Command::Rename { name, new_name } => {
            let (store, issuer) = open_issuer(&context, &name).await?;
            store
                .rename_issuer(&issuer, &new_name, &operator(None), store.now())
                .await?;
            say!(
                "{} is now {new_name}; its old URLs keep working",
                issuer.name
            )?;
        }
        Command::Retire {
            name, undo: true, ..
        } => {
            let (store, issuer) = open_issuer(&context, &name).await?;
            store
                .reinstate_issuer(issuer.id, &operator(None), store.now())
                .await?;
            say!(
                "{} is back in service; send its refreshers SIGHUP",
                issuer.name
            )?;
        }
        Command::Retire { name, yes, .. } => {
            let (store, issuer) = open_issuer(&context, &name).await?;
            if !yes && !issuer.retired {
                confirm_retirement(&store, &issuer).await?;
            }
            store
                .retire_issuer(issuer.id, &operator(None), store.now())
                .await?;
            say!("{} is retired; its records are kept", issuer.name)?;
        }
    }
    Ok(Exit::Success)
}

async fn open_issuer(context: &Context, name: &str) -> Result<(Store, Issuer)> {
    let store = context.open(Access::Write).await?;
    let issuer = select_issuers(store.issuers().await?, Some(name))?.swap_remove(0);
    Ok((store, issuer))
}

/// Asks first, if the issuer has certificates that are still in use.
async fn confirm_retirement(store: &Store, issuer: &Issuer) -> Result<()> {
    let counts = store.counts(issuer.id, store.now()).await?;
    if counts.total <= counts.expired {
        return Ok(());
    }
    let unexpired = count(counts.total - counts.expired, "unexpired certificate");
    confirm(&format!(
        "{} has {unexpired}, whose clients will get no answer and no CRL. Retire it?",
        issuer.name
    ))
}

fn to_json(issuer: &Issuer) -> String {
    let object = serde_json::json!({
        "name": issuer.name,
        "former_names": issuer.former_names,
        "subject": issuer.certificate.subject(),
        "key": issuer.certificate.key().kind.to_string(),
        "expires_at": issuer.certificate.not_after(),
        "retired": issuer.retired,
    });
    object.to_string()
}

fn to_line(issuer: &Issuer) -> String {
    let state = if issuer.retired {
        "retired"
    } else {
        "in service"
    };
    let mut line = format!(
        "{}\t{state}\t{}\t{}\t{}",
        issuer.name,
        issuer.certificate.key().kind,
        issuer.certificate.not_after(),
        printable(&issuer.certificate.subject())
    );
    for name in &issuer.former_names {
        line += &format!("\tformerly {name}");
    }
    line
}
