//! Who may call the API: roles, tokens, client certificates and networks.

use recant_e2e::{CurlCaller, Site};
use recant_testkit::until;
use serde_json::json;

#[test]
fn every_route_admits_exactly_its_roles_and_issuers() {
    let site = Site::on_postgres();
    site.write(
        "new.pem",
        site.configured(3, &Site::issuer_table("other")).issue(9),
    );
    site.ca("other");
    site.write("list", "03");
    site.write("empty", "");
    site.with_roles();
    site.ok(
        "recant import index.txt --issuer ca; recant revoke --from-file list --issuer ca --dry-run",
    );
    let server = site.serve(&format!("recant api --database {}", site.as_role("api")));
    let nobody = site.api(&server);
    let callers = ["viewer", "registrar", "revoker", "admin"].map(|role| {
        (
            role,
            nobody.as_new(role, &format!("--role {role} --issuer ca")),
        )
    });
    let outsider = nobody.as_new("outsider", "--role admin --issuer other");

    let all = "viewer registrar revoker admin";
    let registrars = "registrar admin";
    let revokers = "revoker admin";
    // The route, its query, a file to POST, and who may.
    let routes = [
        ("/v1/issuers", "", None, all),
        ("/v1/issuers/{issuer}", "", None, all),
        ("/v1/issuers/{issuer}/certificates", "", None, all),
        (
            "/v1/issuers/{issuer}/certificates",
            "",
            Some("new.pem"),
            registrars,
        ),
        ("/v1/issuers/{issuer}/certificates/{serial}", "", None, all),
        (
            "/v1/issuers/{issuer}/certificates/{serial}/release",
            "",
            Some("empty"),
            revokers,
        ),
        (
            "/v1/issuers/{issuer}/certificates/{serial}/revoke",
            "",
            Some("empty"),
            revokers,
        ),
        ("/v1/imports", "?issuer=ca", Some("new.pem"), registrars),
        (
            "/v1/imports",
            "?issuer=ca&source=x",
            Some("index.txt"),
            "admin",
        ),
        ("/v1/revocations", "", None, all),
        ("/v1/revocations", "?issuer=ca", Some("list"), revokers),
        ("/v1/revocations/{id}", "", None, all),
        ("/v1/revocations/{id}/unmatched", "", None, all),
        ("/v1/revocations/{id}/start", "", Some("empty"), ""),
        ("/v1/revocations/{id}/approve", "", Some("empty"), revokers),
        ("/v1/revocations/{id}/cancel", "", Some("empty"), revokers),
        ("/v1/audit", "?issuer=ca", None, all),
    ];
    for (route, query, file, allowed) in routes {
        let path = route
            .replace("{issuer}", "ca")
            .replace("{serial}", "01")
            .replace("{id}", "1")
            + query;
        let call =
            |api: &CurlCaller| file.map_or_else(|| api.get(&path), |file| api.upload(&path, file));
        call(&nobody).is(401);
        match route {
            "/v1/issuers" | "/v1/revocations" if file.is_none() => {
                assert!(!call(&outsider).is(200).to_string().contains("\"ca\""))
            }
            _ => drop(call(&outsider).is(403)),
        }
        for (role, api) in &callers {
            // There is nothing to approve, which only those who may approve are told.
            let success = if route.ends_with("approve") {
                409..410
            } else {
                200..203
            };
            let called = call(api);
            assert!(
                if allowed.contains(role) {
                    success
                } else {
                    403..404
                }
                .contains(&called.status),
                "{role} {path}: {}",
                called.text
            );
        }
    }
    for (route, methods) in nobody.get("/openapi.json").is(200)["paths"]
        .as_object()
        .unwrap()
    {
        for method in methods.as_object().unwrap().keys() {
            assert!(
                routes
                    .iter()
                    .any(|one| one.0 == route && one.2.is_some() == (method == "post")),
                "{method} {route} is not tested"
            );
        }
    }
    assert_eq!(outsider.get("/v1/audit").is(200)["items"], json!([]));
}

