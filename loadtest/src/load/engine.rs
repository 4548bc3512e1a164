//! Sends requests on one thread, with one write and one read for each.
//!
//! In an open loop a request's latency runs from when it was due, not from when a connection came
//! free. A server that stalls is therefore charged for every request that it held up.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use mio::net::TcpStream;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use recant_service::now;
use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, clock_gettime,
    timerfd_create, timerfd_settime,
};

use super::args::Args;
use super::checker::ReplyChecker;
use super::requests::{RequestGenerator, SentRequest, TrueStatus};
use super::summary::{Latency, LoadSummary};
use crate::http::{ParsedReply, PeerState};

/// How long requests in flight get to finish once the time is up.
const GRACE: Duration = Duration::from_secs(2);
/// The longest that one wait for events lasts, so that the end of the run is noticed.
const POLL_TIMEOUT: Duration = Duration::from_millis(10);
/// At higher rates, each tick of the timer starts several requests.
const SHORTEST_TICK: Duration = Duration::from_micros(100);
const MAX_REPLY_BYTES: usize = 1 << 20;
/// Longer than the longest run.
const MAX_LATENCY_MICROS: u64 = 200_000_000_000;
/// A connection's token is its index.
const TIMER: Token = Token(usize::MAX);

/// When requests are due.
#[derive(Clone, Copy)]
struct LoadSchedule {
    start: Instant,
    end: Instant,
    /// Requests a second in an open loop. In a closed loop, one is due when a connection is free.
    rate: Option<u64>,
}

impl LoadSchedule {
    /// When the request with this number, from 0, is due. `None` if that is after the run.
    fn due(&self, number: u64, now: Instant) -> Option<Instant> {
        let due = match self.rate {
            Some(rate) => self.start + Duration::from_secs_f64(number as f64 / rate as f64),
            None => now,
        };
        (due < self.end).then_some(due)
    }
}

/// What the poller has reported of a connection.
#[derive(Clone, Copy, PartialEq)]
enum SocketEvent {
    Writable,
    Readable,
    Closed,
}

#[derive(Clone, Copy)]
struct PendingRequest {
    request: SentRequest,
    due: Instant,
}

/// Room for one request in flight, with its connection and its buffers.
#[derive(Default)]
struct ConnectionSlot {
    stream: Option<TcpStream>,
    /// Whether `stream` has carried an answer, and so may since have been closed for idleness.
    is_reused: bool,
    outgoing: Vec<u8>,
    /// How much of `outgoing` has been written.
    written: usize,
    received: Vec<u8>,
    in_flight: Option<PendingRequest>,
}

struct EventLoop<'a> {
    address: SocketAddr,
    keep_alive: bool,
    poll: Poll,
    slots: Vec<ConnectionSlot>,
    /// The indexes of the slots with no request in flight.
    free: Vec<usize>,
    read_buffer: Vec<u8>,
    generator: RequestGenerator<'a>,
    checker: ReplyChecker,
    /// How many requests have been started.
    started: u64,
    summary: LoadSummary,
    issued_micros: Histogram<u64>,
    unknown_micros: Histogram<u64>,
}

/// Loads the server at `address` for as long as `args` say.
pub fn run(
    args: &Args,
    address: SocketAddr,
    generator: RequestGenerator,
    checker: ReplyChecker,
) -> Result<LoadSummary> {
    let connections = usize::from(args.connections);
    let histogram = Histogram::new_with_max(MAX_LATENCY_MICROS, 3)?;
    let mut engine = EventLoop {
        address,
        keep_alive: !args.no_keep_alive,
        poll: Poll::new()?,
        slots: (0..connections).map(|_| Default::default()).collect(),
        free: (0..connections).collect(),
        read_buffer: vec![0; 1 << 16],
        generator,
        checker,
        started: 0,
        summary: LoadSummary::default(),
        issued_micros: histogram.clone(),
        unknown_micros: histogram,
    };
    let timer = engine.register_timer()?;
    let cpu_before = cpu_seconds();
    let start = Instant::now();
    // The timer starts second, so that each tick finds its request due.
    if let Some(rate) = args.rate {
        start_ticking(&timer, rate)?;
    }
    let schedule = LoadSchedule {
        start,
        end: start + Duration::from_secs(args.seconds),
        rate: args.rate,
    };
    engine.run_until_end(schedule, &timer)?;
    engine.count_unanswered(schedule);
    Ok(LoadSummary {
        seconds: start.elapsed().as_secs_f64(),
        signatures_checked: engine.checker.signatures_checked(),
        latency: Latency::from_micros(&engine.issued_micros),
        unknown_latency: Latency::from_micros(&engine.unknown_micros),
        client_cpu_seconds: cpu_seconds() - cpu_before,
        ..engine.summary
    })
}

