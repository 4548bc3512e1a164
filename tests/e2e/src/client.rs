//! HTTP as bytes, so that a test says exactly what is sent.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Reply {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map_or("", |(_, value)| value)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// Sends `head`, a blank line and `body` on a connection of its own.
pub fn exchange(address: &str, head: &str, body: &[u8]) -> io::Result<Reply> {
    exchange_within(PATIENCE, address, head, body)
}

fn exchange_within(
    patience: Duration,
    address: &str,
    head: &str,
    body: &[u8],
) -> io::Result<Reply> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(patience))?;
    // A server may refuse, and close, before it has read everything.
    let _ = stream.write_all(&[head.as_bytes(), b"\r\n\r\n", body].concat());
    let _ = stream.shutdown(Shutdown::Write);
    let mut bytes = Vec::new();
    let ended = stream.read_to_end(&mut bytes);
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut parsed = httparse::Response::new(&mut headers);
    let Ok(httparse::Status::Complete(length)) = parsed.parse(&bytes) else {
        return Err(ended.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()));
    };
    let headers = parsed
        .headers
        .iter()
        .map(|one| (one.name.into(), String::from_utf8_lossy(one.value).into()));
    let reply = Reply {
        status: parsed.code.unwrap(),
        headers: headers.collect(),
        body: bytes[length..].to_vec(),
    };
    let cut = !head.starts_with("HEAD")
        && reply.body.len() < reply.header("content-length").parse().unwrap_or(0);
    if cut && reply.status != 304 {
        Err(io::ErrorKind::UnexpectedEof.into())
    } else {
        Ok(reply)
    }
}

pub fn get(address: &str, path: &str) -> io::Result<Reply> {
    exchange(address, &format!("GET {path} HTTP/1.1\r\nHost: test"), b"")
}

/// The barest POST there is: HTTP/1.0, with no Host and no Content-Type.
pub fn post(address: &str, body: &[u8]) -> io::Result<Reply> {
    post_within(PATIENCE, address, body)
}

pub fn post_within(patience: Duration, address: &str, body: &[u8]) -> io::Result<Reply> {
    exchange_within(
        patience,
        address,
        &format!("POST / HTTP/1.0\r\nContent-Length: {}", body.len()),
        body,
    )
}
