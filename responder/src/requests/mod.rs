//! Answering HTTP requests, which hyper has parsed.
//!
//! `admission` enforces the limits, and `routes` passes what it admits to `ocsp` or `downloads`.
//! Those two gather the facts, and `decision` says what the client is told.

pub mod admission;
mod decision;
mod downloads;
mod ocsp;
mod routes;
