//! `recant token`.

use anyhow::{Result, bail};
use recant_service::now;
use recant_settings::Seconds;
use recant_store::{Access, Issuer, Role, Store, Token};

use crate::context::{Context, operator, select};
use crate::exit::{Done, usage};
use crate::terminal::say;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token, and print it. It cannot be shown again
    Create {
        /// Who it is for, as the audit trail will say
        name: String,
        /// viewer, registrar, revoker or admin
        #[arg(long)]
        role: Role,
        /// Only for this issuer; may be repeated [default: all]
        #[arg(long, value_name = "NAME")]
        issuer: Vec<String>,
        /// How long it lasts, such as 90d [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        expires: Option<Seconds>,
    },
    /// List the tokens
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// End a token, and its console sessions, at once
    Revoke {
        /// Its name
        name: String,
    },
}

/// Returns the secret.
pub async fn create(
    store: &Store,
    name: &str,
    role: Role,
    issuers: &[String],
    life: Option<Seconds>,
) -> Result<String> {
    if !(1..=64).contains(&name.len())
        || !name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "._-@".contains(c))
    {
        return Err(usage!(
            "{name:?} cannot name a token; use up to 64 letters, digits and . _ - @"
        ));
    }
    let known = store.issuers().await?;
    let ids = issuers
        .iter()
        .map(|name| Ok(select(known.clone(), Some(name))?[0].id))
        .collect::<Result<Vec<_>>>()?;
    let token = Token {
        name: name.into(),
        role,
        issuers: Some(ids).filter(|ids| !ids.is_empty()),
        created_at: now(),
        expires_at: life.map(|life| now() + i64::from(life.0)),
        revoked_at: None,
    };
    let secret = recant_api::new_token();
    if !store.create_token(&token, &secret, &operator(None)).await? {
        bail!(
            "there is a token named {name} already\n  help: `recant token revoke {name}` first, or choose another name"
        );
    }
    Ok(secret)
}

fn show(token: &Token, known: &[Issuer], json: bool) -> Result<()> {
    let Token {
        name,
        role,
        issuers,
        created_at,
        expires_at,
        revoked_at,
    } = token;
    let names = |ids: &Vec<_>| {
        known
            .iter()
            .filter(|one| ids.contains(&one.id))
            .map(|one| one.name.as_str())
            .collect::<Vec<_>>()
    };
    let issuers = issuers.as_ref().map(names);
    if json {
        let shown = serde_json::json!({
            "name": name, "role": role, "issuers": issuers, "created_at": created_at, "expires_at": expires_at, "revoked_at": revoked_at,
        });
        return say!("{shown}");
    }
    let state = match (revoked_at, expires_at) {
        (Some(at), _) => format!("revoked at {at}"),
        (None, Some(at)) => format!(
            "{} at {at}",
            if *at > now() { "expires" } else { "expired" }
        ),
        (None, None) => "in force".into(),
    };
    say!(
        "{name}\t{role}\t{}\t{state}",
        issuers.map_or("all issuers".into(), |names| names.join(","))
    )
}

pub async fn run(command: Command, context: Context) -> Result<Done> {
    let store = context.open(Access::Write).await?;
    match command {
        Command::Create {
            name,
            role,
            issuer,
            expires,
        } => say!("{}", create(&store, &name, role, &issuer, expires).await?)?,
        Command::List { json } => {
            let known = store.issuers().await?;
            store
                .tokens()
                .await?
                .iter()
                .try_for_each(|token| show(token, &known, json))?;
        }
        Command::Revoke { name } => {
            if !store.revoke_token(&name, &operator(None), now()).await?
                && !store.tokens().await?.iter().any(|token| token.name == name)
            {
                bail!("there is no token named {name:?}\n  help: `recant token list` shows them");
            }
            say!("{name} is revoked")?;
        }
    }
    store.close().await;
    Ok(Done::Fully)
}
