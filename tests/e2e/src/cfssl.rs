//! A cfssl installation: its CA, and its certificate database on each engine.

use recant_testkit::{CFSSL_TABLES, Postgres, free_port};

use crate::{Server, Site};

#[derive(Clone, Copy, PartialEq)]
pub enum Engine {
    Postgres,
    Sqlite,
    MariaDb,
}

pub struct Cfssl<'a> {
    site: &'a Site,
    /// A command that runs SQL from its standard input.
    client: String,
    _server: Option<Server>,
}

impl<'a> Cfssl<'a> {
    /// Makes `ca.pem`, `ca-key.pem` and `db.json`.
    pub fn new(site: &'a Site, engine: Engine) -> Self {
        let (mut server, port) = (None, free_port());
        let (driver, source, client, [bytes, time]) = match engine {
            Engine::Sqlite => (
                "sqlite3",
                "certs.db".into(),
                "sqlite3 -bail -cmd '.timeout 9000' certs.db".into(),
                ["blob", "timestamp"],
            ),
            Engine::Postgres => {
                let (url, psql) = (Postgres::shared().new_database(), Postgres::client("psql"));
                let client = format!(
                    "{} -XAtq -v ON_ERROR_STOP=1 {url}",
                    psql.get_program().display()
                );
                (
                    "postgres",
                    url + "?sslmode=disable",
                    client,
                    ["bytea", "timestamptz"],
                )
            }
            Engine::MariaDb => {
                // A server that starts deletes the temporary tables in its tmpdir, whoever made them.
                let flags =
                    "--no-defaults --datadir=$PWD/maria --tmpdir=$PWD --innodb-log-file-size=4M";
                site.ok(&format!(
                    "mariadb-install-db {flags} --auth-root-authentication-method=normal --skip-test-db"
                ));
                let listening = format!(
                    "--bind-address=127.0.0.1 --port={port} --socket=$PWD/socket --user=$(id -un) --default-time-zone=+05:00 --sql-mode="
                );
                server = Some(
                    site.start(&format!("mariadbd {flags} {listening}"))
                        .on_port(port),
                );
                let client = "mariadb --no-defaults -N -u root -S socket";
                site.ok(&format!("{client} -e \"CREATE DATABASE certs; GRANT ALL ON certs.* TO ca@localhost IDENTIFIED BY 'p@ss'\""));
                (
                    "mysql",
                    format!("ca:p@ss@tcp(127.0.0.1:{port})/certs?parseTime=true"),
                    format!("{client} certs"),
                    ["varbinary(4096)", "timestamp NULL"],
                )
            }
        };
        site.write(
            "db.json",
            serde_json::json!({ "driver": driver, "data_source": source }).to_string(),
        );
        let this = Self {
            site,
            client,
            _server: server,
        };
        let key = bytes.replace("4096", "128");
        this.sql(
            &CFSSL_TABLES
                .replace("ID", &key)
                .replace("BYTES", bytes)
                .replace("TIME", time),
        );
        this.authority("ca");
        this
    }

    pub fn authority(&self, name: &str) {
        self.site.ok(&format!(
            r#"echo '{{"CN": "{name}"}}' | cfssl gencert -initca - | cfssljson -bare {name}"#
        ));
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.site.write("statement.sql", sql);
        self.site
            .ok(&format!("{} < statement.sql", self.client))
            .stdout
            .trim()
            .into()
    }

    /// Has cfssl issue `NAME.pem`. Returns the flags that name it to `revoke`.
    pub fn sign(&self, ca: &str, name: &str) -> String {
        self.site.ok(&format!(
            r#"echo '{{"CN": "{name}", "hosts": ["{name}.example"]}}' | cfssl genkey - | cfssljson -bare {name}
            cfssl sign -ca {ca}.pem -ca-key {ca}-key.pem -db-config db.json {name}.csr | cfssljson -bare {name}"#
        ));
        let info = self.site.json(&format!("cfssl certinfo -cert {name}.pem"));
        format!(
            "-serial {} -aki {}",
            info["serial_number"], info["authority_key_id"]
        )
    }
}
