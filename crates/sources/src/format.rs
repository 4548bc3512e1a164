//! The formats that a source can have, and how a pass treats each.

/// The kind of a source: its `type` in the configuration, and `--format` on the command line.
///
/// Sources are read in the order of these variants, so that a certificate is not answered `good`
/// for the moment before another source says that it is revoked. `Certificates` must stay last.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum SourceFormat {
    /// Recant's own export, which brings its issuers.
    Recant,
    /// A CA's own CRLs, in a file or at a URL.
    Crl,
    /// The `index.txt` of `openssl ca` or easy-rsa.
    OpensslIndex,
    /// cfssl's database, by its `db-config` file.
    Cfssl,
    /// A table in CSV or in a spreadsheet. The file's contents tell which.
    #[serde(alias = "xlsx", alias = "ods")]
    Csv,
    /// A table with one JSON object to a line.
    #[serde(rename = "jsonl")]
    JsonLines,
    /// A file or a folder of certificates, which says nothing of their status.
    Certificates,
}

impl std::str::FromStr for SourceFormat {
    type Err = serde::de::value::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        serde::Deserialize::deserialize(serde::de::value::StrDeserializer::new(text))
    }
}

/// What each method says of a format that it does not name is right for one CA's own list of
/// statuses, so a new format of that kind needs no change here.
impl SourceFormat {
    /// Whether its records never name their issuer, so that the source must be given one.
    pub fn needs_issuer(self) -> bool {
        !matches!(
            self,
            Self::Recant
                | Self::Crl
                | Self::Cfssl
                | Self::Csv
                | Self::JsonLines
                | Self::Certificates
        )
    }

    /// Whether it can say that a certificate is revoked.
    pub(crate) fn can_revoke(self) -> bool {
        self != Self::Certificates
    }

    /// Whether it is a table, whose last row may show that all the others were misread.
    pub(crate) fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::JsonLines)
    }

    /// By how many seconds an expiry in it may differ from the one on record without contradicting
    /// it.
    pub(crate) fn expiry_tolerance(self) -> i64 {
        match self {
            // A table may give only the day, or a local time.
            Self::Csv | Self::JsonLines => 2 * 86_400,
            // A certificate's signature vouches for its expiry.
            Self::Certificates => i64::MAX,
            _ => 0,
        }
    }
}
