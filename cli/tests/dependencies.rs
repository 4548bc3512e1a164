//! The licences of what the binaries link, and the crates that they must not.
#![allow(clippy::unwrap_used)]

use std::process::Command;

use recant_testkit::Run;

/// None of these puts a condition on Recant's own code.
const LICENCES: [&str; 12] = [
    "MIT",
    "MIT-0",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "ISC",
    "Zlib",
    "BSL-1.0",
    "CC0-1.0",
    "Unicode-3.0",
    "Unlicense",
    "0BSD",
];
/// One library signs and speaks TLS. `rsa` leaks its key by timing (RUSTSEC-2023-0071).
const BANNED: [&str; 5] = ["openssl-sys", "native-tls", "ring", "rsa", "boring-sys"];

fn is_allowed(licence: &str) -> bool {
    let expression = spdx::Expression::parse_mode(licence, spdx::ParseMode::LAX);
    expression.is_ok_and(|terms| {
        terms.evaluate(|term| {
            term.license
                .id()
                .is_some_and(|id| LICENCES.contains(&id.name))
        })
    })
}

#[test]
fn every_dependency_has_an_allowed_licence_and_none_is_banned() {
    assert!(is_allowed("GPL-3.0 OR MIT") && !is_allowed("GPL-3.0 AND MIT") && !is_allowed(""));
    let tree =
        "tree --offline --locked --edges=normal --prefix=none --format={p}|{l} --package=recant";
    let listed = Command::new(env!("CARGO"))
        .args(tree.split(' '))
        .ok()
        .stdout;
    let crates: Vec<_> = listed
        .lines()
        .map(|line| line.trim_end_matches(" (*)").split_once('|').unwrap())
        .collect();
    let is_banned = |name: &str| BANNED.contains(&name.split(' ').next().unwrap());
    let refused: Vec<_> = crates
        .iter()
        .filter(|(name, licence)| is_banned(name) || !is_allowed(licence))
        .collect();
    assert!(crates.len() > 100 && refused.is_empty(), "{refused:#?}");
    assert!(
        !std::fs::read_to_string(recant_testkit::repository().join("Cargo.lock"))
            .unwrap()
            .contains("source = \"git+")
    );
}
