//! An operator's folder and shell, with a database of its own.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use recant_testkit::{Ca, Postgres, Ran, Run, eventually, repository};
use tempfile::TempDir;

use crate::{Asker, Server};

pub struct Site {
    folder: TempDir,
    pub database: String,
}

impl Site {
    pub fn on(database: String) -> Self {
        Self { folder: tempfile::tempdir().unwrap(), database }
    }

    pub fn on_sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { database: format!("sqlite://{}/recant.db", folder.path().display()), folder }
    }

    pub fn on_postgres() -> Self {
        Self::on(Postgres::shared().new_database())
    }

    /// Migrates, and makes the Postgres roles. Roles belong to the whole server, so their names
    /// start with the database's.
    pub fn with_roles(&self) {
        self.ok(&format!("recant migrate; recant roles --prefix {}", self.database_name()));
    }

    fn database_name(&self) -> &str {
        self.database.rsplit('/').next().unwrap()
    }

    /// The database's URL for `responder`, `refresher` or `api`.
    pub fn as_role(&self, role: &str) -> String {
        self.database.replace("//postgres@", &format!("//{}_{role}@", self.database_name()))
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
        let binaries = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
        assert!(binaries.join("recant").exists(), "the binaries are not built; run scripts/test");
        let (binaries, venv) = (binaries.display(), repository().join("target/venv/bin"));
        let path = std::env::var("PATH").unwrap();
        let mut shell = Command::new("bash");
        shell.args(["-eo", "pipefail", "-c", script]).current_dir(&self.folder).stdin(Stdio::null());
        shell.env("PATH", format!("{binaries}:{}:{path}:/usr/sbin:/usr/share/easy-rsa", venv.display()));
        shell.env("RECANT_DATABASE", &self.database).env("EASYRSA_BATCH", "1").env("no_proxy", "*");
        shell.env("DEPLOY", repository().join("deploy")).env("SOFTHSM2_CONF", self.path("softhsm.conf"));
        for listener in
            ["RESPONDER", "RESPONDER_ADMIN", "REFRESHER_ADMIN", "API", "API_ADMIN", "SIGNER", "SIGNER_ADMIN"]
        {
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
        eventually(&what, || Some(self.sh(script)).filter(|ran| ran.output().contains(text)))
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(script).stdout).unwrap()
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        Postgres::sql(&self.database, sql).exits(0).stdout.trim().to_owned()
    }

    pub fn start(&self, command: &str) -> Server {
        Server::start(self.shell(&format!("exec {command}")))
    }

    /// Starts a server, and waits until it is ready.
    #[track_caller]
    pub fn serve(&self, command: &str) -> Server {
        let server = self.start(command);
        server.until_ready();
        server
    }

    /// A CA in `NAME.pem` and `NAME-key.pem`.
    pub fn ca(&self, name: &str) -> Ca {
        let ca = Ca::new(name);
        self.write(&format!("{name}.pem"), &ca.pem);
        self.write(&format!("{name}-key.pem"), &ca.key_pem);
        ca
    }

    /// The CA `ca`, with serials 1 to `count` in `index.txt`, and a `recant.toml` that ends in `more`.
    pub fn configured(&self, count: u64, more: &str) -> Ca {
        let ca = self.ca("ca");
        self.write("index.txt", (1..=count).map(|serial| Self::index_line(serial, "")).collect::<String>());
        self.configure(more);
        ca
    }

    pub fn configure(&self, more: &str) {
        let source = "[[issuer.source]]\ntype = 'openssl-index'\npath = 'index.txt'";
        self.write("recant.toml", format!("{}{source}\n{more}", Self::issuer_table("ca")));
    }

    pub fn issuer_table(name: &str) -> String {
        format!("[[issuer]]\nname = '{name}'\ncert = '{name}.pem'\nkey = '{name}-key.pem'\n")
    }

    /// `revocation` is the third field, or empty.
    pub fn index_line(serial: u64, revocation: &str) -> String {
        let status = if revocation.is_empty() { 'V' } else { 'R' };
        format!("{status}\t20991231000000Z\t{revocation}\t{serial:02X}\tunknown\t/CN=host-{serial}.example\n")
    }

    /// A client for the certificates of the CA in this file.
    pub fn asker(&self, ca: &str) -> Asker {
        self.ok(&format!("openssl ocsp -issuer {ca} -serial 1 -no_nonce -reqout template.der"));
        Asker::like(&self.read("template.der"))
    }

    /// An `openssl ca` folder, served by `recant run`, whose configuration ends in `more`. The
    /// certificates `good`, `bad` and `server` are for localhost and carry its URLs, and `bad` is revoked.
    pub fn served(&self, more: &str) -> Server {
        self.ok(
            "[ -e ca.key ] || openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out ca.key",
        );
        self.openssl_ca();
        let address = format!("127.0.0.1:{}", recant_testkit::free_port());
        self.locate(&format!("http://{address}"), &format!("http://{address}/crl/ca.crl"));
        self.ok("cp ca.key ca-key.pem; for name in good bad server; do ./issue $name located; done
            openssl ca -config ca.cnf -revoke bad.pem -crl_reason keyCompromise");
        self.configure(&more.replace("$URL", &format!("http://{address}")));
        let server = self.serve(&format!("recant run --listen {address}"));
        self.until_says("recant status", "backlog       0");
        crate::Listing::fetched(&server, "/crl/ca.crl", |_| true);
        server
    }

    /// Has the section `located` of `ca.cnf` put these URLs into certificates.
    pub fn locate(&self, responder: &str, crl: &str) {
        let section = format!(
            "[located]\nsubjectAltName = DNS:localhost, IP:127.0.0.1\nextendedKeyUsage = serverAuth, clientAuth\n\
             authorityInfoAccess = OCSP;URI:{responder}, caIssuers;URI:{responder}/ca/ca.der\ncrlDistributionPoints = URI:{crl}\n"
        );
        self.write("ca.cnf", include_str!("ca.cnf").to_owned() + &section);
    }

    /// An `openssl ca` folder whose CA has the key in `ca.key`. `./issue NAME [SECTION]` uses it.
    pub fn openssl_ca(&self) {
        self.write("ca.cnf", include_str!("ca.cnf"));
        let issue = "openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$1 -keyout $1.key |
            openssl ca -batch -notext -config ca.cnf -extensions ${2:-leaf} -in /dev/stdin -out $1.pem";
        self.write("issue", issue);
        self.ok("chmod +x issue; mkdir newcerts; touch index.txt; echo 1F40 > crlnumber
            openssl req -x509 -config ca.cnf -extensions authority -key ca.key -subj /CN=Test -days 90 -out ca.pem");
    }
}