impl EventLoop<'_> {
    /// A timerfd paces an open loop, because epoll's own timeout is in whole milliseconds, which
    /// would be added to every latency.
    fn register_timer(&self) -> Result<OwnedFd> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK)?;
        let registry = self.poll.registry();
        registry.register(&mut SourceFd(&timer.as_raw_fd()), TIMER, Interest::READABLE)?;
        Ok(timer)
    }

    fn run_until_end(&mut self, schedule: LoadSchedule, timer: &OwnedFd) -> Result<()> {
        let mut events = Events::with_capacity(1024);
        loop {
            let now = Instant::now();
            self.start_due_requests(schedule);
            let is_over = now >= schedule.end;
            let is_drained = self.free.len() == self.slots.len();
            if is_over && (is_drained || now >= schedule.end + GRACE) {
                return Ok(());
            }
            // In a closed loop, a slot is free here only if its request failed at once.
            let can_start_more = schedule.rate.is_none() && !self.free.is_empty() && !is_over;
            let timeout = if can_start_more {
                Duration::ZERO
            } else {
                POLL_TIMEOUT
            };
            match self.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                polled => polled.context("cannot wait for replies")?,
            }
            for event in &events {
                match event.token() {
                    // Reading the timer lets it fire again. The count of ticks is not needed.
                    TIMER => drop(rustix::io::read(timer, &mut [0; 8])),
                    Token(index) => self.advance(index, classify(event)),
                }
            }
        }
    }

    /// Starts one request at most for each free slot, so that a server which refuses every
    /// connection cannot keep the loop here.
    fn start_due_requests(&mut self, schedule: LoadSchedule) {
        for _ in 0..self.free.len() {
            let now = Instant::now();
            let Some(due) = schedule.due(self.started, now).filter(|due| *due <= now) else {
                return;
            };
            let Some(index) = self.free.pop() else {
                return;
            };
            let slot = &mut self.slots[index];
            slot.outgoing.clear();
            slot.written = 0;
            let request = self.generator.write_next(&mut slot.outgoing);
            slot.in_flight = Some(PendingRequest { request, due });
            self.started += 1;
            self.advance(index, SocketEvent::Writable);
        }
    }

    /// Takes a slot's request as far as it can go, and deals with a failure of its connection.
    fn advance(&mut self, index: usize, event: SocketEvent) {
        let Err(error) = self.exchange(index, event) else {
            return;
        };
        let slot = &mut self.slots[index];
        let was_closed_while_idle = slot.is_reused && slot.received.is_empty();
        slot.stream = None;
        slot.is_reused = false;
        slot.written = 0;
        slot.received.clear();
        if was_closed_while_idle {
            // A server may do that, so the request is sent again on a new connection.
            self.advance(index, SocketEvent::Writable);
        } else {
            slot.in_flight = None;
            self.free.push(index);
            self.summary.count_failure(&error);
        }
    }

    fn exchange(&mut self, index: usize, event: SocketEvent) -> Result<()> {
        let slot = &mut self.slots[index];
        let Some(PendingRequest { request, due }) = slot.in_flight else {
            if event == SocketEvent::Closed {
                slot.stream = None;
            }
            return Ok(());
        };
        let stream = match &mut slot.stream {
            Some(stream) => stream,
            vacant => {
                slot.is_reused = false;
                vacant.insert(connect(self.address, &self.poll, Token(index))?)
            }
        };
        while slot.written < slot.outgoing.len() {
            match stream.write(&slot.outgoing[slot.written..]) {
                Err(error) if would_block(&error) => return Ok(()),
                written => slot.written += written?,
            }
        }
        if event == SocketEvent::Writable {
            return Ok(());
        }
        let reply = loop {
            let length = match stream.read(&mut self.read_buffer) {
                Err(error) if would_block(&error) => return Ok(()),
                read => read?,
            };
            slot.received.extend_from_slice(&self.read_buffer[..length]);
            let peer = PeerState::after_read(length);
            if let Some(reply) = ParsedReply::parse(&slot.received, peer)? {
                break reply;
            }
            ensure!(
                peer == PeerState::Open && slot.received.len() <= MAX_REPLY_BYTES,
                "the reply was cut short, or has no end"
            );
        };

        let micros = match request.expected {
            TrueStatus::NeverIssued => &mut self.unknown_micros,
            TrueStatus::Good | TrueStatus::Revoked => &mut self.issued_micros,
        };
        micros.saturating_record(due.elapsed().as_micros() as u64);
        let verdict = self.checker.check(request, &reply, now());
        self.summary.count_reply(verdict);
        if reply.is_last || event == SocketEvent::Closed || !self.keep_alive {
            slot.stream = None;
        }
        slot.received.clear();
        slot.in_flight = None;
        slot.is_reused = true;
        self.free.push(index);
        Ok(())
    }

    /// Charges the server for the requests still in flight, and for those that were due and never
    /// found a free connection.
    fn count_unanswered(&mut self, schedule: LoadSchedule) {
        let in_flight = self.slots.iter().filter_map(|slot| slot.in_flight);
        let never_sent = (self.started..).map_while(|number| schedule.due(number, schedule.end));
        for due in in_flight.map(|request| request.due).chain(never_sent) {
            self.summary.unanswered += 1;
            self.issued_micros
                .saturating_record(due.elapsed().as_micros() as u64);
        }
    }
}

