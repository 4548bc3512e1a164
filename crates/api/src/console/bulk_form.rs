//! The form that drafts a bulk revocation, and the reading of its upload.

use axum::extract::multipart::Field;
use axum::extract::{DefaultBodyLimit, FromRequest, Multipart, Request};
use axum::response::Redirect;
use maud::{Markup, html};
use recant_store::{Issuer, Role};
use tempfile::NamedTempFile;

use super::fields::FormFields;
use super::layout::ConsoleSection;
use super::session::Session;
use super::widgets::{comment_input, issuer_select, reason_select, select};
use crate::extract::{self, MAX_BODY_BYTES, MAX_UPLOAD_BYTES};
use crate::problem::{Problem, Result};
use crate::v1::bulks::create::create_draft;

/// This is more parts than the form has. Any after these are not read.
const MAX_PARTS: usize = 20;
/// For each part other than a list.
const MAX_FIELD_BYTES: usize = 64 * 1024;

pub fn form(session: &Session, issuers: &[Issuer]) -> Markup {
    let serial_formats = [
        ("", "Hexadecimal, unless the header says"),
        ("hex", "Hexadecimal"),
        ("decimal", "Decimal"),
    ];
    html! {
        form.card method="post" action=(ConsoleSection::Bulks.url()) enctype="multipart/form-data" {
            (session.csrf_field())
            h2 { "Start with a dry run" }
            p.muted {
                "Fill in one of the three. Nothing is revoked until you have seen what matches."
            }
            div.columns.three {
                fieldset {
                    legend { "A list" }
                    label {
                        "Serials, CSV or PEM certificates"
                        textarea name="list" rows="3" spellcheck="false" {}
                    }
                    label { "Or a file: text, CSV, .xlsx or .ods" input type="file" name="list"; }
                    (select("Serials are", "serial_format", None, serial_formats))
                    label {
                        "Columns, if two could be the serial"
                        input name="columns" placeholder="serial=Serial Number";
                    }
                    label { "Sheet, if there are several" input name="sheet"; }
                }
                fieldset {
                    legend { "A key" }
                    label {
                        "Public key or certificate in PEM, or the key's SHA-256"
                        textarea name="key" rows="3" spellcheck="false" {}
                    }
                    p.muted { "Certificates registered later with this key are revoked too." }
                }
                fieldset {
                    legend { "A name, a window, or both" }
                    label {
                        "Name"
                        input name="name" placeholder="host.example.com or .example.com";
                    }
                    label { "Issued from (UTC)" input type="datetime-local" name="issued_after"; }
                    label {
                        "Issued before (UTC)"
                        input type="datetime-local" name="issued_before";
                    }
                }
            }
            div.fields {
                (issuer_select(issuers, None))
                (reason_select())
                (comment_input())
                button.primary { "Dry run" }
            }
        }
    }
}

/// Drafts what the form asks for, and redirects to the draft's page.
pub async fn submit(session: Session, mut request: Request) -> Result<Redirect> {
    session.caller.require(Role::Revoker)?;
    DefaultBodyLimit::max(MAX_UPLOAD_BYTES + MAX_BODY_BYTES).apply(&mut request);
    let parts = Multipart::from_request(request, &()).await;
    let mut parts = parts.map_err(|error| Problem::invalid("body", error))?;

    let mut fields = FormFields::default();
    let mut lists = Vec::new();
    for _ in 0..MAX_PARTS {
        let part = parts.next_field().await;
        let Some(part) = part.map_err(|error| Problem::invalid("body", error))? else {
            break;
        };
        let name = part.name().unwrap_or_default().to_owned();
        if name == "list" {
            // The CSRF token comes first, so a forged form cannot fill the disk.
            session.check_csrf(&fields)?;
            lists.push(extract::spool(NamedTempFile::new()?, part).await?);
        } else {
            fields = fields.with(&name, read_text(&name, part).await?.trim());
        }
    }
    lists.retain(extract::has_content);
    if lists.len() > 1 {
        return Err(Problem::invalid(
            "list",
            "paste a list or choose a file, not both",
        ));
    }
    let request = session.check_csrf(&fields)?.parse()?;
    let id = create_draft(&session.caller, request, lists.pop()).await?;
    Ok(Redirect::to(&format!(
        "{}/{id}",
        ConsoleSection::Bulks.url()
    )))
}

async fn read_text(name: &str, mut part: Field<'_>) -> Result<String> {
    let mut bytes = Vec::new();
    while let Some(chunk) = part
        .chunk()
        .await
        .map_err(|error| Problem::invalid(name, error))?
    {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > MAX_FIELD_BYTES {
            return Err(Problem::invalid(name, "it is too long"));
        }
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
