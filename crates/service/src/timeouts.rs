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

#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For a request to begin, and again from its first byte to the start of our answer.
    pub request: Duration,
    /// Whether every byte received starts that time afresh, as a long upload needs.
    pub per_read: bool,
}

impl Timeouts {
    pub const PUBLIC: Self = Self {
        request: Duration::from_secs(10),
        per_read: false,
    };
    pub const UPLOADS: Self = Self {
        per_read: true,
        ..Self::PUBLIC
    };
}

/// For the peer to take more of an answer. Socket buffers drain in large steps on a slow link.
const STALLED_WRITE: Duration = Duration::from_secs(60);

pub struct TimeoutStream<S> {
    stream: S,
    patience: Timeouts,
    deadline: Instant,
    timer: Pin<Box<Sleep>>,
    between_requests: bool,
    stalled: bool,
}

impl<S> TimeoutStream<S> {
    pub fn new(stream: S, patience: Timeouts) -> Self {
        let deadline = Instant::now() + patience.request;
        let timer = Box::pin(tokio::time::sleep_until(deadline));
        Self {
            stream,
            patience,
            deadline,
            timer,
            between_requests: true,
            stalled: false,
        }
    }

    fn wait<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        while self.timer.as_mut().poll(cx).is_ready() {
            let now = Instant::now();
            if now >= self.deadline {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.timer
                .as_mut()
                .reset(self.deadline.min(now + self.patience.request));
        }
        Poll::Pending
    }

    fn wrote(
        &mut self,
        cx: &mut Context<'_>,
        result: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if result.is_ready() {
            (self.between_requests, self.stalled) = (true, false);
            self.deadline = Instant::now() + self.patience.request;
            return result;
        }
        if !std::mem::replace(&mut self.stalled, true) {
            self.deadline = Instant::now() + STALLED_WRITE;
        }
        self.wait(cx)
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
            return self.wait(cx);
        }
        if (std::mem::take(&mut self.between_requests) || self.patience.per_read) && !self.stalled {
            self.deadline = Instant::now() + self.patience.request;
        }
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
        self.wrote(cx, result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.wrote(cx, result)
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
