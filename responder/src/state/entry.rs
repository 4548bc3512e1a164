//! What the cache keeps about one certificate, ready to send.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;
use recant_pki::{Hash, Timestamp, response};
use recant_store::{SignedResponses, StoredResponse};

use super::clock::ClockReading;
use crate::headers::{
    self, CacheLifetime, ETAG_LEN, HTTP_DATE_LEN, OCSP_RESPONSE, Representation, header_value,
};

/// What moka and the allocator spend on an entry beyond its responses, in bytes.
const OVERHEAD: usize = 548;

const LAST_MODIFIED: Range<usize> = 0..HTTP_DATE_LEN;
const EXPIRES: Range<usize> = HTTP_DATE_LEN..2 * HTTP_DATE_LEN;

/// A certificate that is on record, with its signed responses if it has any.
pub struct CacheEntry {
    pub revoked: bool,
    /// The certificate's notAfter, if it is known.
    pub expires_at: Option<Timestamp>,
    responses: Option<PackedResponses>,
    /// When to ask the database again. If that fails, this entry is still served.
    recheck_at: Timestamp,
    /// The same on the monotonic clock, so that a time that was wrong postpones nothing.
    recheck_at_monotonic_ms: AtomicI64,
}

/// A pre-signed OCSP response and its HTTP headers. They share the cache entry's bytes.
pub struct StoredAnswer {
    /// Whether the response says `revoked`, and not `good`.
    pub revoked: bool,
    pub representation: Representation,
    pub lifetime: CacheLifetime,
}

/// A certificate's responses and their headers, in one allocation.
struct PackedResponses {
    /// Last-Modified, Expires, and then for each hash an ETag and a response.
    buffer: Bytes,
    /// Where each hash's ETag and response are, in the order of [`Hash::ALL`]. A hash that was not
    /// signed for has an empty span.
    spans: [Range<u32>; 2],
    next_update: Timestamp,
    refresh_at: Timestamp,
}

impl PackedResponses {
    fn new(signed: SignedResponses, delegate: Option<&[u8]>) -> Self {
        let bodies = signed
            .parts
            .map(|part| Some(response::assemble(&part?, delegate)));
        let lengths = bodies.iter().flatten().map(|body| ETAG_LEN + body.len());
        let mut buffer = Vec::with_capacity(EXPIRES.end + lengths.sum::<usize>());
        buffer.extend_from_slice(headers::http_date(signed.window.this_update).as_bytes());
        buffer.extend_from_slice(headers::http_date(signed.window.next_update).as_bytes());
        let spans = bodies.map(|body| {
            let start = buffer.len() as u32;
            if let Some(body) = body {
                buffer.extend(headers::etag(&body));
                buffer.extend(body);
            }
            start..buffer.len() as u32
        });
        Self {
            buffer: buffer.into(),
            spans,
            next_update: signed.window.next_update,
            refresh_at: signed.refresh_at,
        }
    }

    /// When a replacement should be in the database.
    ///
    /// Routine re-signing is not in the change log, so the responder has to come back by itself.
    /// The refresher signs `lead` seconds before `refresh_at`, and gets half of that time to
    /// finish. Refresh times are spread out, and so these reads are too.
    fn replacement_expected_at(&self, lead: i64, now: Timestamp) -> Timestamp {
        let on_schedule = self.refresh_at - lead / 2;
        let retry_if_late = now + lead / 20;
        on_schedule.max(retry_if_late).min(self.next_update)
    }
}

impl CacheEntry {
    /// `delegate` is the certificate to embed in the responses. `lead` is how many seconds before
    /// its refresh time the issuer's responses are re-signed.
    pub fn new(
        stored: StoredResponse,
        delegate: Option<&[u8]>,
        lead: i64,
        read_at: ClockReading,
    ) -> Self {
        let now = read_at.timestamp();
        let responses = stored
            .signed
            .map(|signed| PackedResponses::new(signed, delegate));
        let next_second = now + 1;
        let recheck_at = match &responses {
            Some(responses) => responses
                .replacement_expected_at(lead, now)
                .max(next_second),
            None => next_second,
        };
        Self {
            revoked: stored.revoked,
            expires_at: stored.expires_at,
            responses,
            recheck_at,
            recheck_at_monotonic_ms: AtomicI64::new(
                read_at.monotonic_ms + (recheck_at - now) * 1000,
            ),
        }
    }

    /// The bytes that this entry counts for against the cache's size.
    pub fn weight(&self) -> u32 {
        let responses = self.responses.as_ref();
        (OVERHEAD + responses.map_or(0, |responses| responses.buffer.len())) as u32
    }

    pub fn is_due_for_recheck(&self, now: ClockReading) -> bool {
        now.monotonic_ms >= self.recheck_at_monotonic_ms.load(Relaxed)
            || now.timestamp() >= self.recheck_at
    }

