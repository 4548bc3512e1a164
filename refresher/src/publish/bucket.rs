//! Publishes CRLs to S3-compatible storage.

use std::collections::HashMap;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{
    Attribute, Attributes, Error, GetOptions, ObjectStore, PutMode, PutOptions, RetryConfig,
    UpdateVersion,
};
use recant_pki::IssuerName;
use recant_pki::crl::{self, Crl, CrlNumber, Scope};
use recant_settings::bounded;
use recant_store::{CrlHead, Store};
use tokio::sync::Mutex;

use crate::duty::Duty;
use crate::publish::Heads;

const NUMBER: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("crl-number"));

pub struct Bucket {
    client: AmazonS3,
    url: String,
    prefix: String,
    max_age: u32,
    /// By key, the number that is known to be there.
    published: Mutex<HashMap<String, CrlNumber>>,
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// What is at a key, compared with the CRL that is to go there.
enum Found {
    /// That CRL, or a later one of ours.
    Current,
    /// A CRL that ours must first be rebuilt to cover and to pass.
    Ahead,
    Replaceable(PutMode),
}

impl Bucket {
    /// `url` is `s3://BUCKET/PREFIX`. What is not given comes from the `AWS_*` variables.
    pub fn new(
        url: &str,
        endpoint: Option<&str>,
        region: Option<&str>,
        credentials: Option<(&str, &str)>,
        max_age: u32,
    ) -> Result<Self, String> {
        let place = url
            .strip_prefix("s3://")
            .ok_or("its url is s3://BUCKET or s3://BUCKET/PREFIX")?;
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        let mut builder = match credentials {
            Some((id, secret)) => AmazonS3Builder::new()
                .with_access_key_id(id)
                .with_secret_access_key(secret),
            None => AmazonS3Builder::from_env(),
        };
        if let Some(endpoint) = endpoint {
            builder = builder
                .with_endpoint(endpoint)
                .with_allow_http(endpoint.starts_with("http://"));
        }
        builder = region
            .into_iter()
            .fold(builder, AmazonS3Builder::with_region);
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(10),
            ..RetryConfig::default()
        };
        let client = builder
            .with_bucket_name(bucket)
            .with_retry(retry)
            .build()
            .map_err(|error| error.to_string())?;
        Ok(Self {
            client,
            url: url.into(),
            prefix: prefix.trim_matches('/').into(),
            max_age,
            published: Mutex::default(),
        })
    }

    fn key(&self, scope: Scope, name: &IssuerName) -> String {
        format!("{}{}", self.prefix, scope.path(name))
    }

    /// A key's URL, for messages.
    fn place(&self, key: &str) -> String {
        format!(
            "{}{}",
            self.url.trim_end_matches('/'),
            &key[self.prefix.len()..]
        )
    }

    /// Returns false if it has to be called again, after the CRLs have been seen to.
    pub(crate) async fn sync(
        &self,
        store: &Store,
        duty: &Duty,
        heads: &Heads,
    ) -> Result<bool, String> {
        let mut published = self.published.lock().await;
        let issuer = &duty.assignment.issuer;
        let own: Vec<_> = heads
            .iter()
            .filter(|((id, _), _)| *id == issuer.id)
            .map(|(_, head)| head)
            .collect();
        let names: Vec<_> = issuer.names().collect();
        let mut is_out = true;
        for head in own {
            for name in &names {
                let key = self.key(head.scope, name);
                if published.get(&key) == Some(&head.heading.number) {
                    continue;
                }
                let put = self.put(store, duty, &key, head).await;
                if put.map_err(|error| format!("cannot publish to {}: {error}", self.url))? {
                    published.insert(key, head.heading.number.clone());
                } else {
                    is_out = false;
                }
            }
        }
        Ok(is_out)
    }

    /// For before anything is signed: the full CRL alone. A failure is left for [`Self::sync`] to meet again, and report.
    pub(crate) async fn take_in_existing(&self, store: &Store, duty: &Duty) {
        let _ = self
            .look(
                store,
                duty,
                &self.key(Scope::Full, &duty.assignment.issuer.name),
                None,
            )
            .await;
    }

    /// Looks at what is at `key`, and takes in its entries if it is a CRL that has any to give.
    async fn look(
        &self,
        store: &Store,
        duty: &Duty,
        key: &str,
        head: Option<&CrlHead>,
    ) -> Result<Found, Failure> {
        let issuer = &duty.assignment.issuer;
        let (path, place) = (key.into(), self.place(key));
        let found = match self
            .client
            .get_opts(
                &path,
                GetOptions {
                    head: true,
                    ..GetOptions::default()
                },
            )
            .await
        {
            Err(Error::NotFound { .. }) => return Ok(Found::Replaceable(PutMode::Create)),
            found => found?,
        };
        let e_tag = found.meta.e_tag.clone();
        let replaceable = Found::Replaceable(PutMode::Update(UpdateVersion {
            e_tag,
            version: found.meta.version,
        }));
        // Only Recant notes a number, which saves downloading a CRL that it knows.
        let noted = found
            .attributes
            .get(&NUMBER)
            .and_then(|text| CrlNumber::from_hex(text).ok());
        let ours = store.crl_state(&[issuer.id]).await?;
        if let Some(noted) = noted.filter(|noted| duty.is_known_crl(noted, &place, &ours)) {
            let is_older = head.is_some_and(|head| noted < head.heading.number);
            return Ok(if is_older {
                replaceable
            } else {
                Found::Current
            });
        } else if found.meta.size > crl::MAX_FILE as u64 {
            return Err(format!("{key}: {}", bounded::too_large(crl::MAX_FILE)).into());
        }
        let same = GetOptions {
            if_match: found.meta.e_tag,
            ..GetOptions::default()
        };
        let file = self.client.get_opts(&path, same).await?.bytes().await?;
        let mut may_replace = true;
        for old in crl::existing_in(&file).map_err(|error| format!("{key}: {error}"))? {
            if Crl::is_signed_by(&old, &issuer.certificate) {
                may_replace &= duty.may_replace(store, &old, &place, head).await?;
            } else if head.is_some() {
                duty.warn_of_unverified(&old, &place, "replaced");
            }
        }
        Ok(if may_replace {
            replaceable
        } else {
            Found::Ahead
        })
    }

    /// The write is conditional on what was read, so a slow refresher cannot put an older CRL back.
    /// Returns whether this CRL, or a later one of ours, is now there.
    async fn put(
        &self,
        store: &Store,
        duty: &Duty,
        key: &str,
        head: &CrlHead,
    ) -> Result<bool, Failure> {
        let mode = match self.look(store, duty, key, Some(head)).await? {
            Found::Current => return Ok(true),
            Found::Ahead => return Ok(false),
            Found::Replaceable(mode) => mode,
        };
        let fresh_for = (head.refresh_at - recant_service::now()).clamp(0, self.max_age.into());
        let attributes = Attributes::from_iter([
            (NUMBER, hex::encode(head.heading.number.to_bytes())),
            (Attribute::ContentType, "application/pkix-crl".into()),
            (
                Attribute::CacheControl,
                format!("max-age={fresh_for}, public, must-revalidate"),
            ),
        ]);
        let der = store.crl_bytes(duty.assignment.issuer.id, head).await?;
        self.client
            .put_opts(
                &key.into(),
                der.into(),
                PutOptions {
                    mode,
                    attributes,
                    ..PutOptions::default()
                },
            )
            .await?;
        duty.note_published(&self.place(key));
        Ok(true)
    }
}
