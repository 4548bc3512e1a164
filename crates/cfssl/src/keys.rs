//! Certificates and keys, named as cfssl names them: `[file:]PATH`, `env:NAME`, or `-` for stdin.

use std::path::Path;

use anyhow::{Context, Result};
use recant_pki::Certificate;
use recant_pki::policy::Schedule;
use recant_refresher::keys::Key;
use recant_refresher::keys::{Signer, pair_up};
use recant_service::now;
use recant_settings::{Secret, bounded};

use crate::Invocation;

pub fn read(place: &str) -> Result<Vec<u8>> {
    Ok(match place.parse::<Secret>()? {
        _ if place == "-" => bounded::read_open(&bounded::stdin()?, bounded::MAX_FILE)?,
        secret => secret.plain_as_file().bytes(Path::new(""))?.to_vec(),
    })
}

fn chain(place: &str) -> Result<Vec<Certificate>> {
    Certificate::all_in(&read(place)?).context(place.to_owned())
}

/// Of a chain in any order, the lowest.
pub fn certificate(place: &str) -> Result<Certificate> {
    let chain = chain(place)?;
    Ok(Certificate::lowest_in(&chain)
        .first()
        .copied()
        .unwrap_or(&chain[0])
        .clone())
}

/// A key, and the certificate of a chain that it belongs to.
fn pair(certificate: &str, key: &str) -> Result<(Certificate, Key)> {
    let chain = chain(certificate)?;
    let password = std::env::var("CFSSL_CA_PK_PASSWORD").ok();
    let keys = Key::all_in(&read(key)?, password.as_deref())
        .with_context(|| format!("cannot use the key in {key}"))?;
    Ok(pair_up(chain, keys))
}

/// The CA itself, if the certificate is its own, and otherwise its delegate.
fn checked(
    ca: &Certificate,
    (certificate, opened): (Certificate, Key),
    key: &str,
) -> Result<Signer> {
    let subject = certificate.subject();
    Signer::delegate(ca, certificate, opened, now())
        .with_context(|| format!("{subject} cannot sign with {key}"))
}

pub fn crl_signer(certificate: &str, key: &str) -> Result<Signer> {
    let pair = pair(certificate, key)?;
    checked(&pair.0.clone(), pair, key)
}

/// The CA, and what signs its responses.
pub fn responder(asked: &Invocation) -> Result<(Certificate, Signer)> {
    let cas = chain(asked.required("ca")?)?;
    let key = asked.required("responder-key")?;
    let pair = pair(asked.required("responder")?, key)?;
    let itself = cas
        .iter()
        .find(|ca| ca.is_ca() && ca.is_same_issuer(&pair.0));
    let ca = itself
        .or_else(|| cas.iter().find(|ca| pair.0.is_issued_by(ca)))
        .unwrap_or(&cas[0]);
    Ok((ca.clone(), checked(ca, pair, key)?))
}

/// What is signed is backdated by a minute, unless it is too brief to spare one.
pub fn schedule(validity: i64) -> Schedule {
    Schedule {
        validity,
        refresh: validity,
        backdate: if validity >= 600 { 60 } else { 0 },
    }
}
