//! A certificate's status: good, or revoked at a time for a reason.

use std::fmt;
use std::str::FromStr;

use crate::Timestamp;

/// The reason code removeFromCRL (RFC 5280 §5.3.1).
pub(crate) const REMOVE_FROM_CRL: u8 = 8;

/// Why a certificate was revoked (RFC 5280 §5.3.1).
///
/// `removeFromCRL` is absent: it is an instruction in a delta CRL, never a status.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Reason {
    #[default]
    Unspecified = 0,
    KeyCompromise = 1,
    CaCompromise = 2,
    AffiliationChanged = 3,
    Superseded = 4,
    CessationOfOperation = 5,
    CertificateHold = 6,
    PrivilegeWithdrawn = 9,
    AaCompromise = 10,
}

/// A name or a code that is not a [`Reason`].
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ReasonError {
    #[error(
        "removeFromCRL (8) belongs in delta CRLs and is not a reason to revoke; \
         to end a hold, release it"
    )]
    RemoveFromCrl,
    #[error("{0:?} is not a revocation reason; use one of {names}", names = all_names())]
    Unknown(String),
}

fn all_names() -> String {
    Reason::ALL.map(Reason::name).join(", ")
}

impl Reason {
    /// Every reason, in the order of their codes.
    pub const ALL: [Self; 9] = [
        Self::Unspecified,
        Self::KeyCompromise,
        Self::CaCompromise,
        Self::AffiliationChanged,
        Self::Superseded,
        Self::CessationOfOperation,
        Self::CertificateHold,
        Self::PrivilegeWithdrawn,
        Self::AaCompromise,
    ];

    /// Its CRLReason code.
    pub fn code(self) -> u8 {
        self as u8
    }

    /// The reason with this CRLReason code.
    pub fn from_code(code: i64) -> Result<Self, ReasonError> {
        if code == i64::from(REMOVE_FROM_CRL) {
            return Err(ReasonError::RemoveFromCrl);
        }
        Self::ALL
            .into_iter()
            .find(|reason| i64::from(reason.code()) == code)
            .ok_or_else(|| ReasonError::Unknown(code.to_string()))
    }

    /// Its name in RFC 5280.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "unspecified",
            Self::KeyCompromise => "keyCompromise",
            Self::CaCompromise => "cACompromise",
            Self::AffiliationChanged => "affiliationChanged",
            Self::Superseded => "superseded",
            Self::CessationOfOperation => "cessationOfOperation",
            Self::CertificateHold => "certificateHold",
            Self::PrivilegeWithdrawn => "privilegeWithdrawn",
            Self::AaCompromise => "aACompromise",
        }
    }
}

/// Reads the RFC 5280 name in any letter case, with or without `-` and `_`, or its code.
impl FromStr for Reason {
    type Err = ReasonError;

    fn from_str(text: &str) -> Result<Self, ReasonError> {
        if let Ok(code) = text.trim().parse() {
            return Self::from_code(code);
        }
        let name = text.replace(['-', '_', ' '], "");
        if name.eq_ignore_ascii_case("removeFromCRL") {
            return Err(ReasonError::RemoveFromCrl);
        }
        Self::ALL
            .into_iter()
            .find(|reason| reason.name().eq_ignore_ascii_case(&name))
            .ok_or_else(|| ReasonError::Unknown(crate::text::excerpt(text)))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl serde::Serialize for Reason {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl<'de> serde::Deserialize<'de> for Reason {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(untagged, expecting = "a reason is a name or a number")]
        enum Spelling {
            Name(String),
            Code(i64),
        }
        let reason = match Spelling::deserialize(deserializer)? {
            Spelling::Name(name) => name.parse(),
            Spelling::Code(code) => Self::from_code(code),
        };
        reason.map_err(serde::de::Error::custom)
    }
}

/// When and why a certificate was revoked, or put on hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Revocation {
    pub at: Timestamp,
    pub reason: Reason,
    /// When the key is believed to have been compromised (RFC 5280 §5.3.2).
    pub invalid_since: Option<Timestamp>,
}

impl Revocation {
    /// A revocation with no invalidity date.
    pub fn new(at: Timestamp, reason: Reason) -> Self {
        Self {
            at,
            reason,
            invalid_since: None,
        }
    }

    /// Whether it can be released, as only certificateHold can.
    pub fn is_hold(&self) -> bool {
        self.reason == Reason::CertificateHold
    }
}

/// The status of a certificate that Recant has a record of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Good,
    Revoked(Revocation),
}

impl Status {
    /// The revocation, unless the certificate is good.
    pub fn revocation(self) -> Option<Revocation> {
        match self {
            Self::Good => None,
            Self::Revoked(revocation) => Some(revocation),
        }
    }

    /// `good` or `revoked`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Revoked(_) => "revoked",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Good => f.write_str("good"),
            Self::Revoked(Revocation { at, reason, .. }) => write!(f, "revoked at {at} ({reason})"),
        }
    }
}

/// A change of status that an operator or a source asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// Revoke the certificate or, with the reason certificateHold, put it on hold.
    Revoke(Revocation),
    /// End a hold.
    Release,
}

/// What an OCSP response says about a certificate (RFC 6960 §2.2): a [`Status`], or `unknown`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertStatus {
    Good,
    Revoked(Revocation),
    /// The responder has no record of the certificate.
    Unknown,
}

impl CertStatus {
    /// The status, unless it is `unknown`.
    pub fn known(self) -> Option<Status> {
        match self {
            Self::Good => Some(Status::Good),
            Self::Revoked(revocation) => Some(Status::Revoked(revocation)),
            Self::Unknown => None,
        }
    }

    /// The revocation, if the status is `revoked`.
    pub fn revocation(self) -> Option<Revocation> {
        self.known()?.revocation()
    }
}

impl From<Status> for CertStatus {
    fn from(status: Status) -> Self {
        match status {
            Status::Good => Self::Good,
            Status::Revoked(revocation) => Self::Revoked(revocation),
        }
    }
}
