//! The fleet's binary holds no code that could open a key.

use std::process::Command;

use recant_testkit::Run;

#[test]
fn the_responder_links_no_refresher_and_no_key_reader() {
    let links = |package: &str, name: &str| {
        let args = [
            "tree",
            "--offline",
            "--locked",
            "--edges=normal",
            "--prefix=none",
            "--package",
            package,
        ];
        let tree = Command::new(env!("CARGO")).args(args).ok().stdout;
        tree.lines()
            .any(|line| line.split(' ').next() == Some(name))
    };
    for name in ["recant-refresher", "pkcs8", "cryptoki"] {
        assert!(
            links("recant", name) && !links("recant-responder", name),
            "{name}"
        );
    }
}
