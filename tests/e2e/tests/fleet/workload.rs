//! Continuous queries, registrations and revocations, recorded for the checkers.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::thread::{Scope, sleep};
use std::time::{Duration, Instant};

use recant_e2e::{CrlContents, OcspAnswer, OcspOutcome, Site, get, post_within, unix_now};
use recant_testkit::until;

use crate::checker::{FetchedCrl, History, RecordedQuery, Violation};
use crate::fleet::Fleet;
use crate::issuers::{Delegates, FIRST_NEW_SERIAL, IssuerKind, Issuers, Settings};
use crate::settled::{Expected, Served};
use crate::survey::survey;

/// The longest that a responder waits between attempts to reach the database, with time to connect.
const RECONNECTION: Duration = Duration::from_secs(2);
/// How long the fleet has to heal after its last fault.
const HEALING: Duration = Duration::from_secs(90);

/// How fast the operator works. A longer run is slower, so that the fleet's data stays small enough
/// to be signed again, and checked in full, in every round.
#[derive(Clone, Copy)]
pub struct Pace {
    /// Between one turn of the operator's and the next.
    pause: Duration,
    /// About how many turns there are.
    turns: u64,
}

impl Pace {
    pub fn for_run_of(length: Duration) -> Self {
        const ONE_ROUND: Duration = Duration::from_secs(120);
        const TIME_IN_COMMANDS: Duration = Duration::from_millis(100);
        let pause = (length / 8000).max(Duration::from_millis(100));
        let turns = (length + ONE_ROUND).div_duration_f64(pause + TIME_IN_COMMANDS);
        Self {
            pause,
            turns: turns as u64,
        }
    }

    /// Enough for the revocations not to run out.
    pub fn certificates(self) -> u64 {
        self.turns
    }
}

