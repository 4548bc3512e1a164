//! The admin listener: `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Request, StatusCode};
use prometheus::TextEncoder;
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::Timeouts;
use crate::http::{self, HttpResponse, plain};

const MAX_CONNECTIONS: usize = 256;
const READINESS_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A part of the process whose readiness and gauges the admin listener reports.
pub trait Component: Send + Sync + 'static {
    /// Why the process should get no traffic, or `None` if this part is ready.
    fn unready(&self) -> Option<&'static str>;

    /// Brings up to date the gauges that depend on the time.
    fn before_scrape(&self) {}
}

/// Starts the admin listener, and tells systemd when the process is ready and when it is stopping.
///
/// It serves until the process ends, so that `/readyz` can fail from the moment that `stopping` is
/// cancelled, while the other listeners drain.
pub fn spawn(
    listener: TcpListener,
    components: Vec<Arc<dyn Component>>,
    stopping: CancellationToken,
) {
    crate::metrics::gauge("recant_build_info", "Always 1.", &["version"])
        .with_label_values(&[env!("CARGO_PKG_VERSION")])
        .set(1.0);
    let server = Arc::new(AdminServer {
        components,
        stopping,
    });
    tokio::spawn(server.clone().notify_systemd());
    let handle =
        move |request: Request<_>| std::future::ready(server.respond(request.uri().path()));
    let never = CancellationToken::new();
    let serving =
        http::serve_uncounted(listener, MAX_CONNECTIONS, never, move |stream, _, slot| {
            http::serve_connection(stream, Timeouts::PUBLIC, handle.clone(), slot)
        });
    tokio::spawn(serving);
}

struct AdminServer {
    components: Vec<Arc<dyn Component>>,
    stopping: CancellationToken,
}

impl AdminServer {
    /// Does nothing unless systemd has asked to be notified.
    async fn notify_systemd(self: Arc<Self>) {
        while self.first_unready().is_some() {
            tokio::time::sleep(READINESS_POLL_INTERVAL).await;
        }
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        self.stopping.cancelled().await;
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
    }

    fn first_unready(&self) -> Option<&'static str> {
        let mut components = self.components.iter();
        components.find_map(|component| component.unready())
    }

    fn respond(&self, path: &str) -> HttpResponse {
        match path {
            "/healthz" => plain(StatusCode::OK, "ok\n"),
            "/readyz" => self.readiness(),
            "/metrics" => self.metrics(),
            _ => plain(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n"),
        }
    }

    fn readiness(&self) -> HttpResponse {
        if self.stopping.is_cancelled() {
            return plain(StatusCode::SERVICE_UNAVAILABLE, "stopping\n");
        }
        match self.first_unready() {
            None => plain(StatusCode::OK, "ready\n"),
            Some(why) => plain(StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
        }
    }

    fn metrics(&self) -> HttpResponse {
        for component in &self.components {
            component.before_scrape();
        }
        match TextEncoder::new().encode_to_string(&prometheus::gather()) {
            Ok(text) => {
                let mut response = plain(StatusCode::OK, text);
                let format = HeaderValue::from_static(prometheus::TEXT_FORMAT);
                response.headers_mut().insert(CONTENT_TYPE, format);
                response
            }
            Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Component for Option<&'static str> {
        fn unready(&self) -> Option<&'static str> {
            *self
        }
    }

    #[test]
    fn a_process_that_is_starting_or_stopping_is_unready_but_healthy() {
        for (second_component, is_stopping, readyz) in [
            (None, false, 200),
            (Some("starting"), false, 503),
            (None, true, 503),
        ] {
            let server = AdminServer {
                components: vec![Arc::new(None), Arc::new(second_component)],
                stopping: CancellationToken::new(),
            };
            if is_stopping {
                server.stopping.cancel();
            }
            assert_eq!(server.respond("/readyz").status(), readyz);
            assert_eq!(server.respond("/healthz").status(), 200);
        }
    }
}
