//! Sends requests on one thread, with one write and one read for each.
//!
//! In an open loop a request's latency runs from when it was due, not from when a connection came
//! free. A server that stalls is therefore charged for every request that it held up.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use hdrhistogram::Histogram;
use mio::net::TcpStream;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, clock_gettime,
    timerfd_create, timerfd_settime,
};

use super::Args;
use super::requests::{Question, Questions, Verdict};
use super::summary::{Latency, Summary};
use crate::probe::Reply;

/// How long requests in flight get to finish once the time is up.
const GRACE: Duration = Duration::from_secs(2);
const MAX_REPLY: usize = 1 << 20;
const TIMER: Token = Token(usize::MAX);

#[derive(Default)]
struct Slot {
    stream: Option<TcpStream>,
    /// Whether this connection has been answered on, and so may since have been closed for idleness.
    reused: bool,
    request: Vec<u8>,
    sent: usize,
    received: Vec<u8>,
    /// With when it was due.
    waiting: Option<(Question, Instant)>,
}

struct Engine<'a> {
    address: SocketAddr,
    keep_alive: bool,
    poll: Poll,
    slots: Vec<Slot>,
    free: Vec<usize>,
    buffer: Vec<u8>,
    questions: Questions<'a>,
    summary: Summary,
    /// For certificates, and for unknown serials.
    micros: [Histogram<u64>; 2],
}

fn would_block(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::WouldBlock | ErrorKind::NotConnected
    )
}

impl Engine<'_> {
    fn begin(&mut self, index: usize, due: Instant) {
        let slot = &mut self.slots[index];
        slot.request.clear();
        (slot.sent, slot.waiting) = (0, Some((self.questions.ask(&mut slot.request), due)));
        self.advance(index, false, false);
    }

    fn advance(&mut self, index: usize, readable: bool, closed: bool) {
        let Err(error) = self.exchange(index, readable, closed) else {
            return;
        };
        let slot = &mut self.slots[index];
        let is_stale = std::mem::take(&mut slot.reused) && slot.received.is_empty();
        (slot.stream, slot.sent) = (None, 0);
        slot.received.clear();
        if is_stale {
            return self.advance(index, false, false);
        }
        self.summary.unanswered += 1;
        self.summary
            .example
            .get_or_insert_with(|| error.to_string());
        slot.waiting = None;
        self.free.push(index);
    }

    fn exchange(&mut self, index: usize, readable: bool, closed: bool) -> Result<()> {
        let slot = &mut self.slots[index];
        let Some((question, due)) = slot.waiting else {
            slot.stream.take_if(|_| closed);
            return Ok(());
        };
        let stream = match &mut slot.stream {
            Some(stream) => stream,
            vacant => {
                let mut stream = TcpStream::connect(self.address)?;
                self.poll.registry().register(
                    &mut stream,
                    Token(index),
                    Interest::READABLE | Interest::WRITABLE,
                )?;
                slot.reused = false;
                vacant.insert(stream)
            }
        };
        while slot.sent < slot.request.len() {
            match stream.write(&slot.request[slot.sent..]) {
                Err(error) if would_block(&error) => return Ok(()),
                written => slot.sent += written?,
            }
        }
        if !readable && !closed {
            return Ok(());
        }
        loop {
            let length = match stream.read(&mut self.buffer) {
                Err(error) if would_block(&error) => break,
                read => read?,
            };
            slot.received.extend_from_slice(&self.buffer[..length]);
            if let Some(reply) = Reply::read(&slot.received, length == 0)? {
                self.micros[usize::from(question.revoked.is_none())]
                    .saturating_record(due.elapsed().as_micros() as u64);
                match self.questions.judge(question, &reply) {
                    Verdict::Right => self.summary.right += 1,
                    Verdict::TryLater => self.summary.try_later += 1,
                    Verdict::Wrong(how) => {
                        self.summary.wrong += 1;
                        self.summary.example.take_if(|_| self.summary.wrong == 1);
                        self.summary.example.get_or_insert(how);
                    }
                }
                slot.stream
                    .take_if(|_| reply.closes || closed || !self.keep_alive);
                slot.received.clear();
                (slot.waiting, slot.reused) = (None, true);
                self.free.push(index);
                break;
            } else if length == 0 || slot.received.len() > MAX_REPLY {
                bail!("the reply was cut short, or has no end");
            }
        }
        Ok(())
    }
}

