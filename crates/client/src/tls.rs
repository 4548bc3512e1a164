//! Takes the chain and the staple from a TLS server. Nothing is sent over the connection.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use recant_pki::Certificate;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

/// Takes any chain, since a revoked or private one is just what there is to look at.
#[derive(Debug)]
struct Witness {
    provider: Arc<CryptoProvider>,
    seen: OnceLock<(Vec<Vec<u8>>, Vec<u8>)>,
}

impl ServerCertVerifier for Witness {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        rest: &[CertificateDer],
        _: &ServerName,
        staple: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let _ = self.seen.set((
            [leaf]
                .into_iter()
                .chain(rest)
                .map(|der| der.to_vec())
                .collect(),
            staple.to_vec(),
        ));
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(
            message,
            leaf,
            signed,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(
            message,
            leaf,
            signed,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider
            .signature_verification_algorithms
            .supported_schemes()
    }
}

/// The chain that `HOST:PORT` presents for `name`, and its staple.
pub async fn presented(
    address: &str,
    name: &str,
    patience: Duration,
) -> Result<(Vec<Certificate>, Option<Vec<u8>>)> {
    let witness = Arc::new(Witness {
        provider: crypto::aws_lc_rs::default_provider().into(),
        seen: OnceLock::new(),
    });
    let config = ClientConfig::builder_with_provider(witness.provider.clone())
        .with_safe_default_protocol_versions()?;
    let config = config
        .dangerous()
        .with_custom_certificate_verifier(witness.clone())
        .with_no_client_auth();
    let name = ServerName::try_from(name.to_owned())
        .with_context(|| format!("{name:?} is not a host name"))?;
    let connecting = async {
        tokio_rustls::TlsConnector::from(Arc::new(config))
            .connect(name, tokio::net::TcpStream::connect(address).await?)
            .await
    };
    let outcome = tokio::time::timeout(patience, connecting)
        .await
        .map_err(std::io::Error::from)
        .flatten();
    // A server that wants a client certificate has shown its own by the time that it refuses.
    let (chain, staple) = match witness.seen.get() {
        Some(seen) => seen,
        None => {
            return Err(outcome
                .err()
                .unwrap_or(std::io::ErrorKind::UnexpectedEof.into()))
            .context(format!("no TLS 1.2 or 1.3 handshake with {address}"));
        }
    };
    Ok((
        chain
            .iter()
            .map(|der| Certificate::from_der(der))
            .collect::<Result<_, _>>()?,
        Some(staple.clone()).filter(|staple| !staple.is_empty()),
    ))
}
