//! `recant roles`.

use std::path::Path;

use anyhow::{Result, bail};
use recant_settings::Secret;
use recant_store::{Access, DatabaseRole, RolePrefix, StoreError};

use crate::context::Context;
use crate::exit::{Done, usage};
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// The roles are PREFIX_responder, PREFIX_refresher and PREFIX_api
    #[arg(long, default_value = "recant")]
    prefix: RolePrefix,
    /// Set this role's password: env:NAME, file:PATH or exec:COMMAND
    #[arg(long, value_name = "SECRET")]
    responder_password: Option<Secret>,
    /// The same, for the refresher's
    #[arg(long, value_name = "SECRET")]
    refresher_password: Option<Secret>,
    /// The same, for the API's
    #[arg(long, value_name = "SECRET")]
    api_password: Option<Secret>,
    /// Print the SQL for someone else to run, and change nothing
    #[arg(long, conflicts_with_all = ["responder_password", "refresher_password", "api_password"])]
    print: bool,
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    if args.print {
        return say!("{}", args.prefix.script()).map(|()| Done::Fully);
    }
    if context.database()?.is_sqlite() {
        return Err(usage!(
            "only Postgres has roles\n  help: a SQLite file is protected by its owner and mode"
        ));
    }
    let mut passwords = Vec::new();
    for (role, secret) in DatabaseRole::ALL.into_iter().zip([
        args.responder_password,
        args.refresher_password,
        args.api_password,
    ]) {
        let password = secret.map(|secret| secret.text(Path::new(""))).transpose();
        let password = password
            .map_err(|error| usage!("the password of {}: {error}", args.prefix.name(role)))?;
        passwords.extend(password.map(|password| (role, password)));
    }
    let passwords: Vec<_> = passwords
        .iter()
        .map(|(role, password)| (*role, password.as_str()))
        .collect();
    match context
        .open(Access::Write)
        .await?
        .create_roles(&args.prefix, &passwords)
        .await
    {
        Err(StoreError::Denied(why)) => bail!(
            "the database refused: {why}\n  help: connect as its owner, with CREATEROLE; or have an administrator run what --print gives"
        ),
        other => other?,
    }
    DatabaseRole::ALL.into_iter().try_for_each(|role| {
        let set = passwords.iter().any(|(given, _)| *given == role);
        say!(
            "{} has its privileges; {}",
            args.prefix.name(role),
            if set {
                "its password is set"
            } else {
                "no password was given for it"
            }
        )
    })?;
    Ok(Done::Fully)
}
