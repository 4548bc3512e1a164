//! `ocspsign`: signs one response, with the status that the flags give, and prints it as JSON.

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use recant_pki::live::LiveStatus;
use recant_pki::{CertId, CertStatus, Hash, IssuerHash, RefusedChange, Revocation, Status};
use recant_service::now;

use crate::flags::{CfsslUsageError, Invocation};
use crate::keys::{self, OcspKeys};

pub fn run(invocation: &Invocation) -> Result<()> {
    let now = now();
    let revoked_at = match invocation.required("revoked-at")? {
        "now" => now,
        _ => invocation.parsed("revoked-at")?,
    };
    let status = match invocation.required("status")? {
        "good" => CertStatus::Good,
        "revoked" => {
            let reason = invocation.parsed("reason")?;
            CertStatus::Revoked(Revocation::new(revoked_at, reason))
        }
        "unknown" => CertStatus::Unknown,
        _ => bail!(CfsslUsageError::NotAllowed {
            flag: "status",
            allowed: "good, revoked or unknown",
        }),
    };
    ensure!(revoked_at <= now, RefusedChange::InTheFuture(revoked_at));

    let OcspKeys { ca, signer } = keys::ocsp_keys(invocation)?;
    let certificate = keys::read_leaf(invocation.required("cert")?)?;
    certificate
        .verify_under(&ca)
        .context("the certificate was not issued by this CA")?;
    // thisUpdate is never before the revocation that it reports.
    let earliest_this_update = status
        .known()
        .and_then(Status::revocation)
        .map(|revocation| revocation.at);
    let window = keys::schedule(invocation.seconds("interval")?)
        .window(now, earliest_this_update, signer.expiry())
        .context("the signer has expired")?;
    let id = CertId {
        issuer: IssuerHash::of(&ca, Hash::Sha1),
        serial: certificate.serial(),
    };
    let live_status = LiveStatus {
        status,
        window,
        archive_cutoff: None,
    };
    let response = signer.sign_request(&id.into(), &[live_status], now)?;
    println!(
        r#"{{"ocspResponse":"{}"}}"#,
        BASE64_STANDARD.encode(response)
    );
    Ok(())
}
