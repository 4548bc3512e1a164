//! The admin listener: `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;

use hyper::StatusCode;
use prometheus::TextEncoder;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::Timeouts;
use crate::http::{self, HttpResponse, plain};

/// A part of the process that the admin listener speaks for.
pub trait Component: Send + Sync + 'static {
    /// Why it should get no traffic, if it should not.
    fn unready(&self) -> Option<&'static str>;

    /// Brings up to date the gauges that depend on the time.
    fn before_scrape(&self) {}
}

/// Serves until the process ends, so that probes see `stopping` while the other listeners drain.
pub fn spawn(listener: TcpListener, parts: Vec<Arc<dyn Component>>, stopping: CancellationToken) {
    let version = crate::metrics::gauge("recant_build_info", "Always 1.", &["version"]);
    version
        .with_label_values(&[env!("CARGO_PKG_VERSION")])
        .set(1.0);
    let parts = Arc::new(parts);
    tokio::spawn(tell_systemd(parts.clone(), stopping.clone()));
    let handle = move |request: hyper::Request<_>| {
        std::future::ready(respond(
            request.uri().path(),
            &parts,
            stopping.is_cancelled(),
        ))
    };
    tokio::spawn(http::serve(
        listener,
        256,
        CancellationToken::new(),
        move |stream, _, stop| http::converse(stream, Timeouts::PUBLIC, handle.clone(), stop),
    ));
}

/// Does nothing unless systemd has asked to be told.
async fn tell_systemd(parts: Arc<Vec<Arc<dyn Component>>>, stopping: CancellationToken) {
    while parts.iter().any(|part| part.unready().is_some()) {
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    stopping.cancelled().await;
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Stopping]);
}

fn respond(path: &str, parts: &[Arc<dyn Component>], stopping: bool) -> HttpResponse {
    match path {
        "/healthz" => plain(StatusCode::OK, "ok\n"),
        "/readyz" => {
            match stopping
                .then_some("stopping")
                .or_else(|| parts.iter().find_map(|part| part.unready()))
            {
                None => plain(StatusCode::OK, "ready\n"),
                Some(why) => plain(StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
            }
        }
        "/metrics" => {
            parts.iter().for_each(|part| part.before_scrape());
            match TextEncoder::new().encode_to_string(&prometheus::gather()) {
                Ok(text) => {
                    let mut reply = plain(StatusCode::OK, text);
                    let format = hyper::header::HeaderValue::from_static(prometheus::TEXT_FORMAT);
                    reply
                        .headers_mut()
                        .insert(hyper::header::CONTENT_TYPE, format);
                    reply
                }
                Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
            }
        }
        _ => plain(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n"),
    }
}
