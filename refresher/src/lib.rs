//! The only holder of keys. It signs the OCSP responses and CRLs that are due, and stores them.
//!
//! Any number of refreshers may work on one database. They share the work by leases, with no
//! leader.
//!
//! | module | its job |
//! |---|---|
//! | [`config`] | The `[[issuer]]` tables, as they are written |
//! | [`keys`] | Opens keys and checks them against their certificates |
//! | [`ocsp`] | Claims signing jobs from the database, and stores the responses |
//! | [`crl`] | Decides which CRLs are due, and builds and stores them |
//! | [`publish`] | Copies stored CRLs to files and buckets, and runs the hook |
//! | [`live`] | Signs responses as they are asked for |
//! | `check` | Keeps checking what is stored, and has what is wrong signed again |
//! | [`doctor`] | Makes that whole check at once, with the keys, the sources and the destinations |
//! | [`supervisor`] | Makes those parts from the configuration, runs them, and reloads them |
//!
//! Each part owns its state, and its decisions are functions that do no I/O. An issuer's parts
//! share only its facts and the configuration in force (`context`), its log of `problems`, and its hook.
//!
//! A revocation arrives as a job and an entry in the change log, both written in the revocation's
//! own transaction. The supervisor's `watch` sees the entry and wakes `ocsp` and `crl`. Storing
//! what they sign writes another entry, which tells the responders.

mod check;
pub mod config;
mod context;
pub mod crl;
pub mod doctor;
mod fingerprint;
#[cfg(test)]
mod fixtures;
pub mod keys;
pub mod live;
mod metrics;
pub mod ocsp;
mod problems;
pub mod publish;
pub mod supervisor;
mod tasks;
