//! cfssl's HTTP routes.

use recant_e2e::{CrlContents, Site};
use serde_json::json;

const KEY: &str = "00112233445566778899aabbccddeeff";

fn route(name: &str) -> String {
    format!("/api/v1/cfssl/{name}")
}

#[test]
fn each_route_answers_in_cfssls_envelope() {
    let site = Site::on_sqlite();
    let ca = site.configured(
        0,
        &format!("[[api.cfssl.key]]\nname = 'script'\nkey = '{KEY}'\nrole = 'revoker'"),
    );
    let leaf = ca.issue_with(26, &recant_testkit::new_key(), |params| {
        params.use_authority_key_identifier_extension = true
    });
    site.write("leaf.pem", &leaf);
    let server = site.serve("recant run");
    let nobody = site.api(&server);
    let admin = site.api(&server).as_new("admin", "--role admin");
    let refusal = nobody.get(&route("health")).is(401);
    assert_eq!(
        (&refusal["success"], &refusal["errors"][0]["code"]),
        (&json!(false), &json!(401))
    );
    assert_eq!(
        admin.get(&route("health")).is(200),
        json!({ "success": true, "result": { "healthy": true }, "errors": [], "messages": [] })
    );

    admin
        .post(
            &route("certadd"),
            json!({ "serial_number": "27", "status": "good", "pem": leaf }),
        )
        .is(400);
    admin
        .post(
            &route("certadd"),
            json!({ "serial_number": "26", "status": "good", "ca_label": "web", "pem": leaf }),
        )
        .is(200);
    site.ok("recant list --label ca_label=web").says("1A");
    let theirs = site.json("cfssl certinfo -cert leaf.pem");
    let identifier = admin
        .post(&route("certinfo"), json!({ "certificate": leaf }))
        .is(200)["result"]["authority_key_id"]
        .take();
    let named =
        json!({ "serial": "26", "authority_key_id": identifier, "reason": "keycompromise" });
    let ours = admin.post(&route("certinfo"), named.clone()).is(200)["result"].take();
    for field in [
        "subject",
        "issuer",
        "serial_number",
        "sans",
        "not_before",
        "not_after",
        "sigalg",
        "pem",
    ] {
        assert_eq!(ours[field], theirs[field], "{field}");
    }

    site.write("request", named.to_string());
    let wrapped = |key: &str| {
        let token = site
            .ok(&format!(
                "openssl dgst -sha256 -mac HMAC -macopt hexkey:{key} -binary request | base64"
            ))
            .stdout;
        json!({ "token": token.trim(), "request": site.ok("base64 -w0 request").stdout })
    };
    nobody.post(&route("revoke"), wrapped("ff")).is(401);
    assert_eq!(
        nobody.post(&route("revoke"), wrapped(KEY)).is(200)["result"],
        json!({})
    );
    site.ok("recant audit --action revoke")
        .says("script")
        .says("keyCompromise");
    CrlContents::until(&server, &[26]);
    let crl = admin.get(&route("crl?expiry=1h")).is(200);
    assert!(
        crl["messages"][0]["message"]
            .as_str()
            .unwrap()
            .contains("ignored")
    );
    site.ok(&format!(
        "echo {} | base64 -d | openssl crl -inform DER -text",
        crl["result"]
    ))
    .says("Serial Number: 1A");
}

#[test]
fn a_caller_with_no_credential_needs_a_listed_network_and_no_browser() {
    let site = Site::on_sqlite();
    site.configured(
        1,
        "[api.cfssl]\nanonymous_networks = ['127.0.0.1']\nanonymous_role = 'viewer'",
    );
    let server = site.serve("recant run");
    let nobody = site.api(&server);
    nobody.get(&route("health")).is(200);
    nobody.post(&route("revoke"), json!({})).is(403);
    nobody.get("/v1/issuers").is(401);
    for option in [
        "--interface 127.0.0.2",
        "-A Mozilla/5.0",
        "-H 'Sec-Fetch-Site: none'",
        "-e http://page.example/",
        "-H 'Authorization: Bearer wrong'",
    ] {
        nobody.with(option).get(&route("health")).is(401);
    }
}
