//! Serving TLS from files that may be replaced at any time.

use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use recant_pki::{Certificate, CertificateError, Help};
use recant_settings::bounded;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{VerifierBuilderError, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::Timeouts;

const RELOAD_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Timeouts::PUBLIC.request;

/// The files that a TLS server is configured from.
#[derive(Clone)]
pub struct TlsFiles {
    /// The server's certificate, and then its chain.
    pub cert: PathBuf,
    /// The server's key, in unencrypted PEM.
    pub key: PathBuf,
    /// A client may present a certificate that chains to one of these. No other root is trusted.
    pub client_ca: Option<PathBuf>,
}

/// One of the [`TlsFiles`] cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot serve TLS with {}: {cause}", path.display())]
pub struct TlsError {
    path: PathBuf,
    cause: Box<TlsFileError>,
}

#[derive(Debug, thiserror::Error)]
enum TlsFileError {
    #[error(transparent)]
    Read(#[from] io::Error),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error("it holds no unencrypted PEM key")]
    NoKey,
    #[error("it is not the key of {}", certificate.display())]
    KeyMismatch { certificate: PathBuf },
    #[error(transparent)]
    Rustls(#[from] rustls::Error),
    #[error(transparent)]
    ClientCa(#[from] VerifierBuilderError),
}

impl TlsError {
    fn new(path: &Path, cause: impl Into<TlsFileError>) -> Self {
        Self {
            path: path.to_owned(),
            cause: Box::new(cause.into()),
        }
    }
}

impl Help for TlsError {
    fn help(&self) -> Option<String> {
        match &*self.cause {
            TlsFileError::Certificate(error) => error.help(),
            _ => None,
        }
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsFileError> {
    let certificates = Certificate::all_in(&bounded::read(path)?)?;
    Ok(certificates
        .iter()
        .map(|certificate| certificate.der().to_vec().into())
        .collect())
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsFileError> {
    PrivateKeyDer::from_pem_slice(&bounded::read(path)?).map_err(|_| TlsFileError::NoKey)
}

/// Verifies a client's certificate against the roots in `path`, and lets in a client that has none.
fn client_verifier(
    path: &Path,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, TlsFileError> {
    let mut roots = RootCertStore::empty();
    for root in read_certificates(path)? {
        roots.add(root)?;
    }
    let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
    Ok(builder.allow_unauthenticated().build()?)
}

impl TlsFiles {
    fn load(&self) -> Result<ServerConfig, TlsError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| TlsError::new(&self.cert, error))?;
        let verifier = match &self.client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                client_verifier(path, provider).map_err(|error| TlsError::new(path, error))?
            }
        };
        let key = read_key(&self.key).map_err(|error| TlsError::new(&self.key, error))?;
        let chain =
            read_certificates(&self.cert).map_err(|error| TlsError::new(&self.cert, error))?;
        let config = builder
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key);
        config.map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                let certificate = self.cert.clone();
                TlsError::new(&self.key, TlsFileError::KeyMismatch { certificate })
            }
            other => TlsError::new(&self.key, other),
        })
    }

    /// A hash of each file. One that cannot be read counts as empty.
    fn digests(&self) -> Vec<[u8; 32]> {
        let paths = [&self.cert, &self.key].into_iter().chain(&self.client_ca);
        paths
            .map(|path| recant_pki::sha256(&bounded::read(path).unwrap_or_default()))
            .collect()
    }
}

/// The server's side of TLS, which can take up new files without a restart.
pub struct Tls {
    files: TlsFiles,
    initial_digests: Vec<[u8; 32]>,
    config: ArcSwap<ServerConfig>,
}

impl Tls {
    /// Loads the files, and checks that they fit together.
    pub fn new(files: TlsFiles) -> Result<Self, TlsError> {
        // Hashed before they are loaded, so that a change between the two is not missed.
        let initial_digests = files.digests();
        let config = ArcSwap::from_pointee(files.load()?);
        Ok(Self {
            files,
            initial_digests,
            config,
        })
    }

    /// Reloads the files whenever they change, and never returns. With no `tls` it only waits.
    ///
    /// While the new files do not fit together, the old ones stay in use.
    pub async fn reload_on_change(tls: Option<&Self>) -> Infallible {
        let Some(tls) = tls else {
            return std::future::pending().await;
        };
        let mut previous = tls.initial_digests.clone();
        loop {
            tokio::time::sleep(RELOAD_CHECK_INTERVAL).await;
            let current = tls.files.digests();
            if current != previous {
                tls.reload();
                previous = current;
            }
        }
    }

    fn reload(&self) {
        match self.files.load() {
            Ok(config) => {
                self.config.store(Arc::new(config));
                tracing::info!("reloaded the TLS files");
            }
            Err(error) => {
                crate::metrics::count_error("", "tls");
                tracing::warn!("keeping the old TLS files: {}", error.one_line());
            }
        }
    }

    /// Does the handshake. Returns the stream, and the verified chain that the client presented,
    /// which is empty if it presented none.
    pub async fn accept(
        &self,
        stream: TcpStream,
    ) -> io::Result<(TlsStream<TcpStream>, Vec<Certificate>)> {
        let acceptor = TlsAcceptor::from(self.config.load_full());
        let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await??;
        let (_, connection) = stream.get_ref();
        let mut chain = Vec::new();
        for der in connection.peer_certificates().unwrap_or_default() {
            chain.push(Certificate::from_der(der).map_err(io::Error::other)?);
        }
        Ok((stream, chain))
    }
}
