//! An HTTP server on loopback that serves a site's files, however wrong they are.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;

use crate::Site;

/// Any method on `/NAME` gets that file. `/endless` never ends, and `/loop` redirects to itself.
pub struct Mock {
    address: String,
    /// The listening thread ends when this is gone.
    is_alive: Arc<()>,
}

fn answer(mut stream: TcpStream, folder: &Path) -> std::io::Result<()> {
    let mut reader = BufReader::new(stream.try_clone()?);
    let head: Vec<_> = reader
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let length = head.iter().find_map(|line| {
        line.to_lowercase()
            .strip_prefix("content-length: ")?
            .parse()
            .ok()
    });
    reader.read_exact(&mut vec![0; length.unwrap_or(0)])?;
    let name = head
        .first()
        .and_then(|line| line.split(' ').nth(1))
        .unwrap_or_default()
        .trim_start_matches('/');
    match (name, std::fs::read(folder.join(name))) {
        ("loop", _) => stream.write_all(b"HTTP/1.0 307 Again\r\nLocation: /loop\r\n\r\n"),
        ("endless", _) => {
            stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n")?;
            loop {
                stream.write_all(&[0; 65_536])?;
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        }
        (_, Ok(body)) => stream.write_all(&[b"HTTP/1.0 200 OK\r\n\r\n", &body[..]].concat()),
        (_, Err(_)) => stream.write_all(b"HTTP/1.0 404 Not Found\r\n\r\n"),
    }
}

impl Mock {
    /// Starts serving the site's folder.
    pub fn of(site: &Site) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let folder = site.path("");
        let mock = Self {
            address: listener.local_addr().unwrap().to_string(),
            is_alive: Arc::default(),
        };
        let is_alive = Arc::downgrade(&mock.is_alive);
        std::thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| is_alive.strong_count() > 0)
            {
                let folder = folder.clone();
                std::thread::spawn(move || answer(stream, &folder));
            }
        });
        mock
    }

    /// The URL of the file `name`.
    pub fn url(&self, name: &str) -> String {
        format!("http://{}/{name}", self.address)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        drop(std::mem::take(&mut self.is_alive));
        // This wakes the listening thread, so that it ends.
        let _ = TcpStream::connect(&self.address);
    }
}
