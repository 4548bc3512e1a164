//! Asks a responder, and judges its answer (RFC 6960 §3.2).

use std::fmt;

use recant_pki::answer::{ParsedResponse, refusal_name};
use recant_pki::{CertId, Certificate, Hash, IssuerHash, Serial, Status, Timestamp, request};
use recant_service::fetch::Fetcher;

const MAX_RESPONSE: usize = 256 * 1024;
const TRY_LATER: u8 = 3;
const UNAUTHORIZED: u8 = 6;

/// An answer whose signature, signer, CertID and dates are all sound.
#[derive(Clone)]
pub struct Word {
    /// `None` is `unknown`.
    pub status: Option<Status>,
    pub this_update: Timestamp,
    pub until: Timestamp,
    delegate: Option<String>,
    pub der: Vec<u8>,
}

pub enum Fault {
    Refused(u8),
    Other(String),
}

impl Fault {
    /// Whether the responder says that it has no record.
    pub fn is_disowned(&self) -> bool {
        matches!(self, Self::Refused(UNAUTHORIZED))
    }

    pub fn is_try_later(&self) -> bool {
        matches!(self, Self::Refused(TRY_LATER))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(status) => write!(f, "the responder said {}", refusal_name(*status)),
            Self::Other(why) => f.write_str(why),
        }
    }
}

impl Word {
    pub fn said(&self) -> String {
        self.status
            .map_or("unknown".into(), |status| status.to_string())
    }

    pub fn grounds(&self) -> String {
        let signer = self
            .delegate
            .as_ref()
            .map_or("the CA".into(), |name| format!("its delegate {name}"));
        format!(
            "signed by {signer}, for this certificate, valid from {} to {}",
            self.this_update, self.until
        )
    }
}

pub fn judge(der: &[u8], issuer: &Certificate, serial: Serial) -> Result<Word, Fault> {
    let basic = match ParsedResponse::read(der)
        .map_err(|_| Fault::Other(crate::not_a("an OCSP response", der)))?
    {
        ParsedResponse::Refused(status) => return Err(Fault::Refused(status)),
        ParsedResponse::Signed(basic) => basic,
    };
    let delegate = basic
        .verify(issuer, recant_service::now())
        .map_err(|fault| Fault::Other(fault.to_string()))?;
    let about = Hash::ALL.into_iter().filter_map(|hash| {
        basic.about(&CertId {
            issuer: IssuerHash::of(issuer, hash),
            serial,
        })
    });
    let single = about
        .min_by_key(|single| single.status == Some(Status::Good))
        .ok_or(Fault::Other("it is about another certificate".into()))?;
    let until = crate::check_dates(single.this_update, single.next_update).map_err(Fault::Other)?;
    let until = delegate
        .iter()
        .map(Certificate::not_after)
        .fold(until, Ord::min);
    Ok(Word {
        status: single.status,
        this_update: single.this_update,
        until,
        delegate: delegate.map(|signer| signer.subject()),
        der: der.to_vec(),
    })
}

/// By POST, so that no cache answers; and by SHA-256 if SHA-1 is disowned.
pub async fn ask(
    fetcher: &Fetcher,
    url: &str,
    issuer: &Certificate,
    serial: Serial,
) -> Result<Word, Fault> {
    let by = async |hash| {
        let request = request::encode(&CertId {
            issuer: IssuerHash::of(issuer, hash),
            serial,
        });
        let reply = fetcher
            .post(url, "application/ocsp-request", request, MAX_RESPONSE)
            .await;
        judge(
            &reply.map_err(|error| Fault::Other(error.to_string()))?,
            issuer,
            serial,
        )
    };
    match by(Hash::Sha1).await {
        Err(fault) if fault.is_disowned() => by(Hash::Sha256).await.or(Err(fault)),
        other => other,
    }
}
