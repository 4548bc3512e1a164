//! The fleet's binary holds no code that could open a key.

use std::process::Command;

use recant_testkit::Run;

/// The names of the crates that are linked into `package`.
fn linked_crates(package: &str) -> Vec<String> {
    let tree = Command::new(env!("CARGO"))
        .args(["tree", "--offline", "--locked", "--edges=normal"])
        .args(["--prefix=none", "--package", package])
        .ok()
        .stdout;
    let names = tree.lines().filter_map(|line| line.split(' ').next());
    names.map(str::to_owned).collect()
}

#[test]
fn the_responder_links_no_refresher_and_no_key_reader() {
    let in_cli = linked_crates("recant");
    let in_responder = linked_crates("recant-responder");
    for name in ["recant-refresher", "pkcs8", "cryptoki"].map(String::from) {
        assert!(in_cli.contains(&name), "{name}");
        assert!(!in_responder.contains(&name), "{name}");
    }
}
