//! Checks the hand-written pages of the manual against the code, and their links against each
//! other.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use recant_testkit::{Ran, Run, repository};

fn reference_page(name: &str) -> String {
    fs::read_to_string(repository().join("docs/reference").join(name)).unwrap()
}

/// Runs `recant config show` on a `recant.toml` with these contents.
fn show_config(config: &str) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("recant.toml"), config).unwrap();
    Command::new(env!("CARGO_BIN_EXE_recant"))
        .args(["config", "show"])
        .current_dir(&folder)
        .env_clear()
        .run()
}

#[test]
fn the_configuration_page_has_every_key_and_its_example_is_valid() {
    let page = reference_page("configuration.md");
    let (_, after_fence) = page.split_once("```toml\n").unwrap();
    let (example, _) = after_fence.split_once("```").unwrap();
    show_config(example).exits(0);

    let mut key_count = 0;
    for table in example.lines().filter(|line| line.starts_with('[')) {
        // The error for an unknown key lists all the keys that its table accepts.
        let broken = example.replacen(table, &format!("{table}\nno_such_key = 1"), 1);
        let error = show_config(&broken).exits(2).stderr;
        let accepted_keys = error.trim().rsplit("here they are ").next().unwrap();
        for key in accepted_keys.split(", ") {
            let is_documented =
                page.contains(&format!("{key} = ")) || page.contains(&format!(".{key}]"));
            assert!(is_documented, "{table} {key} is not in the manual");
            key_count += 1;
        }
    }
    assert!(key_count > 30);
}

#[test]
fn the_metrics_page_names_exactly_the_metrics_in_the_code() {
    let script = r#"grep -rhoE '"recant_[a-z_]+",' \
        --include='*metrics.rs' --include=admin.rs */src crates/*/src"#;
    let found = Command::new("sh")
        .args(["-c", script])
        .current_dir(repository())
        .ok()
        .stdout;
    let in_code: BTreeSet<_> = found
        .lines()
        .map(|line| line.trim_matches(['"', ',']))
        .collect();
    let page = reference_page("metrics.md");
    let documented: BTreeSet<_> = page
        .lines()
        .filter(|line| line.starts_with("| `recant_"))
        .filter_map(|row| row.split('`').nth(1))
        .collect();
    assert_eq!(in_code, documented);
}

/// The Markdown files in `folder` and below it.
fn pages_under(folder: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            pages.extend(pages_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
    pages
}

/// A page's text without its code blocks, in which a comment would look like a heading.
fn prose_of(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors_in(page: &Path) -> BTreeSet<String> {
    let mut anchors = BTreeSet::new();
    for heading in prose_of(page).lines().filter(|line| line.starts_with('#')) {
        let mut anchor = heading.trim_start_matches('#').trim().to_lowercase();
        anchor.retain(|character| character.is_alphanumeric() || " -_".contains(character));
        anchors.insert(anchor.replace(' ', "-"));
    }
    anchors
}

/// A link or an image whose target is in this repository.
struct RelativeLink {
    /// As the page spells it.
    target: String,
    file: PathBuf,
    anchor: Option<String>,
}

impl RelativeLink {
    fn resolves(&self) -> bool {
        match &self.anchor {
            Some(anchor) => self.file.is_file() && anchors_in(&self.file).contains(anchor),
            None => self.file.exists(),
        }
    }
}

fn relative_links_in(page: &Path) -> Vec<RelativeLink> {
    let mut links = Vec::new();
    for after_label in prose_of(page).split("](").skip(1) {
        let (target, _) = after_label.split_once(')').unwrap();
        if target.contains("://") || target.starts_with("mailto:") {
            continue;
        }
        let (path, anchor) = match target.split_once('#') {
            Some((path, anchor)) => (path, Some(anchor.to_owned())),
            None => (target, None),
        };
        let file = if path.is_empty() {
            page.to_owned()
        } else {
            page.parent().unwrap().join(path)
        };
        links.push(RelativeLink {
            target: target.to_owned(),
            file,
            anchor,
        });
    }
    links
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut pages = pages_under(&repository().join("docs"));
    pages.push(repository().join("README.md"));
    pages.push(repository().join("CONTRIBUTING.md"));

    let mut broken = Vec::new();
    for page in &pages {
        for link in relative_links_in(page) {
            if !link.resolves() {
                broken.push(format!("{}: {}", page.display(), link.target));
            }
        }
    }
    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
}

#[test]
fn the_index_lists_every_page() {
    let docs = repository().join("docs");
    let index = docs.join("README.md");
    let listed: BTreeSet<_> = relative_links_in(&index)
        .into_iter()
        .map(|link| link.file)
        .collect();

    let mut unlisted = pages_under(&docs);
    unlisted.retain(|page| *page != index && !listed.contains(page));
    assert!(unlisted.is_empty(), "docs/README.md lacks {unlisted:?}");
}
