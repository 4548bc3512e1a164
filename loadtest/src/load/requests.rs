//! Chooses what to ask, writes the request, and judges the answer.

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;
use recant_pki::answer::ParsedResponse;
use recant_pki::{CertId, Certificate, Hash, IssuerHash, Serial, Status, request};
use recant_service::now;

use super::{Args, Method};
use crate::population::{Population, read_certificate};
use crate::probe::Reply;

const TRY_LATER: u8 = 3;
const UNAUTHORIZED: u8 = 6;

#[derive(Clone, Copy)]
pub struct Question {
    serial: Serial,
    /// `None` for a serial never issued.
    pub revoked: Option<bool>,
    nonce: Option<[u8; 16]>,
}

pub enum Verdict {
    Right,
    TryLater,
    Wrong(String),
}

enum Known {
    Seeded(Population),
    Listed(Vec<(Serial, bool)>),
}

pub struct Questions<'a> {
    args: &'a Args,
    known: Known,
    count: u64,
    ca: Certificate,
    issuer: IssuerHash,
    zipf: Option<Zipf<f64>>,
    random: SmallRng,
    path: &'a str,
    /// From the HTTP version to the end of the last fixed header.
    headers: String,
    signed: u64,
    pub verified: u64,
}

impl<'a> Questions<'a> {
    pub fn new(args: &'a Args, host: &str, path: &'a str) -> Result<Self> {
        let (known, count) = match &args.index {
            Some(index) => {
                let listed = recant_sources::index::statuses(index, now())
                    .map_err(|problem| anyhow!("{problem}"))?;
                let count = listed.len() as u64;
                (Known::Listed(listed), count)
            }
            None => {
                let file = std::fs::read(args.dir.join("population.json"));
                let missing = || {
                    format!(
                        "{} was not made by `seed`; give --dir, or --ca and --index",
                        args.dir.display()
                    )
                };
                let population: Population = serde_json::from_slice(&file.with_context(missing)?)?;
                (Known::Seeded(population), population.certificates)
            }
        };
        ensure!(count > 0, "there is no unexpired certificate to ask about");
        let count = count.min(args.first.unwrap_or(u64::MAX));
        let ca = read_certificate(args.ca.as_ref().unwrap_or(&args.dir.join("ca.pem")))?;
        let closing = if args.no_keep_alive {
            "Connection: close\r\n"
        } else {
            ""
        };
        Ok(Self {
            args,
            known,
            count,
            issuer: IssuerHash::of(
                &ca,
                if args.sha256 {
                    Hash::Sha256
                } else {
                    Hash::Sha1
                },
            ),
            ca,
            zipf: args
                .zipf
                .map(|exponent| Zipf::new(count as f64, exponent))
                .transpose()
                .context("--zipf")?,
            // Each run asks about other unknown serials, which no responder has remembered.
            random: SmallRng::seed_from_u64(std::process::id().into()),
            path,
            headers: format!(" HTTP/1.1\r\nHost: {host}\r\n{closing}"),
            signed: 0,
            verified: 0,
        })
    }

    fn choose(&mut self) -> Question {
        let nonce = self.args.nonce.then(|| self.random.random());
        if self.random.random_bool(self.args.unknown) {
            return Question {
                serial: Population::serial(self.random.random::<u64>() | 1 << 63),
                revoked: None,
                nonce,
            };
        }
        let index = match self.zipf {
            Some(zipf) => (self.random.sample(zipf) as u64).clamp(1, self.count) - 1,
            None => self.random.random_range(0..self.count),
        };
        let (serial, revoked) = match &self.known {
            Known::Seeded(population) => (Population::serial(index), population.is_revoked(index)),
            Known::Listed(listed) => listed[index as usize],
        };
        Question {
            serial,
            revoked: Some(revoked),
            nonce,
        }
    }

    /// Appends the HTTP request for a new question.
    pub fn ask(&mut self, out: &mut Vec<u8>) -> Question {
        let question = self.choose();
        let id = CertId {
            issuer: self.issuer,
            serial: question.serial,
        };
        let der = question.nonce.map_or_else(
            || request::encode(&id),
            |nonce| request::encode_with_nonce(&id, &nonce),
        );
        let mut put = |parts: &[&str]| {
            parts
                .iter()
                .for_each(|part| out.extend_from_slice(part.as_bytes()))
        };
        if self.args.method == Method::Post {
            put(&[
                "POST ",
                if self.path.is_empty() { "/" } else { self.path },
                &self.headers,
            ]);
            put(&[
                "Content-Type: application/ocsp-request\r\nContent-Length: ",
                &der.len().to_string(),
                "\r\n\r\n",
            ]);
            out.extend(der);
            return question;
        }
        put(&["GET ", self.path.trim_end_matches('/'), "/"]);
        const RESERVED: &percent_encoding::AsciiSet = percent_encoding::NON_ALPHANUMERIC;
        let text = base64::engine::general_purpose::STANDARD.encode(der);
        percent_encoding::utf8_percent_encode(&text, RESERVED).for_each(|part| put(&[part]));
        put(&[&self.headers, "\r\n"]);
        question
    }

    pub fn judge(
        &mut self,
        Question {
            serial,
            revoked,
            nonce,
        }: Question,
        reply: &Reply,
    ) -> Verdict {
        let wrong = |said: &dyn std::fmt::Display| {
            let truth = revoked.map_or("was never issued", |revoked| {
                if revoked { "is revoked" } else { "is good" }
            });
            Verdict::Wrong(format!("{serial} {truth}, and got {said}"))
        };
        let basic = match ParsedResponse::read(reply.body) {
            _ if reply.status != 200 => return wrong(&format!("HTTP {}", reply.status)),
            _ if self.args.unchecked => return Verdict::Right,
            Ok(ParsedResponse::Signed(basic)) => basic,
            Ok(ParsedResponse::Refused(TRY_LATER)) => return Verdict::TryLater,
            Ok(ParsedResponse::Refused(UNAUTHORIZED)) if revoked.is_none() => {
                return Verdict::Right;
            }
            Ok(ParsedResponse::Refused(status)) => {
                return wrong(&format!("the OCSP error {status}"));
            }
            Err(_) => return wrong(&"something that is not an OCSP response"),
        };
        let Some(single) = basic.about(&CertId {
            issuer: self.issuer,
            serial,
        }) else {
            return wrong(&"an answer about another certificate");
        };
        if single.status.map(|status| status != Status::Good) != revoked {
            return wrong(&single.status.map_or("unknown", Status::word));
        } else if single.next_update.is_some_and(|time| time < now()) {
            return wrong(&"an expired answer");
        } else if nonce.is_some_and(|nonce| basic.nonce() != Some(&nonce)) {
            return wrong(&"an answer without its nonce");
        }
        self.signed += 1;
        if (self.signed - 1).is_multiple_of(self.args.verify_every) {
            self.verified += 1;
            if let Err(fault) = basic.verify(&self.ca, now()) {
                return wrong(&format!("an answer that cannot be trusted: {fault}"));
            }
        }
        Verdict::Right
    }
}
