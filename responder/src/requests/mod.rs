//! Answering HTTP requests.

pub mod downloads;
pub mod ocsp;
pub mod routes;
