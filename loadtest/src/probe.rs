//! Asks a responder one question at a time, and reads HTTP replies for the load generator too.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use recant_pki::answer::ParsedResponse;
use recant_pki::{CertId, Status, request};

pub struct Reply<'a> {
    pub status: u16,
    pub head: &'a [u8],
    pub body: &'a [u8],
    /// Whether the server will take no more requests on this connection.
    pub closes: bool,
}

impl<'a> Reply<'a> {
    /// `None` until all of it is in `bytes`. `ended` says that no more will come.
    pub fn read(bytes: &'a [u8], ended: bool) -> Result<Option<Self>> {
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut parsed = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(length) = parsed.parse(bytes)? else {
            return Ok(None);
        };
        let (head, rest) = bytes.split_at(length);
        let header = |name: &str| {
            parsed
                .headers
                .iter()
                .find(|one| one.name.eq_ignore_ascii_case(name))
                .map(|one| one.value)
        };
        let body = match header("content-length") {
            Some(length) => rest.get(..str::from_utf8(length)?.parse()?),
            None if header("transfer-encoding").is_some() => {
                bail!("the reply is chunked, which OCSP clients cannot read")
            }
            None => ended.then_some(rest),
        };
        let closes = ended
            || header("connection").map_or(parsed.version == Some(0), |value| {
                value.eq_ignore_ascii_case(b"close")
            });
        Ok(body.map(|body| Self {
            status: parsed.code.unwrap_or(0),
            head,
            body,
            closes,
        }))
    }
}

pub struct Probe {
    stream: TcpStream,
    received: Vec<u8>,
}

impl Probe {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self {
            stream,
            received: Vec::new(),
        })
    }

    /// A GET if `body` is empty, and otherwise a POST.
    pub fn exchange(&mut self, path: &str, body: &[u8]) -> Result<Reply<'_>> {
        let method = if body.is_empty() { "GET" } else { "POST" };
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        self.stream.write_all(&[head.as_bytes(), body].concat())?;
        self.received.clear();
        let (mut buffer, mut ended) = ([0; 1 << 16], false);
        while Reply::read(&self.received, ended)?.is_none() {
            ensure!(!ended, "the server closed the connection");
            let length = self.stream.read(&mut buffer)?;
            self.received.extend_from_slice(&buffer[..length]);
            ended = length == 0;
        }
        Reply::read(&self.received, ended)?.context("the reply is cut short")
    }

    /// `None` unless the answer is `good` or `revoked`.
    pub fn ask(&mut self, id: &CertId) -> Result<Option<Status>> {
        Ok(
            match ParsedResponse::read(self.exchange("/", &request::encode(id))?.body)? {
                ParsedResponse::Signed(basic) => basic.about(id).and_then(|single| single.status),
                ParsedResponse::Refused(_) => None,
            },
        )
    }
}
