//! A private Postgres, and the CAs that the scenarios seed on it.

use std::cell::OnceCell;

use anyhow::Result;
use recant_testkit::Postgres;

use super::args::Args;
use super::host::find_program;
use super::seeded_ca::SeededCa;
use crate::population::Population;
use crate::seed::{CaKeyType, RecordFormat};

/// Durable, and sized as for a small production server.
const POSTGRES_SETTINGS: &str = "shared_buffers = 2GB
min_wal_size = 4GB
max_wal_size = 8GB
checkpoint_timeout = 30min
wal_buffers = 64MB";

/// Besides cfssl, whose name is a flag.
const NEEDED_PROGRAMS: [&str; 7] = [
    "recant",
    "recant-responder",
    "time",
    "taskset",
    "ip",
    "nginx",
    "openssl",
];

/// The share of a seeded CA's certificates that is revoked.
const REVOKED_SHARE: f64 = 0.01;

/// What every scenario is given: the flags, and a way to get CAs.
pub struct Testbed<'a> {
    pub args: &'a Args,
    /// It comes before `postgres`, which must still be running when it is dropped.
    large_ca: OnceCell<SeededCa>,
    postgres: Postgres,
}

impl<'a> Testbed<'a> {
    /// Checks that every program is installed, and starts Postgres.
    pub fn new(args: &'a Args) -> Result<Self> {
        for program in NEEDED_PROGRAMS {
            find_program(program)?;
        }
        find_program(&args.cfssl)?;
        if cfg!(debug_assertions) {
            eprintln!("warning: this is a debug build, whose figures mean nothing");
        }
        Ok(Self {
            args,
            large_ca: OnceCell::new(),
            postgres: Postgres::start(POSTGRES_SETTINGS),
        })
    }

    /// The absolute path of cfssl, which works in any CA's folder.
    pub fn cfssl_path(&self) -> Result<String> {
        let path = std::path::absolute(find_program(&self.args.cfssl)?)?;
        Ok(path.display().to_string())
    }

    /// A new CA with a database of its own, and nothing signed.
    pub fn seed(
        &self,
        certificates: u64,
        key: CaKeyType,
        format: RecordFormat,
    ) -> Result<SeededCa> {
        let population = Population {
            certificates,
            revoked: REVOKED_SHARE,
        };
        SeededCa::new(self.postgres.new_database(), population, key, format)
    }

    /// A new CA in Recant's database, with every answer signed.
    pub fn signed_ca(&self, certificates: u64, key: CaKeyType) -> Result<SeededCa> {
        let ca = self.seed(certificates, key, RecordFormat::Recant)?;
        ca.run("recant refresh")?;
        ca.vacuum()?;
        Ok(ca)
    }

    /// The signed CA of `--large` certificates. It is slow to make, so the scenarios share it.
    pub fn large_ca(&self) -> Result<&SeededCa> {
        if let Some(ca) = self.large_ca.get() {
            return Ok(ca);
        }
        let ca = self.signed_ca(self.args.large, CaKeyType::P256)?;
        Ok(self.large_ca.get_or_init(|| ca))
    }

    /// The large CA with every certificate revoked, unless an earlier scenario has seen to that.
    pub fn large_ca_all_revoked(&self) -> Result<&SeededCa> {
        let ca = self.large_ca()?;
        if ca.sql("SELECT count(*) FROM bulks")? == "0" {
            ca.run(ca.prepare_revoking_all()?)?;
            ca.run("recant refresh")?;
        }
        ca.vacuum()?;
        Ok(ca)
    }
}
