//! A TCP relay on loopback that can fall silent, as a hung database or a lost route does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;

/// Passes each connection on to another port, until it is dropped.
pub struct Relay {
    /// The port to connect to.
    pub port: u16,
    /// The threads keep weak references to this, and stop passing bytes when it is gone.
    hung: Arc<AtomicBool>,
}

impl Relay {
    /// Starts relaying to `port`.
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            hung: Arc::default(),
        };
        let hung = Arc::downgrade(&relay.hung);
        thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| hung.strong_count() > 0)
            {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else {
                    continue;
                };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let hung = hung.clone();
                    thread::spawn(move || copy_unless_hung(from, to, &hung));
                }
            }
        });
        relay
    }

    /// Stops passing bytes. Connections are still accepted.
    pub fn hang(&self) {
        self.hung.store(true, SeqCst);
    }

    /// Ends a hang. A connection that lost any bytes during it stays silent for good.
    pub fn resume(&self) {
        self.hung.store(false, SeqCst);
    }
}

fn copy_unless_hung(mut from: TcpStream, mut to: TcpStream, hung: &Weak<AtomicBool>) {
    let mut buffer = [0; 8192];
    let mut lost = false;
    let _ = to.set_nodelay(true);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        lost |= hung.upgrade().is_none_or(|hung| hung.load(SeqCst));
        if !lost && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Drop for Relay {
    fn drop(&mut self) {
        drop(std::mem::take(&mut self.hung));
        // This wakes the listening thread, so that it ends.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
