//! Databases that a released Recant wrote, opened by this one.
//!
//! The files in `../released` are dumps. Format 1 is commit e08c224, after it had imported three
//! serials and the delegate 7777, revoked 01, held 02, and signed for decades with two shards.

use recant_e2e::{CrlContents, OcspOutcome, Site};
use recant_testkit::on_both_databases;

on_both_databases!(recant_e2e::run: format_1_is_migrated_whole_and_served);

fn format_1_is_migrated_whole_and_served(site: Site) {
    site.write("ca.pem", include_str!("../released/format-1.ca.pem"));
    if site.database.starts_with("sqlite") {
        site.write("dump.sql", include_str!("../released/format-1.sqlite.sql"));
        site.ok("sqlite3 -bail recant.db < dump.sql");
    } else {
        site.write(
            "dump.sql",
            include_str!("../released/format-1.postgres.sql"),
        );
        site.ok("psql -Xq -v ON_ERROR_STOP=1 $RECANT_DATABASE < dump.sql");
    }
    site.sh("recant status").exits(1).says("recant migrate");
    site.ok("recant migrate");
    assert_eq!(
        site.reasons(),
        "01:keyCompromise 02:certificateHold 03:good 7777:good"
    );
    assert_eq!(site.ok("recant audit").stdout.lines().count(), 3);
    let report = site.sh("recant doctor --json");
    report.says(r#""crls":3"#).never_says(r#""issuer":"ca""#);

    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
    ocsp_client.until(&responder, 3, OcspOutcome::Good);
    CrlContents::until(&responder, &[1, 2]);

    // The migration has tied the delegate to its record.
    site.ok("recant revoke --serial 7777 --reason keyCompromise");
    ocsp_client.until(&responder, 3, OcspOutcome::TryLater);
}