fn cpu_seconds() -> f64 {
    let used = clock_gettime(ClockId::ProcessCPUTime);
    used.tv_sec as f64 + used.tv_nsec as f64 / 1e9
}

pub fn drive(args: &Args, address: SocketAddr, questions: Questions) -> Result<Summary> {
    let connections = usize::from(args.connections);
    let histogram = Histogram::new_with_max(200_000_000_000, 3)?;
    let mut engine = Engine {
        address,
        keep_alive: !args.no_keep_alive,
        poll: Poll::new()?,
        slots: std::iter::repeat_with(Slot::default)
            .take(connections)
            .collect(),
        free: (0..connections).collect(),
        buffer: vec![0; 1 << 16],
        questions,
        summary: Summary::default(),
        micros: [histogram.clone(), histogram],
    };
    // epoll's own timeout is in milliseconds, which would be added to every latency.
    let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK)?;
    engine.poll.registry().register(
        &mut SourceFd(&timer.as_raw_fd()),
        TIMER,
        Interest::READABLE,
    )?;
    let tick = Duration::from_nanos(
        args.rate
            .map_or(0, |rate| (1_000_000_000 / rate).max(100_000)),
    )
    .try_into()?;
    let (began, cpu_before, mut events) =
        (Instant::now(), cpu_seconds(), Events::with_capacity(1024));
    timerfd_settime(
        &timer,
        TimerfdTimerFlags::empty(),
        &Itimerspec {
            it_interval: tick,
            it_value: tick,
        },
    )?;

    let (end, mut started) = (began + Duration::from_secs(args.seconds), 0);
    let due = |number: u64| {
        args.rate
            .map(|rate| began + Duration::from_secs_f64(number as f64 / rate as f64))
    };
    loop {
        let now = Instant::now();
        for _ in 0..engine.free.len() {
            let due = due(started).unwrap_or_else(Instant::now);
            let Some(index) = engine
                .free
                .pop_if(|_| due < end && (due <= now || args.rate.is_none()))
            else {
                break;
            };
            engine.begin(index, due);
            started += 1;
        }
        if now >= end + GRACE || (now >= end && engine.free.len() == connections) {
            break;
        }
        let is_idle = args.rate.is_some() || engine.free.is_empty() || now >= end;
        match engine.poll.poll(
            &mut events,
            Some(Duration::from_millis(if is_idle { 10 } else { 0 })),
        ) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            polled => polled.context("cannot wait for replies")?,
        }
        for event in &events {
            match event.token() {
                TIMER => drop(rustix::io::read(&timer, &mut [0; 8])),
                Token(index) => engine.advance(
                    index,
                    event.is_readable(),
                    event.is_read_closed() || event.is_error(),
                ),
            }
        }
    }

    let Engine {
        mut summary,
        mut micros,
        slots,
        questions,
        ..
    } = engine;
    let in_flight = slots.iter().filter_map(|slot| Some(slot.waiting?.1));
    for due in in_flight.chain((started..).map_while(due).take_while(|due| *due < end)) {
        summary.unanswered += 1;
        micros[0].saturating_record(due.elapsed().as_micros() as u64);
    }
    Ok(Summary {
        seconds: began.elapsed().as_secs_f64(),
        signatures_checked: questions.verified,
        latency: Latency::of(&micros[0]),
        unknown_latency: Latency::of(&micros[1]),
        client_cpu_seconds: cpu_seconds() - cpu_before,
        ..summary
    })
}
