//! The columns that Recant knows, and the names that they go by in other programs' exports.
//!
//! A *key* is a column's name in lower case, without spaces, punctuation and words that add
//! nothing.

use recant_pki::Serial;

use super::cells::fold;
use super::error::TableError;
use crate::options::SourceOptions;

/// What a column can be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TableColumn {
    Serial,
    Expiry,
    Status,
    Reason,
    /// When it was revoked.
    Date,
    /// Yes or no, or the date of the revocation.
    Revoked,
    Subject,
    Issuer,
    /// The certificate itself, in PEM.
    Certificate,
    /// In a list: whether this row is to be revoked.
    Revoke,
}

impl TableColumn {
    /// In the order of the variants, so that `column as usize` is an index into it.
    pub const ALL: [Self; 10] = [
        Self::Serial,
        Self::Expiry,
        Self::Status,
        Self::Reason,
        Self::Date,
        Self::Revoked,
        Self::Subject,
        Self::Issuer,
        Self::Certificate,
        Self::Revoke,
    ];

    /// Recant's own name for it, as in `--column FIELD=NAME`.
    pub fn field(self) -> &'static str {
        match self {
            Self::Serial => "serial",
            Self::Expiry => "expiry",
            Self::Status => "status",
            Self::Reason => "reason",
            Self::Date => "date",
            Self::Revoked => "revoked",
            Self::Subject => "subject",
            Self::Issuer => "issuer",
            Self::Certificate => "certificate",
            Self::Revoke => "revoke",
        }
    }

    /// The keys that it goes by, the likeliest first.
    pub fn keys(self) -> impl Iterator<Item = &'static str> {
        let keys = match self {
            Self::Serial => {
                "serial serials serialnumber serialnumbers serialno serialhex serialnumberhex \
                 sn"
            }
            Self::Expiry => {
                "expiry expires expiresat expiration expirationdate expirydate expiredate \
                 notafter validto validuntil"
            }
            Self::Status => {
                "status requestdisposition disposition revocationstatus revocationstate \
                 revokedstatus revokestatus ocspstatus crlstatus currentstatus state"
            }
            Self::Reason => {
                "revocationreasoncode reasoncode revocationcode revocationreason revokedreason \
                 revokereason reasonforrevocation crlreason reason"
            }
            Self::Date => {
                "effectiverevocationdate revokedeffectivewhen revokedat revocationdate \
                 revocationtime revokeddate revokedon daterevoked revokedwhen revokedate \
                 revokedtime revoketime dateofrevocation revocationtimestamp revocationdatetime \
                 revokedtimestamp revokedsince revocationtimerfc3339"
            }
            Self::Revoked => "revoked isrevoked",
            Self::Subject => "subject subjectdn distinguishedname issuedcommonname commonname",
            Self::Issuer => {
                "authoritykeyidentifier authoritykeyid aki issuer issuerdn issuername issuercn \
                 issuercommonname issuerdistinguishedname issuingca issuingauthority \
                 certificateauthority certificationauthority caname ca issuedby"
            }
            Self::Certificate => "certificate pem binarycertificate",
            Self::Revoke => {
                "revoke torevoke toberevoked shouldrevoke shouldberevoked needsrevocation \
                 markedforrevocation revokenow action keep donotrevoke exclude"
            }
        };
        keys.split(' ')
    }

    pub fn has_key(self, key: &str) -> bool {
        self.keys().any(|known| known == key)
    }
}

/// Beside "serial" in a name, these say that it is the serial of the issuer's own certificate.
const ISSUERS_SERIAL_WORDS: [&str; 6] =
    ["issuer", "issuing", "authority", "parent", "signer", "root"];
/// These say that it may be a device's, or that of a replacement for the certificate.
pub const OTHER_SERIAL_WORDS: [&str; 14] = [
    "device",
    "hardware",
    "token",
    "card",
    "yubikey",
    "laptop",
    "chassis",
    "machine",
    "product",
    "asset",
    "new",
    "replac",
    "successor",
    "next",
];
/// Only AD CS has these columns.
pub const AD_CS_KEYS: [&str; 5] = [
    "requestdisposition",
    "effectiverevocationdate",
    "issuedrequestid",
    "revokedwhen",
    "revokedeffectivewhen",
];

/// A column's key. A prefix or a suffix is dropped only if that leaves a known key.
pub fn key_of(name: &str) -> String {
    let folded = fold(name);
    let without_zone = folded
        .strip_suffix("utc")
        .or(folded.strip_suffix("gmt"))
        .unwrap_or(&folded);
    // certutil's own names begin with "Request.", but "Request Reason" is something else.
    let without_request = without_zone
        .strip_prefix("request")
        .filter(|rest| rest.starts_with("revo"));
    let shorter = [
        Some(without_zone),
        without_zone.strip_prefix("certificate"),
        without_zone.strip_prefix("cert"),
        without_request,
    ];
    let is_known = |key: &&str| TableColumn::ALL.iter().any(|column| column.has_key(key));
    shorter
        .into_iter()
        .flatten()
        .find(is_known)
        .unwrap_or(&folded)
        .to_owned()
}

/// Whether a name that is not one of the usual ones still says that it is a serial.
pub fn mentions_serial(name: &str) -> bool {
    /// Anything longer is a sentence.
    const MAX_WORDS: usize = 4;
    let words: Vec<_> = name
        .split([' ', '_', '-', '.'])
        .map(fold)
        .filter(|word| !word.is_empty())
        .collect();
    let folded = words.concat();
    let is_issuers = words.iter().any(|word| word == "ca")
        || folded.starts_with("caserial")
        || ISSUERS_SERIAL_WORDS
            .iter()
            .any(|word| folded.contains(word));
    let is_labelled_value = name.parse::<Serial>().is_ok() || name.contains('=');
    folded.contains("serial") && words.len() <= MAX_WORDS && !is_issuers && !is_labelled_value
}

/// Fails if `--column` maps a field that Recant does not have.
pub fn check_fields(options: &SourceOptions) -> Result<(), TableError> {
    let known = TableColumn::ALL.map(TableColumn::field);
    match options
        .columns
        .keys()
        .find(|field| !known.contains(&field.as_str()))
    {
        Some(field) => Err(TableError::UnknownField {
            field: field.clone(),
            known: known.join(", "),
        }),
        None => Ok(()),
    }
}

/// For a file with no header: fails if `--column` names a column.
pub fn check_none_mapped(options: &SourceOptions) -> Result<(), TableError> {
    let serial = options.columns.get("serial");
    let mut names = serial.into_iter().chain(options.columns.values());
    match names.find(|name| !name.is_empty()) {
        Some(name) => Err(TableError::NoHeader(name.clone())),
        None => Ok(()),
    }
}
