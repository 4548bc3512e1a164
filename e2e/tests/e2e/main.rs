//! The built binaries, against real databases and real clients.
#![allow(clippy::unwrap_used)]

mod access;
mod api;
mod bulks;
mod chart;
mod commands;
mod console;
mod crls;
mod delegates;
mod deploy;
mod http;
mod keys;
mod limits;
mod live;
mod loadtest;
mod main_job;
mod outages;
mod publishing;
mod readme;
mod refreshers;
mod responders;
mod roles;
mod shards;
mod signers;
mod sources;
mod webpki;
