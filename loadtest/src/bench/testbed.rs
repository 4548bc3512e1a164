//! A private Postgres, seeded CAs on it, and the processes that are measured.

use std::cell::OnceCell;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use recant_pki::{CertId, Certificate, Hash, IssuerHash};
use recant_store::{Access, DatabaseUrl, IssuerId, Store};
use recant_testkit::Postgres;
use tempfile::TempDir;

use super::Args;
use crate::population::{Population, read_certificate};
use crate::seed::{self, Form, KeyType};

/// Durable, and sized as for a small production server.
const POSTGRES: &str = "shared_buffers = 2GB\nmin_wal_size = 4GB\nmax_wal_size = 8GB\ncheckpoint_timeout = 30min\nwal_buffers = 64MB";

pub struct Lab<'a> {
    pub args: &'a Args,
    large: OnceCell<Site>,
    postgres: Postgres,
}

/// A seeded CA's folder and database.
pub struct Site {
    folder: TempDir,
    pub database: String,
    pub population: Population,
    pub ca: Certificate,
}

pub struct Usage {
    pub seconds: f64,
    pub megabytes: f64,
}

/// Recant's binaries are the ones beside this one.
fn find(program: &str) -> Result<PathBuf> {
    let own = std::env::current_exe()?.with_file_name(program);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    let mut places = [own, program.into()]
        .into_iter()
        .filter(|place| place.components().count() > 1)
        .chain(folders.map(|folder| folder.join(program)));
    places
        .find(|place| place.is_file())
        .with_context(|| format!("cannot find {program}; scripts/bench installs what is needed"))
}

pub fn wait_until(
    what: &str,
    pause: Duration,
    mut holds: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(1800);
    while !holds()? {
        ensure!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(pause);
    }
    Ok(())
}

impl<'a> Lab<'a> {
    pub fn new(args: &'a Args) -> Result<Self> {
        let needed = [
            "recant",
            "recant-responder",
            "time",
            "taskset",
            "faketime",
            "ip",
            "nginx",
            "openssl",
            &args.cfssl,
        ];
        needed
            .into_iter()
            .try_for_each(|program| find(program).map(drop))?;
        if cfg!(debug_assertions) {
            eprintln!("warning: this is a debug build, whose figures mean nothing");
        }
        Ok(Self {
            args,
            large: OnceCell::new(),
            postgres: Postgres::start(POSTGRES),
        })
    }

    /// A word for a command line, wherever that is run.
    pub fn cfssl(&self) -> Result<String> {
        Ok(std::path::absolute(find(&self.args.cfssl)?)?
            .display()
            .to_string())
    }

    pub fn seed(&self, population: Population, key: KeyType, form: Form) -> Result<Site> {
        let (folder, database) = (tempfile::tempdir()?, self.postgres.new_database());
        let Population {
            certificates,
            revoked,
        } = population;
        let (dir, cfssl_database) = (
            folder.path().to_owned(),
            Some(format!("{database}?sslmode=disable")),
        );
        seed::run(&seed::Args {
            dir,
            certificates,
            revoked,
            forms: vec![form],
            key,
            database: database.clone(),
            cfssl_database,
        })?;
        Ok(Site {
            ca: read_certificate(&folder.path().join("ca.pem"))?,
            folder,
            database,
            population,
        })
    }

    /// A CA with one in a hundred revoked, all signed.
    pub fn signed(&self, certificates: u64, key: KeyType) -> Result<Site> {
        let site = self.seed(
            Population {
                certificates,
                revoked: 0.01,
            },
            key,
            Form::Recant,
        )?;
        site.timed("recant refresh")?;
        site.settle()?;
        Ok(site)
    }

    /// The scenarios share it, since it is slow to make. Those that revoke all of it come last.
    pub fn large(&self) -> Result<&Site> {
        if self.large.get().is_none() {
            let _ = self.large.set(self.signed(self.args.large, KeyType::P256)?);
        }
        self.large.get().context("the CA was just made")
    }

    pub fn all_revoked(&self) -> Result<&Site> {
        let site = self.large()?;
        if site.sql("SELECT count(*) FROM bulks")? == "0" {
            site.timed(super::scenarios::mass::order(site)?)?;
            site.timed("recant refresh")?;
        }
        site.settle().map(|()| site)
    }
}

/// Otherwise its autovacuum would run during a later scenario.
impl Drop for Site {
    fn drop(&mut self) {
        if let Some((server, name)) = self.database.rsplit_once('/') {
            Postgres::sql(
                &format!("{server}/postgres"),
                &format!("DROP DATABASE {name} WITH (FORCE)"),
            );
        }
    }
}

impl Site {
    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn id(&self, index: u64) -> CertId {
        CertId {
            issuer: IssuerHash::of(&self.ca, Hash::Sha1),
            serial: Population::serial(index),
        }
    }

    pub fn sql(&self, sql: &str) -> Result<String> {
        let ran = Postgres::sql(&self.database, sql);
        ensure!(ran.code == Some(0), "{sql}: {}", ran.stderr);
        Ok(ran.stdout.trim().to_owned())
    }

    /// Finishes the database's housekeeping, so that one measurement does not pay for the last.
    pub fn settle(&self) -> Result<()> {
        self.sql("VACUUM ANALYZE")
            .and_then(|_| self.sql("CHECKPOINT"))
            .map(drop)
    }

    pub async fn store(&self) -> Result<(Store, IssuerId)> {
        let store = Store::new(
            DatabaseUrl::parse(&self.database, self.dir())?,
            Access::Write,
        );
        let issuer = store
            .issuers()
            .await?
            .first()
            .context("the database has no issuer")?
            .id;
        Ok((store, issuer))
    }

    /// `line` is split at spaces. No setting of the caller's own Recant reaches the process.
    pub fn command(&self, line: &str) -> Result<(Command, PathBuf)> {
        let mut words = line.split(' ');
        let mut command = Command::new(find(words.next().unwrap_or_default())?);
        let (log, path) = tempfile::NamedTempFile::new_in(self.dir())?.keep()?;
        let own = std::env::current_exe()?.with_file_name("");
        let folders = std::env::var("PATH").unwrap_or_default();
        command
            .env_clear()
            .env("PATH", format!("{}:{folders}:/usr/sbin", own.display()));
        for admin in ["RESPONDER", "REFRESHER", "API"] {
            command.env(format!("RECANT_{admin}_ADMIN_LISTEN"), "127.0.0.1:0");
        }
        command
            .args(words)
            .current_dir(self.dir())
            .stdin(Stdio::null());
        command
            .stdout(File::create(self.dir().join("stdout"))?)
            .stderr(log);
        Ok((command, path))
    }

    /// Runs a command to its end, which must be a good one.
    pub fn timed(&self, line: &str) -> Result<Usage> {
        let (mut command, log) = self.command(&format!("time --format %M {line}"))?;
        let began = Instant::now();
        let succeeded = command.status()?.success();
        let (seconds, log) = (began.elapsed().as_secs_f64(), std::fs::read_to_string(log)?);
        ensure!(succeeded, "`{line}` failed:\n{log}");
        let kilobytes: f64 = log.lines().last().unwrap_or_default().parse()?;
        Ok(Usage {
            seconds,
            megabytes: kilobytes * 1024.0 / 1e6,
        })
    }
}
