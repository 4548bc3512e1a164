//! An `[[issuer]]` table.

use std::collections::BTreeSet;
use std::path::PathBuf;

use recant_pki::policy::{CrlPolicy, OcspPolicy, Policy, Schedule};
use recant_pki::{Hash, IssuerName};
use recant_refresher::AutoDelegate;
use recant_settings::{Seconds, Secret};
use serde::{Deserialize, Serialize};

use super::SourceConfig;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    pub name: IssuerName,
    pub cert: PathBuf,
    pub key: Option<Secret>,
    pub key_password: Option<Secret>,
    #[serde(default)]
    pub profile: Profile,
    pub approval_above: Option<u64>,
    #[serde(default)]
    pub rsa_pss: bool,
    pub hook: Option<String>,
    #[serde(default)]
    pub ocsp: OcspConfig,
    #[serde(default)]
    pub crl: CrlConfig,
    #[serde(default, rename = "source", skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<SourceConfig>,
    /// What secrets' files and commands are relative to.
    #[serde(skip)]
    pub folder: PathBuf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    #[default]
    Private,
    Webpki,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OcspConfig {
    pub validity: Seconds,
    pub refresh: Seconds,
    pub backdate: Seconds,
    pub hashes: BTreeSet<Hash>,
    pub signer_cert: Option<PathBuf>,
    pub signer_key: Option<Secret>,
    /// `key_password`, if it is not given.
    pub signer_key_password: Option<Secret>,
    pub delegate: Option<Delegate>,
    /// Twice `validity`, if it is not given.
    pub delegate_validity: Option<Seconds>,
    pub delegate_state: Option<PathBuf>,
    pub live: bool,
    pub live_validity: Seconds,
    pub retain_expired: Seconds,
    pub assume_good: bool,
    pub assume_good_shards: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CrlConfig {
    pub validity: Seconds,
    pub refresh: Seconds,
    pub backdate: Seconds,
    pub base_url: Option<String>,
    pub shards: u16,
    pub delta: Option<Seconds>,
    pub full_interval: Seconds,
    pub paths: Vec<String>,
    pub also_lists: Vec<IssuerName>,
    pub out: Vec<PathBuf>,
    pub folder: Option<PathBuf>,
    pub s3: Option<S3Config>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct S3Config {
    pub url: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub access_key: Option<Secret>,
    pub secret_key: Option<Secret>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Delegate {
    Auto,
}

fn durations(schedule: Schedule) -> [Seconds; 3] {
    [schedule.validity, schedule.refresh, schedule.backdate].map(|seconds| Seconds(seconds as u32))
}

fn schedule(durations: [Seconds; 3]) -> Schedule {
    let [validity, refresh, backdate] = durations.map(|seconds| seconds.0.into());
    Schedule {
        validity,
        refresh,
        backdate,
    }
}

impl Default for OcspConfig {
    fn default() -> Self {
        let OcspPolicy {
            schedule, hashes, ..
        } = OcspPolicy::default();
        let [validity, refresh, backdate] = durations(schedule);
        Self {
            validity,
            refresh,
            backdate,
            hashes,
            signer_cert: None,
            signer_key: None,
            signer_key_password: None,
            delegate: None,
            delegate_validity: None,
            delegate_state: None,
            live: false,
            live_validity: Seconds(900),
            retain_expired: Seconds(0),
            assume_good: false,
            assume_good_shards: 0,
        }
    }
}

impl Default for CrlConfig {
    fn default() -> Self {
        let CrlPolicy {
            schedule,
            paths,
            full_interval,
            ..
        } = CrlPolicy::default();
        let [validity, refresh, backdate] = durations(schedule);
        Self {
            validity,
            refresh,
            backdate,
            base_url: None,
            shards: 0,
            delta: None,
            full_interval: Seconds(full_interval as u32),
            also_lists: Vec::new(),
            folder: None,
            s3: None,
            paths,
            out: Vec::new(),
        }
    }
}

impl IssuerConfig {
    /// An issuer given by flags, with every default.
    pub fn new(name: IssuerName, cert: PathBuf, key: Option<Secret>) -> Self {
        Self {
            name,
            cert,
            key: key.map(Secret::plain_as_file),
            key_password: None,
            profile: Profile::default(),
            approval_above: None,
            rsa_pss: false,
            hook: None,
            ocsp: OcspConfig::default(),
            crl: CrlConfig::default(),
            sources: Vec::new(),
            folder: PathBuf::new(),
        }
    }

    pub fn policy(&self) -> Policy {
        let Self { ocsp, crl, .. } = self;
        Policy {
            approval_above: self.approval_above,
            webpki: self.profile == Profile::Webpki,
            ocsp: OcspPolicy {
                schedule: schedule([ocsp.validity, ocsp.refresh, ocsp.backdate]),
                hashes: ocsp.hashes.clone(),
                live: ocsp.live,
                retention: ocsp.retain_expired.0.into(),
                assume_good: ocsp.assume_good,
                assume_good_shards: ocsp.assume_good_shards,
            },
            crl: CrlPolicy {
                schedule: schedule([crl.validity, crl.refresh, crl.backdate]),
                paths: crl.paths.clone(),
                base_url: crl.base_url.clone(),
                shards: crl.shards,
                delta: crl.delta.map(|delta| delta.0.into()),
                full_interval: crl.full_interval.0.into(),
            },
        }
    }

    pub fn auto_delegate(&self) -> Option<AutoDelegate> {
        let life = self
            .ocsp
            .delegate_validity
            .map_or(2 * i64::from(self.ocsp.validity.0), |life| life.0.into());
        let file = self
            .ocsp
            .delegate_state
            .as_ref()
            .map(|folder| folder.join(format!("{}.pem", self.name)));
        self.ocsp
            .delegate
            .map(|Delegate::Auto| AutoDelegate { life, file })
    }

    pub fn signer_password(&self) -> Option<&Secret> {
        self.ocsp
            .signer_key_password
            .as_ref()
            .or(self.key_password.as_ref())
    }

    /// The files whose replacement calls for a reload.
    pub fn signer_files(&self) -> Vec<PathBuf> {
        let key = |secret: &Option<Secret>| match secret {
            Some(Secret::File(path)) => Some(self.folder.join(path)),
            _ => None,
        };
        [
            Some(self.cert.clone()),
            self.ocsp.signer_cert.clone(),
            key(&self.ocsp.signer_key),
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    pub(super) fn check(&self, max_age: Seconds) -> Result<(), String> {
        let Self { ocsp, crl, .. } = self;
        self.policy()
            .ocsp
            .schedule
            .check()
            .map_err(|error| format!("[issuer.ocsp]: {error}"))?;
        self.policy()
            .crl
            .schedule
            .check()
            .map_err(|error| format!("[issuer.crl]: {error}"))?;
        if self.profile == Profile::Webpki {
            recant_pki::webpki::check_policy(&self.policy(), max_age.0.into())
                .map_err(|rule| format!("under the webpki profile, {rule}"))?;
        }
        let faults = [
            (
                ocsp.hashes.is_empty(),
                "hashes must name sha1, sha256 or both",
            ),
            (
                ocsp.signer_cert.is_some() != ocsp.signer_key.is_some(),
                "signer_cert and signer_key go together",
            ),
            (
                crl.paths
                    .iter()
                    .any(|path| !path.starts_with('/') || path == "/"),
                "each of paths is a URL path, such as \"/old/ca.crl\"",
            ),
            (
                crl.base_url
                    .as_ref()
                    .is_some_and(|url| !url.starts_with("http://") && !url.starts_with("https://")),
                "base_url must start with http://",
            ),
            (
                ocsp.delegate.is_some() && ocsp.signer_cert.is_some(),
                "delegate = \"auto\" takes the place of signer_cert",
            ),
            (
                ocsp.delegate_validity
                    .is_some_and(|life| life <= ocsp.validity),
                "delegate_validity must be longer than validity",
            ),
            (
                ocsp.live && ocsp.delegate.is_none() && ocsp.signer_cert.is_none(),
                "live needs a delegate, since no request may reach the CA's key; set delegate = \"auto\", or signer_cert",
            ),
            (
                ocsp.assume_good && !ocsp.live,
                "assume_good needs live = true",
            ),
            (
                ocsp.assume_good
                    && !self
                        .sources
                        .iter()
                        .any(|source| source.format == recant_sources::Format::Crl),
                "assume_good needs a source of type \"crl\"",
            ),
            (
                self.profile == Profile::Webpki
                    && ocsp.live
                    && !(8 * 3600..9 * 86_400).contains(&ocsp.live_validity.0),
                "under the webpki profile, live_validity must be from 8h to under 9d (BR §4.9.9)",
            ),
            (
                ocsp.live_validity.0 == 0,
                "live_validity must be at least 1s",
            ),
            (
                (crl.shards > 0 || crl.delta.is_some()) && crl.base_url.is_none(),
                "shards and delta need base_url",
            ),
            (
                crl.base_url
                    .as_ref()
                    .is_some_and(|url| !url.bytes().all(|byte| byte.is_ascii_graphic())),
                "base_url must be ASCII, with no spaces",
            ),
            (crl.shards > 10_000, "shards may be 10000 at most"),
            (
                crl.delta
                    .is_some_and(|delta| delta.0 == 0 || delta > crl.refresh),
                "delta must be from 1s up to the CRL's refresh",
            ),
            (
                crl.s3
                    .as_ref()
                    .is_some_and(|s3| s3.access_key.is_some() != s3.secret_key.is_some()),
                "access_key and secret_key go together",
            ),
        ];
        let fault = faults
            .into_iter()
            .find(|(faulty, _)| *faulty)
            .map(|(_, fault)| fault);
        fault
            .or_else(|| self.sources.iter().find_map(SourceConfig::fault))
            .map_or(Ok(()), |fault| Err(fault.into()))
    }

    /// Settings that work, but that an operator should know about.
    pub fn warn(&self) {
        for (table, refresh) in [("ocsp", self.ocsp.refresh), ("crl", self.crl.refresh)] {
            if refresh < Seconds(300) {
                tracing::warn!(issuer = %self.name, "[issuer.{table}] refresh is only {refresh}: a short outage will let what is signed expire");
            }
        }
    }

    /// Makes its paths relative to the configuration file's folder.
    pub(super) fn place_in(&mut self, folder: PathBuf) {
        let sources = self
            .sources
            .iter_mut()
            .filter(|source| !source.is_url())
            .map(|source| &mut source.path);
        for path in [&mut self.cert]
            .into_iter()
            .chain(&mut self.ocsp.signer_cert)
            .chain(&mut self.ocsp.delegate_state)
            .chain(&mut self.crl.out)
            .chain(&mut self.crl.folder)
            .chain(sources)
        {
            *path = folder.join(&path);
        }
        for key in [&mut self.key, &mut self.ocsp.signer_key] {
            *key = key.take().map(Secret::plain_as_file);
        }
        self.folder = folder;
    }
}
