//! The settings of one source, from flags or from the configuration.

use std::collections::BTreeMap;
use std::time::Duration;

use recant_pki::SerialFormat;

use crate::dates::DateOrder;

/// How a source is to be read. A format ignores the options that are not for it.
#[derive(Clone, Debug, Default)]
pub struct SourceOptions {
    /// For a table: maps Recant's name for a column, such as `serial`, to the file's.
    pub columns: BTreeMap<String, String>,
    /// For a spreadsheet that has several sheets: the one to read.
    pub sheet: Option<String>,
    /// For a table: how to read `03/04/2026`.
    pub date_order: Option<DateOrder>,
    /// For a table: whether its serials are hex or decimal.
    pub serial_format: Option<SerialFormat>,
    /// A pass that would revoke more than this waits for confirmation.
    pub max_revocations: Option<u64>,
    /// How many seconds the source may be unreadable before `good` is no longer signed.
    pub max_age: Option<i64>,
    /// How often a URL is fetched. It is set for every followed source, and for no other.
    pub interval: Option<Duration>,
    /// For certificates: whether they only fill in records that another source has made.
    pub details_only: bool,
    /// For a CRL: whether to serve it as the issuer's CRL, since Recant has no key to sign one.
    pub mirrors: bool,
    /// For a CRL: whether Recant made it, so that its holds are the operators'. With `None`, its
    /// CRL number decides.
    pub is_own: Option<bool>,
    /// For a CRL: the issuer's other CRL sources. A delta that one of them brings is not fetched
    /// again.
    pub siblings: Vec<SiblingSource>,
}

impl SourceOptions {
    /// Whether the source is in the configuration, and not only imported once.
    pub(crate) fn is_followed(&self) -> bool {
        self.interval.is_some()
    }
}

/// Another CRL source of the same issuer.
#[derive(Clone, Debug)]
pub struct SiblingSource {
    pub name: String,
    /// Its path or its URL, as `Source::location` gives it.
    pub location: String,
}
