//! The sets of rules that an issuer can be under.

/// Which rules an issuer is under.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    /// RFC 5280 and RFC 6960 alone.
    #[default]
    Private,
    /// Those, and the Baseline Requirements.
    Webpki,
}
