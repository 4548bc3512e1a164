//! Many certificates at once, or a CA's own records.

use axum::Json;
use axum::body::Body;
use recant_pki::crl::CrlNumber;
use recant_sources::{Consent, Format, Observer, Options, PassError, Source, Tally, has_statuses};
use recant_store::Role;
use tempfile::NamedTempFile;

use crate::access::{Caller, only_issuer};
use crate::extract::{self, QueryParams};
use crate::problem::{Problem, Result};
use crate::wire::{ImportQuery, ImportResponse, LineProblem};

impl Observer for ImportResponse {
    fn problem(&mut self, problem: &recant_sources::Problem) {
        if self.problems.len() < 1000 {
            self.problems.push(LineProblem {
                line: problem.line.map(|line| line as u64),
                problem: problem.message.clone(),
            });
        }
    }

    fn warning(&mut self, warning: &recant_sources::Problem) {
        if self.warnings.len() < 1000 {
            let line = warning
                .line
                .map(|line| format!("line {line}: "))
                .unwrap_or_default();
            self.warnings.push(line + &warning.message);
        }
    }
}

/// Registers a bundle of certificates, or reads an index.txt, a CRL or a table. Bad ones are listed, and the rest taken.
///
/// Needs the role registrar.
#[utoipa::path(post, path = "/v1/imports", params(ImportQuery),
    request_body(content = String, content_type = "text/plain", description = "Up to 256 MiB"), responses((status = OK, body = ImportResponse)))]
pub async fn import(
    caller: Caller,
    QueryParams(asked): QueryParams<ImportQuery>,
    body: Body,
) -> Result<Json<ImportResponse>> {
    let format = asked.format.unwrap_or(if asked.source.is_some() {
        Format::OpensslIndex
    } else {
        Format::Certificates
    });
    // All others revoke and release as well as register.
    caller.require(if format == Format::Certificates {
        Role::Registrar
    } else {
        Role::Admin
    })?;
    // One would have the server connect to where a caller says, and the other would add issuers.
    if matches!(format, Format::Cfssl | Format::Recant) {
        return Err(Problem::invalid(
            "format",
            "this one is imported on the database, and not through the API",
        ));
    }
    let issuers = caller
        .named_or_active_issuers(asked.issuer.as_deref())
        .await?;
    let issuer = match format == Format::OpensslIndex
        || issuers.len() == 1
        || caller.permissions.issuers != crate::access::IssuerScope::All
    {
        true => Some(only_issuer(&issuers, "it must be said whose these are")?.id),
        false => None,
    };
    if asked
        .source
        .as_ref()
        .is_some_and(|name| !(1..=1000).contains(&name.len()))
    {
        return Err(Problem::invalid(
            "source",
            "it is from 1 to 1000 bytes long",
        ));
    }
    let number = asked
        .crl_number
        .as_deref()
        .map(CrlNumber::from_hex)
        .transpose();
    let number = number.map_err(|error| Problem::invalid("crl_number", error))?;
    // In a folder of its own, where no stray `crlnumber` file lies beside it.
    let folder = tempfile::tempdir()?;
    let file = extract::spool_body(NamedTempFile::with_suffix_in(".pem", &folder)?, body).await?;
    let path = file.path().to_owned();
    let is_assumed = format == Format::Certificates && asked.format.is_none();
    if is_assumed
        && tokio::task::spawn_blocking(move || has_statuses(&path))
            .await
            .map_err(std::io::Error::other)??
    {
        return Err(Problem::invalid(
            "format",
            "the body has a CRL, an index or a table in it, so say which: crl, openssl-index, csv or jsonl; \
             or certificates, to take those alone",
        ));
    }
    if let Some(number) = number {
        std::fs::write(
            folder.path().join("crlnumber"),
            hex::encode(number.to_bytes()),
        )?;
    }

    let mut source = Source::new(
        asked.source.or(Some("an upload".into())),
        format,
        file.path().into(),
        issuer,
    );
    source.options = Options {
        columns: super::columns(asked.columns.as_deref())?,
        sheet: asked.sheet,
        date_order: asked.date_order,
        serial_format: asked.serial_format,
        max_revocations: asked.max_revocations,
        is_own: asked.own,
        ..Options::default()
    };
    let consent = Consent::of(asked.dry_run == Some(true), asked.confirmed == Some(true));
    let mut imported = ImportResponse::default();
    let outcome = source
        .import(&caller.store, &caller.actor(None)?, consent, &mut imported)
        .await;
    let Tally {
        records,
        registered,
        changed,
        problems,
    } = outcome.map_err(|error| match error {
        PassError::Store(error) => Problem::from(error),
        PassError::Unreadable(_, error) => Problem::invalid("body", error),
        PassError::Doubtful(_, doubt) => {
            Problem::conflict(format!("it waits for confirmation: {doubt}"))
        }
    })?;
    Ok(Json(ImportResponse {
        records,
        registered,
        changed,
        not_taken: problems,
        ..imported
    }))
}
