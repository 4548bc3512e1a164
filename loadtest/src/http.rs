//! Parses an HTTP/1 reply in place, so that the load generator allocates nothing for one.

use anyhow::{Result, bail};

/// Whether more bytes can follow those that were received.
#[derive(Clone, Copy, PartialEq)]
pub enum PeerState {
    Open,
    Closed,
}

impl PeerState {
    /// The state after a `read` that gave `length` bytes.
    pub fn after_read(length: usize) -> Self {
        if length == 0 {
            Self::Closed
        } else {
            Self::Open
        }
    }
}

/// A complete reply, borrowed from the bytes that were received.
pub struct ParsedReply<'a> {
    pub status: u16,
    /// The status line and the headers.
    pub head: &'a [u8],
    pub body: &'a [u8],
    /// Whether the server will take no more requests on this connection.
    pub is_last: bool,
}

impl<'a> ParsedReply<'a> {
    /// Gives `None` until all of the reply is in `bytes`.
    pub fn parse(bytes: &'a [u8], peer: PeerState) -> Result<Option<Self>> {
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut parsed = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(head_length) = parsed.parse(bytes)? else {
            return Ok(None);
        };
        let (head, rest) = bytes.split_at(head_length);
        let header = |name: &str| {
            let mut headers = parsed.headers.iter();
            let found = headers.find(|header| header.name.eq_ignore_ascii_case(name))?;
            Some(found.value)
        };
        let is_closed = peer == PeerState::Closed;
        let body = match header("content-length") {
            Some(length) => rest.get(..str::from_utf8(length)?.parse()?),
            None if header("transfer-encoding").is_some() => {
                bail!("the reply is chunked, which OCSP clients cannot read")
            }
            None => is_closed.then_some(rest),
        };
        let will_close = match header("connection") {
            Some(value) => value.eq_ignore_ascii_case(b"close"),
            // HTTP/1.0 closes by default.
            None => parsed.version == Some(0),
        };
        Ok(body.map(|body| Self {
            status: parsed.code.unwrap_or(0),
            head,
            body,
            is_last: is_closed || will_close,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::PeerState::{Closed, Open};
    use super::*;

    #[test]
    fn a_reply_ends_at_its_length_or_else_with_its_connection() {
        for (version, rest, peer, is_last) in [
            ("1.1", "Content-Length: 2\r\n", Open, None),
            ("1.1", "Content-Length: 2\r\n\r\no", Closed, None),
            ("1.1", "Content-Length: 2\r\n\r\nok", Open, Some(false)),
            ("1.0", "Content-Length: 2\r\n\r\nok", Open, Some(true)),
            ("1.1", "\r\nok", Open, None),
            ("1.1", "\r\nok", Closed, Some(true)),
            (
                "1.1",
                "content-length: 2\r\nConnection: Close\r\n\r\nok",
                Open,
                Some(true),
            ),
        ] {
            let text = format!("HTTP/{version} 200 OK\r\n{rest}");
            let reply = ParsedReply::parse(text.as_bytes(), peer).unwrap();
            assert!(reply.as_ref().is_none_or(|reply| reply.body == b"ok"));
            assert_eq!(reply.map(|reply| reply.is_last), is_last, "{text:?}");
        }
    }

    #[test]
    fn a_chunked_reply_is_an_error() {
        let reply = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
        assert!(ParsedReply::parse(reply, Open).is_err());
    }
}
