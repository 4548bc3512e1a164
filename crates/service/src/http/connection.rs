//! Running hyper on one connection.

use std::convert::Infallible;
use std::pin::pin;

use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};

use super::open_connections::ConnectionSlot;
use super::timeouts::{TimeoutStream, Timeouts};

/// The most that hyper buffers for a connection, and so the limit on a request's headers.
const MAX_BUFFER: usize = 32 * 1024;

/// Answers each request on a connection with `handle`, until the peer closes it or times out.
///
/// When the listener stops, or wants `slot` for another client, a request in flight is still
/// answered, and then the connection closes.
pub async fn serve_connection<S, F, B>(
    stream: S,
    timeouts: Timeouts,
    handle: impl Fn(Request<Incoming>) -> F,
    slot: ConnectionSlot,
) where
    S: AsyncRead + AsyncWrite + Unpin,
    F: Future<Output = Response<B>>,
    B: Body<Error: Into<Box<dyn std::error::Error + Send + Sync>>> + 'static,
{
    let slot = &slot;
    let service = hyper::service::service_fn(move |request| {
        slot.mark_busy();
        let response = handle(request);
        async move {
            let mut response = response.await;
            slot.mark_idle();
            if slot.is_wanted() {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(CONNECTION, close);
            }
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = http1::Builder::new();
    builder
        // Simple clients close their side as soon as they have sent the request.
        .half_close(true)
        .title_case_headers(true)
        .max_buf_size(MAX_BUFFER);
    if timeouts.restarts_on_each_read {
        // An upload may trickle, but its headers may not.
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(timeouts.request);
    }
    let stream = TokioIo::new(TimeoutStream::new(stream, timeouts));
    let mut connection = pin!(builder.serve_connection(stream, service));
    let result = tokio::select! {
        // The connection goes first, so that a request that has already arrived is read.
        biased;
        result = &mut connection => result,
        () = slot.closing() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::debug!(%error, "a connection ended early");
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hyper::StatusCode;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
    use tokio_util::sync::CancellationToken;

    use super::*;
    use crate::http::body::{plain, read_body};
    use crate::http::open_connections::OpenConnections;

    /// Connects to a server that echoes a body of up to 8 bytes, or else names the error.
    fn connect(stop: CancellationToken) -> DuplexStream {
        let echo = |request: Request<Incoming>| async {
            match read_body(request.into_body(), 8).await {
                Ok(body) => plain(StatusCode::OK, body),
                Err(error) => plain(StatusCode::BAD_REQUEST, format!("{error:?}")),
            }
        };
        let (client, server) = tokio::io::duplex(4096);
        tokio::spawn(async move {
            let slot = OpenConnections::new(1, None).admit(stop).await;
            serve_connection(server, Timeouts::PUBLIC, echo, slot).await;
        });
        client
    }

    /// Fails if only the connection's own timeout would close it.
    async fn read_until_closed(mut client: DuplexStream) -> String {
        let mut received = String::new();
        let reading = client.read_to_string(&mut received);
        let in_time = tokio::time::timeout(Duration::from_secs(8), reading).await;
        in_time.unwrap().unwrap();
        received
    }

    #[tokio::test]
    async fn a_body_is_given_to_the_handler_only_if_it_is_complete_and_small() {
        let chunked = "Transfer-Encoding: chunked";
        for (header, body, expected) in [
            ("Content-Length: 8", "12345678", "12345678"),
            ("Content-Length: 8", "1234", "Truncated"),
            ("Content-Length: 9", "", "TooLarge"),
            (chunked, "4\r\n1234\r\n4\r\n5678\r\n0\r\n\r\n", "12345678"),
            (chunked, "4\r\n1234\r\n5\r\n56789\r\n0\r\n\r\n", "TooLarge"),
            (chunked, "4\r\n1234\r\n", "Truncated"),
        ] {
            let mut client = connect(CancellationToken::new());
            let request = format!("POST / HTTP/1.1\r\n{header}\r\n\r\n{body}");
            client.write_all(request.as_bytes()).await.unwrap();
            client.shutdown().await.unwrap();
            let response = read_until_closed(client).await;
            assert!(response.ends_with(expected), "{request:?}: {response:?}");
        }
    }

    #[tokio::test]
    async fn shutdown_closes_an_idle_connection_and_finishes_a_request_in_flight() {
        let stop = CancellationToken::new();
        let idle = connect(stop.clone());
        let mut busy = connect(stop.clone());
        let start = b"POST / HTTP/1.1\r\nContent-Length: 4\r\n\r\n12";
        busy.write_all(start).await.unwrap();
        stop.cancel();
        assert_eq!(read_until_closed(idle).await, "");
        busy.write_all(b"34").await.unwrap();
        assert!(read_until_closed(busy).await.ends_with("\r\n\r\n1234"));
    }
}
