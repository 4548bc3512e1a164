//! `recant token`.

use anyhow::{Result, bail};
use recant_pki::Timestamp;
use recant_settings::Seconds;
use recant_store::{Access, Issuer, Role, Store, Token};

use crate::context::{Context, operator};
use crate::exit::{Exit, failure, usage};
use crate::issuers::select_issuers;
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

pub async fn run(command: Command, context: Context) -> Result<Exit> {
    let store = context.open(Access::Write).await?;
    match command {
        Command::Create {
            name,
            role,
            issuer,
            expires,
        } => {
            say!("{}", create(&store, &name, role, &issuer, expires).await?)?;
        }
        Command::List { json } => {
            let issuers = store.issuers().await?;
            for token in store.tokens().await? {
                let line = if json {
                    to_json(&token, &issuers)
                } else {
                    to_line(&token, &issuers, store.now())
                };
                say!("{line}")?;
            }
        }
        Command::Revoke { name } => revoke(&store, &name).await?,
    }
    store.close().await;
    Ok(Exit::Success)
}

/// Makes a token and returns its secret. With no `issuer_names`, it is for every issuer.
pub async fn create(
    store: &Store,
    name: &str,
    role: Role,
    issuer_names: &[String],
    lifetime: Option<Seconds>,
) -> Result<String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-@".contains(c);
    if !(1..=64).contains(&name.len()) || !name.chars().all(is_allowed) {
        bail!(usage!(
            "{name:?} cannot name a token; use up to 64 letters, digits and . _ - @"
        ));
    }
    let known = store.issuers().await?;
    let mut issuers = Vec::new();
    for issuer_name in issuer_names {
        issuers.push(select_issuers(known.clone(), Some(issuer_name))?[0].id);
    }
    let token = Token {
        name: name.into(),
        role,
        issuers: (!issuers.is_empty()).then_some(issuers),
        created_at: store.now(),
        expires_at: lifetime.map(|seconds| store.now() + i64::from(seconds.0)),
        revoked_at: None,
    };
    let secret = recant_api::new_token();
    if !store.create_token(&token, &secret, &operator(None)).await? {
        let help = format!("`recant token revoke {name}` first, or choose another name");
        bail!(failure!("there is a token named {name} already").with_help(help));
    }
    Ok(secret)
}

/// Revoking a token twice is no error.
async fn revoke(store: &Store, name: &str) -> Result<()> {
    let was_in_force = store
        .revoke_token(name, &operator(None), store.now())
        .await?;
    if !was_in_force && !store.tokens().await?.iter().any(|token| token.name == name) {
        bail!(
            failure!("there is no token named {name:?}")
                .with_help("`recant token list` shows them")
        );
    }
    say!("{name} is revoked")
}

/// The names of the issuers that a token is limited to, if it is limited.
fn issuer_names<'a>(token: &Token, issuers: &'a [Issuer]) -> Option<Vec<&'a str>> {
    let ids = token.issuers.as_ref()?;
    let allowed = issuers.iter().filter(|issuer| ids.contains(&issuer.id));
    Some(allowed.map(|issuer| issuer.name.as_str()).collect())
}

fn to_json(token: &Token, issuers: &[Issuer]) -> String {
    let object = serde_json::json!({
        "name": token.name,
        "role": token.role,
        "issuers": issuer_names(token, issuers),
        "created_at": token.created_at,
        "expires_at": token.expires_at,
        "revoked_at": token.revoked_at,
    });
    object.to_string()
}

fn to_line(token: &Token, issuers: &[Issuer], now: Timestamp) -> String {
    let scope = issuer_names(token, issuers).map_or("all issuers".into(), |names| names.join(","));
    let state = match (token.revoked_at, token.expires_at) {
        (Some(at), _) => format!("revoked at {at}"),
        (None, Some(at)) if at > now => format!("expires at {at}"),
        (None, Some(at)) => format!("expired at {at}"),
        (None, None) => "in force".into(),
    };
    format!("{}\t{}\t{scope}\t{state}", token.name, token.role)
}
