//! Judges a responder's reply against the CA's own records.

use std::fmt::Display;

use recant_pki::response::ParsedResponse;
use recant_pki::{CertId, Certificate, IssuerHash, Status, Timestamp};

use super::args::Args;
use super::requests::{SentRequest, TrueStatus};
use crate::http::ParsedReply;

// Values of OCSPResponseStatus (RFC 6960 §4.2.1).
const TRY_LATER: u8 = 3;
const UNAUTHORIZED: u8 = 6;

/// How a reply counts in the summary.
#[derive(Debug, PartialEq)]
pub enum ReplyVerdict {
    Right,
    TryLater,
    /// With a sentence that says what was expected, and what came.
    Wrong(String),
}

/// Checks the status of every reply, and the signature of a sample.
pub struct ReplyChecker {
    ca: Certificate,
    issuer: IssuerHash,
    /// Whether any reply with HTTP status 200 counts as right.
    accepts_any_body: bool,
    verify_every: u64,
    /// How many signed answers have passed every check but that of the signature.
    signed_answers: u64,
}

impl ReplyChecker {
    pub fn new(args: &Args, ca: Certificate, issuer: IssuerHash) -> Self {
        Self {
            ca,
            issuer,
            accepts_any_body: args.unchecked,
            verify_every: args.verify_every,
            signed_answers: 0,
        }
    }

    /// How many signatures have been verified: the first, and then one in `verify_every`.
    pub fn signatures_checked(&self) -> u64 {
        self.signed_answers.div_ceil(self.verify_every)
    }

    /// Judges the reply to `sent`, which arrived at `now`.
    pub fn check(
        &mut self,
        sent: SentRequest,
        reply: &ParsedReply,
        now: Timestamp,
    ) -> ReplyVerdict {
        if reply.status != 200 {
            return wrong(sent, format_args!("HTTP {}", reply.status));
        }
        // This is parsed even if it is not judged, so that the client's cost is the same for every
        // server that it compares.
        let basic = match ParsedResponse::from_der(reply.body) {
            _ if self.accepts_any_body => return ReplyVerdict::Right,
            Ok(ParsedResponse::Signed(basic)) => basic,
            Ok(ParsedResponse::Refused(status)) => return check_error_status(sent, status),
            Err(_) => return wrong(sent, "something that is not an OCSP response"),
        };
        let id = CertId {
            issuer: self.issuer,
            serial: sent.serial,
        };
        let Some(single) = basic.about(&id) else {
            return wrong(sent, "an answer about another certificate");
        };
        let answered = match single.status.known() {
            Some(Status::Good) => TrueStatus::Good,
            Some(Status::Revoked(_)) => TrueStatus::Revoked,
            None => TrueStatus::NeverIssued,
        };
        if answered != sent.expected {
            return wrong(sent, single.status.known().map_or("unknown", Status::name));
        }
        if single.next_update.is_some_and(|time| time < now) {
            return wrong(sent, "an expired answer");
        }
        if sent.nonce.is_some_and(|own| basic.nonce() != Some(&own)) {
            return wrong(sent, "an answer without its nonce");
        }
        let is_sampled = self.signed_answers.is_multiple_of(self.verify_every);
        self.signed_answers += 1;
        if is_sampled && let Err(error) = basic.verify(&self.ca, now) {
            let got = format!("an answer that cannot be trusted: {error}");
            return wrong(sent, got);
        }
        ReplyVerdict::Right
    }
}

/// Judges an unsigned response. `unauthorized` is right for a serial that was never issued
/// (RFC 5019 §2.2.3).
fn check_error_status(sent: SentRequest, status: u8) -> ReplyVerdict {
    match status {
        TRY_LATER => ReplyVerdict::TryLater,
        UNAUTHORIZED if sent.expected == TrueStatus::NeverIssued => ReplyVerdict::Right,
        _ => wrong(sent, format_args!("the OCSP error {status}")),
    }
}

fn wrong(sent: SentRequest, got: impl Display) -> ReplyVerdict {
    let truth = match sent.expected {
        TrueStatus::Good => "is good",
        TrueStatus::Revoked => "is revoked",
        TrueStatus::NeverIssued => "was never issued",
    };
    ReplyVerdict::Wrong(format!("{} {truth}, and got {got}", sent.serial))
}

#[cfg(test)]
mod tests {
    use recant_pki::Hash;

    use super::TrueStatus::{Good, NeverIssued, Revoked};
    use super::*;

    fn verdict(expected: TrueStatus, status: u16, body: &[u8]) -> ReplyVerdict {
        let ca = Certificate::from_der(&recant_testkit::Ca::new("ca").der).unwrap();
        let mut checker = ReplyChecker {
            issuer: IssuerHash::of(&ca, Hash::Sha1),
            ca,
            accepts_any_body: false,
            verify_every: 1,
            signed_answers: 0,
        };
        let sent = SentRequest {
            serial: 7.into(),
            expected,
            nonce: None,
        };
        let reply = ParsedReply {
            status,
            head: &[],
            body,
            is_last: false,
        };
        checker.check(sent, &reply, Timestamp::saturating_from_unix(0))
    }

    #[test]
    fn an_unsigned_reply_is_right_only_as_unauthorized_for_a_serial_never_issued() {
        let wrong = |text: &str| ReplyVerdict::Wrong(format!("07 {text}"));
        for (expected, ocsp_status, outcome) in [
            (NeverIssued, UNAUTHORIZED, ReplyVerdict::Right),
            (Revoked, TRY_LATER, ReplyVerdict::TryLater),
            (Good, 6, wrong("is good, and got the OCSP error 6")),
            (
                NeverIssued,
                1,
                wrong("was never issued, and got the OCSP error 1"),
            ),
        ] {
            let body = [0x30, 3, 0x0A, 1, ocsp_status];
            assert_eq!(verdict(expected, 200, &body), outcome);
        }
        assert_eq!(
            verdict(NeverIssued, 500, &[0x30, 3, 0x0A, 1, UNAUTHORIZED]),
            wrong("was never issued, and got HTTP 500")
        );
        assert_eq!(
            verdict(Revoked, 200, b"<html>"),
            wrong("is revoked, and got something that is not an OCSP response")
        );
    }
}
