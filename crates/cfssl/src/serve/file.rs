//! Serves a file of responses from memory, and reloads it when it changes.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use recant_pki::CertId;
use recant_pki::policy::ValidityWindow;
use recant_pki::response::ErrorStatus;
use recant_responder::external::ResponseSource;
use recant_service::files::stamp;

use crate::response::CfsslResponse;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// `ocspdump > FILE` empties the file first, so an empty one is loaded only after five seconds.
const POLLS_UNTIL_EMPTY_IS_STABLE: u32 = 20;

/// The responses that were last loaded from a file.
#[derive(Clone)]
pub struct FileResponses(Arc<ArcSwap<HashMap<CertId, CfsslResponse>>>);

impl FileResponses {
    /// Loads the file, and starts a task that reloads it.
    pub fn follow(path: PathBuf) -> Result<Self> {
        let loaded_stamp = stamp(&path);
        let responses = Self(Arc::new(ArcSwap::from_pointee(load(&path)?)));
        tokio::spawn(responses.clone().reload_on_change(path, loaded_stamp));
        Ok(responses)
    }

    /// A file is reloaded only once it has stopped changing, so that half of one is never served.
    async fn reload_on_change(self, path: PathBuf, mut loaded_stamp: Option<[u8; 8]>) {
        let mut last_stamp = loaded_stamp;
        let mut unchanged_polls = 0_u32;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let current_stamp = stamp(&path);
            if current_stamp != last_stamp {
                last_stamp = current_stamp;
                unchanged_polls = 0;
                continue;
            }
            unchanged_polls = unchanged_polls.saturating_add(1);
            if current_stamp == loaded_stamp {
                continue;
            }
            let is_empty = path.metadata().is_ok_and(|file| file.len() == 0);
            if is_empty && unchanged_polls < POLLS_UNTIL_EMPTY_IS_STABLE {
                continue;
            }
            loaded_stamp = current_stamp;
            match tokio::task::block_in_place(|| load(&path)) {
                Ok(responses) => self.0.store(responses.into()),
                Err(error) => tracing::warn!("keeping the old responses: {error:#}"),
            }
        }
    }
}

impl ResponseSource for FileResponses {
    async fn find(&self, id: CertId) -> Result<(Bytes, ValidityWindow), ErrorStatus> {
        let responses = self.0.load();
        let response = responses.get(&id).ok_or(ErrorStatus::Unauthorized)?;
        Ok((response.der.clone(), response.window))
    }
}

/// Reads responses in base64, with white space between them.
fn load(path: &Path) -> Result<HashMap<CertId, CfsslResponse>> {
    let name = path.display();
    let file = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
    let mut responses = Vec::new();
    let mut unreadable = 0_usize;
    for encoded in recant_pki::text::decode(&file).split_whitespace() {
        let der = BASE64_STANDARD.decode(encoded).ok();
        match der.and_then(CfsslResponse::parse) {
            Some(response) => responses.push(response),
            None => unreadable += 1,
        }
    }
    if unreadable > 0 {
        ensure!(
            !responses.is_empty(),
            "{name} holds no OCSP response in base64"
        );
        tracing::warn!("{name}: {unreadable} of its words are not OCSP responses");
    }
    tracing::info!(responses = responses.len(), "read {name}");
    // Of two for one certificate, the later is served; in a tie, the one that is not `good`.
    responses.sort_by_key(|response| (response.window.this_update, !response.is_good));
    let by_id = responses
        .into_iter()
        .map(|response| (response.id, response));
    Ok(by_id.collect())
}