fn connect(address: SocketAddr, poll: &Poll, token: Token) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    let interest = Interest::READABLE | Interest::WRITABLE;
    poll.registry().register(&mut stream, token, interest)?;
    Ok(stream)
}

fn classify(event: &mio::event::Event) -> SocketEvent {
    if event.is_read_closed() || event.is_error() {
        SocketEvent::Closed
    } else if event.is_readable() {
        SocketEvent::Readable
    } else {
        SocketEvent::Writable
    }
}

/// Whether the socket is only not ready yet, as it is while it connects.
fn would_block(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::WouldBlock | ErrorKind::NotConnected
    )
}

fn start_ticking(timer: &OwnedFd, rate: u64) -> Result<()> {
    let interval = Duration::from_nanos(1_000_000_000 / rate);
    let tick = interval.max(SHORTEST_TICK).try_into()?;
    let period = Itimerspec {
        it_interval: tick,
        it_value: tick,
    };
    timerfd_settime(timer, TimerfdTimerFlags::empty(), &period)?;
    Ok(())
}

/// The processor time that this process has used.
fn cpu_seconds() -> f64 {
    let used = clock_gettime(ClockId::ProcessCPUTime);
    used.tv_sec as f64 + used.tv_nsec as f64 / 1e9
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_loop_keeps_its_schedule_however_late_it_runs_and_a_closed_one_has_none() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        for (rate, number, now, due) in [
            (Some(4), 0, 0, Some(0)),
            (Some(4), 1, 0, Some(250)),
            (Some(4), 3, 5000, Some(750)),
            (Some(4), 4, 0, None),
            (None, 1000, 999, Some(999)),
            (None, 0, 1000, None),
        ] {
            let end = at(1000);
            let schedule = LoadSchedule { start, end, rate };
            assert_eq!(
                schedule.due(number, at(now)),
                due.map(at),
                "{rate:?}, {number}"
            );
        }
    }
}
