//! Imports an upload: many certificates at once, or a CA's own records.

use std::io;
use std::path::PathBuf;

use axum::Json;
use axum::body::Body;
use recant_pki::Help;
use recant_pki::crl::CrlNumber;
use recant_sources::{
    PassError, PassMode, PassObserver, Source, SourceFormat, SourceOptions, has_statuses,
};
use recant_store::{IssuerId, Role};
use tempfile::NamedTempFile;

use super::validate::parse_columns;
use crate::access::{Caller, IssuerScope, only_issuer};
use crate::extract::{self, QueryParams};
use crate::problem::{Problem, Result};
use crate::wire::{ImportQuery, ImportResponse, LineProblem};

/// How many problems, and how many warnings, a response lists.
const MAX_LISTED: usize = 1000;
const MAX_SOURCE_NAME_BYTES: usize = 1000;

/// Registers a bundle of certificates, or reads an index.txt, a CRL or a table.
/// Bad ones are listed, and the rest taken.
///
/// Needs the role registrar.
#[utoipa::path(
    post,
    path = "/v1/imports",
    params(ImportQuery),
    request_body(content = String, content_type = "text/plain", description = "Up to 256 MiB"),
    responses((status = OK, body = ImportResponse)),
)]
pub async fn import(
    caller: Caller,
    QueryParams(query): QueryParams<ImportQuery>,
    body: Body,
) -> Result<Json<ImportResponse>> {
    let format = match (query.format, &query.source) {
        (Some(format), _) => format,
        (None, Some(_)) => SourceFormat::OpensslIndex,
        (None, None) => SourceFormat::Certificates,
    };
    check_format(&caller, format)?;
    let issuer = issuer_of_upload(&caller, query.issuer.as_deref(), format).await?;
    let name = source_name(query.source)?;
    let crl_number = query
        .crl_number
        .as_deref()
        .map(CrlNumber::from_hex)
        .transpose();
    let crl_number = crl_number.map_err(|error| Problem::invalid("crl_number", error))?;

    // An index's reader looks for a `crlnumber` file beside it, so the upload gets its own folder.
    let folder = tempfile::tempdir()?;
    let file = extract::spool_body(NamedTempFile::with_suffix_in(".pem", &folder)?, body).await?;
    if format == SourceFormat::Certificates && query.format.is_none() {
        check_has_only_certificates(file.path().into()).await?;
    }
    if let Some(number) = crl_number {
        std::fs::write(
            folder.path().join("crlnumber"),
            hex::encode(number.to_bytes()),
        )?;
    }

    let mut source = Source::new(Some(name), format, file.path().into(), issuer);
    source.options = SourceOptions {
        columns: parse_columns(query.columns.as_deref())?,
        sheet: query.sheet,
        date_order: query.date_order,
        serial_format: query.serial_format,
        max_revocations: query.max_revocations,
        is_own: query.own,
        ..SourceOptions::default()
    };
    let consent = PassMode::from_flags(query.dry_run == Some(true), query.confirmed == Some(true));
    let actor = caller.actor(None)?;
    let mut response = ImportResponse::default();
    let tally = source
        .import(&caller.store, &actor, consent, &mut response)
        .await
        .map_err(import_problem)?;
    Ok(Json(ImportResponse {
        records: tally.records,
        registered: tally.registered,
        changed: tally.changed,
        not_taken: tally.problems,
        ..response
    }))
}

/// Checks that the caller may import this format through the API.
fn check_format(caller: &Caller, format: SourceFormat) -> Result<()> {
    if format == SourceFormat::Certificates {
        return caller.require(Role::Registrar);
    }
    // Every other format revokes and releases, as well as registers.
    caller.require(Role::Admin)?;
    // `Cfssl` would have the server connect to wherever a caller says. `Recant` would add issuers.
    if matches!(format, SourceFormat::Cfssl | SourceFormat::Recant) {
        let why = "this one is imported on the database, and not through the API";
        return Err(Problem::invalid("format", why));
    }
    Ok(())
}

/// The one issuer that the upload is for; or `None` if each record may name any issuer.
async fn issuer_of_upload(
    caller: &Caller,
    name: Option<&str>,
    format: SourceFormat,
) -> Result<Option<IssuerId>> {
    let issuers = caller.named_or_active_issuers(name).await?;
    let records_name_issuers = !format.needs_issuer();
    let may_act_for_any = caller.permissions.issuers == IssuerScope::All;
    if records_name_issuers && may_act_for_any && issuers.len() != 1 {
        return Ok(None);
    }
    Ok(Some(
        only_issuer(&issuers, "it must be said whose these are")?.id,
    ))
}

fn source_name(given: Option<String>) -> Result<String> {
    let name = given.unwrap_or_else(|| "an upload".into());
    if !(1..=MAX_SOURCE_NAME_BYTES).contains(&name.len()) {
        let why = format!("it is from 1 to {MAX_SOURCE_NAME_BYTES} bytes long");
        return Err(Problem::invalid("source", why));
    }
    Ok(name)
}

/// With no format given, revocations in the upload would be silently left out.
async fn check_has_only_certificates(path: PathBuf) -> Result<()> {
    let scan = tokio::task::spawn_blocking(move || has_statuses(&path));
    if scan.await.map_err(io::Error::other)?? {
        let why = "the body has a CRL, an index or a table in it, so say which: \
                   crl, openssl-index, csv or jsonl; or certificates, to take those alone";
        return Err(Problem::invalid("format", why));
    }
    Ok(())
}

/// The error's own message is not used, because it names the server's temporary file.
fn import_problem(error: PassError) -> Problem {
    let help = error.help();
    match error {
        PassError::Store(error) => Problem::from(error),
        PassError::Unreadable { cause, .. } => Problem::invalid("body", cause).with_help(help),
        PassError::NeedsConfirmation { reason, .. } => {
            Problem::conflict(format!("it waits for confirmation: {reason}")).with_help(help)
        }
    }
}

impl PassObserver for ImportResponse {
    fn problem(&mut self, problem: &recant_sources::SourceProblem) {
        if self.problems.len() < MAX_LISTED {
            self.problems.push(LineProblem {
                line: problem.line.map(|line| line as u64),
                problem: problem.message.clone(),
            });
        }
    }

    fn warning(&mut self, warning: &recant_sources::SourceProblem) {
        if self.warnings.len() < MAX_LISTED {
            self.warnings.push(match warning.line {
                Some(line) => format!("line {line}: {}", warning.message),
                None => warning.message.clone(),
            });
        }
    }
}
