//! `recant doctor`.

use anyhow::Result;
use recant_pki::text::printable;
use recant_refresher::doctor::{Area, DoctorRequest, Finding, Report, examine};
use recant_store::{Access, Severity, StoreError};
use serde_json::json;

use crate::context::Context;
use crate::exit::{self, Exit};
use crate::issuers::select_issuers;
use crate::terminal::{count, say};

#[derive(clap::Args)]
pub struct Args {
    /// Check only this issuer
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// Queue the mending of the answers and CRLs that are found wrong; a refresher carries it out
    #[arg(long)]
    repair: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, context: Context) -> Result<Exit> {
    let report = match make_report(&args, &context).await {
        Ok(report) => report,
        Err(error) if error.is::<StoreError>() => {
            let mut report = Report::default();
            let problem = exit::diagnostic(&error);
            report.add(Severity::Problem, Area::Database, None, problem);
            report
        }
        Err(error) => return Err(error),
    };
    let is_well = report.count(Severity::Problem) == 0;
    let printed = if args.json {
        print_json(&report, is_well)
    } else {
        print_text(&report, &context)
    };
    // A reader that has gone away must not turn a problem into success.
    if is_well {
        printed.map(|()| Exit::Success)
    } else {
        Ok(Exit::Failure)
    }
}

async fn make_report(args: &Args, context: &Context) -> Result<Report> {
    let access = if args.repair {
        Access::Write
    } else {
        Access::Read
    };
    let store = context.open(access).await?;
    let known = store.issuers().await?;
    let mut configs: Vec<_> = context.config.issuers().collect();
    let mut issuers = known.clone();
    if let Some(name) = args.issuer.as_deref() {
        let is_configured = configs.iter().any(|config| config.name.as_str() == name);
        issuers = match select_issuers(issuers, Some(name)) {
            Err(_) if is_configured => Vec::new(),
            other => other?,
        };
        configs.retain(|config| {
            let own = config.name.as_str();
            own == name || issuers.iter().any(|issuer| issuer.answers_to(own))
        });
    }
    issuers.retain(|issuer| !issuer.retired);
    for retired in known.iter().filter(|issuer| issuer.retired) {
        configs.retain(|config| !retired.answers_to(config.name.as_str()));
    }
    let request = DoctorRequest {
        issuers,
        configs,
        repair: args.repair,
    };
    let report = examine(&store, request).await?;
    store.close().await;
    Ok(report)
}

fn label(severity: Severity) -> &'static str {
    match severity {
        Severity::Problem => "problem",
        Severity::Warning => "warning",
    }
}

fn print_json(report: &Report, is_well: bool) -> Result<()> {
    let to_json = |finding: &Finding| {
        json!({
            "severity": label(finding.severity),
            "area": finding.area.name(),
            "issuer": finding.issuer,
            "message": finding.diagnostic.message,
            "help": finding.diagnostic.help,
        })
    };
    let document = json!({
        "ok": is_well,
        "unserved_certificates": report.unserved,
        "unlisted_revocations": report.unlisted,
        "checked": {
            "issuers": report.issuers,
            "sources": report.sources,
            "crls": report.crls,
            "published_copies": report.copies,
        },
        "findings": report.findings.iter().map(to_json).collect::<Vec<_>>(),
    });
    say!("{document}")
}

fn print_text(report: &Report, context: &Context) -> Result<()> {
    for finding in &report.findings {
        let message = printable(&finding.diagnostic.message);
        let subject = finding
            .issuer
            .as_ref()
            .map(|name| format!("issuer \"{name}\": "));
        // The errors of keys name their issuer themselves.
        let subject = subject.filter(|subject| !message.starts_with(subject));
        let severity = label(finding.severity);
        say!("{severity}: {}{message}", subject.unwrap_or_default())?;
        if let Some(help) = &finding.diagnostic.help {
            say!("  help: {}", printable(help))?;
        }
    }
    say!(
        "checked {}, {}, {} and {}",
        count(report.issuers, "issuer"),
        count(report.sources, "source"),
        count(report.crls, "CRL"),
        count(report.copies, "published file")
    )?;
    if !context.config.has_issuers() {
        say!("no issuer is configured here, so no key, source or published file was read")?;
    }
    let warnings = count(report.count(Severity::Warning), "warning");
    match report.count(Severity::Problem) {
        0 if report.findings.is_empty() => say!("all is well"),
        0 => say!("no problems, and {warnings}"),
        problems => say!("{} and {warnings}", count(problems, "problem")),
    }
}