#[test]
fn a_token_is_stored_hashed_and_stops_when_revoked_or_expired() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    site.ok("recant migrate");
    let server = site.serve("recant api");
    let nobody = site.api(&server);
    let token = site.token("ci", "--role viewer");
    nobody.bearing(&token).get("/v1/issuers").is(200);
    site.ok("sqlite3 recant.db .dump; recant token list; recant audit")
        .says("token_create")
        .never_says(&token);
    site.sh("recant token create ci --role admin")
        .exits(1)
        .says("already");
    site.ok("recant token revoke ci");
    nobody.bearing(&token).get("/v1/issuers").is(401);
    let brief = nobody.as_new("ci", "--role viewer --expires 1s");
    until("the token has expired", || {
        brief.get("/v1/issuers").status == 401
    });

    let statuses: Vec<_> = (0..10)
        .map(|_| nobody.bearing("guess").get("/v1/issuers").status)
        .collect();
    assert_eq!((statuses[0], statuses[9]), (401, 429));
    nobody
        .as_new("oncall", "--role viewer")
        .get("/v1/issuers")
        .is(200);
    assert!(server.log().contains("refused a caller") && !server.log().contains(&token));
}

#[test]
fn a_forwarded_address_counts_only_from_a_listed_proxy() {
    let site = Site::on_sqlite();
    site.configured(
        1,
        "[api]\nallowed_networks = ['10.0.0.0/8', '127.0.0.3']\ntrusted_proxies = ['127.0.0.2']",
    );
    site.ok("recant import index.txt");
    let server = site.serve("recant api");
    let api = site.api(&server).as_new("a", "--role admin");
    let from = |peer: u8, forwarded: &str| {
        api.with(&format!(
            "--interface 127.0.0.{peer} -H 'X-Forwarded-For: {forwarded}'"
        ))
    };
    let attempts = [
        (1, "10.0.0.1", 403),
        (3, "192.0.2.1", 200),
        (2, "10.0.0.1", 200),
        (2, "10.0.0.1, 192.0.2.1", 403),
    ];
    for (peer, forwarded, status) in attempts {
        from(peer, forwarded).get("/v1/issuers").is(status);
    }
    from(2, "192.0.2.1, 10.9.9.9")
        .post("/v1/issuers/ca/certificates/1/revoke", json!({}))
        .is(200);
    assert_eq!(
        site.json("recant audit --serial 1 --json")["origin"],
        "10.9.9.9"
    );
    site.sh("recant api --listen 0.0.0.0:0")
        .exits(2)
        .says("allow_plain_http");
}

#[test]
fn mutual_tls_maps_exact_names_refuses_the_revoked_and_reloads() {
    let site = Site::on_sqlite();
    let tls = "[api]\ntls_cert = 'tls.pem'\ntls_key = 'tls.key'\nclient_ca = 'ca.pem'\n\
        [[api.client]]\nname = 'ci.example'\nrole = 'revoker'";
    site.configured(1, tls);
    site.ca("stranger");
    let issue = |file: &str, ca: &str, name: &str| {
        site.ok(&format!(
            "openssl req -x509 -CA {ca}.pem -CAkey {ca}-key.pem -newkey ec \
                -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={file} \
                -addext subjectAltName={name} -addext basicConstraints=CA:FALSE -keyout {file}.key \
                -out {file}.pem; cat {file}.pem {file}.key > {file}.both"
        ))
    };
    issue("tls", "ca", "IP:127.0.0.1");
    issue("renewed", "ca", "IP:127.0.0.1");
    issue("ci", "ca", "DNS:ci.example");
    issue("near", "ca", "DNS:ci.example.evil");
    issue("forged", "stranger", "DNS:ci.example");
    site.ok("recant import index.txt");
    let server = site.serve("recant api");
    let mut api = site.api(&server).with("--cacert ca.pem");
    api.url = api.url.replace("http", "https");
    let status = |name: &str| {
        api.with(&format!("--cert {name}.both"))
            .get("/v1/issuers")
            .status
    };
    assert_eq!(
        [
            status("ci"),
            status("near"),
            status("forged"),
            api.get("/v1/issuers").status
        ],
        [200, 401, 0, 401]
    );
    api.with("--cert ci.both -H 'Origin: https://evil.example'")
        .post("/v1/issuers/ca/certificates/1/revoke", json!({}))
        .is(403);
    site.ok(&format!(
        "recant revoke --serial 1 --server {} --server-ca ca.pem --client-cert ci.both",
        api.url
    ));
    assert_eq!(
        site.json("recant audit --serial 1 --json")["actor"],
        "ci.example"
    );

    for (file, logged) in [
        ("pem", "keeping the old TLS files"),
        ("key", "reloaded the TLS files"),
    ] {
        site.ok(&format!("cp renewed.{file} tls.{file}"));
        until(logged, || {
            assert_eq!(status("ci"), 200);
            server.log().contains(logged)
        });
    }
    site.sh(&format!(
        "openssl s_client -connect {}",
        server.listener("api")
    ))
    .says("CN = renewed");

    site.ok("recant revoke --cert ci.pem");
    assert_eq!(status("ci"), 401);
}
