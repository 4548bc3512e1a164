//! Runs a refresher.

mod once;
mod watch;
