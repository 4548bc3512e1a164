//! The benchmark runs from end to end, at a size that says nothing about speed.

use std::process::Command;

use recant_testkit::{Run, repository};

#[test]
fn every_scenario_runs_and_is_reported_in_all_three_forms() {
    let out = tempfile::tempdir().unwrap();
    let flags = "bench --certificates 1000 --large 1000 --rounds 1 --seconds 1 \
        --issuers 3 --idle-seconds 1 --shards 8 --out";
    Command::new(env!("CARGO_BIN_EXE_recant-loadtest"))
        .args(flags.split(' '))
        .arg(out.path())
        .ok();
    let read = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
    let json: serde_json::Value = serde_json::from_str(&read("results.json")).unwrap();
    let figures = json["results"]["figures"].as_array().unwrap();
    for peer in ["nginx", "cfssl", "OpenSSL"] {
        let measured = |one: &serde_json::Value| {
            one["subject"].as_str().unwrap().starts_with(peer)
                && one["values"][0].as_f64() > Some(0.0)
        };
        assert!(figures.iter().any(measured), "{peer}");
    }
    let page = read("report.html");
    assert_eq!(
        [
            read("results.md").matches("\n### ").count(),
            page.matches("<h2>").count()
        ],
        [15, 15]
    );
    assert!(page.contains("<polyline") && !page.contains("NaN") && !page.contains("http"));

    // The manual has a block for every scenario, and every plot finds its figures.
    let manual = repository().join("docs/explanation/performance.md");
    std::fs::copy(manual, out.path().join("performance.md")).unwrap();
    Command::new(env!("CARGO_BIN_EXE_recant-loadtest"))
        .args(["update-page", "results.json", "--page", "performance.md"])
        .current_dir(&out)
        .ok();
    assert!(read("performance.md").contains("A CRL of 1,000 entries"));
    assert!(read("performance/cached.svg").contains("nginx"));
}
