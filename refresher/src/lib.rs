//! The only holder of keys. It signs the OCSP responses and CRLs that are due, and stores them.
//!
//! Any number of refreshers may work on one database. They share `jobs` by lease, with no leader.

mod crl;
mod duty;
pub mod keys;
mod live;
mod metrics;
mod ocsp;
mod publish;
mod supervisor;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use recant_store::{LEASE, Store, StoreError};
use tokio::sync::Semaphore;

pub use duty::{Assignment, Summary};
pub use keys::signer::{Signer, SignerError, pair_up};
pub use live::{Declined, LiveIssuer, LiveSigner};
pub use ocsp::batch::{Pen, SigningError};
pub use ocsp::delegate::AutoDelegate;
pub use publish::Outlets;
pub use publish::bucket::Bucket;

use crate::duty::Duty;
use crate::publish::file::CrlFile;

/// How long the change log is kept, in seconds. A responder that is further behind empties its cache.
const LOG_RETENTION: i64 = 3600;

pub struct Refresher {
    store: Store,
    /// Names this refresher to others whose configuration differs.
    identity: String,
    duties: Vec<Arc<Duty>>,
    crl_files: Vec<Arc<CrlFile>>,
    /// A CRL is built in memory, so this bounds the memory for them.
    crl_builds: Semaphore,
}

impl Refresher {
    pub fn new(store: Store, assignments: Vec<Assignment>, identity: String) -> Arc<Self> {
        let duties: Vec<_> = assignments
            .into_iter()
            .map(|assignment| Arc::new(Duty::new(assignment)))
            .collect();
        Arc::new(Self {
            store,
            identity,
            crl_files: CrlFile::for_all(&duties),
            duties,
            crl_builds: Semaphore::new(2),
        })
    }

    /// How many database connections a refresher can keep busy.
    pub fn connections() -> usize {
        ocsp::jobs::in_flight() + 6
    }

    /// Those that are answered live. Each follows its issuer's delegate as that is renewed.
    pub fn live_issuers(&self) -> Vec<Arc<LiveIssuer>> {
        let live = self
            .duties
            .iter()
            .map(|duty| (duty, &duty.assignment))
            .filter(|(_, own)| own.policy.ocsp.live);
        live.map(|(duty, own)| {
            LiveIssuer::new(
                own.issuer.clone(),
                &own.policy.ocsp,
                own.live_validity,
                duty.signer.clone(),
            )
        })
        .collect()
    }

    async fn prune_log(&self) -> Result<(), StoreError> {
        // A delta is made from the changes since its base.
        let with_deltas = self
            .duties
            .iter()
            .map(|duty| &duty.assignment.policy.crl)
            .filter(|crl| crl.delta.is_some());
        let kept_for = LOG_RETENTION + with_deltas.map(|crl| crl.full_interval).max().unwrap_or(0);
        while self
            .store
            .prune_log(recant_service::now() - kept_for)
            .await?
            > 0
        {}
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Does `work` while renewing its lease. Gives up, with `None`, if someone else has taken it.
async fn leased<T, R: Future<Output = Result<bool, StoreError>>>(
    work: impl Future<Output = T>,
    renew: impl Fn() -> R,
) -> Option<T> {
    let renewing = async {
        loop {
            tokio::time::sleep(LEASE / 3).await;
            if let Ok(false) = renew().await {
                // The work itself ends its lease, and may be about to say so.
                return tokio::time::sleep(LEASE / 3).await;
            }
        }
    };
    tokio::select! { biased; done = work => Some(done), () = renewing => None }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work)
        .await
        .map_err(tokio::task::JoinError::try_into_panic)
    {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down.
        Err(Err(_)) => std::future::pending().await,
    }
}
