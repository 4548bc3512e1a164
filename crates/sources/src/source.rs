//! A source: where it is, how it is to be read, and which reader does that.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use recant_pki::{Owner, SerialFormat};
use recant_service::fetch::{self, Fetched};
use recant_service::now;
use recant_store::{Actor, Issuer, IssuerId, RecordFilter, SourceState, Store, StoreError};

use crate::feed::{Feed, ReadFn};
use crate::pass::Pass;
use crate::table::import::TableReader;
use crate::{
    DateOrder, PassCounts, PassError, PassMode, PassObserver, SourceProblem, certificates, cfssl,
    export, index, stamp,
};

/// In the order to read them: a certificate should not be answered `good` for the moment before
/// another source says that it is revoked.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum SourceFormat {
    /// Our own export, which brings its issuers.
    Recant,
    Crl,
    OpensslIndex,
    Cfssl,
    /// Or a spreadsheet, which is told from CSV by what it holds.
    #[serde(alias = "xlsx", alias = "ods")]
    Csv,
    #[serde(rename = "jsonl")]
    JsonLines,
    Certificates,
}

impl std::str::FromStr for SourceFormat {
    type Err = serde::de::value::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        serde::Deserialize::deserialize(serde::de::value::StrDeserializer::new(text))
    }
}

#[derive(Clone, Debug, Default)]
pub struct SourceOptions {
    /// For a table: by our name for a column, the file's.
    pub columns: BTreeMap<String, String>,
    /// For a spreadsheet that has several.
    pub sheet: Option<String>,
    pub date_order: Option<DateOrder>,
    pub serial_format: Option<SerialFormat>,
    /// A pass that would revoke more waits for confirmation.
    pub max_revocations: Option<u64>,
    /// Seconds for which it may be unreadable before `good` is no longer signed.
    pub max_age: Option<i64>,
    /// How often a URL is fetched. Only a followed source has one.
    pub interval: Option<Duration>,
    /// For certificates: whether they only fill in records that another source has made, and make none.
    pub details_only: bool,
    /// For a CRL: whether to serve it, since we have no key to sign one.
    pub mirrors: bool,
    /// For a CRL: whether Recant made it for this issuer, so that its holds are the operators'. `None` is to tell.
    pub is_own: Option<bool>,
    /// For a CRL: the issuer's other CRL sources, so that a delta which is one of them is not fetched as well.
    pub siblings: Vec<SiblingSource>,
}

/// Another source of the same issuer.
#[derive(Clone, Debug)]
pub struct SiblingSource {
    pub name: String,
    /// As [`Source::place`] gives it.
    pub place: String,
}

#[derive(Clone)]
pub struct Source {
    /// The owner of the holds that it places.
    pub name: String,
    pub format: SourceFormat,
    /// For a CRL, it may be a URL.
    pub path: PathBuf,
    /// An index needs one. Records that can find their own must, with one given, be its.
    pub issuer: Option<IssuerId>,
    pub options: SourceOptions,
    pub(crate) fetched: Option<Fetched>,
    /// Whether it was last seen to link to a delta, which changes while it does not.
    pub(crate) has_linked_delta: bool,
}

impl Source {
    /// Unless it is named, a source is known by its full path, so that `import`, `run` and the
    /// configuration all mean the same owner by one file.
    pub fn new(
        name: Option<String>,
        format: SourceFormat,
        path: PathBuf,
        issuer: Option<IssuerId>,
    ) -> Self {
        let mut source = Self {
            name: String::new(),
            format,
            path,
            issuer,
            options: SourceOptions::default(),
            fetched: None,
            has_linked_delta: false,
        };
        let full_path = || {
            let path = std::path::absolute(&source.path).unwrap_or_else(|_| source.path.clone());
            let within = path
                .parent()
                .and_then(|folder| folder.canonicalize().ok())
                .zip(path.file_name());
            within
                .map_or(path.clone(), |(folder, file)| folder.join(file))
                .to_string_lossy()
                .into_owned()
        };
        source.name = name
            .or(source.url().map(fetch::shown))
            .unwrap_or_else(full_path);
        source
    }

    pub fn url(&self) -> Option<&str> {
        self.path.to_str().filter(|text| fetch::is_url(text))
    }

    /// Where it is, fit to be shown.
    pub fn place(&self) -> String {
        self.url()
            .map_or_else(|| self.path.display().to_string(), fetch::shown)
    }

    pub(crate) fn problem(&self, message: impl ToString) -> SourceProblem {
        SourceProblem::new(self.place().as_ref(), None, message)
    }

    pub(crate) fn unreadable(&self, why: impl ToString) -> PassError {
        PassError::Unreadable(self.place(), io::Error::other(why.to_string()))
    }

    fn reader(&self) -> ReadFn {
        let Self {
            format,
            path,
            issuer: only,
            options,
            ..
        } = self.clone();
        Arc::new(move |feed: &Feed| match (format, only) {
            (SourceFormat::OpensslIndex, Some(issuer)) => {
                index::read(File::open(&path)?, &path, issuer, feed)
            }
            (SourceFormat::Certificates, _) => certificates::read(&path, only, &options, feed),
            (SourceFormat::Cfssl, _) => cfssl::reader::read(&path, only, feed),
            (SourceFormat::Recant, _) => export::read(File::open(&path)?, &path, only, feed),
            (SourceFormat::Csv, _) => {
                TableReader::new(&path, only, &options, feed).read_sheet(File::open(&path)?)
            }
            (SourceFormat::JsonLines, _) => {
                TableReader::new(&path, only, &options, feed).read_json_lines(File::open(&path)?)
            }
            (SourceFormat::OpensslIndex | SourceFormat::Crl, _) => {
                Err(io::Error::other("it does not say who its issuer is"))
            }
        })
    }

