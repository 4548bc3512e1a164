//! What the responder holds about one certificate, ready to send.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;
use recant_pki::{Hash, Timestamp, response};
use recant_store::StoredResponse;

use crate::headers::{self, ETAG_LEN, HTTP_DATE_LEN, Validators};

/// What moka and the allocator spend on an entry, beyond the answers.
const OVERHEAD: usize = 540;

pub struct Entry {
    pub revoked: bool,
    pub expires_at: Option<Timestamp>,
    signed: Option<Answers>,
    /// When to ask the database again. Until it has answered, this entry is still served.
    recheck_at: AtomicI64,
}

/// One allocation: Last-Modified, Expires, then for each hash its ETag and its response.
struct Answers {
    buffer: Bytes,
    spans: [Range<u32>; 2],
    next_update: Timestamp,
    refresh_at: Timestamp,
}

pub struct StoredAnswer {
    entry: Arc<Entry>,
    /// Of its ETag and its body.
    span: Range<usize>,
    /// Seconds, before the cap.
    pub fresh_for: i64,
}

impl StoredAnswer {
    fn pieces<'a, T>(&'a self, cut: impl Fn(&'a Bytes, Range<usize>) -> T) -> [T; 4] {
        let buffer = &self
            .entry
            .signed
            .as_ref()
            .expect("only a signed entry gives an answer")
            .buffer;
        let body = self.span.start + ETAG_LEN;
        [
            self.span.start..body,
            0..HTTP_DATE_LEN,
            HTTP_DATE_LEN..2 * HTTP_DATE_LEN,
            body..self.span.end,
        ]
        .map(|span| cut(buffer, span))
    }

    pub fn shared(&self) -> (Bytes, Validators) {
        let [etag, last_modified, expires, body] = self.pieces(Bytes::slice);
        let [etag, last_modified, expires] = [etag, last_modified, expires].map(headers::header);
        (
            body,
            Validators {
                etag,
                last_modified,
                expires,
                fresh_for: self.fresh_for,
            },
        )
    }
}

impl Entry {
    /// `lead` is how long before its refresh time a response is re-signed.
    pub fn new(found: StoredResponse, delegate: Option<&[u8]>, lead: i64, now: Timestamp) -> Self {
        let signed = found.signed.map(|signed| {
            let bodies = signed
                .parts
                .map(|part| part.map(|part| response::assemble(&part, delegate)));
            let size: usize = bodies
                .iter()
                .flatten()
                .map(|body| ETAG_LEN + body.len())
                .sum();
            let mut buffer = Vec::with_capacity(2 * HTTP_DATE_LEN + size);
            headers::put_date(&mut buffer, signed.window.this_update);
            headers::put_date(&mut buffer, signed.window.next_update);
            let spans = bodies.map(|body| {
                let start = buffer.len() as u32;
                if let Some(body) = body {
                    buffer.extend(headers::etag(&body));
                    buffer.extend(body);
                }
                start..buffer.len() as u32
            });
            Answers {
                buffer: buffer.into(),
                spans,
                next_update: signed.window.next_update,
                refresh_at: signed.refresh_at,
            }
        });
        // Routine re-signing is not announced. Refresh times are spread, and so are these reloads.
        let recheck_at = signed.as_ref().map_or(now, |answers| {
            (answers.refresh_at - lead / 2)
                .max(now + lead / 20)
                .min(answers.next_update)
        });
        let recheck_at = AtomicI64::new(recheck_at.max(now + 1).unix());
        Self {
            revoked: found.revoked,
            expires_at: found.expires_at,
            signed,
            recheck_at,
        }
    }

    pub fn weight(&self) -> u32 {
        (OVERHEAD
            + self
                .signed
                .as_ref()
                .map_or(0, |answers| answers.buffer.len())) as u32
    }

    pub fn wants_recheck(&self, now: Timestamp) -> bool {
        now.unix() >= self.recheck_at.load(Relaxed)
    }

    pub fn recheck_soon(&self) {
        self.recheck_at.store(i64::MIN, Relaxed);
    }

    /// `None` if there is no response for this hash, or it has run out.
    pub fn answer(self: Arc<Self>, hash: Hash, now: Timestamp) -> Option<StoredAnswer> {
        let Answers {
            spans,
            next_update,
            refresh_at,
            ..
        } = self.signed.as_ref()?;
        let span = spans[hash as usize].start as usize..spans[hash as usize].end as usize;
        let fresh_for = headers::fresh_for(*refresh_at, *next_update, now);
        (!span.is_empty() && now < *next_update).then_some(StoredAnswer {
            entry: self,
            span,
            fresh_for,
        })
    }
}
