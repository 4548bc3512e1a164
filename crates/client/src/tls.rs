//! Takes the chain and the staple from a TLS server. Nothing is sent over the connection.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use recant_pki::{Certificate, CertificateError};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, InvalidDnsNameError, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

/// Why a server's certificates could not be had.
#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error(transparent)]
    Config(#[from] rustls::Error),
    #[error("{name:?} is not a host name")]
    HostName {
        name: String,
        source: InvalidDnsNameError,
    },
    #[error("no TLS 1.2 or 1.3 handshake with {address}")]
    Failed { address: String, source: io::Error },
    #[error(transparent)]
    Certificate(#[from] CertificateError),
}

/// What a TLS server presented. None of it has been verified.
pub struct ServerChain {
    /// The server's own certificate, and then any others.
    pub certificates: Vec<Certificate>,
    /// The stapled OCSP response, in DER.
    pub staple: Option<Vec<u8>>,
}

/// What a server sent in its handshake, in DER.
#[derive(Debug)]
struct RecordedHandshake {
    chain: Vec<Vec<u8>>,
    /// It is empty if there was none.
    staple: Vec<u8>,
}

/// Records the server's chain and accepts it, since a revoked or private one is worth looking at.
#[derive(Debug)]
struct RecordingVerifier {
    algorithms: WebPkiSupportedAlgorithms,
    recorded: OnceLock<RecordedHandshake>,
}

impl ServerCertVerifier for RecordingVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        staple: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let mut chain = vec![leaf.to_vec()];
        chain.extend(intermediates.iter().map(|der| der.to_vec()));
        let staple = staple.to_vec();
        self.recorded
            .get_or_init(|| RecordedHandshake { chain, staple });
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Connects to `address`, which is `HOST:PORT`, and returns what it presents for the host `name`.
pub async fn fetch_server_chain(
    address: &str,
    name: &str,
    timeout: Duration,
) -> Result<ServerChain, HandshakeError> {
    let provider = crypto::aws_lc_rs::default_provider();
    let verifier = Arc::new(RecordingVerifier {
        algorithms: provider.signature_verification_algorithms,
        recorded: OnceLock::new(),
    });
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_no_client_auth();
    let name =
        ServerName::try_from(name.to_owned()).map_err(|source| HandshakeError::HostName {
            name: name.to_owned(),
            source,
        })?;
    let handshake = async {
        let stream = TcpStream::connect(address).await?;
        TlsConnector::from(Arc::new(config))
            .connect(name, stream)
            .await
    };
    let outcome = tokio::time::timeout(timeout, handshake).await;

    // A failed handshake will do: a server that wants a client certificate shows its own first.
    let Some(recorded) = verifier.recorded.get() else {
        let source = match outcome {
            Err(timed_out) => timed_out.into(),
            Ok(Err(error)) => error,
            Ok(Ok(_)) => io::ErrorKind::UnexpectedEof.into(),
        };
        let address = address.to_owned();
        return Err(HandshakeError::Failed { address, source });
    };
    let chain = recorded.chain.iter().map(|der| Certificate::from_der(der));
    let certificates = chain.collect::<Result<_, _>>()?;
    let staple = (!recorded.staple.is_empty()).then(|| recorded.staple.clone());
    Ok(ServerChain {
        certificates,
        staple,
    })
}
