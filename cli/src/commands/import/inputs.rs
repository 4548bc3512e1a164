//! Tells what kind of source each file is, and puts them in the order to read them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use recant_pki::IssuerName;
use recant_sources::{CrlKind, Detected, Source, SourceFormat, crl_kind_in, detect};

use crate::context::Context;

/// What the flags say about the files.
pub struct Hints<'a> {
    pub issuer: Option<&'a str>,
    pub format: Option<SourceFormat>,
    pub source_name: Option<&'a str>,
}

/// One source to import.
#[derive(Clone)]
pub struct Input {
    pub source: Source,
    /// The issuer that follows it, if it is a configured source.
    pub configured_for: Option<IssuerName>,
}

/// What the files on the command line turned out to be.
#[derive(Default)]
pub struct Inputs {
    pub sources: Vec<Input>,
    /// How many files are of no known kind, or cannot be read. Each has been logged.
    pub unrecognised: usize,
}

impl Inputs {
    /// A file that is a configured source is read as that source, with its name and its options.
    pub fn identify(files: &[PathBuf], hints: &Hints, context: Option<&Context>) -> Self {
        let mut configured: HashMap<_, Vec<_>> = HashMap::new();
        for input in context.map_or(Vec::new(), |context| configured_sources(context, hints)) {
            let name = default_name(&input.source.path);
            configured.entry(name).or_default().push(input);
        }
        let mut inputs = Self::default();
        for path in files {
            match configured.get(&default_name(path)) {
                Some(same) => inputs.sources.extend_from_slice(same),
                None => inputs.add_unconfigured(path, hints),
            }
        }
        // By format, and a delta after its base.
        inputs.sources.sort_by_cached_key(|Input { source, .. }| {
            let is_delta = source.format == SourceFormat::Crl
                && crl_kind_in(&source.path) == Some(CrlKind::Delta);
            (source.format, is_delta)
        });
        // Certificates sort last, so here there is nothing else.
        if inputs
            .sources
            .first()
            .is_some_and(|first| first.source.format == SourceFormat::Certificates)
        {
            warn_of_forgotten_indexes(files);
        }
        inputs
    }

    fn add_unconfigured(&mut self, path: &Path, hints: &Hints) {
        let detected = match hints.format {
            Some(format) => Ok(Detected::Records(format)),
            None => detect(path),
        };
        let problem = match detected {
            Ok(Detected::Records(format)) => {
                // A bundle of certificates may have CRLs in it too.
                if format == SourceFormat::Certificates
                    && hints.format.is_none()
                    && crl_kind_in(path).is_some()
                {
                    self.add(Source::new(None, SourceFormat::Crl, path.into(), None));
                }
                let name = hints.source_name.map(str::to_owned);
                return self.add(Source::new(name, format, path.into(), None));
            }
            Ok(Detected::Unrelated) => return,
            Ok(Detected::Binary) => "it is a binary file of no kind that Recant reads".into(),
            Ok(Detected::Unknown) => {
                "it is empty, or its format cannot be told; say which with --format".into()
            }
            Err(error) => error.to_string(),
        };
        tracing::warn!("{}: {problem}", path.display());
        self.unrecognised += 1;
    }

    fn add(&mut self, source: Source) {
        self.sources.push(Input {
            source,
            configured_for: None,
        });
    }
}

/// The configured sources that the flags do not rule out.
fn configured_sources(context: &Context, hints: &Hints) -> Vec<Input> {
    let mut inputs = Vec::new();
    for issuer in context.config.issuers() {
        let is_other_issuer = hints
            .issuer
            .is_some_and(|name| name != issuer.name.as_str());
        if is_other_issuer || hints.source_name.is_some() {
            continue;
        }
        for source in issuer.followed_sources() {
            if hints.format.is_none_or(|format| format == source.format) {
                let configured_for = Some(issuer.name.clone());
                inputs.push(Input {
                    source,
                    configured_for,
                });
            }
        }
    }
    inputs
}

/// The name that a source at `path` gets, which is the same however the path is spelt.
fn default_name(path: &Path) -> String {
    Source::new(None, SourceFormat::Crl, path.into(), None).name
}

fn warn_of_forgotten_indexes(folders: &[PathBuf]) {
    for index in folders.iter().map(|folder| folder.join("index.txt")) {
        if index.exists() {
            tracing::warn!(
                "certificates do not say whether they are revoked; import {} too",
                index.display()
            );
        }
    }
}
