//! Opens certificates and keys, which cfssl names as `[file:]PATH`, `env:NAME`, or `-` for stdin.

use std::path::Path;

use anyhow::{Context, Result};
use recant_pki::Certificate;
use recant_pki::policy::Schedule;
use recant_refresher::keys::Key;
use recant_refresher::keys::{Signer, pair_up};
use recant_service::now;
use recant_settings::{Secret, bounded};

use crate::flags::Invocation;

const BACKDATE_SECONDS: i64 = 60;
/// Anything valid for less than this is too brief to be backdated.
const MIN_BACKDATED_VALIDITY: i64 = 600;

/// A CA, and what signs its OCSP responses: the CA itself, or its delegate.
pub struct OcspKeys {
    pub ca: Certificate,
    pub signer: Signer,
}

/// The bytes in the file, variable or stream that `location` names.
pub fn read_bytes(location: &str) -> Result<Vec<u8>> {
    if location == "-" {
        return Ok(bounded::read_open(&bounded::stdin()?, bounded::MAX_FILE)?);
    }
    let secret = location.parse::<Secret>()?.plain_as_file();
    Ok(secret.bytes(Path::new(""))?.to_vec())
}

/// At least one certificate.
fn read_chain(location: &str) -> Result<Vec<Certificate>> {
    Certificate::all_in(&read_bytes(location)?).context(location.to_owned())
}

/// The lowest certificate of a chain that may be in any order.
pub fn read_leaf(location: &str) -> Result<Certificate> {
    let chain = read_chain(location)?;
    let lowest = Certificate::lowest_in(&chain).first().copied();
    Ok(lowest.unwrap_or(&chain[0]).clone())
}

/// A key, and the certificate in the chain that it belongs to.
fn read_pair(chain_location: &str, key_location: &str) -> Result<(Certificate, Key)> {
    let chain = read_chain(chain_location)?;
    let password = std::env::var("CFSSL_CA_PK_PASSWORD").ok();
    let keys = Key::all_in(&read_bytes(key_location)?, password.as_deref())
        .with_context(|| format!("cannot use the key in {key_location}"))?;
    Ok(pair_up(chain, keys))
}

/// Checks that `certificate` is the CA's own or a delegate's, and that `key` belongs to it.
fn signer_for(
    ca: &Certificate,
    certificate: Certificate,
    key: Key,
    key_location: &str,
) -> Result<Signer> {
    let subject = certificate.subject();
    Signer::delegate(ca, certificate, key, now())
        .with_context(|| format!("{subject} cannot sign with {key_location}"))
}

/// The CA's own key, which alone signs CRLs.
pub fn crl_signer(ca_location: &str, key_location: &str) -> Result<Signer> {
    let (ca, key) = read_pair(ca_location, key_location)?;
    signer_for(&ca, ca.clone(), key, key_location)
}

/// What `-ca`, `-responder` and `-responder-key` name.
pub fn ocsp_keys(invocation: &Invocation) -> Result<OcspKeys> {
    let cas = read_chain(invocation.required("ca")?)?;
    let key_location = invocation.required("responder-key")?;
    let (responder, key) = read_pair(invocation.required("responder")?, key_location)?;
    let ca = cas
        .iter()
        .find(|ca| ca.is_ca() && ca.is_same_issuer(&responder))
        .or_else(|| cas.iter().find(|ca| responder.is_issued_by(ca)))
        .unwrap_or(&cas[0]);
    Ok(OcspKeys {
        signer: signer_for(ca, responder, key, key_location)?,
        ca: ca.clone(),
    })
}

/// The schedule of a response or a CRL that is valid for so many seconds.
pub fn schedule(validity: i64) -> Schedule {
    let backdate = if validity >= MIN_BACKDATED_VALIDITY {
        BACKDATE_SECONDS
    } else {
        0
    };
    Schedule {
        validity,
        refresh: validity,
        backdate,
    }
}
