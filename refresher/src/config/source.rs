//! An `[[issuer.source]]` table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use recant_pki::SerialFormat;
use recant_settings::{Limit, Seconds};
use recant_sources::{DateOrder, SiblingSource, Source, SourceFormat, SourceOptions};
use serde::{Deserialize, Serialize};

/// Where some of a CA's own records are, and how to read them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    /// The kind of records.
    #[serde(rename = "type")]
    pub format: SourceFormat,
    /// A file, a folder, or for a CRL a URL.
    #[serde(alias = "url", alias = "db_config")]
    pub path: PathBuf,
    name: Option<String>,
    #[serde(default = "a_day")]
    pub(super) max_age: Limit,
    max_revocations: Option<u64>,
    #[serde(default = "a_minute")]
    pub(super) interval: Seconds,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    columns: BTreeMap<String, String>,
    sheet: Option<String>,
    date_order: Option<DateOrder>,
    serial_format: Option<SerialFormat>,
    #[serde(default)]
    pub(super) details_only: bool,
}

fn a_day() -> Limit {
    Limit(Some(Seconds(86_400)))
}

fn a_minute() -> Seconds {
    Seconds(60)
}

impl SourceConfig {
    /// A source given by a flag, with every default.
    pub fn new(format: SourceFormat, path: PathBuf) -> Self {
        Self {
            format,
            path,
            name: None,
            max_age: a_day(),
            max_revocations: None,
            interval: a_minute(),
            columns: BTreeMap::new(),
            sheet: None,
            date_order: None,
            serial_format: None,
            details_only: false,
        }
    }

    /// A folder of the certificates that an index lists. It adds their details, and the index alone
    /// says which are answered for.
    pub fn beside_index(folder: PathBuf) -> Self {
        Self {
            details_only: true,
            ..Self::new(SourceFormat::Certificates, folder)
        }
    }

    /// Whether it is fetched over HTTP.
    pub fn is_url(&self) -> bool {
        self.path
            .to_str()
            .is_some_and(recant_service::fetch::is_url)
    }

    fn to_source(&self) -> Source {
        let mut source = Source::new(self.name.clone(), self.format, self.path.clone(), None);
        source.options = SourceOptions {
            columns: self.columns.clone(),
            sheet: self.sheet.clone(),
            date_order: self.date_order,
            serial_format: self.serial_format,
            max_revocations: self.max_revocations,
            max_age: self.max_age.0.map(|age| age.0.into()),
            interval: Some(self.interval.duration()),
            details_only: self.details_only,
            mirrors: false,
            is_own: Some(false),
            siblings: Vec::new(),
        };
        source
    }
}

/// One issuer's sources. Each CRL is told of the others, since one may be another's delta.
pub(super) fn to_sources(configs: &[SourceConfig]) -> Vec<Source> {
    let mut sources: Vec<_> = configs.iter().map(SourceConfig::to_source).collect();
    let crls: Vec<_> = sources
        .iter()
        .filter(|source| source.format == SourceFormat::Crl)
        .map(|source| SiblingSource {
            name: source.name.clone(),
            location: source.location(),
        })
        .collect();
    for source in &mut sources {
        if source.format == SourceFormat::Crl {
            let others = crls.iter().filter(|other| other.name != source.name);
            source.options.siblings = others.cloned().collect();
        }
    }
    sources
}

/// Has the first CRL among the sources served as the issuer's own, for an issuer with no key here.
pub(super) fn mirror_first_crl(sources: &mut [Source]) {
    if let Some(first) = sources
        .iter_mut()
        .find(|one| one.format == SourceFormat::Crl)
    {
        first.options.mirrors = true;
    }
}
