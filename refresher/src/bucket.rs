//! Publishes CRLs to S3-compatible storage.

use std::collections::HashMap;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{
    Attribute, Attributes, Error, GetOptions, ObjectStore, PutMode, PutOptions, RetryConfig, UpdateVersion,
};
use recant_pki::crl::CrlNumber;
use recant_store::{CrlHead, Issuer, Store};
use tokio::sync::Mutex;

use crate::outlets::Heads;

const NUMBER: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("crl-number"));

pub struct Bucket {
    client: AmazonS3,
    url: String,
    prefix: String,
    max_age: u32,
    /// By key, the number that is known to be there.
    published: Mutex<HashMap<String, CrlNumber>>,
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
        let place = url.strip_prefix("s3://").ok_or("its url is s3://BUCKET or s3://BUCKET/PREFIX")?;
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        let mut builder = match credentials {
            Some((id, secret)) => {
                AmazonS3Builder::new().with_access_key_id(id).with_secret_access_key(secret)
            }
            None => AmazonS3Builder::from_env(),
        };
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint).with_allow_http(endpoint.starts_with("http://"));
        }
        builder = region.into_iter().fold(builder, AmazonS3Builder::with_region);
        let retry =
            RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(10), ..RetryConfig::default() };
        let client =
            builder.with_bucket_name(bucket).with_retry(retry).build().map_err(|error| error.to_string())?;
        Ok(Self {
            client,
            url: url.into(),
            prefix: prefix.trim_matches('/').into(),
            max_age,
            published: Mutex::default(),
        })
    }

    pub(crate) async fn sync(&self, store: &Store, issuer: &Issuer, heads: &Heads) -> Result<(), String> {
        let mut published = self.published.lock().await;
        let own: Vec<_> =
            heads.iter().filter(|((id, _), _)| *id == issuer.id).map(|(_, head)| head).collect();
        let names: Vec<_> = issuer.names().collect();
        for head in own {
            for name in &names {
                let key = format!("{}{}", self.prefix, head.scope.path(name));
                if published.get(&key) != Some(&head.heading.number) {
                    self.put(store, issuer, &key, head)
                        .await
                        .map_err(|error| format!("cannot publish to {}: {error}", self.url))?;
                    published.insert(key, head.heading.number.clone());
                }
            }
        }
        Ok(())
    }

    /// The write is conditional on what was read, so a slow refresher cannot put an older CRL back.
    async fn put(
        &self,
        store: &Store,
        issuer: &Issuer,
        key: &str,
        head: &CrlHead,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let (key, number) = (key.into(), &head.heading.number);
        let mode = match self.client.get_opts(&key, GetOptions { head: true, ..GetOptions::default() }).await
        {
            Err(Error::NotFound { .. }) => PutMode::Create,
            found => {
                let found = found?;
                let there = found.attributes.get(&NUMBER).and_then(|text| CrlNumber::from_hex(text).ok());
                if let Some(there) = there.filter(|there| there >= number) {
                    // If it is not simply another refresher's, the database was restored, and must go past it.
                    if store
                        .crl_head(issuer.id, head.scope)
                        .await?
                        .is_some_and(|latest| latest.heading.number < there)
                    {
                        store.raise_crl_seed(issuer.id, &CrlNumber::next(Some(&there), None, 0)?).await?;
                    }
                    return Ok(());
                }
                PutMode::Update(UpdateVersion { e_tag: found.meta.e_tag, version: found.meta.version })
            }
        };
        let fresh_for = (head.refresh_at - recant_service::now()).clamp(0, self.max_age.into());
        let attributes = Attributes::from_iter([
            (NUMBER, hex::encode(number.to_bytes())),
            (Attribute::ContentType, "application/pkix-crl".into()),
            (Attribute::CacheControl, format!("max-age={fresh_for}, public, must-revalidate")),
        ]);
        let der = store.crl_bytes(issuer.id, head).await?;
        self.client
            .put_opts(&key, der.into(), PutOptions { mode, attributes, ..PutOptions::default() })
            .await?;
        Ok(())
    }
}
