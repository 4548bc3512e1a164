//! A TCP relay on loopback that can fall silent, as a hung database or a lost route does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;

pub struct Relay {
    pub port: u16,
    hung: Arc<AtomicBool>,
}

impl Relay {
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
                    let (from, to, hung) = (
                        from.try_clone().unwrap(),
                        to.try_clone().unwrap(),
                        hung.clone(),
                    );
                    thread::spawn(move || pass(from, to, &hung));
                }
            }
        });
        relay
    }

    /// While it is hung, connections are accepted. One that carries anything is silent for ever after.
    pub fn hang(&self, hung: bool) {
        self.hung.store(hung, SeqCst);
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, hung: &Weak<AtomicBool>) {
    let (mut buffer, mut lost) = ([0; 8192], false);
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
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
