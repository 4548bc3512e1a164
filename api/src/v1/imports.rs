//! Many certificates at once, or an index.txt.

use axum::Json;
use axum::body::Body;
use recant_pki::crl::CrlNumber;
use recant_sources::{Format, Observer, PassError, Source};
use recant_store::Role;
use tempfile::NamedTempFile;

use crate::caller::{Caller, the_one};
use crate::extract::{self, Query};
use crate::problem::{Problem, Result};
use crate::wire::{Import, Imported, Unmatched};

struct Listed(Vec<Unmatched>);

impl Observer for Listed {
    fn problem(&mut self, problem: &recant_sources::Problem) {
        if self.0.len() < 1000 {
            self.0.push(Unmatched {
                line: problem.line.map(|line| line as u64),
                problem: problem.message.clone(),
            });
        }
    }
}

/// Registers a bundle of certificates, or reads an index.txt. Bad ones are listed, and the rest taken.
///
/// Needs the role registrar.
#[utoipa::path(post, path = "/v1/imports", params(Import), request_body(content = String, content_type = "text/plain", description = "Up to 256 MiB"),
    responses((status = OK, body = Imported)))]
pub async fn import(caller: Caller, Query(asked): Query<Import>, body: Body) -> Result<Json<Imported>> {
    // An index revokes and releases as well as registers.
    caller.require(if asked.source.is_some() { Role::Admin } else { Role::Registrar })?;
    let issuers = caller.named_or_all(asked.issuer.as_deref()).await?;
    let issuer = match asked.source.is_some() || asked.issuer.is_some() || caller.issuers.is_some() {
        true => Some(the_one(&issuers, "it must be said whose these are")?.id),
        false => None,
    };
    if asked.source.as_ref().is_some_and(|name| !(1..=1000).contains(&name.len())) {
        return Err(Problem::bad("source", "it is from 1 to 1000 bytes long"));
    }
    let number = asked.crl_number.as_deref().map(CrlNumber::from_hex).transpose();
    let number = number.map_err(|error| Problem::bad("crl_number", error))?;
    // In a folder of its own, where no stray `crlnumber` file lies beside it.
    let folder = tempfile::tempdir()?;
    let file =
        extract::spool(NamedTempFile::with_suffix_in(".pem", &folder)?, body.into_data_stream()).await?;
    if let (Some(issuer), Some(number), Some(_)) = (issuer, number, &asked.source) {
        caller.store.raise_crl_seed(issuer, &number).await?;
    }
    let format = if asked.source.is_some() { Format::OpensslIndex } else { Format::Certificates };
    let source =
        Source { name: asked.source.unwrap_or("an upload".into()), format, path: file.path().into(), issuer };
    let mut listed = Listed(Vec::new());
    let tally =
        source.import(&caller.store, &caller.actor(None)?, &mut listed).await.map_err(
            |error| match error {
                PassError::Store(error) => Problem::from(error),
                PassError::Unreadable(_, error) => error.into(),
            },
        )?;
    let recant_sources::Tally { records, registered, changed, problems } = tally;
    Ok(Json(Imported { records, registered, changed, not_taken: problems, problems: listed.0 }))
}
