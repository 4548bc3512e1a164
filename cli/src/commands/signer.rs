//! `recant signer`: live signing for responders elsewhere. It never opens a CA's key.

use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwapOption;
use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode};
use recant_refresher::{Declined, LiveIssuer, LiveSigner};
use recant_service::http::{self, HttpResponse, listen, plain, read_body};
use recant_service::tls::{Tls, TlsFiles};
use recant_service::{Timeouts, admin, signals};
use recant_settings::Secret;
use recant_store::{Access, Store};

use crate::config::IssuerConfig;
use crate::context::Context;
use crate::exit::{Done, usage};
use crate::keys::Keyring;
use crate::watched::Watched;

#[derive(clap::Args)]
pub struct Args {
    /// Where responders reach it [default: 127.0.0.1:8890]
    #[arg(long, value_name = "ADDR", env = "RECANT_SIGNER_LISTEN")]
    listen: Option<String>,
    /// Where /metrics, /healthz and /readyz are served [default: 127.0.0.1:9891]
    #[arg(long, value_name = "ADDR", env = "RECANT_SIGNER_ADMIN_LISTEN")]
    admin_listen: Option<String>,
}

/// Its delegate's certificate and key. An automatic one is wherever a refresher keeps it.
fn delegate_files(config: &IssuerConfig) -> Result<(std::path::PathBuf, Secret)> {
    let kept = config
        .auto_delegate()
        .and_then(|auto| std::path::absolute(auto.file?).ok());
    let files = config
        .ocsp
        .signer_cert
        .clone()
        .zip(config.ocsp.signer_key.clone());
    files.or(kept.map(|file| (file.clone(), Secret::File(file)))).ok_or_else(|| {
        usage!(
            "issuer \"{}\": the signer needs signer_cert and signer_key, or the refresher's delegate_state",
            config.name
        )
    })
}

/// One that cannot be opened is logged, and left out until its files change.
async fn open(
    issuers: &[&IssuerConfig],
    store: &Store,
    keyring: &mut Keyring,
) -> Vec<Arc<LiveIssuer>> {
    let mut opened = Vec::new();
    for config in issuers {
        let outcome = async {
            let ca = crate::ca_certificate::choose_with(store, config, keyring).await?;
            let (certificate, key) = delegate_files(config)?;
            let signer = keyring
                .delegate(config, &ca, &certificate, &key)
                .map_err(anyhow::Error::msg)?;
            anyhow::ensure!(
                signer.is_delegate(),
                "its signer is the CA itself, which never signs live"
            );
            let known = store
                .issuers()
                .await?
                .into_iter()
                .find(|issuer| issuer.certificate.is_same_issuer(&ca) && !issuer.retired);
            let issuer =
                known.ok_or_else(|| anyhow::anyhow!("it is not in service in the database"))?;
            let signer = Arc::new(ArcSwapOption::from_pointee(signer));
            Ok(LiveIssuer::new(
                issuer,
                &config.policy().ocsp,
                config.ocsp.live_validity.0.into(),
                signer,
            ))
        };
        opened.extend(
            outcome
                .await
                .inspect_err(|error| tracing::error!(issuer = %config.name, "{error:#}")),
        );
    }
    opened
}

