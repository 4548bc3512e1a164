//! Serving TLS from files that may be replaced at any time.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use recant_pki::Certificate;
use recant_settings::bounded;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

#[derive(Clone)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// A client may present a certificate that chains to one of these. No other root is trusted.
    pub client_ca: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot serve TLS with {}: {}", .0.display(), .1)]
pub struct TlsError(PathBuf, String);

fn at<E: ToString>(path: &Path) -> impl FnOnce(E) -> TlsError {
    move |error| TlsError(path.to_owned(), error.to_string())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = Certificate::all_in(&bounded::read(path).map_err(at(path))?).map_err(at(path))?;
    Ok(found
        .iter()
        .map(|certificate| certificate.der().to_vec().into())
        .collect())
}

impl TlsFiles {
    fn load(&self) -> Result<TlsAcceptor, TlsError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(at(&self.cert))?;
        let builder = match &self.client_ca {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                certificates(path)?
                    .into_iter()
                    .try_for_each(|root| roots.add(root))
                    .map_err(at(path))?;
                let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
                builder.with_client_cert_verifier(
                    verifier.allow_unauthenticated().build().map_err(at(path))?,
                )
            }
        };
        let file = bounded::read(&self.key).map_err(at(&self.key))?;
        let key = PrivateKeyDer::from_pem_slice(&file)
            .map_err(|_| at(&self.key)("it holds no unencrypted PEM key"))?;
        let config = builder
            .with_single_cert(certificates(&self.cert)?, key)
            .map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => {
                    at(&self.key)(format!("it is not the key of {}", self.cert.display()))
                }
                other => at(&self.key)(other),
            })?;
        Ok(Arc::new(config).into())
    }

    fn digests(&self) -> Vec<[u8; 32]> {
        let paths = [&self.cert, &self.key].into_iter().chain(&self.client_ca);
        paths
            .map(|path| recant_pki::sha256(&bounded::read(path).unwrap_or_default()))
            .collect()
    }
}

pub struct Tls {
    files: TlsFiles,
    first_seen: Vec<[u8; 32]>,
    acceptor: RwLock<TlsAcceptor>,
}

impl Tls {
    pub fn new(files: TlsFiles) -> Result<Self, TlsError> {
        Ok(Self {
            first_seen: files.digests(),
            acceptor: files.load()?.into(),
            files,
        })
    }

    /// Takes up new files as they appear. While they do not fit together, the old ones stay in use.
    pub async fn follow_any(tls: Option<&Self>) -> std::convert::Infallible {
        match tls {
            Some(tls) => tls.follow_files().await,
            None => std::future::pending().await,
        }
    }

    async fn follow_files(&self) -> std::convert::Infallible {
        let mut seen = self.first_seen.clone();
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if std::mem::replace(&mut seen, self.files.digests()) == seen {
                continue;
            }
            match self.files.load() {
                Ok(acceptor) => {
                    *self
                        .acceptor
                        .write()
                        .unwrap_or_else(PoisonError::into_inner) = acceptor;
                    tracing::info!("reloaded the TLS files");
                }
                Err(error) => {
                    crate::metrics::count_error("", "tls");
                    tracing::warn!("keeping the old TLS files: {error}");
                }
            }
        }
    }

    /// Returns the stream, and the verified chain that the client presented, if any.
    pub async fn accept(
        &self,
        stream: TcpStream,
    ) -> io::Result<(TlsStream<TcpStream>, Vec<Certificate>)> {
        let acceptor = self
            .acceptor
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let stream = tokio::time::timeout(crate::Timeouts::PUBLIC.request, acceptor.accept(stream))
            .await??;
        let chain = stream.get_ref().1.peer_certificates().into_iter().flatten();
        let chain = chain
            .map(|der| Certificate::from_der(der).map_err(io::Error::other))
            .collect::<io::Result<_>>()?;
        Ok((stream, chain))
    }
}
