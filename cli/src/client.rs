//! Calls the operator API: a remote one with `--server`, or else the same routes in this process.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail};
use axum::body::{Body, Bytes};
use futures_util::stream;
use hyper::header::CONTENT_TYPE;
use hyper::{Method, Request};
use recant_api::wire::{Issuer, Issuers, Page};
use recant_api::{InProcess, Problem};
use recant_settings::Secret;
use recant_store::{Access, Store};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::context::{Context, operator};
use crate::exit::usage;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Through the API")]
pub struct Remote {
    /// Work through the API at this URL, and not on the database
    #[arg(long, env = "RECANT_SERVER", value_name = "URL")]
    pub server: Option<reqwest::Url>,
    /// Its token: env:NAME, file:PATH, exec:COMMAND, or the token itself
    #[arg(
        long,
        env = "RECANT_TOKEN",
        value_name = "SECRET",
        hide_env_values = true
    )]
    token: Option<Secret>,
    /// Trust only this CA for the server's certificate [default: the system's roots]
    #[arg(long, env = "RECANT_SERVER_CA", value_name = "FILE")]
    server_ca: Option<PathBuf>,
    /// For mutual TLS: a PEM file with a client certificate and its key
    #[arg(long, env = "RECANT_CLIENT_CERT", value_name = "FILE")]
    client_cert: Option<PathBuf>,
}

pub enum Client {
    Local(InProcess, Store),
    Remote {
        http: reqwest::Client,
        base: String,
        token: Option<String>,
    },
}

pub enum Payload {
    Nothing,
    Json(serde_json::Value),
    File(std::fs::File),
    Text(String),
}

pub const NO_QUERY: &[(); 0] = &[];

fn read(path: &Path) -> Result<Vec<u8>> {
    recant_settings::bounded::read(path)
        .map_err(|error| usage!("cannot read {}: {error}", path.display()))
}

impl Remote {
    pub async fn connect(
        &self,
        context: impl FnOnce() -> Result<Context>,
        access: Access,
    ) -> Result<Client> {
        let Some(url) = &self.server else {
            let context = context()?;
            let store = context.open(access).await?;
            if access == Access::Write {
                context.issuers_with_configured(&store).await?;
            }
            return Ok(Client::Local(
                InProcess::new(store.clone(), operator(None)),
                store,
            ));
        };
        if !matches!(url.scheme(), "http" | "https") {
            return Err(usage!(
                "--server is a URL, such as https://recant.example:8889"
            ));
        } else if self.token.is_none() && self.client_cert.is_none() {
            return Err(usage!(
                "--server needs a token\n  help: set RECANT_TOKEN, or give --token file:PATH"
            ));
        }
        let token = self
            .token
            .as_ref()
            .map(|token| token.text(Path::new("")))
            .transpose();
        let token = token
            .map_err(|error| usage!("the token: {error}"))?
            .map(|token| token.trim().to_owned());
        // A redirect would take the token elsewhere.
        let mut http = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        http = http
            .connect_timeout(std::time::Duration::from_secs(10))
            .pool_idle_timeout(std::time::Duration::from_secs(5));
        if let Some(path) = &self.server_ca {
            let roots = recant_pki::Certificate::all_in(&read(path)?)
                .map_err(|error| usage!("{}: {error}", path.display()))?;
            http = http.tls_certs_only(
                roots
                    .iter()
                    .map(|root| reqwest::Certificate::from_der(root.der()))
                    .collect::<Result<Vec<_>, _>>()?,
            );
        }
        if let Some(path) = &self.client_cert {
            let unusable = |_| {
                usage!(
                    "{} must hold a certificate and its unencrypted key, in PEM",
                    path.display()
                )
            };
            http = http.identity(reqwest::Identity::from_pem(&read(path)?).map_err(unusable)?);
        }
        Ok(Client::Remote {
            http: http.build()?,
            base: url.as_str().trim_end_matches('/').into(),
            token,
        })
    }
}

fn chunks(mut file: std::fs::File) -> impl futures_util::Stream<Item = std::io::Result<Bytes>> {
    stream::iter(std::iter::from_fn(move || {
        let mut buffer = vec![0; 1 << 16];
        let length = std::io::Read::read(&mut file, &mut buffer);
        length
            .map(|length| (length > 0).then(|| Bytes::from(buffer).slice(..length)))
            .transpose()
    }))
}

impl Client {
    /// An error from the API is a [`Problem`].
    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
        payload: Payload,
    ) -> Result<T> {
        let target = format!("{path}?{}", serde_urlencoded::to_string(query)?);
        let kind = if matches!(payload, Payload::Json(_)) {
            "application/json"
        } else {
            "text/plain"
        };
        let (bytes, file) = match payload {
            Payload::Nothing => (String::new(), None),
            Payload::Json(value) => (value.to_string(), None),
            Payload::Text(text) => (text, None),
            Payload::File(file) => (String::new(), Some(chunks(file))),
        };
        let (status, body) = match self {
            Self::Local(api, _) => {
                let request = Request::builder()
                    .method(method)
                    .uri(target)
                    .header(CONTENT_TYPE, kind);
                let response = api
                    .call(request.body(file.map_or(bytes.into(), Body::from_stream))?)
                    .await;
                (
                    response.status(),
                    axum::body::to_bytes(response.into_body(), usize::MAX).await?,
                )
            }
            Self::Remote { http, base, token } => {
                let request = http
                    .request(method, format!("{base}{target}"))
                    .header(CONTENT_TYPE, kind);
                let request = token
                    .iter()
                    .fold(request, |request, token| request.bearer_auth(token));
                let sent = request
                    .body(file.map_or(bytes.into(), reqwest::Body::wrap_stream))
                    .send()
                    .await;
                let failed = |error: reqwest::Error| {
                    anyhow!("no answer from {base}: {}", anyhow!(error).root_cause())
                };
                let response = sent.map_err(failed)?;
                (response.status(), response.bytes().await.map_err(failed)?)
            }
        };
        if status.is_success() {
            return serde_json::from_slice(&body)
                .context("the server's answer is not the Recant API's; is --server its address?");
        }
        match serde_json::from_slice::<Problem>(&body) {
            Ok(problem) => Err(problem.into()),
            Err(_) => bail!("the server said {status}; is --server the address of the Recant API?"),
        }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str, query: &impl Serialize) -> Result<T> {
        self.call(Method::GET, path, query, Payload::Nothing).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
        payload: Payload,
    ) -> Result<T> {
        self.call(Method::POST, path, query, payload).await
    }

    /// Gives `take` every page in turn. `query` is given the cursor and the page's size.
    pub async fn pages<T: DeserializeOwned, Q: Serialize>(
        &self,
        path: &str,
        query: impl Fn(Option<String>, Option<usize>) -> Q,
        mut take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let mut cursor = None;
        loop {
            let page: Page<T> = self.get(path, &query(cursor, Some(1000))).await?;
            take(page.items)?;
            let Some(next) = page.next else { return Ok(()) };
            cursor = Some(next);
        }
    }

    /// The issuer of that name, or with no name, all that are not retired.
    pub async fn issuers(&self, name: Option<&str>) -> Result<Vec<Issuer>> {
        crate::context::select(
            self.get::<Issuers>("/v1/issuers", NO_QUERY).await?.issuers,
            name,
        )
    }

    pub async fn close(&self) {
        if let Self::Local(_, store) = self {
            store.close().await;
        }
    }
}

pub fn json(value: impl Serialize) -> Result<Payload> {
    Ok(Payload::Json(serde_json::to_value(value)?))
}