async fn handle(
    request: Request<Incoming>,
    signer: Arc<LiveSigner>,
    expected: [u8; 32],
) -> HttpResponse {
    // Digests are compared, so the time taken says nothing of the token.
    let given = request
        .headers()
        .get(hyper::header::AUTHORIZATION)
        .map(|value| recant_pki::sha256(value.as_bytes()));
    if given != Some(expected) {
        recant_service::metrics::count_error("", "signer_token");
        return plain(StatusCode::UNAUTHORIZED, "the token is wrong\n");
    } else if (request.method(), request.uri().path()) != (&Method::POST, "/v1/sign") {
        return plain(StatusCode::NOT_FOUND, "not found\n");
    }
    let body = read_body(request.into_body(), 8192)
        .await
        .unwrap_or_default();
    let Ok(question) = serde_json::from_slice(&body) else {
        return plain(StatusCode::BAD_REQUEST, "not a question\n");
    };
    match signer.sign(question).await {
        Ok(response) => HttpResponse::new(response.into()),
        Err(Declined::NotOurs) => plain(
            StatusCode::UNPROCESSABLE_ENTITY,
            "out of bounds, or not of an issuer that is answered here\n",
        ),
        Err(Declined::Unsure) => plain(
            StatusCode::UNPROCESSABLE_ENTITY,
            "no delegate, or no status to vouch for\n",
        ),
        Err(Declined::Busy) => plain(StatusCode::TOO_MANY_REQUESTS, "over the rate\n"),
        Err(Declined::Unable) => plain(
            StatusCode::SERVICE_UNAVAILABLE,
            "the database or the key has failed\n",
        ),
    }
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    let (settings, folder) = (&context.config.signer, context.file.folder());
    let issuers: Vec<_> = context
        .config
        .issuers()
        .filter(|issuer| issuer.ocsp.live)
        .collect();
    let token = settings
        .token
        .as_ref()
        .map(|token| token.text(folder))
        .transpose()
        .map_err(|error| usage!("[signer] token: {error}"))?;
    let token = token.filter(|token| token.len() >= 16 && !issuers.is_empty());
    let token = token.ok_or_else(|| {
        usage!(
            "the signer needs a token of 16 characters or more in [signer], and an issuer with live = true"
        )
    })?;
    let files = settings.tls_cert.as_ref().zip(settings.tls_key.as_ref());
    let files = files.map(|(cert, key)| TlsFiles {
        cert: folder.join(cert),
        key: folder.join(key),
        client_ca: None,
    });
    let tls = files
        .map(Tls::new)
        .transpose()
        .map_err(|error| usage!("{error}"))?
        .map(Arc::new);
    let listener = listen(
        "signer",
        args.listen.as_ref().unwrap_or(&settings.listen),
        "--listen",
    )?;
    if tls.is_none() && !listener.local_addr()?.ip().is_loopback() {
        return Err(usage!(
            "beyond loopback the signer needs TLS\n  help: set tls_cert and tls_key in [signer]"
        ));
    }
    let admin = listen(
        "admin",
        args.admin_listen.as_ref().unwrap_or(&settings.admin_listen),
        "--admin-listen",
    )?;
    let mut watched: Vec<_> = issuers
        .iter()
        .flat_map(|issuer| issuer.signer_files())
        .collect();
    for issuer in &issuers {
        watched.push(delegate_files(issuer)?.0);
    }
    let (store, mut keyring, mut watched) = (
        context.open(Access::Write).await?,
        Keyring::new(),
        Watched::new(watched),
    );
    let (signer, stopping, mut hangups) = (
        LiveSigner::start(store.clone(), settings.rate),
        signals::shutdown()?,
        signals::hangups()?,
    );
    let mut opened = open(&issuers, &store, &mut keyring).await;
    signer.answer_for(opened.clone());
    keyring.may_ask = false;
    admin::spawn(admin, Vec::new(), stopping.clone());

    let reloading = async {
        loop {
            // What is missing may be an issuer that a refresher has yet to register.
            let patience = std::time::Duration::from_secs(if opened.len() < issuers.len() {
                3
            } else {
                3600
            });
            let _ = tokio::time::timeout(patience, watched.changed_or(&mut hangups)).await;
            opened = open(&issuers, &store, &mut keyring).await;
            signer.answer_for(opened.clone());
        }
    };
    let expected = recant_pki::sha256(format!("Bearer {}", *token).as_bytes());
    let serving = http::serve(listener, 4096, stopping, |stream, _, stop| {
        let (signer, tls) = (signer.clone(), tls.clone());
        async move {
            let handle = |request| handle(request, signer.clone(), expected);
            match tls {
                None => http::converse(stream, Timeouts::PUBLIC, handle, stop).await,
                Some(tls) => {
                    if let Ok((stream, _)) = tls.accept(stream).await {
                        http::converse(stream, Timeouts::PUBLIC, handle, stop).await;
                    }
                }
            }
        }
    });
    tokio::select! { () = serving => {}, () = reloading => {}, _ = Tls::follow_any(tls.as_deref()) => {} }
    Ok(Done::Fully)
}