    pub fn recheck_on_next_request(&self) {
        self.recheck_at_monotonic_ms.store(i64::MIN, Relaxed);
    }

    /// The response for a CertID that uses `hash`; `None` if there is none, or it has reached its
    /// nextUpdate.
    pub fn answer(&self, hash: Hash, now: Timestamp) -> Option<StoredAnswer> {
        let responses = self.responses.as_ref()?;
        let span = &responses.spans[hash as usize];
        if span.is_empty() || now >= responses.next_update {
            return None;
        }
        let buffer = &responses.buffer;
        let etag = span.start as usize..span.start as usize + ETAG_LEN;
        let body = etag.end..span.end as usize;
        Some(StoredAnswer {
            revoked: self.revoked,
            representation: Representation {
                body: buffer.slice(body),
                content_type: OCSP_RESPONSE,
                etag: header_value(buffer.slice(etag)),
            },
            lifetime: CacheLifetime {
                last_modified: header_value(buffer.slice(LAST_MODIFIED)),
                expires: header_value(buffer.slice(EXPIRES)),
                max_age: headers::max_age(responses.refresh_at, responses.next_update, now),
            },
        })
    }
}

/// Records for this crate's tests. Each response is for SHA-1 only, and is valid from 0 to 10,000.
#[cfg(test)]
pub mod samples {
    use std::sync::Arc;

    use recant_pki::policy::ValidityWindow;

    use super::*;
    use crate::state::clock::samples::clocks;

    pub const LEAD: i64 = 300;

    pub fn at(unix: i64) -> Timestamp {
        Timestamp::saturating_from_unix(unix)
    }

    /// A reading at which every clock says `seconds`.
    pub fn reading(seconds: i64) -> ClockReading {
        clocks(seconds * 1000, seconds * 1000)
    }

    pub fn good() -> StoredResponse {
        let signed = SignedResponses {
            version: 1,
            window: ValidityWindow {
                this_update: at(0),
                next_update: at(10_000),
            },
            refresh_at: at(5000),
            delegate: None,
            parts: [Some(b"for SHA-1".to_vec()), None],
        };
        StoredResponse {
            revoked: false,
            expires_at: None,
            signed: Some(signed),
        }
    }

    pub fn revoked() -> StoredResponse {
        StoredResponse {
            revoked: true,
            ..good()
        }
    }

    pub fn unsigned() -> StoredResponse {
        StoredResponse {
            signed: None,
            ..good()
        }
    }

    pub fn entry(stored: StoredResponse) -> Arc<CacheEntry> {
        Arc::new(CacheEntry::new(stored, None, LEAD, reading(0)))
    }
}

#[cfg(test)]
mod tests {
    use super::samples::*;
    use super::*;

    #[test]
    fn each_hash_gets_its_own_response_and_etag() {
        let mut stored = good();
        stored.signed.as_mut().unwrap().parts[1] = Some(b"for SHA-256".to_vec());
        let entry = entry(stored);
        for (hash, part) in [(Hash::Sha1, "for SHA-1"), (Hash::Sha256, "for SHA-256")] {
            let answer = entry.answer(hash, at(1000)).unwrap();
            let body = response::assemble(part.as_bytes(), None);
            assert_eq!(answer.representation.body, body);
            assert_eq!(answer.representation.etag.as_bytes(), headers::etag(&body));
            assert_eq!(answer.lifetime.last_modified, headers::http_date(at(0)));
            assert_eq!(answer.lifetime.expires, headers::http_date(at(10_000)));
            assert_eq!(answer.lifetime.max_age, 4000);
        }
    }

    #[test]
    fn a_response_is_read_again_when_its_replacement_is_expected() {
        for (case, stored, read_at, expected) in [
            ("on schedule", good(), 0, 4850),
            ("the refresher is late", good(), 6000, 6015),
            ("nearly at nextUpdate", good(), 9990, 10_000),
            ("past nextUpdate", good(), 20_000, 20_001),
            ("not signed", unsigned(), 0, 1),
        ] {
            let entry = CacheEntry::new(stored, None, LEAD, reading(read_at));
            assert!(!entry.is_due_for_recheck(reading(expected - 1)), "{case}");
            assert!(entry.is_due_for_recheck(reading(expected)), "{case}");
        }
    }

    #[test]
    fn a_clock_that_is_corrected_postpones_no_recheck() {
        use crate::state::clock::samples::clocks;
        const MONTH_MS: i64 = 30 * 86_400_000;
        for (case, read_at, now) in [
            ("it was ahead", clocks(0, MONTH_MS), clocks(1000, 1000)),
            (
                "it was behind",
                clocks(0, -MONTH_MS),
                clocks(1000, 4_850_000),
            ),
        ] {
            let entry = CacheEntry::new(good(), None, LEAD, read_at);
            assert!(entry.is_due_for_recheck(now), "{case}");
        }
    }
}
