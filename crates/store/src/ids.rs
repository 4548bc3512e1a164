//! The ids by which other tables refer to an issuer or a delegate.

use std::fmt;

use recant_pki::Certificate;

/// Names an issuer within one database. No issuer has the default, which is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IssuerId(pub(crate) i64);

impl IssuerId {
    /// What follows `IN`. It starts with 0, which keeps an empty list valid.
    pub(crate) fn sql_list(ids: &[Self]) -> String {
        let ids: String = ids.iter().map(|id| format!(", {id}")).collect();
        format!("(0{ids})")
    }

    /// What a column `issuers` holds: the ids, with spaces between.
    pub(crate) fn join(ids: &[Self]) -> String {
        let ids: Vec<_> = ids.iter().map(Self::to_string).collect();
        ids.join(" ")
    }

    /// The inverse of [`Self::join`].
    pub(crate) fn split(text: &str) -> Option<Vec<Self>> {
        text.split_whitespace()
            .map(|id| id.parse().ok().map(Self))
            .collect()
    }
}

impl fmt::Display for IssuerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names an OCSP delegate's certificate. It is the same in every database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DelegateId(pub(crate) i64);

impl DelegateId {
    /// The id of this certificate: the first eight bytes of its SHA-256.
    pub fn of(certificate: &Certificate) -> Self {
        let digest = recant_pki::sha256(certificate.der());
        let start = digest.first_chunk().expect("a SHA-256 has 32 bytes");
        Self(i64::from_be_bytes(*start))
    }
}
