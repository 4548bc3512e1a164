//! What a CRL was the last time, by which its number must rise and its entries stay.

use std::collections::{BTreeMap, BTreeSet};

use recant_pki::{Serial, Status, Timestamp};
use recant_service::fetch::shown;
use serde::{Deserialize, Serialize};

use super::{Monitor, Round, SAMPLE};
use crate::crl::List;

/// How many entries that have left are kept in mind.
const MAX_DEPARTED: usize = 1000;

#[derive(Default, Serialize, Deserialize)]
pub struct Memory {
    /// By a digest of the URL, whose query may be a secret.
    crls: BTreeMap<String, Seen>,
    /// Entries that OCSP has moved on from: the entry's date, and when that was first seen.
    pub(super) lags: BTreeMap<Serial, (Timestamp, Timestamp)>,
}

#[derive(Serialize, Deserialize)]
struct Seen {
    /// In hex of one length, so that it sorts; empty if it has none.
    number: String,
    this_update: Timestamp,
    digest: String,
    /// Not its holds, which may leave at any time.
    entries: BTreeSet<Serial>,
    /// Those that left and are not known to have expired, with the date of the CRL that dropped each.
    departed: BTreeMap<Serial, Timestamp>,
}

impl Monitor {
    /// Whether it was unexpired at `dropped`. Only a certificate says its expiry; short of that, a
    /// responder that has spoken for it since shows that it had not expired. `None` if it cannot be told now.
    async fn left_early(&self, serial: Serial, dropped: Timestamp) -> Option<bool> {
        if let Some(known) = self
            .certificates
            .iter()
            .find(|certificate| certificate.serial() == serial)
        {
            return Some(known.not_after() >= dropped.max(recant_service::now()));
        }
        let Some(url) = self.responders.first() else {
            return Some(false);
        };
        match self.ask(url, serial).await {
            Ok(word)
                if word.status == Some(Status::Good)
                    || (word.status.is_some() && word.this_update >= dropped) =>
            {
                Some(true)
            }
            Ok(word) => word.status.is_none().then_some(false),
            Err(why) => why.is_disowned().then_some(false),
        }
    }

    pub(super) async fn compare(
        &self,
        url: &str,
        list: &List,
        memory: &mut Memory,
        round: &mut Round,
    ) {
        let mut new = Seen {
            number: list
                .number
                .as_ref()
                .map(|number| hex::encode(number.to_bytes()))
                .unwrap_or_default(),
            this_update: list.this_update,
            digest: hex::encode(recant_pki::sha256(&list.der)),
            entries: list
                .entries
                .iter()
                .filter(|(_, entry)| !entry.is_hold())
                .map(|(serial, _)| *serial)
                .collect(),
            departed: BTreeMap::new(),
        };
        let (key, url) = (hex::encode(recant_pki::sha256(url.as_bytes())), shown(url));
        let Some(old) = memory.crls.get_mut(&key) else {
            return drop(memory.crls.insert(key, new));
        };
        let breach = if new.number < old.number
            || (new.number.is_empty() && new.this_update < old.this_update)
        {
            Some("it is older than one that was served before")
        } else {
            (!new.number.is_empty() && new.number == old.number && new.digest != old.digest)
                .then_some("two CRLs have had one number")
        };
        round.judge(
            "crl_number",
            breach.map(|breach| format!("{url}: {breach}")),
        );
        if breach.is_some() && new.number != old.number {
            return;
        }
        new.departed = std::mem::take(&mut old.departed);
        new.departed.extend(
            old.entries
                .difference(&new.entries)
                .take(MAX_DEPARTED.saturating_sub(new.departed.len()))
                .map(|serial| (*serial, list.this_update)),
        );
        new.departed
            .retain(|serial, _| !list.entries.contains_key(serial));
        round.judge("early_exit", None);
        let mut doubted = fastrand::choose_multiple(new.departed.clone(), SAMPLE);
        doubted.extend(
            self.certificates
                .iter()
                .filter_map(|known| new.departed.get_key_value(&known.serial()))
                .map(|(serial, at)| (*serial, *at)),
        );
        for (serial, dropped) in doubted.into_iter().collect::<BTreeMap<_, _>>() {
            match self.left_early(serial, dropped).await {
                Some(true) => round.judge(
                    "early_exit",
                    Some(format!(
                        "{serial} left {url} before its certificate expired"
                    )),
                ),
                Some(false) => drop(new.departed.remove(&serial)),
                None => {}
            }
        }
        *old = new;
    }
}
