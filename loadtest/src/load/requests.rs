//! Chooses which certificate to ask about next, and writes the HTTP request.

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;
use recant_pki::{CertId, IssuerHash, Serial, request};
use recant_service::now;

use super::args::{Args, HttpMethod};
use crate::population::{POPULATION_FILE, Population};

/// No population is this large, so the serial of any index from here up was never issued.
const FIRST_UNISSUED_INDEX: u64 = 1 << 63;

/// What the CA's own records say of a serial.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TrueStatus {
    Good,
    Revoked,
    NeverIssued,
}

/// What the reply to a request is checked against.
#[derive(Clone, Copy)]
pub struct SentRequest {
    pub serial: Serial,
    pub expected: TrueStatus,
    pub nonce: Option<[u8; 16]>,
}

/// The certificates that can be asked about.
pub enum IssuedCertificates {
    Seeded(Population),
    /// The unexpired serials of an `index.txt`, each with whether it is revoked.
    Listed(Vec<(Serial, bool)>),
}

impl IssuedCertificates {
    /// Reads `--index`, or else the population of the seeded folder. There is at least one.
    pub fn read(args: &Args) -> Result<Self> {
        let issued = match &args.index {
            Some(index) => Self::Listed(
                recant_sources::index::unexpired_statuses(index, now())
                    .map_err(|problem| anyhow!("{problem}"))?,
            ),
            None => {
                let json = std::fs::read(args.dir.join(POPULATION_FILE)).with_context(|| {
                    let dir = args.dir.display();
                    format!("{dir} was not made by `seed`; give --dir, or --ca and --index")
                })?;
                Self::Seeded(serde_json::from_slice(&json)?)
            }
        };
        ensure!(
            issued.count() > 0,
            "there is no unexpired certificate to ask about"
        );
        Ok(issued)
    }

    fn count(&self) -> u64 {
        match self {
            Self::Seeded(population) => population.certificates,
            Self::Listed(listed) => listed.len() as u64,
        }
    }

    /// The serial at `index`, and whether it is revoked.
    fn get(&self, index: u64) -> (Serial, bool) {
        match self {
            Self::Seeded(population) => (Population::serial(index), population.is_revoked(index)),
            Self::Listed(listed) => listed[index as usize],
        }
    }
}

/// An endless source of requests, in the mix that the flags ask for.
pub struct RequestGenerator<'a> {
    args: &'a Args,
    issued: IssuedCertificates,
    /// How many of `issued`, from the first, are asked about.
    count: u64,
    issuer: IssuerHash,
    zipf: Option<Zipf<f64>>,
    random: SmallRng,
    path: &'a str,
    /// From the HTTP version to the end of the last fixed header.
    headers: String,
}

impl<'a> RequestGenerator<'a> {
    /// `host` and `path` are those of the responder's URL.
    pub fn new(
        args: &'a Args,
        issued: IssuedCertificates,
        issuer: IssuerHash,
        host: &str,
        path: &'a str,
    ) -> Result<Self> {
        let count = issued.count().min(args.first.unwrap_or(u64::MAX));
        let zipf = args.zipf.map(|exponent| Zipf::new(count as f64, exponent));
        let mut headers = format!(" HTTP/1.1\r\nHost: {host}\r\n");
        if args.no_keep_alive {
            headers += "Connection: close\r\n";
        }
        Ok(Self {
            args,
            issued,
            count,
            issuer,
            zipf: zipf.transpose().context("--zipf")?,
            // Each run asks about other unknown serials, which no responder has remembered.
            random: SmallRng::seed_from_u64(std::process::id().into()),
            path,
            headers,
        })
    }

    /// Appends the next HTTP request to `out`.
    pub fn write_next(&mut self, out: &mut Vec<u8>) -> SentRequest {
        let chosen = self.choose();
        let id = CertId {
            issuer: self.issuer,
            serial: chosen.serial,
        };
        let der = match chosen.nonce {
            Some(nonce) => request::encode_with_nonce(&id, &nonce),
            None => request::encode(&id),
        };
        match self.args.method {
            HttpMethod::Get => self.write_get(&der, out),
            HttpMethod::Post => self.write_post(&der, out),
        }
        chosen
    }

    fn choose(&mut self) -> SentRequest {
        let nonce = self.args.nonce.then(|| self.random.random());
        if self.random.random_bool(self.args.unknown) {
            return SentRequest {
                serial: Population::serial(self.random.random::<u64>() | FIRST_UNISSUED_INDEX),
                expected: TrueStatus::NeverIssued,
                nonce,
            };
        }
        let index = match self.zipf {
            // Zipf's ranks start at 1.
            Some(zipf) => (self.random.sample(zipf) as u64).clamp(1, self.count) - 1,
            None => self.random.random_range(0..self.count),
        };
        let (serial, is_revoked) = self.issued.get(index);
        let expected = if is_revoked {
            TrueStatus::Revoked
        } else {
            TrueStatus::Good
        };
        SentRequest {
            serial,
            expected,
            nonce,
        }
    }

    fn write_get(&self, der: &[u8], out: &mut Vec<u8>) {
        append(out, &["GET ", self.path.trim_end_matches('/'), "/"]);
        let base64 = base64::engine::general_purpose::STANDARD.encode(der);
        for part in utf8_percent_encode(&base64, NON_ALPHANUMERIC) {
            append(out, &[part]);
        }
        append(out, &[&self.headers, "\r\n"]);
    }

    fn write_post(&self, der: &[u8], out: &mut Vec<u8>) {
        let path = if self.path.is_empty() { "/" } else { self.path };
        let length = der.len().to_string();
        append(out, &["POST ", path, &self.headers]);
        append(out, &["Content-Type: application/ocsp-request\r\n"]);
        append(out, &["Content-Length: ", &length, "\r\n\r\n"]);
        out.extend_from_slice(der);
    }
}

fn append(out: &mut Vec<u8>, parts: &[&str]) {
    for part in parts {
        out.extend_from_slice(part.as_bytes());
    }
}
