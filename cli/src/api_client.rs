//! Calls the operator API: a remote one with `--server`, or else the same routes in this process.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail};
use axum::body::{Body, Bytes};
use futures_util::{Stream, stream};
use hyper::header::CONTENT_TYPE;
use hyper::{Method, Request, StatusCode};
use recant_api::wire::{IssuerList, IssuerView, Page};
use recant_api::{InProcess, Problem};
use recant_pki::{Certificate, Help};
use recant_settings::Secret;
use recant_store::{Access, Store};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::context::{Context, GlobalArgs, operator};
use crate::exit::{UsageError, usage};
use crate::issuers::select_issuers;

pub const NO_QUERY: &[(); 0] = &[];
/// The most items that the API gives in a page.
const PAGE_SIZE: usize = 1000;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Through the API")]
pub struct ServerArgs {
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

impl ServerArgs {
    /// With `--server`, no configuration is read and `access` is not used.
    pub async fn connect(&self, global: &GlobalArgs, access: Access) -> Result<ApiClient> {
        if let Some(url) = &self.server {
            return Ok(ApiClient::Remote(self.remote(url)?));
        }
        let context = Context::load(global)?;
        let store = context.open(access).await?;
        if access == Access::Write {
            context.register_missing_issuers(&store).await?;
        }
        let api = InProcess::new(store.clone(), operator(None));
        Ok(ApiClient::Local(api, store))
    }

    fn remote(&self, url: &reqwest::Url) -> Result<RemoteApi> {
        if !matches!(url.scheme(), "http" | "https") {
            bail!(usage!(
                "--server is a URL, such as https://recant.example:8889"
            ));
        }
        let token = match &self.token {
            Some(secret) => {
                let text = secret.text(Path::new(""));
                let text = text.map_err(|error| usage!("the token: {error}"))?;
                Some(text.trim().to_owned())
            }
            None if self.client_cert.is_some() => None,
            None => bail!(
                usage!("--server needs a token")
                    .with_help("set RECANT_TOKEN, or give --token file:PATH")
            ),
        };
        let mut http = reqwest::Client::builder()
            // A redirect would take the token elsewhere.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .pool_idle_timeout(Duration::from_secs(5));
        if let Some(path) = &self.server_ca {
            http = http.tls_certs_only(read_roots(path)?);
        }
        if let Some(path) = &self.client_cert {
            let identity = reqwest::Identity::from_pem(&read_file(path)?).map_err(|_| {
                let path = path.display();
                usage!("{path} must hold a certificate and its unencrypted key, in PEM")
            })?;
            http = http.identity(identity);
        }
        Ok(RemoteApi {
            http: http.build()?,
            base_url: url.as_str().trim_end_matches('/').into(),
            token,
        })
    }
}

fn read_file(path: &Path) -> Result<Vec<u8>, UsageError> {
    recant_settings::bounded::read(path)
        .map_err(|error| usage!("cannot read {}: {error}", path.display()))
}

fn read_roots(path: &Path) -> Result<Vec<reqwest::Certificate>> {
    let certificates = Certificate::all_in(&read_file(path)?)
        .map_err(|error| UsageError(error.diagnostic().about(path.display())))?;
    let roots = certificates
        .iter()
        .map(|root| reqwest::Certificate::from_der(root.der()));
    Ok(roots.collect::<Result<_, _>>()?)
}

/// The body of a request.
pub enum Payload {
    Empty,
    Json(serde_json::Value),
    /// Streamed, since it may be large.
    File(std::fs::File),
    Text(String),
}

impl Payload {
    pub fn json(value: impl Serialize) -> Result<Self> {
        Ok(Self::Json(serde_json::to_value(value)?))
    }

    fn content_type(&self) -> &'static str {
        match self {
            Self::Json(_) => "application/json",
            _ => "text/plain",
        }
    }

    /// Makes either axum's body or reqwest's.
    fn into_body<B: From<String>>(self, from_file: impl FnOnce(std::fs::File) -> B) -> B {
        match self {
            Self::Empty => String::new().into(),
            Self::Json(value) => value.to_string().into(),
            Self::Text(text) => text.into(),
            Self::File(file) => from_file(file),
        }
    }
}

fn chunks(mut file: std::fs::File) -> impl Stream<Item = std::io::Result<Bytes>> {
    stream::iter(std::iter::from_fn(move || {
        let mut buffer = vec![0; 1 << 16];
        match std::io::Read::read(&mut file, &mut buffer) {
            Ok(0) => None,
            Ok(length) => Some(Ok(Bytes::from(buffer).slice(..length))),
            Err(error) => Some(Err(error)),
        }
    }))
}

/// An API on another machine.
pub struct RemoteApi {
    http: reqwest::Client,
    base_url: String,
    token: Option<String>,
}

impl RemoteApi {
    async fn send(
        &self,
        method: Method,
        target: &str,
        payload: Payload,
    ) -> Result<(StatusCode, Bytes)> {
        let base_url = &self.base_url;
        let mut request = self
            .http
            .request(method, format!("{base_url}{target}"))
            .header(CONTENT_TYPE, payload.content_type())
            .body(payload.into_body(|file| reqwest::Body::wrap_stream(chunks(file))));
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        let no_answer = |error: reqwest::Error| {
            anyhow!("no answer from {base_url}: {}", anyhow!(error).root_cause())
        };
        let response = request.send().await.map_err(no_answer)?;
        let status = response.status();
        Ok((status, response.bytes().await.map_err(no_answer)?))
    }
}

async fn send_in_process(
    api: &InProcess,
    method: Method,
    target: &str,
    payload: Payload,
) -> Result<(StatusCode, Bytes)> {
    let request = Request::builder()
        .method(method)
        .uri(target)
        .header(CONTENT_TYPE, payload.content_type())
        .body(payload.into_body(|file| Body::from_stream(chunks(file))))?;
    let response = api.call(request).await;
    let status = response.status();
    Ok((
        status,
        axum::body::to_bytes(response.into_body(), usize::MAX).await?,
    ))
}

/// The operator API, wherever it is. An error that the API returns is a [`Problem`].
pub enum ApiClient {
    /// The API's routes in this process, and the database that they work on.
    Local(InProcess, Store),
    Remote(RemoteApi),
}

impl ApiClient {
    pub async fn get<T: DeserializeOwned>(&self, path: &str, query: &impl Serialize) -> Result<T> {
        self.call(Method::GET, path, query, Payload::Empty).await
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
    pub async fn each_page<T: DeserializeOwned, Q: Serialize>(
        &self,
        path: &str,
        query: impl Fn(Option<String>, Option<usize>) -> Q,
        mut take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let mut cursor = None;
        loop {
            let page: Page<T> = self.get(path, &query(cursor, Some(PAGE_SIZE))).await?;
            take(page.items)?;
            let Some(next) = page.next else { return Ok(()) };
            cursor = Some(next);
        }
    }

    /// The issuer of that name, or with no name, all that are not retired.
    pub async fn issuers(&self, name: Option<&str>) -> Result<Vec<IssuerView>> {
        let all: IssuerList = self.get("/v1/issuers", NO_QUERY).await?;
        Ok(select_issuers(all.issuers, name)?)
    }

    pub async fn close(&self) {
        if let Self::Local(_, store) = self {
            store.close().await;
        }
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
        payload: Payload,
    ) -> Result<T> {
        let target = format!("{path}?{}", serde_urlencoded::to_string(query)?);
        let (status, body) = match self {
            Self::Local(api, _) => send_in_process(api, method, &target, payload).await?,
            Self::Remote(api) => api.send(method, &target, payload).await?,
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
}
