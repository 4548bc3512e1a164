//! What the tests are made with: a folder to work in, servers, and clients for them.

mod client;
mod ocsp;
mod server;
mod site;

pub use client::{Reply, exchange, get, post};
pub use ocsp::{Answer, Asker, Listing, Said};
pub use server::Server;
pub use site::Site;

pub fn run(test: fn(Site), postgres: bool) {
    test(if postgres { Site::on_postgres() } else { Site::on_sqlite() });
}

pub fn unix_now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}
