//! cfssl's revocation commands, with its flags and outputs, on its own tables. No schema is changed.

mod crl;
mod dump;
mod flags;
mod keys;
mod refresh;
mod revoke;
mod serve;
mod sign;

use anyhow::Result;
use recant_pki::Certificate;
use recant_sources::cfssl::{CertDb, CertificateRow};

pub use flags::{Invocation, Usage, usage_text};

#[derive(Clone, Copy, PartialEq)]
pub enum Command {
    OcspServe,
    OcspRefresh,
    OcspDump,
    OcspSign,
    Revoke,
    Crl,
    GenCrl,
}

/// Returns how many rows were named in the log and passed over.
pub async fn run(asked: &Invocation) -> Result<usize> {
    match asked.command {
        Command::OcspServe => serve::run(asked).await.map(|()| 0),
        Command::OcspRefresh => refresh::run(asked).await,
        Command::OcspDump => dump::run(asked).await,
        Command::OcspSign => sign::run(asked).map(|()| 0),
        Command::Revoke => revoke::run(asked).await.map(|()| 0),
        Command::Crl => crl::from_database(asked).await,
        Command::GenCrl => crl::from_list(asked).map(|()| 0),
    }
}

async fn database(asked: &Invocation, writes: bool) -> Result<CertDb> {
    Ok(CertDb::open(asked.required("db-config")?.as_ref(), writes).await?)
}

/// Whether the row is this CA's. The database is the CA's own record, so a signature is checked
/// only where the key identifiers do not settle it.
fn is_of(row: &CertificateRow, ca: &Certificate, identifier: &[u8]) -> Result<bool, String> {
    match row.certificate() {
        Ok(whole)
            if whole
                .authority_key_identifier()
                .is_some_and(|own| own == identifier) =>
        {
            Ok(whole.names_issuer(ca))
        }
        Ok(whole) => Ok(whole.verify_under(ca).is_ok()),
        Err(why) if row.key[1].is_empty() => Err(why),
        Err(_) => Ok(row.names(identifier)),
    }
}

fn print_base64(out: &mut impl std::io::Write, der: &[u8]) -> Result<()> {
    Ok(writeln!(
        out,
        "{}",
        base64::Engine::encode(&base64::engine::general_purpose::STANDARD, der)
    )?)
}