/// The fleet's clients and operator, each on a thread, and the history that they record.
pub struct Workload<'a> {
    site: &'a Site,
    issuers: &'a Issuers<'a>,
    addresses: Vec<String>,
    pace: Pace,
    began: Instant,
    /// How many turns the operator has begun. Serials are revoked and registered in order, so that
    /// queries can crowd around the latest.
    turn: AtomicU64,
    /// Each command is run by one of these. The operator holds the lock for the whole of a turn.
    programs: Mutex<Vec<String>>,
    /// What each command said that failed without being interrupted.
    failed_commands: Mutex<Vec<String>>,
    /// How many checks ended with faults that only an alert excused.
    excused_checks: AtomicU64,
    history: Mutex<History>,
    is_surveying: AtomicBool,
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
    pub fn new(site: &'a Site, issuers: &'a Issuers, fleet: &Fleet, pace: Pace) -> Self {
        let serials = issuers.iter().flat_map(|issuer| issuer.serials.clone());
        Self {
            site,
            issuers,
            addresses: fleet.addresses.clone(),
            pace,
            began: Instant::now(),
            turn: AtomicU64::new(0),
            programs: Mutex::default(),
            failed_commands: Mutex::default(),
            excused_checks: AtomicU64::new(0),
            history: Mutex::new(History {
                began_unix: unix_now(),
                registered: serials.map(|serial| (serial, Duration::ZERO)).collect(),
                ..History::default()
            }),
            is_surveying: AtomicBool::new(false),
            stop: AtomicBool::new(false),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    /// Has the operator run each command with one of these in place of `recant`.
    pub fn operate_with(&self, programs: &[&str]) {
        *self.programs.lock().unwrap() = programs.iter().map(ToString::to_string).collect();
    }

    /// Records that the database was out of reach from `began` until now.
    pub fn note_outage(&self, began: Duration) {
        self.history()
            .outages
            .push(began..self.elapsed() + RECONNECTION);
    }

    /// Records that this responder reads a replica for which no commit waits.
    pub fn note_lagging_responder(&self, responder: usize) {
        self.history().lagging_responder = Some(responder);
    }

    /// Records that its replica received nothing from `began` until now.
    pub fn note_silent_link(&self, began: Duration) {
        self.history().silent_links.push(began..self.elapsed());
    }

    /// Records that the clients' hash may have been turned off from `began` until now.
    pub fn note_misconfiguration(&self, began: Duration) {
        self.history()
            .misconfigurations
            .push(began..self.elapsed() + RECONNECTION);
    }

    /// Starts the threads, which run until the result is dropped.
    pub fn start<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        random: &mut fastrand::Rng,
    ) -> StopOnDrop<'s> {
        let mut repeat = |pause, mut step: Box<dyn FnMut(&mut fastrand::Rng) + Send + 's>| {
            let mut random = random.fork();
            scope.spawn(move || {
                while !self.stop.load(SeqCst) {
                    if !self.is_surveying.load(SeqCst) {
                        step(&mut random);
                    }
                    sleep(pause);
                }
            });
        };
        let hasher = RandomState::new();
        let pause = self.pace.pause;
        repeat(pause, Box::new(|random| self.operate(random)));
        for responder in 0..self.addresses.len() {
            // The client with the short timeout goes on asking a frozen responder, which must not
            // answer from the past.
            for timeout in [300, 30_000].map(Duration::from_millis) {
                repeat(
                    pause / 10,
                    Box::new(move |random| self.query(responder, timeout, random)),
                );
            }
            let hasher = hasher.clone();
            repeat(
                pause * 2,
                Box::new(move |random| self.fetch_crl(responder, &hasher, random)),
            );
        }
        StopOnDrop(&self.stop)
    }

    /// The certificate to revoke in a turn. `brief` has few, which are spread over the whole run.
    fn serial_to_revoke(&self, turn: u64) -> u64 {
        let brief = &self.issuers.get(IssuerKind::Brief).serials;
        let period = self.pace.turns.div_ceil(brief.end - brief.start).max(2);
        let serial = if turn.is_multiple_of(period) {
            brief.clone().cycle().nth((turn / period) as usize)
        } else {
            let lasting = &self.issuers.get(IssuerKind::Lasting).serials;
            Some(lasting.start + turn % (lasting.end - lasting.start))
        };
        serial.unwrap()
    }

    /// Revokes one certificate and registers another.
    fn operate(&self, random: &mut fastrand::Rng) {
        // A check that fails poisons the lock, and that failure is the one to show.
        let Ok(programs) = self.programs.lock() else {
            return;
        };
        let turn = self.turn.fetch_add(1, SeqCst);
        let serial = self.serial_to_revoke(turn);
        let issuer = IssuerKind::of(serial).name();
        let revoke = format!(
            "revoke --issuer {issuer} --serial {serial:X} --reason {}",
            serial % 6
        );
        if let Some(at) = self.run(&programs, &revoke, random) {
            self.history().revoked.entry(serial).or_insert(at);
        }
        let serial = FIRST_NEW_SERIAL + turn;
        let ca = &self.issuers.get(IssuerKind::Lasting).ca;
        self.site.write("new.pem", ca.issue(serial));
        if let Some(at) = self.run(&programs, "import new.pem", random) {
            self.history().registered.insert(serial, at);
        }
    }

    /// Runs a command, and gives the time at which it succeeded. One in eight is killed or frozen
    /// in the middle.
    fn run(
        &self,
        programs: &[String],
        command: &str,
        random: &mut fastrand::Rng,
    ) -> Option<Duration> {
        let delay = format!("sleep 0.{:03}", random.u32(5..60));
        let interruption = match random.u32(..16) {
            // A killed libfaketime leaves its files behind.
            0 => Some(format!(
                "{delay}; kill -KILL $! || true; rm -f /dev/shm/*faketime_*_$!"
            )),
            1 => Some(format!(
                "{delay}; kill -STOP $! && sleep 1 && kill -CONT $! || true"
            )),
            _ => None,
        };
        let script = format!(
            "{} {command} --database {} & {}; wait $!",
            random.choice(programs).unwrap(),
            self.site.as_role("api"),
            interruption.as_deref().unwrap_or("true")
        );
        let ran = self.site.sh(&script);
        if ran.code != Some(0) && interruption.is_none() {
            let failure = format!("{script}: {}", ran.output());
            self.failed_commands.lock().unwrap().push(failure);
        }
        (ran.code == Some(0)).then(|| self.elapsed())
    }

    /// Asks one question, mostly about a serial that is about to change or just has.
    fn query(&self, responder: usize, timeout: Duration, random: &mut fastrand::Rng) {
        let near = (self.turn.load(SeqCst) + random.u64(..40)).saturating_sub(32);
        let serial = match random.u8(..6) {
            0 => {
                let issuer = self.issuers.get(random.choice(IssuerKind::ALL).unwrap());
                random.u64(issuer.serials.clone())
            }
            1 => FIRST_NEW_SERIAL + near,
            _ => self.serial_to_revoke(near),
        };
        let request = self.issuers.request(serial);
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

    fn fetch_crl(&self, responder: usize, hasher: &RandomState, random: &mut fastrand::Rng) {
        let path = random.choice([
            "/crl/lasting.crl",
            "/crl/lasting/1.crl",
            "/crl/lasting/delta.crl",
            "/crl/brief.crl",
            "/crl/brief/1.crl",
            "/crl/brief/delta.crl",
        ]);
        let path = path.unwrap();
        let reply = get(&self.addresses[responder], path).ok();
        if let Some(reply) = reply.filter(|reply| reply.status == 200) {
            let crl = FetchedCrl {
                responder,
                path,
                number: CrlContents::read(&reply.body).number,
                digest: hasher.hash_one(&reply.body),
            };
            self.history().crls.push(crl);
        }
    }

    fn expected(&self, issuer: IssuerKind, settings: Settings, delegates: &Delegates) -> Expected {
        let history = self.history();
        let is_its = |serial: &u64| IssuerKind::of(*serial) == issuer;
        let revoked = history.revoked.iter().filter(|(serial, _)| is_its(serial));
        // Both `began_unix` and the seconds since then are rounded down.
        let rounded_up = |at: &Duration| history.began_unix + at.as_secs() as i64 + 2;
        Expected {
            registered: history.registered.keys().copied().filter(is_its).collect(),
            revoked: revoked
                .map(|(serial, at)| (*serial, rounded_up(at)))
                .collect(),
            signer: delegates.serial,
            validity: settings.validity(issuer),
            shards: settings.shards(issuer),
        }
    }

    /// What each responder serves. The clients pause meanwhile, and leave it the processor.
    fn survey_all(
        &self,
        fleet: &Fleet,
        issuer: IssuerKind,
        expected: &Expected,
        earlier: &[Served],
    ) -> Vec<Served> {
        self.is_surveying.store(true, SeqCst);
        let served = std::thread::scope(|scope| {
            let start = |(number, responder)| {
                let earlier = earlier.get::<usize>(number);
                scope.spawn(move || survey(responder, self.issuers, issuer, expected, earlier))
            };
            let surveys: Vec<_> = fleet.responders().enumerate().map(start).collect();
            surveys.into_iter().map(|one| one.join().unwrap()).collect()
        });
        self.is_surveying.store(false, SeqCst);
        served
    }

    /// Waits until the operator has had so many more turns.
    pub fn until_operated(&self, turns: u64) {
        let last = self.turn.load(SeqCst) + turns;
        until("the operator has worked", || self.turn.load(SeqCst) > last);
    }

    /// Pauses the operator, and requires that the fleet soon serves all that it should, or alerts.
    /// Then it judges the history so far.
    pub fn check(&self, fleet: &mut Fleet, settings: Settings, delegates: &Delegates) {
        let _operator_waits = self.programs.lock().unwrap();
        let began = Instant::now();
        let mut excused = Vec::new();
        for issuer in IssuerKind::ALL {
            let expected = self.expected(issuer, settings, delegates);
            let mut surveys = Vec::new();
            loop {
                let is_last_try = began.elapsed() > HEALING;
                let mut alerted = Vec::new();
                let mut silent = Vec::new();
                surveys = self.survey_all(fleet, issuer, &expected, &surveys);
                for (responder, served) in surveys.iter().enumerate() {
                    for (rule, evidence) in served.violations(&expected) {
                        let list = if served.alerts_of(rule) {
                            &mut alerted
                        } else {
                            &mut silent
                        };
                        list.push((rule, format!("responder {responder}: {evidence}")));
                    }
                }
                if is_last_try || (alerted.is_empty() && silent.is_empty()) {
                    assert_none(&silent, issuer.name());
                    excused.extend(alerted);
                    break;
                }
                fleet.supervise(Duration::from_secs(1));
            }
        }
        if let Some(first) = excused.first() {
            self.excused_checks.fetch_add(1, SeqCst);
            println!(
                "NOT HEALED, but alerted of: {} faults, such as {first:?}",
                excused.len()
            );
        } else {
            println!(
                "{:.1?}: all is served, after {:.1?}",
                self.elapsed(),
                began.elapsed()
            );
        }
        let violations = self.history().violations();
        assert_none(&violations, "the history");
    }

    pub fn failed_commands(&self) -> Vec<String> {
        self.failed_commands.lock().unwrap().clone()
    }

    /// Judges the rest of the history, and sums the run up.
    pub fn finish(self) -> String {
        let history = self.history();
        assert_none(&history.violations(), "the history");
        let count = |outcome| {
            let queries = history.queries.iter();
            queries
                .filter(|query| query.answer.outcome == outcome)
                .count()
        };
        let counts = [
            OcspOutcome::Good,
            OcspOutcome::Revoked,
            OcspOutcome::TryLater,
            OcspOutcome::Unauthorized,
        ]
        .map(count);
        let summary = format!(
            "{} revocations and {} registrations acknowledged; {} CRLs fetched; \
             answers good, revoked, tryLater, unauthorized: {counts:?}; \
             checks that needed an alert as their excuse: {}",
            history.revoked.len(),
            history.registered.range(FIRST_NEW_SERIAL..).count(),
            history.crls.len(),
            self.excused_checks.load(SeqCst),
        );
        // A fleet that answered nothing would break no rule.
        let was_busy = counts[0] > 300 && counts[1] > 300 && history.revoked.len() > 20;
        assert!(was_busy && history.crls.len() > 20, "{summary}");
        summary
    }
}

#[track_caller]
fn assert_none(violations: &[Violation], place: &str) {
    let mut shown: Vec<_> = violations.iter().collect();
    // The first of each run of one kind.
    shown.dedup_by_key(|(rule, _)| *rule);
    shown.truncate(20);
    let count = violations.len();
    assert!(count == 0, "{count} violations in {place}: {shown:#?}");
}
