//! Certificates and keys, named as cfssl names them: `[file:]PATH`, `env:NAME`, or `-` for stdin.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use recant_pki::Certificate;
use recant_pki::policy::Schedule;
use recant_refresher::Signer;
use recant_refresher::keys::Key;
use recant_service::now;
use recant_settings::Secret;

use crate::Invocation;

pub fn read(place: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match place.parse::<Secret>()? {
        _ if place == "-" => drop(std::io::stdin().read_to_end(&mut bytes)?),
        secret => bytes.extend(&*secret.plain_as_file().bytes(Path::new(""))?),
    }
    Ok(bytes)
}

pub fn certificate(place: &str) -> Result<Certificate> {
    Certificate::first_in(&read(place)?).context(place.to_owned())
}

/// The CA itself, if `certificate` is its own, and otherwise its delegate.
pub fn signer(ca: &Certificate, certificate: Certificate, key: &str) -> Result<Signer> {
    let password = std::env::var("CFSSL_CA_PK_PASSWORD").ok();
    let opened = Key::from_file(&read(key)?, password.as_deref())
        .with_context(|| format!("cannot use the key in {key}"))?;
    let subject = certificate.subject();
    Signer::delegate(ca, certificate, opened, now())
        .with_context(|| format!("{subject} cannot sign with {key}"))
}

/// The CA, and what signs its responses.
pub fn responder(asked: &Invocation) -> Result<(Certificate, Signer)> {
    let ca = certificate(asked.required("ca")?)?;
    let signer = signer(&ca, certificate(asked.required("responder")?)?, asked.required("responder-key")?)?;
    Ok((ca, signer))
}

/// What is signed is backdated by a minute, unless it is too brief to spare one.
pub fn schedule(validity: i64) -> Schedule {
    Schedule { validity, refresh: validity, backdate: if validity >= 600 { 60 } else { 0 } }
}
