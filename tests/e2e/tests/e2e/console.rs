//! The console, in a real browser.

use rcgen::DnType;
use recant_e2e::{Browser, Site};
use recant_testkit::{Cell, Workbook, new_key};

#[test]
fn an_operator_signs_in_finds_a_certificate_and_revokes_it() {
    let site = Site::on_sqlite();
    let ca = site.configured(0, "");
    let days_ago = |days| {
        site.ok(&format!("date -u -d '{days} days ago' +%y%m%d%H%M%SZ"))
            .stdout
            .trim()
            .to_owned()
    };
    let dates = [2, 3, 3, 9, 17, 3, 25, 2].map(days_ago);
    let line = |serial: u64| {
        Site::index_line(
            serial,
            dates.get(serial as usize - 1).map_or("", |date| date),
        )
    };
    site.write("index.txt", (1..=600).map(line).collect::<String>());
    let nasty = |params: &mut rcgen::CertificateParams| {
        params
            .distinguished_name
            .push(DnType::OrganizationName, "<script>alert(1)</script>")
    };
    site.write(
        "victim.pem",
        ca.issue_with(0x7FED_CBA9_8765_4321, &new_key(), nasty),
    );
    site.ok("sed -i '1a approval_above = 2' recant.toml; recant import victim.pem");
    let server = site.serve("recant run");
    let browser = Browser::start(&site);
    let url = site.api(&server).url;

    browser.open(&url);
    browser.type_in("[name=token]", "wrong\n");
    browser.sees("unknown, expired or revoked");
    browser.fits("sign-in");
    browser.type_in(
        "[name=token]",
        &(site.token("alice", "--role revoker") + "\n"),
    );
    browser.sees("When stored answers expire");
    assert_eq!(
        browser.eval("document.querySelectorAll('svg.bad rect').length"),
        5
    );
    browser.fits("overview");
    browser.type_in("[name=q]", "alert(1)\n");
    browser.sees("script");
    browser.fits("search");
    browser.press("7FEDCBA987654321");
    browser.sees("OCSP answer");
    browser.fits("certificate");
    browser.type_in("[name=reason]", "Key");
    browser.type_in("[name=comment]", "<b>found on a paste site</b>\n");
    browser.sees("This cannot be undone");
    browser.fits("confirm");
    assert_eq!(
        site.json("recant status --cert victim.pem --json")["status"],
        "good"
    );
    browser.press("Revoke it");
    browser.sees("History");
    browser.sees("<b>found on a paste site</b>");
    site.until_says(
        &format!(
            "openssl ocsp -CAfile ca.pem -issuer ca.pem -cert victim.pem -url {}",
            server.url()
        ),
        "victim.pem: revoked",
    )
    .says("Reason: keyCompromise");

    browser.press("Bulk revocation");
    browser.sees("Start with a dry run");
    browser.fits("bulk-form");
    let serials = ["Cert", "10", "11", "12"]
        .map(Cell::text)
        .into_iter()
        .chain([Cell::Number(1.23e47)]);
    site.write(
        "list.xlsx",
        Workbook::of(
            serials
                .map(|serial| vec![Cell::text("host"), serial])
                .collect(),
        )
        .xlsx(),
    );
    browser.type_in("[type=file]", site.path("list.xlsx").to_str().unwrap());
    browser.type_in("[name=columns]", "serial=Cert");
    browser.press("Dry run");
    browser.sees("a spreadsheet has rounded");
    browser.fits("bulk");
    browser.press("Start: revoke 3");
    browser.sees("Awaiting approval");
    browser.press("Sign out");
    browser.type_in(
        "[name=token]",
        &(site.token("bob", "--role revoker") + "\n"),
    );
    browser.press("Bulk revocation 1");
    browser.press("Approve: revoke 3");
    browser.sees("Done");
    browser.press("Audit");
    browser.sees("approved by bob");
    browser.fits("audit");

    site.ok("recant token revoke bob");
    browser.press("Overview");
    browser.sees("API token");
}

#[test]
fn a_form_from_elsewhere_or_from_a_viewer_changes_nothing() {
    let site = Site::on_postgres();
    site.configured(1, "");
    site.with_roles();
    site.ok("recant import index.txt");
    let server = site.serve(&format!("recant api --database {}", site.as_role("api")));
    let sign_in = |role: &str| {
        let session = site
            .api(&server)
            .with(&format!("-b {role}.jar -c {role}.jar"));
        session
            .with(&format!(
                "-d token={}",
                site.token(role, &format!("--role {role}"))
            ))
            .get("/console/sign-in")
            .is(303);
        let page = session.with("-i").get("/").text;
        assert!(
            page.contains("Content-Security-Policy: default-src 'none'"),
            "{page}"
        );
        (
            session,
            format!(
                "-d csrf={}",
                &page.split_once("name=\"csrf\" value=\"").unwrap().1[..64]
            ),
        )
    };
    let (revoker, own) = sign_in("revoker");
    let (viewer, viewers) = sign_in("viewer");
    let revoke = "/console/certificates/ca/01/revoke";
    for options in [
        "-d reason=1",
        &viewers,
        &format!("{own} -H 'Sec-Fetch-Site: same-site'"),
    ] {
        revoker.with(options).get(revoke).is(403);
    }
    revoker
        .with("-F list=01")
        .get("/console/revocations")
        .is(403);
    viewer.with(&viewers).get(revoke).is(403);
    site.api(&server).with(&own).get(revoke).is(401);
    revoker
        .with("-X POST")
        .get("/v1/issuers/ca/certificates/01/revoke")
        .is(401);
    assert_eq!(
        site.json("recant status --serial 1 --json")["status"],
        "good"
    );

    site.ok("recant revoke --serial 1 --comment '@SUM(A1)'");
    assert!(
        viewer
            .get("/console/audit.csv")
            .text
            .ends_with(",\"'@SUM(A1)\"\r\n")
    );
}
