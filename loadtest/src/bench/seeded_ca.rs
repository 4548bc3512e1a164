//! A seeded CA's folder and database, and the commands that are run to their end there.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use recant_pki::{CertId, Certificate, Hash, IssuerHash};
use recant_store::{Access, DatabaseUrl, IssuerId, Store};
use recant_testkit::Postgres;
use tempfile::TempDir;

use super::host::{find_program, kibibytes_to_megabytes};
use crate::population::{Population, read_certificate};
use crate::seed::{self, CaKeyType, RecordFormat};

/// The file that takes each command's standard output.
const STDOUT_FILE: &str = "stdout";

/// A CA made by `seed`. Its folder and its database are deleted when it is dropped.
pub struct SeededCa {
    folder: TempDir,
    /// The URL of its Postgres database.
    pub database: String,
    pub population: Population,
    pub certificate: Certificate,
}

/// What a command took.
pub struct ResourceUsage {
    /// By the clock.
    pub seconds: f64,
    /// The most that was resident.
    pub megabytes: f64,
}

impl SeededCa {
    /// Seeds a temporary folder and `database`, which must be empty.
    pub fn new(
        database: String,
        population: Population,
        key: CaKeyType,
        format: RecordFormat,
    ) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        seed::run(&seed::Args {
            dir: folder.path().to_owned(),
            certificates: population.certificates,
            revoked: population.revoked,
            formats: vec![format],
            key,
            database: database.clone(),
            cfssl_database: Some(format!("{database}?sslmode=disable")),
        })?;
        Ok(Self {
            certificate: read_certificate(&folder.path().join("ca.pem"))?,
            folder,
            database,
            population,
        })
    }

    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    /// The SHA-1 CertID of the certificate at `index`.
    pub fn cert_id(&self, index: u64) -> CertId {
        CertId {
            issuer: IssuerHash::of(&self.certificate, Hash::Sha1),
            serial: Population::serial(index),
        }
    }

    /// Adds tables to the end of `recant.toml`.
    pub fn append_config(&self, tables: &str) -> Result<()> {
        let path = self.dir().join("recant.toml");
        let mut config = File::options().append(true).open(path)?;
        Ok(config.write_all(tables.as_bytes())?)
    }

    /// Writes a list of every serial, and returns the command line that revokes it.
    pub fn prepare_revoking_all(&self) -> Result<&'static str> {
        let mut list = BufWriter::new(File::create(self.dir().join("everything"))?);
        for index in 0..self.population.certificates {
            writeln!(list, "{}", Population::serial(index))?;
        }
        list.flush()?;
        Ok("recant revoke --from-file everything --reason keyCompromise --yes")
    }

    /// Runs SQL on the database, and returns what `psql` printed.
    pub fn sql(&self, sql: &str) -> Result<String> {
        let ran = Postgres::sql(&self.database, sql);
        ensure!(ran.code == Some(0), "{sql}: {}", ran.stderr);
        Ok(ran.stdout.trim().to_owned())
    }

    /// Vacuums and checkpoints, so that one measurement does not pay for the last.
    pub fn vacuum(&self) -> Result<()> {
        self.sql("VACUUM ANALYZE")?;
        self.sql("CHECKPOINT")?;
        Ok(())
    }

    /// Sets this database's clock so many hours ahead, for sessions that start from now on.
    ///
    /// A function of the same name hides the one by which Recant reads the time, so Postgres needs
    /// no restart, and keeps its buffers.
    pub fn set_clock_ahead(&self, hours: usize) -> Result<()> {
        let name = self.sql("SELECT current_database()")?;
        self.sql(&format!(
            "CREATE OR REPLACE FUNCTION public.statement_timestamp() RETURNS timestamptz
             LANGUAGE sql STABLE
             AS $$ SELECT pg_catalog.statement_timestamp() + interval '{hours} hours' $$;
             ALTER DATABASE {name} SET search_path = public, pg_catalog"
        ))?;
        Ok(())
    }

    /// Opens the database for writing, and finds the CA's issuer in it.
    pub async fn open_store(&self) -> Result<(Store, IssuerId)> {
        let url = DatabaseUrl::parse(&self.database, self.dir())?;
        let store = Store::new(url, Access::Write);
        let issuers = store.issuers().await?;
        let issuer = issuers.first().context("the database has no issuer")?;
        Ok((store, issuer.id))
    }

    /// Prepares `line`, which is split at spaces, to run in the folder. Returns it with the path
    /// of the file that takes its standard error.
    ///
    /// The environment is cleared, so that no setting of the user's own Recant reaches it.
    pub fn command(&self, line: &str) -> Result<(Command, PathBuf)> {
        let mut words = line.split(' ');
        let mut command = Command::new(find_program(words.next().unwrap_or_default())?);
        let (log, log_path) = tempfile::NamedTempFile::new_in(self.dir())?.keep()?;
        let binaries = std::env::current_exe()?.with_file_name("");
        let path = std::env::var("PATH").unwrap_or_default();
        command
            .args(words)
            .current_dir(self.dir())
            .stdin(Stdio::null())
            .stdout(File::create(self.dir().join(STDOUT_FILE))?)
            .stderr(log)
            .env_clear()
            .env("PATH", format!("{}:{path}:/usr/sbin", binaries.display()));
        for server in ["RESPONDER", "REFRESHER", "API"] {
            command.env(format!("RECANT_{server}_ADMIN_LISTEN"), "127.0.0.1:0");
        }
        Ok((command, log_path))
    }

    /// Runs a command line to its end, and requires that it succeeds.
    pub fn run(&self, line: &str) -> Result<ResourceUsage> {
        // GNU time adds the peak memory, as the last line of standard error.
        let (mut command, log_path) = self.command(&format!("time --format %M {line}"))?;
        let start = Instant::now();
        let status = command.status()?;
        let seconds = start.elapsed().as_secs_f64();
        let log = std::fs::read_to_string(log_path)?;
        ensure!(status.success(), "`{line}` failed:\n{log}");
        let kibibytes = log.lines().last().unwrap_or_default().parse()?;
        Ok(ResourceUsage {
            seconds,
            megabytes: kibibytes_to_megabytes(kibibytes),
        })
    }

    /// What the latest command printed.
    pub fn last_stdout(&self) -> Result<String> {
        Ok(std::fs::read_to_string(self.dir().join(STDOUT_FILE))?)
    }
}

impl Drop for SeededCa {
    /// Drops the database, whose autovacuum would otherwise run during a later scenario.
    fn drop(&mut self) {
        if let Some((server, name)) = self.database.rsplit_once('/') {
            Postgres::sql(
                &format!("{server}/postgres"),
                &format!("DROP DATABASE {name} WITH (FORCE)"),
            );
        }
    }
}
