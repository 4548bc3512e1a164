//! `recant demo`: makes a sample CA, runs everything on it, and prints what to try.

mod sample_ca;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use recant_responder::ConfigLocation;
use recant_store::{Role, Store};

use super::run::{self, Endpoints};
use super::{init, token};
use crate::context::{GlobalArgs, operator};
use crate::exit::{Exit, usage};
use crate::terminal::{say, shell_word};

/// The file that marks a folder as a demo's, so that no other folder is written to.
const MARKER_FILE: &str = "README.txt";
const MARKER_TEXT: &str =
    "A sample CA made by `recant demo`. Delete this folder when you are done.\n";

#[derive(clap::Args)]
pub struct Args {
    /// Where to keep the sample CA and its database. A later run carries on with them
    #[arg(long, default_value = "recant-demo")]
    dir: PathBuf,
    #[command(flatten)]
    listeners: run::ListenArgs,
}

pub fn run(args: Args, global: &GlobalArgs) -> Result<Exit> {
    let dir = std::path::absolute(&args.dir)?;
    let is_a_demo =
        std::fs::read_to_string(dir.join(MARKER_FILE)).is_ok_and(|text| text == MARKER_TEXT);
    let has_files = dir
        .read_dir()
        .is_ok_and(|mut entries| entries.next().is_some());
    if has_files && !is_a_demo {
        bail!(
            usage!("{} is not empty, and not a demo's folder", dir.display())
                .with_help("name another with --dir")
        );
    }
    let config = dir.join("recant.toml");
    if !config.exists() {
        create(&dir).with_context(|| format!("cannot make the sample CA in {}", dir.display()))?;
        let init = init::Args {
            ca: dir.join(sample_ca::CERTIFICATE),
            key: Some(dir.join(sample_ca::KEY)),
            index: Some(dir.join(sample_ca::INDEX)),
            name: "ca".parse()?,
            url: String::new(),
        };
        init::write_config(&init, &config, None)?;
    }
    let global = GlobalArgs {
        // The demo never touches a database that the environment names.
        location: ConfigLocation {
            config: Some(config),
            database: None,
        },
        ..global.clone()
    };
    let args = run::Args::with_listeners(args.listeners);
    run::run_and_announce(args, &global, async |endpoints, store| {
        announce(&dir, endpoints, store).await
    })
}

fn create(dir: &Path) -> Result<()> {
    std::fs::create_dir_all(dir)?;
    std::fs::write(dir.join(MARKER_FILE), MARKER_TEXT)?;
    sample_ca::create(dir)
}

async fn announce(dir: &Path, endpoints: &Endpoints, store: &Store) -> Result<()> {
    // The port may be chosen by the system, so the certificates' URLs are known only now.
    let url = format!("http://{}", endpoints.responder);
    sample_ca::issue_missing_certificates(dir, &url)?;
    let check_flags = if sample_ca::certificates_point_to(dir, &url) {
        String::new()
    } else {
        // An earlier run issued them, at another address.
        let url = shell_word(&url);
        format!(" --issuer-cert ca.pem --ocsp-url {url} --crl-url {url}/crl/ca.crl")
    };
    wait_until_signed(store).await?;
    // Only a token's hash is stored, so each run replaces the last run's token.
    store
        .revoke_token("demo", &operator(None), store.now())
        .await?;
    let token = token::create(store, "demo", Role::Admin, &[], None).await?;
    say!(
        include_str!("steps.txt"),
        dir = shell_word(dir),
        recant = shell_word(std::env::current_exe()?),
        url = shell_word(url),
        check_flags = check_flags,
        admin = endpoints.admin,
        console = endpoints.console_url,
        token = token
    )
}

async fn wait_until_signed(store: &Store) -> Result<()> {
    for issuer in store.issuers().await? {
        loop {
            let health = store.health(issuer.id, store.now()).await?;
            if health.backlog == 0 && health.crl.is_some() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    Ok(())
}
