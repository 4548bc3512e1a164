//! Whether an OCSP answer and a CRL agree. Either may lag the other by the stated delay.

use recant_pki::{Reason, Revocation, Serial, Status};
use recant_service::now;

use super::{Memory, Monitor};
use crate::ocsp::Word;

/// Either may leave the reason out.
fn is_same(said: Revocation, entry: Revocation) -> bool {
    said.at == entry.at
        && (said.reason == entry.reason || [said.reason, entry.reason].contains(&Reason::Unspecified))
}

impl Monitor {
    pub(super) fn disagreement(
        &self,
        serial: Serial,
        answer: &Word,
        listed: Status,
        memory: &mut Memory,
    ) -> Option<String> {
        // A release or an amendment has no date, and a live answer is always new. So a difference is
        // also timed from when it was first seen.
        let mut is_fresh_change = |entry: Revocation| {
            let (at, seen) = memory.lags.entry(serial).or_insert((entry.at, now()));
            if *at != entry.at {
                (*at, *seen) = (entry.at, now());
            }
            now() - answer.this_update.min(*seen) < self.crl_delay
        };
        let agree = match (answer.status?.revocation(), listed.revocation()) {
            (None, None) => true,
            (Some(said), None) => now() - said.at < self.crl_delay,
            (None, Some(entry)) => {
                now() - entry.at < self.crl_delay || (entry.is_hold() && is_fresh_change(entry))
            }
            (Some(said), Some(entry)) if is_same(said, entry) => {
                memory.lags.remove(&serial);
                true
            }
            (Some(said), Some(entry)) => {
                (entry.is_hold() || said.reason == Reason::KeyCompromise) && is_fresh_change(entry)
            }
        };
        (!agree).then(|| format!("{serial} is {} by OCSP, and {listed} by the CRL", answer.said()))
    }
}
