//! A connection that gives up on a slow peer.
//!
//! One deadline covers an idle connection, a request that trickles in, and a peer that stops
//! reading. The timer is moved only when it fires, so a busy connection costs no timer work.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

/// For the peer to take more of a response. Socket buffers drain in large steps on a slow link.
const STALLED_WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a server waits for its peer.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For a request to begin, and again from its first byte to the start of the response.
    pub(crate) request: Duration,
    /// Whether every byte received starts that time again.
    pub(crate) restarts_on_each_read: bool,
}

impl Timeouts {
    /// For small requests from anyone: ten seconds for one to begin, and ten for it to arrive.
    pub const PUBLIC: Self = Self {
        request: Duration::from_secs(10),
        restarts_on_each_read: false,
    };
    /// For large uploads: a body may take any time, but may not pause for ten seconds.
    pub const UPLOADS: Self = Self {
        restarts_on_each_read: true,
        ..Self::PUBLIC
    };
}

/// What a connection is waiting for.
#[derive(Clone, Copy, PartialEq)]
enum Awaiting {
    NextRequest,
    RestOfRequest,
    /// The peer has stopped reading the response.
    RoomToWrite,
}

/// When a connection times out, given what it has done so far.
struct Deadline {
    timeouts: Timeouts,
    awaiting: Awaiting,
    at: Instant,
}

impl Deadline {
    fn new(timeouts: Timeouts, now: Instant) -> Self {
        Self {
            timeouts,
            awaiting: Awaiting::NextRequest,
            at: now + timeouts.request,
        }
    }

    fn after_read(&mut self, now: Instant) {
        let restarts = match self.awaiting {
            Awaiting::NextRequest => true,
            Awaiting::RestOfRequest => self.timeouts.restarts_on_each_read,
            // A peer that does not read earns no more time by sending.
            Awaiting::RoomToWrite => false,
        };
        if restarts {
            self.awaiting = Awaiting::RestOfRequest;
            self.at = now + self.timeouts.request;
        }
    }

    fn after_write(&mut self, now: Instant) {
        *self = Self::new(self.timeouts, now);
    }

    fn after_blocked_write(&mut self, now: Instant) {
        if self.awaiting != Awaiting::RoomToWrite {
            self.awaiting = Awaiting::RoomToWrite;
            self.at = now + STALLED_WRITE_TIMEOUT;
        }
    }
}

/// A stream whose reads and writes fail with `TimedOut` once they would wait past the deadline.
pub struct TimeoutStream<S> {
    stream: S,
    deadline: Deadline,
    timer: Pin<Box<Sleep>>,
}

impl<S> TimeoutStream<S> {
    pub fn new(stream: S, timeouts: Timeouts) -> Self {
        let deadline = Deadline::new(timeouts, Instant::now());
        Self {
            stream,
            timer: Box::pin(tokio::time::sleep_until(deadline.at)),
            deadline,
        }
    }

    /// Pending until the deadline, and then an error.
    fn poll_deadline<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        while self.timer.as_mut().poll(cx).is_ready() {
            let now = Instant::now();
            if now >= self.deadline.at {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            // A stalled write's deadline comes nearer when the write succeeds, so the timer is
            // never set further ahead than the nearest that the deadline can become.
            let nearest = now + self.deadline.timeouts.request;
            self.timer.as_mut().reset(self.deadline.at.min(nearest));
        }
        Poll::Pending
    }

    fn track_write(
        &mut self,
        cx: &mut Context<'_>,
        result: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if result.is_pending() {
            self.deadline.after_blocked_write(Instant::now());
            return self.poll_deadline(cx);
        }
        self.deadline.after_write(Instant::now());
        result
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for TimeoutStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.stream).poll_read(cx, buf);
        if result.is_pending() {
            return self.poll_deadline(cx);
        }
        self.deadline.after_read(Instant::now());
        result
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TimeoutStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.track_write(cx, result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.track_write(cx, result)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_progress_earns_a_peer_more_time() {
        type Step = fn(&mut Deadline, Instant);
        let read: Step = Deadline::after_read;
        let write: Step = Deadline::after_write;
        let blocked: Step = Deadline::after_blocked_write;
        // The steps are one second apart, from second 1.
        for (case, timeouts, steps, expected) in [
            ("silent", Timeouts::PUBLIC, vec![], 10),
            ("trickling", Timeouts::PUBLIC, vec![read, read, read], 11),
            ("uploading", Timeouts::UPLOADS, vec![read, read, read], 13),
            ("idle again", Timeouts::PUBLIC, vec![read, write], 12),
            ("kept alive", Timeouts::PUBLIC, vec![read, write, read], 13),
            ("stalled", Timeouts::PUBLIC, vec![blocked, blocked], 61),
            ("only sending", Timeouts::UPLOADS, vec![blocked, read], 61),
            ("recovered", Timeouts::PUBLIC, vec![blocked, write], 12),
        ] {
            let start = Instant::now();
            let mut deadline = Deadline::new(timeouts, start);
            for (step, second) in steps.into_iter().zip(1..) {
                step(&mut deadline, start + Duration::from_secs(second));
            }
            assert_eq!((deadline.at - start).as_secs(), expected, "{case}");
        }
    }
}
