//! An operator's folder and shell, with a database of its own.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use recant_testkit::{Postgres, Ran, Run, eventually, repository};
use tempfile::TempDir;

use crate::Server;

pub struct Site {
    folder: TempDir,
    pub database: String,
}

impl Site {
    pub fn on(database: String) -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            database,
        }
    }

    pub fn on_sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            database: format!("sqlite://{}/recant.db", folder.path().display()),
            folder,
        }
    }

    pub fn on_postgres() -> Self {
        Self::on(Postgres::shared().new_database())
    }

    /// Migrates, and makes the Postgres roles. Roles belong to the whole server, so their names
    /// start with the database's.
    pub fn with_roles(&self) {
        self.ok(&format!(
            "recant migrate; recant roles --prefix {}",
            self.database_name()
        ));
    }

    fn database_name(&self) -> &str {
        self.database.rsplit('/').next().unwrap()
    }

    /// The database's URL for `responder`, `refresher` or `api`.
    pub fn as_role(&self, role: &str) -> String {
        self.database.replace(
            "//postgres@",
            &format!("//{}_{role}@", self.database_name()),
        )
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// Bash in this folder, with the binaries under test on its path and every port left to the kernel.
    pub fn shell(&self, script: &str) -> Command {
        let binaries = std::env::current_exe()
            .unwrap()
            .ancestors()
            .nth(2)
            .unwrap()
            .to_owned();
        assert!(
            binaries.join("recant").exists(),
            "the binaries are not built; run scripts/test"
        );
        let (binaries, venv) = (binaries.display(), repository().join("target/venv/bin"));
        let path = std::env::var("PATH").unwrap();
        let mut shell = Command::new("bash");
        shell
            .args(["-eo", "pipefail", "-c", script])
            .current_dir(&self.folder)
            .stdin(Stdio::null());
        shell.env(
            "PATH",
            format!(
                "{binaries}:{}:{path}:/usr/sbin:/usr/share/easy-rsa",
                venv.display()
            ),
        );
        shell
            .env("RECANT_DATABASE", &self.database)
            .env("EASYRSA_BATCH", "1")
            .env("no_proxy", "*");
        shell
            .env("DEPLOY", repository().join("deploy"))
            .env("SOFTHSM2_CONF", self.path("softhsm.conf"));
        for listener in [
            "RESPONDER",
            "RESPONDER_ADMIN",
            "REFRESHER_ADMIN",
            "API",
            "API_ADMIN",
            "SIGNER",
            "SIGNER_ADMIN",
            "STAPLE_ADMIN",
            "MONITOR_ADMIN",
        ] {
            shell.env(format!("RECANT_{listener}_LISTEN"), "127.0.0.1:0");
        }
        shell
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        self.shell(script).run()
    }

    #[track_caller]
    pub fn ok(&self, script: &str) -> Ran {
        self.shell(script).ok()
    }

    /// Runs `script` until it prints `text`.
    #[track_caller]
    pub fn until_says(&self, script: &str, text: &str) -> Ran {
        let what = format!("`{script}` says {text:?}");
        eventually(&what, || {
            Some(self.sh(script)).filter(|ran| ran.output().contains(text))
        })
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(script).stdout).unwrap()
    }

    /// The serials that are revoked or on hold, with a space between.
    #[track_caller]
    pub fn revoked(&self) -> String {
        self.ok("recant list --status revoked | cut -f2 | xargs")
            .stdout
            .trim()
            .to_owned()
    }

    /// Each record as `SERIAL:good` or `SERIAL:REASON`, with a space between.
    #[track_caller]
    pub fn reasons(&self) -> String {
        self.ok(r"recant list | cut -f2,3 | sed -E 's/\t(.*\()?/:/; s/\)//' | xargs")
            .stdout
            .trim()
            .to_owned()
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        Postgres::sql(&self.database, sql)
            .exits(0)
            .stdout
            .trim()
            .to_owned()
    }

    pub fn start(&self, command: &str) -> Server {
        Server::start(self.shell(&format!("exec {command}")))
    }

    /// `http` is the inside of that block.
    pub fn nginx(&self, http: &str) -> Server {
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path scratch;"))
            .concat();
        self.write("nginx.conf", format!("user root; daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}} http {{ access_log off; {scratch} {http} }}"));
        self.start("nginx -e stderr -p $PWD -c nginx.conf")
    }

    /// Starts a server, and waits until it is ready.
    #[track_caller]
    pub fn serve(&self, command: &str) -> Server {
        let server = self.start(command);
        server.until_ready();
        server
    }
}
