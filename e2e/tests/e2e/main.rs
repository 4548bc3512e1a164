//! The built binaries, against real databases and real clients.
#![allow(clippy::unwrap_used)]

mod access;
mod api;
mod bulks;
mod cfssl;
mod cfssl_api;
mod chart;
mod check;
mod clients;
mod commands;
mod console;
mod crls;
mod delegates;
mod deploy;
mod exports;
mod foreign_crls;
mod guards;
mod http;
mod keys;
mod limits;
mod live;
mod loadtest;
mod main_job;
mod monitor;
mod outages;
mod publishing;
mod readme;
mod refreshers;
mod responders;
mod roles;
mod shards;
mod signers;
mod sources;
mod staple;
mod webpki;
