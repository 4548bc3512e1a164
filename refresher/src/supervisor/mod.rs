//! Makes a refresher from the configuration, runs it, and reloads it.
//!
//! Starting takes three steps. [`OpenedIssuers::open`] opens the keys, with no database.
//! [`Supervisor::start`] registers the issuers (`register`), makes an `issuer_task` of each
//! (`attach`), and reads every source once. Then [`Supervisor::run_once`] makes one pass (`once`),
//! or [`Supervisor::run_until`] keeps on (`watch`) and starts over when the configuration changes
//! (`reload`). Either way, a `heartbeat` settles whose configuration is in force.

mod attach;
mod error;
mod heartbeat;
mod issuer_task;
mod once;
mod opened;
mod refresher;
mod register;
mod reload;
mod watch;

pub use attach::{SourceProgress, Supervisor, SupervisorConfig};
pub use error::{RegisterError, SupervisorError};
pub use issuer_task::IssuerSummary;
pub use opened::{OpenedIssuer, OpenedIssuers};
pub use refresher::connections_needed;
pub(crate) use register::check_policy_change;
pub use register::register;
