//! Listening, and serving HTTP/1 with bounded connections and a graceful end.

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::timeouts::{TimeoutStream, Timeouts};

pub type HttpResponse = Response<Full<Bytes>>;

/// How long requests in flight get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}\n  help: {hint}choose another address with {setting}", hint = hint(cause))]
pub struct ListenError {
    address: String,
    setting: &'static str,
    cause: io::Error,
}

impl recant_pki::Help for ListenError {}

fn hint(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::AddrInUse => "stop what is using the port, or ",
        io::ErrorKind::PermissionDenied => {
            "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or "
        }
        io::ErrorKind::InvalidInput => "an address is HOST:PORT, such as 127.0.0.1:8888; ",
        _ => "",
    }
}

/// `setting` is the flag or key that chose the address, and `what` names the listener in the log.
pub fn listen(
    what: &'static str,
    address: &str,
    setting: &'static str,
) -> Result<TcpListener, ListenError> {
    let bind = || {
        let address = address
            .to_socket_addrs()?
            .min()
            .ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit it, which saves a system call for each.
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        tracing::info!(listener = what, address = %listener.local_addr()?, "listening");
        Ok(listener)
    };
    bind().map_err(|cause| ListenError {
        address: address.to_owned(),
        setting,
        cause,
    })
}

/// Accepts up to `limit` connections at once and gives each to `connection`, until `stop`. Then it
/// waits a little for those in progress.
pub async fn serve<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    limit: usize,
    stop: CancellationToken,
    connection: impl Fn(TcpStream, SocketAddr, CancellationToken) -> F,
) {
    let slots = Arc::new(Semaphore::new(limit.min(descriptors_to_spare())));
    let tasks = TaskTracker::new();
    let accepting = async {
        while let Ok(slot) = slots.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let conversation = connection(stream, peer, stop.child_token());
                    tasks.spawn(async move {
                        conversation.await;
                        drop(slot);
                    });
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    stop.run_until_cancelled(accepting).await;
    drop(listener);
    tasks.close();
    let _ = tokio::time::timeout(GRACE, tasks.wait()).await;
}

/// Raises the limit on open files as far as it goes, and keeps some back: clients must not be able
/// to use up the ones that the database needs.
fn descriptors_to_spare() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
    let limit = getrlimit(Resource::Nofile)
        .current
        .unwrap_or(u64::MAX)
        .min(1 << 24) as usize;
    limit.saturating_sub(384).max(limit / 2)
}

/// Answers the requests on one connection.
pub async fn converse<S, F, B>(
    stream: S,
    patience: Timeouts,
    handle: impl Fn(Request<Incoming>) -> F,
    stop: CancellationToken,
) where
    S: AsyncRead + AsyncWrite + Unpin,
    F: Future<Output = Response<B>>,
    B: Body<Error: Into<Box<dyn std::error::Error + Send + Sync>>> + 'static,
{
    let service = hyper::service::service_fn(move |request| {
        let reply = handle(request);
        async { Ok::<_, Infallible>(reply.await) }
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    if patience.per_read {
        // An upload may trickle, but its headers may not.
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(patience.request);
    }
    let connection = builder
        // Simple clients close their side as soon as they have sent the request.
        .half_close(true)
        .title_case_headers(true)
        .max_buf_size(32 * 1024)
        .serve_connection(TokioIo::new(TimeoutStream::new(stream, patience)), service);
    let mut connection = pin!(connection);
    let ended = tokio::select! {
        biased;
        ended = &mut connection => ended,
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "a connection ended early");
    }
}

#[derive(Debug, PartialEq)]
pub enum BodyError {
    TooLarge,
    CutShort,
}

/// A body's pieces are copied as they come. Kept, each would pin a read buffer, and a body sent a
/// byte at a time would cost thousands of times its size.
pub async fn read_body(
    mut body: impl Body<Data = Bytes> + Unpin,
    limit: usize,
) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > limit as u64 {
        return Err(BodyError::TooLarge);
    }
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let piece = frame
            .map_err(|_| BodyError::CutShort)?
            .into_data()
            .unwrap_or_default();
        if whole.len() + piece.len() > limit {
            return Err(BodyError::TooLarge);
        } else if whole.is_empty() && body.is_end_stream() {
            return Ok(piece);
        }
        whole.extend_from_slice(&piece);
    }
    Ok(whole.into())
}

/// A text reply that no cache keeps.
pub fn plain(status: StatusCode, text: impl Into<Bytes>) -> HttpResponse {
    let mut reply = Response::new(Full::new(text.into()));
    *reply.status_mut() = status;
    reply.headers_mut().insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    reply
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}
