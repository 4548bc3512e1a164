//! Answers plain OCSP requests straight from the socket.
//!
//! hyper's request and response objects cost more than everything else that a cached answer needs.
//! At the first request that is not plain, hyper is given the connection, and keeps it.

use std::io::{Cursor, Write};
use std::pin::pin;

use recant_pki::{Timestamp, path, request};
use recant_service::{TimeoutStream, Timeouts, http};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::{Responder, caching};

/// A longer request is not plain.
const BUFFER: usize = 2048;

/// Where the parts of a plain request are, which may not all have arrived.
struct Plain {
    /// `None` for a POST.
    path: Option<std::ops::Range<usize>>,
    body: usize,
    end: usize,
    is_http_1_0: bool,
    closes: bool,
}

impl Responder {
    /// `None` for anything that would make hyper, or `routes`, do more than answer it.
    fn plain(&self, received: &[u8]) -> Option<Plain> {
        let mut headers = [const { std::mem::MaybeUninit::uninit() }; 16];
        let mut head = httparse::Request::new(&mut []);
        let httparse::Status::Complete(body) = head
            .parse_with_uninit_headers(received, &mut headers)
            .ok()?
        else {
            return None;
        };
        let (target, is_http_1_0) = (head.path?, head.version? == 0);
        let (mut length, mut closes) = (None, is_http_1_0);
        for header in head.headers.iter() {
            let is = |name: &str| header.name.eq_ignore_ascii_case(name);
            if is("content-length")
                && length.is_none()
                && header.value.iter().all(u8::is_ascii_digit)
            {
                length = Some(str::from_utf8(header.value).ok()?.parse::<u16>().ok()?);
            } else if is("connection") && header.value.eq_ignore_ascii_case(b"close") {
                closes = true;
            } else if is("connection")
                && header.value.eq_ignore_ascii_case(b"keep-alive")
                && !is_http_1_0
            {
            } else if [
                "content-length",
                "connection",
                "transfer-encoding",
                "expect",
                "upgrade",
                "if-none-match",
            ]
            .into_iter()
            .any(is)
            {
                return None;
            }
        }
        let is_base64 = |byte: u8| {
            byte.is_ascii_alphanumeric() | matches!(byte, b'+' | b'/' | b'=' | b'%' | b'-' | b'_')
        };
        let is_simple =
            target.starts_with('/') && target.bytes().fold(true, |all, byte| all & is_base64(byte));
        let path = match (head.method?, length) {
            ("POST", Some(_)) => None,
            ("GET", None)
                if target != "/"
                    && self.catalog.load().by_path(target).is_none()
                    && received.starts_with(b"GET /") =>
            {
                Some(4..4 + target.len())
            }
            _ => return None,
        };
        let end = body + usize::from(length.unwrap_or(0));
        (is_simple && end <= BUFFER).then_some(Plain {
            path,
            body,
            end,
            is_http_1_0,
            closes,
        })
    }

    /// Writes what hyper would for `Responder::ocsp`. `date` is the last Date header.
    async fn reply(
        &self,
        plain: &Plain,
        received: &[u8],
        out: &mut Vec<u8>,
        date: &mut (Timestamp, Vec<u8>),
    ) {
        let decode = || match plain.path.clone() {
            Some(span) => path::read(str::from_utf8(&received[span]).unwrap_or_default()),
            None => request::read(&received[plain.body..plain.end]),
        };
        let now = self.currency.now();
        let verdict = self.judge(decode, plain.path.is_none(), now).await;
        if date.0 != now.time() {
            *date = (now.time(), Vec::new());
            caching::put_date(&mut date.1, date.0);
        }
        let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| out.extend_from_slice(part));
        put(&[
            if plain.is_http_1_0 {
                b"HTTP/1.0"
            } else {
                b"HTTP/1.1"
            },
            b" 200 OK\r\nContent-Type: application/ocsp-response",
        ]);
        let body = match &verdict {
            Ok(answer) => {
                let [etag, last_modified, expires, body] = answer.borrowed();
                put(&[
                    b"\r\nEtag: ",
                    etag,
                    b"\r\nLast-Modified: ",
                    last_modified,
                    b"\r\nExpires: ",
                    expires,
                ]);
                put(&[
                    b"\r\nCache-Control: ",
                    self.max_age.header(answer.fresh_for).as_bytes(),
                ]);
                body
            }
            Err(body) => {
                put(&[b"\r\nCache-Control: no-store"]);
                body
            }
        };
        if plain.closes && !plain.is_http_1_0 {
            put(&[b"\r\nConnection: close"]);
        }
        let _ = write!(out, "\r\nContent-Length: {}\r\nDate: ", body.len());
        [&date.1[..], b"\r\n\r\n", body]
            .iter()
            .for_each(|part| out.extend_from_slice(part));
    }

    /// Returns what has been received of the request that hyper is to take up, if there is one.
    async fn express(&self, stream: &mut TcpStream, stop: &CancellationToken) -> Option<Vec<u8>> {
        let (mut stream, mut stopped) = (
            TimeoutStream::new(stream, Timeouts::PUBLIC),
            pin!(stop.cancelled()),
        );
        let (mut received, mut out, mut date) = (
            Vec::with_capacity(BUFFER),
            Vec::with_capacity(1024),
            (Timestamp::MIN, Vec::new()),
        );
        loop {
            if received.is_empty() {
                tokio::select! {
                    biased;
                    read = stream.read_buf(&mut received) => read.ok().filter(|length| *length > 0)?,
                    () = &mut stopped => return None,
                };
            }
            let Some(plain) = self.plain(&received) else {
                return Some(received);
            };
            while received.len() < plain.end {
                stream
                    .read_buf(&mut received)
                    .await
                    .ok()
                    .filter(|length| *length > 0)?;
            }
            out.clear();
            self.reply(&plain, &received, &mut out, &mut date).await;
            stream
                .write_all(&out)
                .await
                .ok()
                .filter(|()| !plain.closes)?;
            received.drain(..plain.end);
        }
    }

    pub(crate) async fn converse(&self, mut stream: TcpStream, stop: CancellationToken) {
        if let Some(received) = self.express(&mut stream, &stop).await {
            let (reader, writer) = stream.split();
            let rewound = tokio::io::join(Cursor::new(received).chain(reader), writer);
            Box::pin(http::converse(
                rewound,
                Timeouts::PUBLIC,
                |request| self.handle(request),
                stop,
            ))
            .await;
        }
    }
}
