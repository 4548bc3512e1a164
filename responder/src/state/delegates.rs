//! The certificates of delegated OCSP signers, which responses embed (RFC 6960 §4.2.2.2).

use std::sync::{Arc, Mutex};

use foldhash::HashMap;
use recant_store::DelegateId;

use crate::lock;

/// When there are this many, all are forgotten. Few are in use, and those are soon read again.
const MAX_DELEGATES: usize = 1024;

/// A delegate's id, within one generation of the response cache. Retiring a delegate ends the
/// generation, so a retired certificate is never found here.
pub type DelegateKey = (u64, DelegateId);

/// Delegates' certificates in DER, so that each is read from the database once.
#[derive(Default)]
pub struct DelegateCache(Mutex<HashMap<DelegateKey, Arc<[u8]>>>);

impl DelegateCache {
    pub fn get(&self, key: DelegateKey) -> Option<Arc<[u8]>> {
        lock(&self.0).get(&key).cloned()
    }

    pub fn insert(&self, key: DelegateKey, certificate: Arc<[u8]>) {
        let mut certificates = lock(&self.0);
        if certificates.len() >= MAX_DELEGATES {
            certificates.clear();
        }
        certificates.insert(key, certificate);
    }
}
