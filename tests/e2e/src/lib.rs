//! What the tests are made with: a folder to work in, servers, and clients for them.

// Everything here runs inside a test, where a panic is how to fail.
#![allow(clippy::unwrap_used)]

mod api;
mod authority;
mod browser;
mod cfssl;
mod client;
mod mock;
mod ocsp;
mod relay;
mod server;
mod site;
mod their_crl;

pub use api::{Api, Called};
pub use browser::Browser;
pub use cfssl::{Cfssl, Engine};
pub use client::{Reply, exchange, get, post, post_within};
pub use mock::Mock;
pub use ocsp::{Answer, Asker, Listing, Said};
pub use relay::Relay;
pub use server::Server;
pub use site::Site;
pub use their_crl::TheirCrl;

pub fn run(test: fn(Site), postgres: bool) {
    test(if postgres {
        Site::on_postgres()
    } else {
        Site::on_sqlite()
    });
}

pub fn unix_now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}
