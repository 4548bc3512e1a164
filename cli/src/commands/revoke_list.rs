//! `recant revoke --from-file`.

use std::fs::File;
use std::io::Seek;
use std::path::Path;

use anyhow::{Context as _, Result, bail};
use recant_pki::{Change, Revocation};
use recant_service::now;
use recant_sources::serial_list::{Entry, SerialList};
use recant_store::{Actor, BATCH, Issuer, Outcome, Report, Store};

use super::revoke::RevokeArgs;
use crate::context::the_one;
use crate::exit::Done;
use crate::target::decimal_reading;
use crate::terminal::{confirm, count, progress, say};

/// The list is read twice, to show and then to revoke, from a copy that nobody can change between.
pub async fn run(
    args: &RevokeArgs,
    path: &Path,
    store: &Store,
    issuers: &[Issuer],
    revocation: Revocation,
    actor: &Actor,
) -> Result<Done> {
    let issuer = the_one(issuers, "a list does not say who its issuer is")?;
    let mut copy = tempfile::tempfile()?;
    match path.to_str() {
        Some("-") => std::io::copy(&mut std::io::stdin(), &mut copy),
        _ => File::open(path).and_then(|mut file| std::io::copy(&mut file, &mut copy)),
    }
    .with_context(|| format!("cannot read {}", path.display()))?;
    let (change, format) = (Change::Revoke(revocation), args.target.serial_format);
    let mut failed = 0;
    for dry in [true, false] {
        copy.rewind()?;
        let (mut list, mut changed, mut already) = (SerialList::new(&copy, format)?.peekable(), 0, 0);
        let bar = progress(if dry { "matching" } else { "revoking" }, None);
        let mut complain = |line: usize, message: String| {
            failed += usize::from(dry);
            dry.then(|| bar.suspend(|| tracing::warn!("{}, line {line}: {message}", path.display())));
        };
        while list.peek().is_some() {
            let (mut reports, mut places) = (Vec::new(), Vec::new());
            for item in list.by_ref().take(BATCH) {
                let (line, report, text) = match item? {
                    (_, Entry::Heading(_)) => continue,
                    (line, Entry::Bad(message)) => {
                        complain(line, message);
                        continue;
                    }
                    (line, Entry::Serial(serial, text)) => {
                        (line, Report { register: args.unrecorded, ..Report::change(serial, change) }, text)
                    }
                    (line, Entry::Certificate(certificate)) => {
                        match recant_sources::issuer_of(&certificate, issuers) {
                            Ok(_) => (
                                line,
                                Report { change: Some(change), ..Report::of(*certificate) },
                                String::new(),
                            ),
                            Err(error) => {
                                complain(line, error.to_string());
                                continue;
                            }
                        }
                    }
                };
                reports.push(report);
                places.push((line, text));
            }
            let results = if dry {
                store.preview(issuer.id, &reports, &actor.owner, now()).await?
            } else {
                store.apply(issuer.id, &reports, actor, now()).await?
            };
            for ((report, applied), (line, text)) in reports.iter().zip(results).zip(places) {
                match applied.outcome {
                    Outcome::Changed => {
                        changed += 1;
                        if dry && changed <= 10 {
                            bar.suspend(|| eprintln!("  {} {}", issuer.name, report.serial));
                        }
                    }
                    Outcome::Unchanged => already += 1,
                    Outcome::NotOnRecord => {
                        let hint =
                            if dry { decimal_reading(store, issuers, &text, format).await? } else { None };
                        complain(
                            line,
                            format!(
                                "{} is not on record{}",
                                report.serial,
                                hint.map(|hint| format!("; {hint}")).unwrap_or_default()
                            ),
                        );
                    }
                    Outcome::Refused(refusal) => complain(line, refusal.to_string()),
                    Outcome::Unreadable(error) => complain(line, error),
                }
            }
            bar.set_message(count(changed, "certificate"));
        }
        drop(bar);
        if changed + already == 0 {
            bail!("the list matches no certificate");
        } else if dry && changed > 1 {
            confirm(&format!("Revoke {} ({})?", count(changed, "certificate"), revocation.reason), args.yes)?;
        } else if !dry {
            say!("{changed} revoked, {already} already revoked, {} not matched", count(failed, "line"))?;
        }
    }
    Ok(Done::unless(failed > 0))
}
