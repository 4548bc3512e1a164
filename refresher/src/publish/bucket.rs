//! Publishes CRLs to S3-compatible storage.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{
    Attribute, Attributes, GetOptions, ObjectStore, PutMode, PutOptions, RetryConfig, UpdateVersion,
};
use recant_pki::crl::{self, Crl, CrlNumber, ExistingCrlError, Scope};
use recant_pki::{Help, IssuerName};
use recant_settings::{Secret, SecretError, bounded};
use recant_store::{CrlHead, Issuer, StoreError};
use tokio::sync::Mutex;

use super::Delivery;
use super::takeover::{Takeover, TakeoverError};
use crate::config::S3Config;
use crate::crl::CrlStates;

/// The metadata in which Recant notes a CRL's number, so that it need not download its own CRLs.
const NUMBER: Attribute = Attribute::Metadata(Cow::Borrowed("crl-number"));

/// Why `[issuer.crl.s3]` gives no bucket to publish to.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BucketSetupError {
    #[error("its url is s3://BUCKET or s3://BUCKET/PREFIX")]
    Url,
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Client(#[from] object_store::Error),
}

/// A CRL could not be put in a bucket.
#[derive(Debug, thiserror::Error)]
#[error("cannot publish to {url}: {cause}")]
pub(super) struct BucketError {
    url: String,
    cause: ObjectError,
}

#[derive(Debug, thiserror::Error)]
enum ObjectError {
    #[error(transparent)]
    S3(#[from] object_store::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Takeover(#[from] TakeoverError),
    #[error("{key}: {}", bounded::too_large(crl::MAX_FILE))]
    TooLarge { key: String },
    #[error("{key}: {error}")]
    Unreadable {
        key: String,
        error: ExistingCrlError,
    },
}

impl Help for BucketError {
    fn help(&self) -> Option<String> {
        match &self.cause {
            ObjectError::Store(error) => error.help(),
            ObjectError::Takeover(error) => error.help(),
            _ => None,
        }
    }
}

/// What is at a key, compared with the CRL that is to go there.
enum ObjectState {
    /// That CRL, or a later one of ours.
    Current,
    /// A CRL with entries or a number that ours does not have yet, so ours must be rebuilt first.
    Ahead,
    /// Nothing, or something that may be replaced on this condition.
    Replaceable(PutMode),
}

/// One issuer's bucket, or a prefix in it.
pub(crate) struct Bucket {
    client: AmazonS3,
    url: String,
    prefix: String,
    /// The longest that a cache may keep a CRL, in seconds.
    max_age: u32,
    published: Mutex<PublishedObjects>,
}

/// For each key, the number of the CRL that was seen there, and when.
#[derive(Default)]
struct PublishedObjects(HashMap<String, (CrlNumber, Instant)>);

impl PublishedObjects {
    /// Whether `key` was seen to have this CRL lately. Something else may delete or replace an
    /// object, so each is looked at again: every minute, or as seldom as keeps a bucket with many
    /// shards to a request every few seconds.
    fn has(&self, key: &str, head: &CrlHead) -> bool {
        let lifetime = Duration::from_secs(5 * self.0.len().max(12) as u64);
        self.0.get(key).is_some_and(|(number, seen_at)| {
            *number == head.header.number && seen_at.elapsed() < lifetime
        })
    }
}

impl Bucket {
    /// Contacts nothing yet. What `config` does not give comes from the `AWS_*` variables, and its
    /// secrets are relative to `folder`.
    pub fn new(config: &S3Config, folder: &Path, max_age: u32) -> Result<Self, BucketSetupError> {
        let read = |secret: &Option<Secret>| {
            let text = secret.as_ref().map(|secret| secret.text(folder));
            text.transpose()
        };
        let mut builder = match (read(&config.access_key)?, read(&config.secret_key)?) {
            (Some(id), Some(secret)) => AmazonS3Builder::new()
                .with_access_key_id(id.as_str())
                .with_secret_access_key(secret.as_str()),
            _ => AmazonS3Builder::from_env(),
        };
        if let Some(endpoint) = &config.endpoint {
            builder = builder
                .with_endpoint(endpoint)
                .with_allow_http(endpoint.starts_with("http://"));
        }
        if let Some(region) = &config.region {
            builder = builder.with_region(region);
        }
        let path = config.url.strip_prefix("s3://");
        let path = path.ok_or(BucketSetupError::Url)?;
        let (name, prefix) = path.split_once('/').unwrap_or((path, ""));
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(10),
            ..RetryConfig::default()
        };
        Ok(Self {
            client: builder.with_bucket_name(name).with_retry(retry).build()?,
            url: config.url.clone(),
            prefix: prefix.trim_matches('/').into(),
            max_age,
            published: Mutex::default(),
        })
    }

    /// Records the revocations that the bucket's full CRL has and the database lacks.
    pub(super) async fn import_existing(&self, takeover: &Takeover) {
        let key = self.key(Scope::Full, &takeover.context().issuer.name);
        let _ = self.inspect(takeover, &key, None).await;
    }

