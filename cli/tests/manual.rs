//! Holds the hand-written reference pages to the code.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::process::Command;

use recant_testkit::{Run, repository};

fn page(name: &str) -> String {
    std::fs::read_to_string(repository().join("docs/reference").join(name)).unwrap()
}

fn recant_with(config: &str, args: &[&str]) -> recant_testkit::Ran {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("recant.toml"), config).unwrap();
    Command::new(env!("CARGO_BIN_EXE_recant"))
        .args(args)
        .current_dir(&folder)
        .env_clear()
        .run()
}

#[test]
fn the_configuration_page_has_every_key_and_its_example_is_valid() {
    let page = page("configuration.md");
    let example = page
        .split("```toml\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    recant_with(example, &["config", "show"]).exits(0);
    let mut keys = 0;
    // The error for an unknown key lists all that its table has.
    for table in example.lines().filter(|line| line.starts_with('[')) {
        let broken = example.replacen(table, &format!("{table}\nno_such_key = 1"), 1);
        let refusal = recant_with(&broken, &["config", "show"]).exits(2).stderr;
        for key in refusal
            .trim()
            .rsplit("here they are ")
            .next()
            .unwrap()
            .split(", ")
        {
            let named = [format!("{key} = "), format!(".{key}]")]
                .iter()
                .any(|text| page.contains(text));
            assert!(named, "{table} {key} is not in the manual");
            keys += 1;
        }
    }
    assert!(keys > 30);
}

#[test]
fn the_metrics_page_names_exactly_the_metrics_in_the_code() {
    let script = r#"grep -rhoE '"recant_[a-z_]+",' --include='*metrics.rs' --include=admin.rs */src crates/*/src"#;
    let found = Command::new("sh")
        .args(["-c", script])
        .current_dir(repository())
        .ok()
        .stdout;
    let in_code: BTreeSet<_> = found
        .lines()
        .map(|line| line.trim_matches(['"', ',']))
        .collect();
    let page = page("metrics.md");
    let documented: BTreeSet<_> = page
        .lines()
        .filter(|line| line.starts_with("| `recant_"))
        .filter_map(|row| row.split('`').nth(1))
        .collect();
    assert_eq!(in_code, documented);
}
