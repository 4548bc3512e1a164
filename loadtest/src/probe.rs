//! Sends a responder one request at a time, and waits for each reply.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use recant_pki::response::ParsedResponse;
use recant_pki::{CertId, Status, request};

use crate::http::{ParsedReply, PeerState};

const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// A kept-alive connection to a responder.
pub struct Probe {
    stream: TcpStream,
    received: Vec<u8>,
}

impl Probe {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(READ_TIMEOUT))?;
        Ok(Self {
            stream,
            received: Vec::new(),
        })
    }

    /// Fetches a document, such as a CRL.
    pub fn get(&mut self, path: &str) -> Result<ParsedReply<'_>> {
        self.exchange("GET", path, &[])
    }

    /// Posts an OCSP request about one certificate.
    pub fn post_ocsp(&mut self, id: &CertId) -> Result<ParsedReply<'_>> {
        self.exchange("POST", "/", &request::encode(id))
    }

    /// The certificate's status, or `None` unless the answer is `good` or `revoked`.
    pub fn status_of(&mut self, id: &CertId) -> Result<Option<Status>> {
        Ok(match ParsedResponse::from_der(self.post_ocsp(id)?.body)? {
            ParsedResponse::Signed(basic) => {
                basic.about(id).and_then(|single| single.status.known())
            }
            ParsedResponse::Refused(_) => None,
        })
    }

    /// Whether the answer about the certificate is `revoked`.
    pub fn is_revoked(&mut self, id: &CertId) -> Result<bool> {
        Ok(matches!(self.status_of(id)?, Some(Status::Revoked(_))))
    }

    fn exchange(&mut self, method: &str, path: &str, body: &[u8]) -> Result<ParsedReply<'_>> {
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        self.stream.write_all(&[head.as_bytes(), body].concat())?;
        self.received.clear();
        let mut buffer = [0; 1 << 16];
        let mut peer = PeerState::Open;
        while ParsedReply::parse(&self.received, peer)?.is_none() {
            ensure!(peer == PeerState::Open, "the server closed the connection");
            let length = self.stream.read(&mut buffer)?;
            self.received.extend_from_slice(&buffer[..length]);
            peer = PeerState::after_read(length);
        }
        ParsedReply::parse(&self.received, peer)?.context("the reply is cut short")
    }
}
