//! The reasons for which a request is turned away, and the HTTP status of each.

use std::net::IpAddr;

use hyper::StatusCode;
use recant_store::Role;

use crate::problem::Problem;

/// Why a caller is turned away.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Denial {
    #[error("X-Forwarded-For: it is not a list of addresses")]
    MalformedForwardedFor,
    #[error("{0} is not in an allowed network")]
    Network(IpAddr),
    #[error("the request came from another site's page")]
    CrossSite,
    #[error("send `Authorization: Bearer TOKEN`; `recant token create` makes a token")]
    NoCredential,
    #[error("the token is unknown, expired or revoked")]
    UnknownToken,
    #[error("the token is not that of any [[api.cfssl.key]]")]
    UnknownHmacKey,
    #[error("the client certificate has expired")]
    CertificateExpired,
    #[error("the certificate of {subject} is revoked")]
    CertificateRevoked { subject: String },
    #[error("no [[api.client]] has any of the names {names:?}")]
    UnknownClient { names: Vec<String> },
    #[error("too many failed attempts from this address")]
    TooManyFailures,
    #[error("this needs the role {needed}, and {caller} has the role {role}")]
    Role {
        caller: String,
        role: Role,
        needed: Role,
    },
    #[error("{caller} may not act for the issuer {issuer:?}")]
    Issuer { caller: String, issuer: String },
    #[error("{caller} may not act for the issuers of bulk revocation {id}")]
    BulkIssuers { caller: String, id: i64 },
    #[error("only {author}, who drafted it, can start it")]
    NotTheAuthor { author: String },
    #[error("it needs a second operator; nobody can approve their own")]
    SelfApproval,
}

impl Denial {
    /// The `cause` label in `recant_api_auth_failures_total`, if this counts as a failed attempt.
    pub fn failure_cause(&self) -> Option<&'static str> {
        match self {
            Self::Network(_) => Some("network"),
            Self::CrossSite => Some("cross_site"),
            Self::UnknownToken | Self::UnknownHmacKey => Some("token"),
            Self::CertificateExpired
            | Self::CertificateRevoked { .. }
            | Self::UnknownClient { .. } => Some("certificate"),
            Self::MalformedForwardedFor
            | Self::NoCredential
            | Self::TooManyFailures
            | Self::Role { .. }
            | Self::Issuer { .. }
            | Self::BulkIssuers { .. }
            | Self::NotTheAuthor { .. }
            | Self::SelfApproval => None,
        }
    }
}

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::MalformedForwardedFor => {
                Self::new(StatusCode::BAD_REQUEST, denial).in_field("X-Forwarded-For")
            }
            Denial::NoCredential
            | Denial::UnknownToken
            | Denial::UnknownHmacKey
            | Denial::CertificateExpired
            | Denial::CertificateRevoked { .. }
            | Denial::UnknownClient { .. } => Self::new(StatusCode::UNAUTHORIZED, denial),
            Denial::TooManyFailures => Self::new(StatusCode::TOO_MANY_REQUESTS, denial),
            Denial::Issuer { .. } => Self::forbidden(denial).in_field("issuer"),
            Denial::Network(_)
            | Denial::CrossSite
            | Denial::Role { .. }
            | Denial::BulkIssuers { .. }
            | Denial::NotTheAuthor { .. }
            | Denial::SelfApproval => Self::forbidden(denial),
        }
    }
}
