//! Continuous queries, registrations and revocations, recorded for the checker.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::thread::{Scope, sleep};
use std::time::{Duration, Instant};

use recant_e2e::{
    CrlContents, OcspAnswer, OcspClient, OcspOutcome, Site, get, post_within, unix_now,
};
use recant_testkit::Ca;

use crate::checker::{FetchedCrl, FinalState, History, RecordedQuery};
use crate::fleet::Fleet;

/// Certificates registered during the run are numbered from here.
const FIRST_NEW_SERIAL: u64 = 1_000_000;
/// The longest that a responder waits between attempts to reach the database, with time to connect.
const RECONNECTION: Duration = Duration::from_secs(2);

/// The fleet's clients and operator, each on a thread, and the history that they record.
pub struct Workload<'a> {
    site: &'a Site,
    ca: Ca,
    ocsp_client: OcspClient,
    addresses: Vec<String>,
    certificates: u64,
    began: Instant,
    /// Serials are revoked and registered in order, so that queries can crowd around this one.
    cursor: AtomicU64,
    history: Mutex<History>,
    stop: AtomicBool,
}

/// Stops the threads when it is dropped, so that a test that panics does not wait for them for
/// ever.
pub struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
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
            ocsp_client: site.ocsp_client("ca.pem"),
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

    /// Records that the database was out of reach from `began` until now.
    pub fn note_outage(&self, began: Duration) {
        self.history()
            .outages
            .push(began..self.elapsed() + RECONNECTION);
    }

    /// Starts the threads, which run until the result is dropped.
    pub fn start<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        random: &mut fastrand::Rng,
    ) -> StopOnDrop<'s> {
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
            // The client with the short timeout goes on asking a frozen responder, which must not
            // answer from the past.
            for timeout in [300, 30_000].map(Duration::from_millis) {
                repeat(
                    10,
                    Box::new(move |random| self.query(responder, timeout, random)),
                );
            }
            let hasher = hasher.clone();
            repeat(200, Box::new(move |_| self.fetch_crl(responder, &hasher)));
        }
        StopOnDrop(&self.stop)
    }

    /// Revokes one certificate and registers another. One command in eight is killed or frozen in
    /// the middle, and only one that succeeds is recorded.
    fn operate(&self, random: &mut fastrand::Rng) {
        let mut acknowledged = |command: String| {
            let delay = format!("sleep 0.{:03}", random.u32(5..60));
            let interruption = match random.u32(..16) {
                0 => format!("{delay}; kill -KILL $! || true"),
                1 => format!("{delay}; kill -STOP $! && sleep 1 && kill -CONT $! || true"),
                _ => "true".into(),
            };
            let script = format!(
                "recant {command} --database {} & {interruption}; wait $!",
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
        self.site
            .write("new.pem", self.ca.issue(FIRST_NEW_SERIAL + serial));
        if let Some(at) = acknowledged("import new.pem".into()) {
            self.history()
                .registered
                .insert(FIRST_NEW_SERIAL + serial, at);
        }
    }

    /// Asks one question, mostly about a serial that is about to change or just has.
    fn query(&self, responder: usize, timeout: Duration, random: &mut fastrand::Rng) {
        let near = (self.cursor.load(SeqCst) + random.u64(..30))
            .saturating_sub(22)
            .max(1);
        let serial = match random.u8(..6) {
            0 => random.u64(1..=self.certificates),
            1 => FIRST_NEW_SERIAL + near,
            _ => near,
        };
        let request = self.ocsp_client.request(serial);
        let sent = self.elapsed();
        let sent_unix = unix_now();
        if let Ok(reply) = post_within(timeout, &self.addresses[responder], &request) {
            let received = self.elapsed();
            let answer = OcspAnswer::read(&reply.body);
            self.history().queries.push(RecordedQuery {
                responder,
                serial,
                sent,
                received,
                sent_unix,
                answer,
            });
        }
    }

    fn fetch_crl(&self, responder: usize, hasher: &RandomState) {
        if let Some(reply) = get(&self.addresses[responder], "/crl/ca.crl")
            .ok()
            .filter(|reply| reply.status == 200)
        {
            let number = CrlContents::read(&reply.body).number;
            let digest = hasher.hash_one(&reply.body);
            self.history().crls.push(FetchedCrl {
                responder,
                number,
                digest,
            });
        }
    }

    /// Gives the fleet time to settle, then records what each responder says of every certificate.
    pub fn finish(self, fleet: &mut Fleet) -> History {
        let deadline = Instant::now() + Duration::from_secs(60);
        let mut history = self.history().clone();
        let state = |address: &String| {
            let ask = |serial| {
                self.ocsp_client
                    .ask_at(address, serial)
                    .unwrap_or(OcspAnswer::with_outcome(OcspOutcome::TryLater))
            };
            FinalState {
                answers: history
                    .registered
                    .keys()
                    .map(|serial| (*serial, ask(*serial)))
                    .collect(),
                crl: CrlContents::fetch(address)
                    .map(|crl| crl.entries)
                    .unwrap_or_default(),
            }
        };
        history.final_states = loop {
            let final_states: Vec<_> = self.addresses.iter().map(state).collect();
            if Instant::now() > deadline
                || final_states
                    .iter()
                    .all(|one| history.judge_final_state(one).is_empty())
            {
                break final_states;
            }
            fleet.supervise(Duration::from_secs(1));
        };
        history
    }
}
