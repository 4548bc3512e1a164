//! CAs in a site's folder, and their configuration.

use recant_testkit::Ca;

use crate::{Asker, Server, Site};

impl Site {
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
        self.write(
            "index.txt",
            (1..=count)
                .map(|serial| Self::index_line(serial, ""))
                .collect::<String>(),
        );
        self.configure(more);
        ca
    }

    pub fn configure(&self, more: &str) {
        let source = "[[issuer.source]]\ntype = 'openssl-index'\npath = 'index.txt'";
        self.write(
            "recant.toml",
            format!("{}{source}\n{more}", Self::issuer_table("ca")),
        );
    }

    pub fn issuer_table(name: &str) -> String {
        format!("[[issuer]]\nname = '{name}'\ncert = '{name}.pem'\nkey = '{name}-key.pem'\n")
    }

    /// `revocation` is the third field, or empty.
    pub fn index_line(serial: u64, revocation: &str) -> String {
        let status = if revocation.is_empty() { 'V' } else { 'R' };
        format!(
            "{status}\t20991231000000Z\t{revocation}\t{serial:02X}\tunknown\t/CN=host-{serial}.example\n"
        )
    }

    /// A client for the certificates of the CA in this file.
    pub fn asker(&self, ca: &str) -> Asker {
        self.ok(&format!(
            "openssl ocsp -issuer {ca} -serial 1 -no_nonce -reqout template.der"
        ));
        Asker::like(&self.read("template.der"))
    }

    /// An `openssl ca` folder, served by `recant run`, whose configuration ends in `more`. The
    /// certificates `good`, `bad` and `server` are for localhost and carry its URLs, and `bad` is revoked.
    pub fn served(&self, more: &str) -> Server {
        let address = format!("127.0.0.1:{}", recant_testkit::free_port());
        self.issued(
            &format!("http://{address}"),
            &format!("http://{address}/crl/ca.crl"),
        );
        self.configure(&more.replace("$URL", &format!("http://{address}")));
        let server = self.serve(&format!("recant run --listen {address}"));
        self.until_says("recant status", "backlog       0");
        crate::Listing::fetched(&server, "/crl/ca.crl", |_| true);
        server
    }

    /// The folder and the certificates of [`Self::served`], with these URLs and nothing at them.
    pub fn issued(&self, responder: &str, crl: &str) {
        self.ok("openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out ca.key; cp ca.key ca-key.pem");
        self.openssl_ca();
        self.locate(responder, crl);
        self.ok("for name in good bad server; do ./issue $name located; done
            openssl ca -config ca.cnf -revoke bad.pem -crl_reason keyCompromise; openssl ca -config ca.cnf -gencrl -out ca.crl");
    }

    /// Has OpenSSL answer about `NAME.pem` into the file `out`. `clock` is an offset for faketime.
    pub fn answer(&self, name: &str, signer: &str, clock: &str, out: &str) {
        self.ok(&format!(
            "faketime -f {clock} openssl ocsp -index index.txt -CA ca.pem -rsigner {signer}.pem -rkey {signer}.key -ndays 1 \
                -issuer ca.pem -cert {name}.pem -no_nonce -noverify -respout new.tmp; mv new.tmp {out}"
        ));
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