    /// Reads the source to its end. What it no longer lists is left as it is.
    ///
    /// `by` is for the audit trail. `state` says what earlier passes applied, and is brought up to date.
    pub(crate) async fn pass(
        &mut self,
        store: &Store,
        by: &Actor,
        state: &mut SourceState,
        consent: PassMode,
        observer: &mut dyn PassObserver,
    ) -> Result<PassCounts, PassError> {
        if self.format == SourceFormat::Crl {
            return self.read_crls(store, by, state, consent, observer).await;
        } else if self.format == SourceFormat::Recant && consent != PassMode::DryRun {
            export::restore_issuers(self, store, by).await?;
        }
        let (opened_as, issuers, mut is_first) = (stamp(&self.path), store.issuers().await?, true);
        for issuer in issuers
            .iter()
            .filter(|issuer| self.issuer.is_none_or(|only| only == issuer.id))
        {
            is_first &= store
                .records(issuer.id, &RecordFilter::default(), None, 1)
                .await?
                .is_empty();
        }
        let number = if self.format == SourceFormat::OpensslIndex {
            index::next_crl_number(&self.path)
        } else {
            Ok(None)
        };
        if let Err(problem) = &number {
            observer.problem(problem);
        }

        // Where nothing is on record yet, nothing can be contradicted or revoked by mistake.
        let actor = Actor {
            owner: Owner::Source(self.name.clone()),
            metered: by.metered && !is_first,
            ..by.clone()
        };
        let tries_first = match self.format {
            SourceFormat::Certificates => false,
            SourceFormat::Csv | SourceFormat::JsonLines => true,
            _ => !is_first || self.options.max_revocations.is_some(),
        };
        let mut pass = Pass::new(self, store, issuers.into(), actor, consent, observer);
        pass.run(&self.reader(), state, tries_first).await?;
        if let (Ok(Some(next)), Some(issuer), false) =
            (&number, self.issuer, consent == PassMode::DryRun)
        {
            store.raise_crl_seed(issuer, next).await?;
        }
        if stamp(&self.path) == opened_as {
            pass.release().await?;
            state.digests = pass.digests.concat();
        }
        Ok(pass.tally
            + PassCounts {
                problems: number.is_err().into(),
                ..PassCounts::default()
            })
    }

    /// Its row in the store, or a blank one.
    pub(crate) async fn state(&self, store: &Store) -> Result<SourceState, StoreError> {
        let known = store
            .sources(self.issuer.unwrap_or_default())
            .await?
            .into_iter()
            .find(|state| state.name == self.name);
        Ok(SourceState {
            name: self.name.clone(),
            revokes: self.format != SourceFormat::Certificates,
            ..known.unwrap_or_default()
        })
    }

    /// One pass that takes nothing as already applied.
    pub async fn import(
        &mut self,
        store: &Store,
        by: &Actor,
        consent: PassMode,
        observer: &mut dyn PassObserver,
    ) -> Result<PassCounts, PassError> {
        let by = Actor {
            comment: Some(format!("import of {}", self.name)),
            ..by.clone()
        };
        let mut state = SourceState {
            digests: Vec::new(),
            ..self.state(store).await?
        };
        let tally = self.pass(store, &by, &mut state, consent, observer).await?;
        // As when an upload has lost its line endings, and is all header. A followed table may just be empty so far.
        if self.format == SourceFormat::Csv
            && tally == PassCounts::default()
            && self.options.interval.is_none()
        {
            observer.warning(&self.problem("it has a header and no rows"));
        }
        let is_kept = match self.format {
            SourceFormat::Recant | SourceFormat::Certificates => false,
            SourceFormat::Crl => self.options.interval.is_some(),
            _ => true,
        };
        if let Some(issuer) = self
            .issuer
            .filter(|_| is_kept && consent != PassMode::DryRun)
        {
            store
                .put_source(
                    issuer,
                    &SourceState {
                        read_at: Some(now()),
                        ..state
                    },
                    now(),
                )
                .await?;
        }
        Ok(tally)
    }

    /// Runs a file's reader over these bytes, with no store. Returns how many records it gave.
    pub fn parse(format: SourceFormat, bytes: &[u8], issuers: &[Issuer]) -> io::Result<usize> {
        let (sender, counts) = std::sync::mpsc::channel();
        let feed = Feed::new(now(), issuers.into(), &[], move |chunk| {
            sender.send(chunk.items.len()).map_err(io::Error::other)
        });
        let (path, only) = (
            std::path::Path::new("bytes"),
            issuers.first().map(|issuer| issuer.id),
        );
        match format {
            SourceFormat::OpensslIndex => index::read(bytes, path, only.unwrap_or_default(), &feed),
            SourceFormat::Recant => export::read(bytes, path, None, &feed),
            SourceFormat::JsonLines => {
                TableReader::new(path, only, &SourceOptions::default(), &feed)
                    .read_json_lines(bytes)
            }
            _ => TableReader::new(path, only, &SourceOptions::default(), &feed).read_sheet(bytes),
        }?;
        Ok(counts.try_iter().sum())
    }
}
