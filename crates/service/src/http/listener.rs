//! Listening on a TCP port, and accepting a bounded number of connections.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use prometheus::Gauge;
use recant_pki::Help;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::open_connections::{ConnectionSlot, OpenConnections};
use crate::metrics::OPEN_CONNECTIONS;

const BACKLOG: u32 = 4096;
/// How long requests in flight get to finish at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);
/// File descriptors that clients cannot use up, so that the database and files still get theirs.
const RESERVED_DESCRIPTORS: usize = 384;
/// Stands in for a limit on open files that is larger, or absent.
const MAX_DESCRIPTORS: u64 = 1 << 24;

/// An address cannot be listened on. Its help names the setting that chose the address.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: String,
    setting: &'static str,
    cause: io::Error,
}

impl Help for ListenError {
    fn help(&self) -> Option<String> {
        let for_cause = match self.cause.kind() {
            io::ErrorKind::AddrInUse => "stop what is using the port, or ",
            io::ErrorKind::PermissionDenied => {
                "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or "
            }
            io::ErrorKind::InvalidInput => "an address is HOST:PORT, such as 127.0.0.1:8888; ",
            _ => "",
        };
        let setting = self.setting;
        Some(format!("{for_cause}choose another address with {setting}"))
    }
}

/// Listens on `address`, which is `HOST:PORT`, and logs that under `name`.
///
/// `setting` is the flag or key that chose the address, for the error's help.
pub fn listen(
    name: &'static str,
    address: &str,
    setting: &'static str,
) -> Result<TcpListener, ListenError> {
    bind(name, address).map_err(|cause| ListenError {
        address: address.to_owned(),
        setting,
        cause,
    })
}

fn bind(name: &'static str, address: &str) -> io::Result<TcpListener> {
    // IPv4 addresses sort first, so a name such as `localhost` gets its IPv4 one.
    let lowest = address.to_socket_addrs()?.min();
    let address = lowest.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit this, which saves a system call for each.
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    let listener = socket.listen(BACKLOG)?;
    tracing::info!(listener = name, address = %listener.local_addr()?, "listening");
    Ok(listener)
}

/// Accepts connections until `stop` is cancelled, and runs `on_connection` for each, in a task.
///
/// At most `limit` are served at once, or fewer if file descriptors are short. More wait, and idle
/// ones are closed to make room. After `stop`, those that are open get five seconds to finish.
pub async fn serve<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    limit: usize,
    stop: CancellationToken,
    on_connection: impl Fn(TcpStream, SocketAddr, ConnectionSlot) -> F,
) {
    let gauge = Some(OPEN_CONNECTIONS.clone());
    accept_until(listener, limit, gauge, stop, on_connection).await;
}

/// As [`serve`], but its connections are left out of `recant_open_connections`.
pub(crate) async fn serve_uncounted<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    limit: usize,
    stop: CancellationToken,
    on_connection: impl Fn(TcpStream, SocketAddr, ConnectionSlot) -> F,
) {
    accept_until(listener, limit, None, stop, on_connection).await;
}

async fn accept_until<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    limit: usize,
    gauge: Option<Gauge>,
    stop: CancellationToken,
    on_connection: impl Fn(TcpStream, SocketAddr, ConnectionSlot) -> F,
) {
    let descriptors = descriptors_for_clients(raise_descriptor_limit());
    let open = OpenConnections::new(limit.min(descriptors), gauge);
    let tasks = TaskTracker::new();
    let accepting = async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let slot = open.admit(stop.child_token()).await;
                    tasks.spawn(on_connection(stream, peer, slot));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
                }
            }
        }
    };
    stop.run_until_cancelled(accepting).await;
    drop(listener);
    tasks.close();
    let _ = tokio::time::timeout(SHUTDOWN_GRACE, tasks.wait()).await;
}

/// Raises the limit on open files as far as it goes, and returns it.
fn raise_descriptor_limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let raised = Rlimit {
        current: maximum,
        maximum,
    };
    let _ = setrlimit(Resource::Nofile, raised);
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    limit.min(MAX_DESCRIPTORS) as usize
}

/// All but the reserve; or half, if the limit is so low that this is more.
fn descriptors_for_clients(limit: usize) -> usize {
    limit.saturating_sub(RESERVED_DESCRIPTORS).max(limit / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_never_get_every_descriptor() {
        for (limit, expected) in [(256, 128), (768, 384), (1024, 640), (65_536, 65_152)] {
            assert_eq!(descriptors_for_clients(limit), expected);
        }
    }

    #[test]
    fn the_help_fits_the_cause_and_is_not_in_the_message() {
        for (kind, start) in [
            (io::ErrorKind::AddrInUse, "stop what is using the port"),
            (io::ErrorKind::PermissionDenied, "ports below 1024"),
            (io::ErrorKind::InvalidInput, "an address is HOST:PORT"),
            (io::ErrorKind::AddrNotAvailable, "choose another"),
        ] {
            let error = ListenError {
                address: "a:80".into(),
                setting: "--listen",
                cause: kind.into(),
            };
            assert_eq!(error.to_string(), format!("cannot listen on a:80: {kind}"));
            let help = error.help().unwrap();
            assert!(help.starts_with(start), "{help}");
            assert!(help.ends_with("choose another address with --listen"));
        }
    }
}
