//! An `[[issuer.source]]` table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use recant_pki::SerialFormat;
use recant_settings::{Limit, Seconds};
use recant_sources::{DateOrder, Format, Options, Sibling, Source};
use serde::{Deserialize, Serialize};

use super::IssuerConfig;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    #[serde(rename = "type")]
    pub format: Format,
    #[serde(alias = "url", alias = "db_config")]
    pub path: PathBuf,
    name: Option<String>,
    #[serde(default = "a_day")]
    max_age: Limit,
    max_revocations: Option<u64>,
    #[serde(default = "a_minute")]
    interval: Seconds,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    columns: BTreeMap<String, String>,
    sheet: Option<String>,
    date_order: Option<DateOrder>,
    serial_format: Option<SerialFormat>,
    #[serde(default)]
    details_only: bool,
}

fn a_day() -> Limit {
    Limit(Some(Seconds(86_400)))
}

fn a_minute() -> Seconds {
    Seconds(60)
}

impl SourceConfig {
    pub fn new(format: Format, path: PathBuf) -> Self {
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

    /// For a folder of the certificates that an index lists. The index alone says which are answered for.
    pub fn beside_index(folder: PathBuf) -> Self {
        Self {
            details_only: true,
            ..Self::new(Format::Certificates, folder)
        }
    }

    pub fn is_url(&self) -> bool {
        self.path
            .to_str()
            .is_some_and(recant_service::fetch::is_url)
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        match self.format {
            _ if self.details_only && self.format != Format::Certificates => {
                Some("only a source of type \"certificates\" can be details_only")
            }
            Format::Recant => Some("an export is imported, and not followed"),
            Format::Crl
                if self.is_url() && self.max_age.0.is_some_and(|age| age <= self.interval) =>
            {
                Some("a source's max_age must be longer than its interval")
            }
            Format::Crl => None,
            _ => self
                .is_url()
                .then_some("only a source of type \"crl\" can be a URL"),
        }
    }
}

impl IssuerConfig {
    /// They have no issuer yet. With no key of ours, the first CRL among them is the one that is served.
    pub fn followed(&self) -> Vec<Source> {
        let first_crl = self
            .sources
            .iter()
            .position(|source| source.format == Format::Crl);
        let source = |(index, config): (usize, &SourceConfig)| {
            let mut source = Source::new(
                config.name.clone(),
                config.format,
                config.path.clone(),
                None,
            );
            source.options = Options {
                columns: config.columns.clone(),
                sheet: config.sheet.clone(),
                date_order: config.date_order,
                serial_format: config.serial_format,
                max_revocations: config.max_revocations,
                max_age: config.max_age.0.map(|age| age.0.into()),
                interval: Some(config.interval.duration()),
                details_only: config.details_only,
                mirrors: self.key.is_none() && first_crl == Some(index),
                is_own: Some(false),
                siblings: Vec::new(),
            };
            source
        };
        let mut sources: Vec<_> = self.sources.iter().enumerate().map(source).collect();
        let crls = sources.iter().filter(|source| source.format == Format::Crl);
        let siblings: Vec<_> = crls
            .map(|source| Sibling {
                name: source.name.clone(),
                place: source.place(),
            })
            .collect();
        for source in sources
            .iter_mut()
            .filter(|source| source.format == Format::Crl)
        {
            source.options.siblings = siblings
                .iter()
                .filter(|other| other.name != source.name)
                .cloned()
                .collect();
        }
        sources
    }
}
