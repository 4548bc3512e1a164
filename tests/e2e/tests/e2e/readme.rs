//! Runs the commands in the README, the demo and the backup guide as they are written.

use recant_testkit::{free_port, repository};

use recant_e2e::{OcspOutcome, Site};

/// The lines of the code block in `page` that first contains `marker`, without their comments.
pub fn block(page: &str, marker: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repository().join(page)).unwrap();
    let block = text
        .split("```")
        .skip(1)
        .step_by(2)
        .find(|block| block.contains(marker))
        .unwrap();
    block
        .lines()
        .skip(1)
        .map(|line| line.split(" # ").next().unwrap().trim().to_owned())
        .collect()
}

#[test]
fn the_demos_commands_work_when_pasted() {
    let site = Site::on_sqlite();
    let demo =
        site.serve(&block("README.md", "-- demo")[0].replace("cargo run --release --", "recant"));
    demo.until_logged("Ctrl-C");
    let log = demo.log();
    let commands: Vec<_> = log
        .lines()
        .filter(|line| line.starts_with("    "))
        .collect();
    site.ok(&format!("unset RECANT_DATABASE\n{}", commands.join("\n")))
        .says("good.pem: good")
        .says("revoked.pem: revoked")
        .says("result: good")
        .says("spare.pem: revoked")
        .says("Serial Number: 1003")
        .never_says("Verify Failure");
}

#[test]
fn the_readmes_bare_checks_find_the_demo_through_its_certificates() {
    let site = Site::on_sqlite();
    let demo = site.serve(&format!("recant demo --listen 127.0.0.1:{}", free_port()));
    demo.until_logged("Ctrl-C");

    let steps = block("README.md", "cd recant-demo");
    let [_install, enter_folder, check_good, check_revoked] = &steps[..] else {
        panic!("{steps:?}")
    };
    site.ok(&format!("{enter_folder}; {check_good}"))
        .says("result: good");
    site.sh(&format!("{enter_folder}; {check_revoked}"))
        .exits(4)
        .says("result: revoked");
}

#[test]
fn the_documented_backup_restores_to_a_working_service() {
    let site = Site::on_postgres();
    let restored = Site::on_postgres();
    site.configured(2, "");
    site.ok("recant migrate; recant refresh; recant revoke --serial 1");
    site.ok(&block("docs/how-to/backup.md", "pg_dump")[0].replace(" recant", " $RECANT_DATABASE"));
    let url = &restored.database;
    site.ok(&format!(
        "pg_restore --dbname={url} recant.dump; recant refresh --all --database {url}"
    ));
    let responder = restored.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    assert_eq!(
        [
            ocsp_client.ask(&responder, 1),
            ocsp_client.ask(&responder, 2)
        ],
        [OcspOutcome::Revoked, OcspOutcome::Good]
    );
}

#[test]
fn the_readmes_single_process_and_production_commands_work() {
    let site = Site::on_postgres();
    site.ok("easyrsa init-pki; easyrsa --use-algo=ec build-ca nopass");
    site.write("pki/index.txt", Site::index_line(1, ""));
    let ocsp_client = site.ocsp_client("pki/ca.crt");
    let alone = site.serve(&format!(
        "env -u RECANT_DATABASE {}",
        block("README.md", "recant run --ca")[0]
    ));
    ocsp_client.until(&alone, 1, OcspOutcome::Good);

    let steps = block("README.md", "recant-responder");
    let [export, setup @ .., refresher, responder] = &steps[..] else {
        panic!("{steps:?}")
    };
    assert!(export.starts_with("export RECANT_DATABASE=postgres://"));
    site.ok(&setup.join("\n"));
    let _refresher = site.serve(refresher);
    let responder = site.serve(responder);
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
}
