//! Continuous queries, registrations and revocations, recorded for the checker.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::thread::{Scope, sleep};
use std::time::{Duration, Instant};

use recant_e2e::{Answer, Asker, Listing, Said, Site, get, post_within, unix_now};
use recant_testkit::Ca;

use crate::checker::{CrlSeen, Ending, History, Query};
use crate::fleet::Fleet;

/// Certificates registered during the run are numbered from here.
const NEW: u64 = 1_000_000;
/// The longest that a responder waits between attempts to reach the database, with time to connect.
const RECONNECTION: Duration = Duration::from_secs(2);

pub struct Workload<'a> {
    site: &'a Site,
    ca: Ca,
    asker: Asker,
    addresses: Vec<String>,
    certificates: u64,
    began: Instant,
    /// Serials are revoked and registered in order, so that queries can crowd around this one.
    cursor: AtomicU64,
    history: Mutex<History>,
    pub stop: AtomicBool,
}

/// Stops the threads even if the test panics, which would otherwise wait for them for ever.
pub struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl<'a> Workload<'a> {
    pub fn new(site: &'a Site, ca: Ca, fleet: &Fleet, certificates: u64) -> Self {
        let registered = (1..=certificates)
            .map(|serial| (serial, Duration::ZERO))
            .collect();
        Self {
            site,
            ca,
            asker: site.asker("ca.pem"),
            addresses: fleet.addresses.clone(),
            certificates,
            began: Instant::now(),
            cursor: AtomicU64::new(1),
            history: Mutex::new(History {
                registered,
                ..History::default()
            }),
            stop: AtomicBool::new(false),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    pub fn note_outage(&self, began: Duration) {
        self.history()
            .outages
            .push(began..self.elapsed() + RECONNECTION);
    }

    pub fn start<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        random: &mut fastrand::Rng,
    ) -> Stopper<'s> {
        let mut repeat = |pause: u64, mut step: Box<dyn FnMut(&mut fastrand::Rng) + Send + 's>| {
            let mut random = random.fork();
            scope.spawn(move || {
                while !self.stop.load(SeqCst) {
                    step(&mut random);
                    sleep(Duration::from_millis(pause));
                }
            });
        };
        let hasher = RandomState::new();
        repeat(100, Box::new(|random| self.operate(random)));
        for responder in 0..self.addresses.len() {
            // The impatient client goes on asking a frozen responder, which must not answer from the past.
            for patience in [300, 30_000].map(Duration::from_millis) {
                repeat(
                    10,
                    Box::new(move |random| self.query(responder, patience, random)),
                );
            }
            let hasher = hasher.clone();
            repeat(200, Box::new(move |_| self.fetch_crl(responder, &hasher)));
        }
        Stopper(&self.stop)
    }

    /// One command in eight is killed or frozen in the middle.
    fn operate(&self, random: &mut fastrand::Rng) {
        let mut acknowledged = |command: String| {
            let moment = format!("sleep 0.{:03}", random.u32(5..60));
            let mishap = match random.u32(..16) {
                0 => format!("{moment}; kill -KILL $! || true"),
                1 => format!("{moment}; kill -STOP $! && sleep 1 && kill -CONT $! || true"),
                _ => "true".into(),
            };
            let script = format!(
                "recant {command} --database {} & {mishap}; wait $!",
                self.site.as_role("api")
            );
            (self.site.sh(&script).code == Some(0)).then(|| self.elapsed())
        };
        let serial = self.cursor.fetch_add(1, SeqCst);
        if let Some(at) = acknowledged(format!(
            "revoke --serial {serial:X} --reason {}",
            serial % 6
        )) {
            self.history().revoked.insert(serial, at);
        }
        self.site.write("new.pem", self.ca.issue(NEW + serial));
        if let Some(at) = acknowledged("import new.pem".into()) {
            self.history().registered.insert(NEW + serial, at);
        }
    }

    fn query(&self, responder: usize, patience: Duration, random: &mut fastrand::Rng) {
        let near = (self.cursor.load(SeqCst) + random.u64(..30))
            .saturating_sub(22)
            .max(1);
        let serial = match random.u8(..6) {
            0 => random.u64(1..=self.certificates),
            1 => NEW + near,
            _ => near,
        };
        let (request, sent, unix) = (self.asker.request(serial), self.elapsed(), unix_now());
        if let Ok(reply) = post_within(patience, &self.addresses[responder], &request) {
            let (received, answer) = (self.elapsed(), Answer::read(&reply.body));
            self.history().queries.push(Query {
                responder,
                serial,
                sent,
                received,
                unix,
                answer,
            });
        }
    }

    fn fetch_crl(&self, responder: usize, hasher: &RandomState) {
        if let Some(reply) = get(&self.addresses[responder], "/crl/ca.crl")
            .ok()
            .filter(|reply| reply.status == 200)
        {
            let (number, digest) = (
                Listing::read(&reply.body).number,
                hasher.hash_one(&reply.body),
            );
            self.history().crls.push(CrlSeen {
                responder,
                number,
                digest,
            });
        }
    }

    /// Gives the fleet time to settle, then records what each responder says of every certificate.
    pub fn finish(self, fleet: &mut Fleet) -> History {
        let (deadline, mut history) = (
            Instant::now() + Duration::from_secs(60),
            self.history().clone(),
        );
        let ending = |address: &String| {
            let ask = |serial| {
                self.asker
                    .ask_at(address, serial)
                    .unwrap_or(Answer::saying(Said::TryLater))
            };
            Ending {
                answers: history
                    .registered
                    .keys()
                    .map(|serial| (*serial, ask(*serial)))
                    .collect(),
                crl: Listing::fetch(address)
                    .map(|crl| crl.entries)
                    .unwrap_or_default(),
            }
        };
        history.endings = loop {
            let endings: Vec<_> = self.addresses.iter().map(ending).collect();
            if Instant::now() > deadline
                || endings
                    .iter()
                    .all(|one| history.judge_ending(one).is_empty())
            {
                break endings;
            }
            fleet.supervise(Duration::from_secs(1));
        };
        history
    }
}
