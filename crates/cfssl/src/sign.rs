//! `ocspsign`.

use anyhow::{Context, Result, ensure};
use base64::Engine;
use recant_pki::live::LiveStatus;
use recant_pki::{CertId, Hash, IssuerHash, RefusedChange, Revocation, Status};
use recant_service::now;

use crate::{Invocation, Usage, keys};

pub fn run(asked: &Invocation) -> Result<()> {
    let now = now();
    let at = if asked.required("revoked-at")? == "now" {
        now
    } else {
        asked.parsed("revoked-at")?
    };
    let status = match asked.required("status")? {
        "good" => Some(Status::Good),
        "revoked" => Some(Status::Revoked(Revocation::new(
            at,
            asked.parsed("reason")?,
        ))),
        "unknown" => None,
        _ => return Err(Usage("-status is good, revoked or unknown".into()).into()),
    };
    ensure!(at <= now, RefusedChange::InTheFuture(at));
    let ((ca, signer), certificate) = (
        keys::responder(asked)?,
        keys::certificate(asked.required("cert")?)?,
    );
    certificate
        .verify_under(&ca)
        .context("the certificate was not issued by this CA")?;
    let floor = status
        .and_then(Status::revocation)
        .map(|revocation| revocation.at);
    let window = keys::schedule(asked.seconds("interval")?)
        .window(now, floor, signer.expiry())
        .context("the signer has expired")?;
    let id = CertId {
        issuer: IssuerHash::of(&ca, Hash::Sha1),
        serial: certificate.serial(),
    };
    let response = signer.sign_request(
        &id.into(),
        &[LiveStatus {
            status,
            window,
            archive_cutoff: None,
        }],
        now,
    )?;
    println!(
        r#"{{"ocspResponse":"{}"}}"#,
        base64::engine::general_purpose::STANDARD.encode(response)
    );
    Ok(())
}