    /// Puts each of the issuer's stored CRLs in the bucket, under each of the issuer's names.
    pub(super) async fn update(
        &self,
        takeover: &Takeover,
        stored: &CrlStates,
    ) -> Result<Delivery, BucketError> {
        let mut published = self.published.lock().await;
        let issuer = &takeover.context().issuer;
        let names: Vec<_> = issuer.names().collect();
        let mut delivery = Delivery::Done;
        for (scope, head) in stored
            .get(&issuer.id)
            .iter()
            .flat_map(|state| &state.current)
        {
            for name in &names {
                let key = self.key(*scope, name);
                if published.has(&key, head) {
                    continue;
                }
                match self.put(takeover, &key, head).await {
                    Ok(Delivery::Done) => {
                        let seen = (head.header.number.clone(), Instant::now());
                        published.0.insert(key, seen);
                    }
                    Ok(Delivery::Pending) => delivery = Delivery::Pending,
                    Err(cause) => {
                        let url = self.url.clone();
                        return Err(BucketError { url, cause });
                    }
                }
            }
        }
        Ok(delivery)
    }

    /// Whether [`Self::update`] would contact the bucket. It is false while an update is under way.
    pub(super) fn is_behind(&self, issuer: &Issuer, stored: &CrlStates) -> bool {
        let (Ok(published), Some(state)) = (self.published.try_lock(), stored.get(&issuer.id))
        else {
            return false;
        };
        state.current.values().any(|head| {
            let mut keys = issuer.names().map(|name| self.key(head.scope, name));
            keys.any(|key| !published.has(&key, head))
        })
    }

    /// Downloads what is published for one CRL, with its URL. It is `None` if nothing is there.
    pub(crate) async fn fetch(
        &self,
        scope: Scope,
        name: &IssuerName,
    ) -> (String, Result<Option<Vec<u8>>, object_store::Error>) {
        let key = self.key(scope, name);
        let object = self
            .client
            .get_opts(&key.as_str().into(), GetOptions::default())
            .await;
        let bytes = match object {
            Ok(object) => object.bytes().await.map(|bytes| Some(bytes.into())),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error),
        };
        (self.url_of(&key), bytes)
    }

    fn key(&self, scope: Scope, name: &IssuerName) -> String {
        format!("{}{}", self.prefix, scope.path(name))
    }

    fn url_of(&self, key: &str) -> String {
        let after_prefix = &key[self.prefix.len()..];
        format!("{}{after_prefix}", self.url.trim_end_matches('/'))
    }

    /// The write is conditional on what was read, so a slow refresher cannot put an older CRL back.
    async fn put(
        &self,
        takeover: &Takeover,
        key: &str,
        head: &CrlHead,
    ) -> Result<Delivery, ObjectError> {
        let mode = match self.inspect(takeover, key, Some(head)).await? {
            ObjectState::Current => return Ok(Delivery::Done),
            ObjectState::Ahead => return Ok(Delivery::Pending),
            ObjectState::Replaceable(mode) => mode,
        };
        let max_age =
            (head.refresh_at - takeover.context().store.now()).clamp(0, self.max_age.into());
        let cache_control = format!("max-age={max_age}, public, must-revalidate");
        let options = PutOptions {
            mode,
            attributes: Attributes::from_iter([
                (NUMBER, hex::encode(head.header.number.to_bytes())),
                (Attribute::ContentType, "application/pkix-crl".into()),
                (Attribute::CacheControl, cache_control),
            ]),
            ..PutOptions::default()
        };
        let context = takeover.context();
        let der = context.store.crl_bytes(context.id(), head).await?;
        let path = key.into();
        self.client.put_opts(&path, der.into(), options).await?;
        takeover.note_published(&self.url_of(key));
        Ok(Delivery::Done)
    }

    /// Compares what is at `key` with `successor`, and records any revocations that only it has.
    async fn inspect(
        &self,
        takeover: &Takeover,
        key: &str,
        successor: Option<&CrlHead>,
    ) -> Result<ObjectState, ObjectError> {
        let context = takeover.context();
        let metadata_only = GetOptions {
            head: true,
            ..GetOptions::default()
        };
        let object = match self.client.get_opts(&key.into(), metadata_only).await {
            Err(object_store::Error::NotFound { .. }) => {
                return Ok(ObjectState::Replaceable(PutMode::Create));
            }
            other => other?,
        };
        let replaceable = ObjectState::Replaceable(PutMode::Update(UpdateVersion {
            e_tag: object.meta.e_tag.clone(),
            version: object.meta.version,
        }));
        let url = self.url_of(key);
        let state = context.store.crl_state(&[context.id()]).await?;
        if let Some(text) = object.attributes.get(&NUMBER)
            && let Ok(number) = CrlNumber::from_hex(text)
            && takeover.is_known_crl(&number, &url, &state)
        {
            return Ok(match successor {
                Some(head) if number < head.header.number => replaceable,
                _ => ObjectState::Current,
            });
        }

        let mut may_replace = true;
        for old in self
            .download(key, object.meta.size, object.meta.e_tag)
            .await?
        {
            if Crl::is_signed_by(&old, &context.issuer.certificate) {
                may_replace &= takeover.may_replace(&old, &url, successor).await?;
            } else if successor.is_some() {
                takeover.warn_of_unverified(&old, &url, "replaced");
            }
        }
        Ok(if may_replace {
            replaceable
        } else {
            ObjectState::Ahead
        })
    }

    /// The CRLs in the version of an object that has this entity tag, each in DER.
    async fn download(
        &self,
        key: &str,
        size: u64,
        e_tag: Option<String>,
    ) -> Result<Vec<Vec<u8>>, ObjectError> {
        if size > crl::MAX_FILE as u64 {
            return Err(ObjectError::TooLarge { key: key.into() });
        }
        let same_version = GetOptions {
            if_match: e_tag,
            ..GetOptions::default()
        };
        let object = self.client.get_opts(&key.into(), same_version).await?;
        crl::existing_in(&object.bytes().await?).map_err(|error| ObjectError::Unreadable {
            key: key.into(),
            error,
        })
    }
}
