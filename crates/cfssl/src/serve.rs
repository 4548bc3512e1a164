//! `ocspserve`, from a file of responses or from the database.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use base64::Engine;
use bytes::Bytes;
use recant_pki::answer::ParsedResponse;
use recant_pki::policy::ValidityWindow;
use recant_pki::response::ErrorStatus::{self, TryLater, Unauthorized};
use recant_pki::{CertId, Status};
use recant_responder::foreign::{self, Responses};
use recant_service::{http, now, signals};
use recant_sources::cfssl::{CertDb, CertDbError, CertificateRow, RowDetail};
use tokio::sync::Semaphore;

use crate::{Invocation, Usage, database};

const CONNECTIONS: usize = 8;
const PATIENCE: Duration = Duration::from_millis(900);

pub struct Stored {
    pub der: Bytes,
    pub window: ValidityWindow,
    id: CertId,
    is_good: bool,
}

impl Stored {
    pub fn read(der: Vec<u8>) -> Option<Self> {
        let ParsedResponse::Signed(basic) = ParsedResponse::read(&der).ok()? else {
            return None;
        };
        let single = basic.singles().next()?;
        let window = ValidityWindow {
            this_update: single.this_update,
            next_update: single.next_update?,
        };
        Some(Self {
            der: der.into(),
            window,
            id: CertId {
                issuer: single.issuer?,
                serial: single.serial,
            },
            is_good: single.status == Some(Status::Good),
        })
    }

    pub fn is_outdated_by(&self, row: &CertificateRow) -> bool {
        self.is_good && row.status != b"good"
    }
}

struct FromFile(Arc<ArcSwap<HashMap<CertId, Stored>>>);

impl Responses for FromFile {
    async fn find(&self, id: CertId) -> Result<(Bytes, ValidityWindow), ErrorStatus> {
        self.0
            .load()
            .get(&id)
            .map(|stored| (stored.der.clone(), stored.window))
            .ok_or(Unauthorized)
    }
}

fn load(path: &Path) -> Result<HashMap<CertId, Stored>> {
    let (file, mut unreadable) = (
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?,
        0,
    );
    let mut all = Vec::new();
    for word in recant_pki::text::decode(&file).split_whitespace() {
        let stored = base64::engine::general_purpose::STANDARD
            .decode(word)
            .ok()
            .and_then(Stored::read);
        unreadable += usize::from(stored.is_none());
        all.extend(stored);
    }
    ensure!(
        unreadable == 0 || !all.is_empty(),
        "{} holds no OCSP response in base64",
        path.display()
    );
    if unreadable > 0 {
        tracing::warn!(
            "{}: {unreadable} of its words are not OCSP responses",
            path.display()
        );
    }
    tracing::info!(responses = all.len(), "read {}", path.display());
    // Of two for one certificate, the later is served; in a tie, the one that is not `good`.
    all.sort_by_key(|stored| (stored.window.this_update, !stored.is_good));
    Ok(all.into_iter().map(|stored| (stored.id, stored)).collect())
}

/// `ocspdump > FILE` empties it first, so it is read once it has stopped changing, and if empty, for 5 s.
async fn follow(
    path: PathBuf,
    mut loaded: Option<[u8; 8]>,
    responses: Arc<ArcSwap<HashMap<CertId, Stored>>>,
) {
    let (mut seen, mut steady) = (loaded, 0_u32);
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        steady = if std::mem::replace(&mut seen, recant_service::files::stamp(&path)) == seen {
            steady.saturating_add(1)
        } else {
            0
        };
        if loaded == seen
            || steady
                < if path.metadata().is_ok_and(|file| file.len() == 0) {
                    20
                } else {
                    1
                }
        {
            continue;
        }
        loaded = seen;
        match tokio::task::block_in_place(|| load(&path)) {
            Ok(new) => responses.store(new.into()),
            Err(error) => tracing::warn!("keeping the old responses: {error:#}"),
        }
    }
}

/// Nothing is cached, so a revocation shows at once.
struct FromDatabase {
    config: PathBuf,
    idle: Mutex<Vec<CertDb>>,
    slots: Semaphore,
}

impl FromDatabase {
    async fn rows(&self, id: CertId) -> Result<Vec<CertificateRow>, CertDbError> {
        let _slot = self.slots.acquire().await;
        let mut kept = self.idle.lock().ok().and_then(|mut idle| idle.pop());
        loop {
            let (is_new, mut database) = match kept.take() {
                Some(database) => (false, database),
                None => (true, CertDb::open(&self.config, false).await?),
            };
            match database.with_serial(id.serial, RowDetail::Response).await {
                // The server may have closed it while it was idle.
                Err(_) if !is_new => {}
                rows => {
                    return rows
                        .inspect(|_| drop(self.idle.lock().map(|mut idle| idle.push(database))));
                }
            }
        }
    }
}

impl Responses for FromDatabase {
    async fn find(&self, id: CertId) -> Result<(Bytes, ValidityWindow), ErrorStatus> {
        let rows = tokio::time::timeout(PATIENCE, self.rows(id))
            .await
            .map_err(CertDbError::from)
            .flatten();
        let rows = rows
            .inspect_err(|error| tracing::warn!("{error}"))
            .map_err(|_| TryLater)?;
        let mut excuse = Unauthorized;
        for row in rows {
            let is_in_date = row.expiry().is_none_or(|expiry| expiry >= now());
            match Stored::read(row.response.clone()) {
                Some(stored) if stored.id == id && stored.is_outdated_by(&row) => {
                    return Err(TryLater);
                }
                Some(stored)
                    if stored.id == id && (is_in_date || stored.window.next_update > now()) =>
                {
                    return Ok((stored.der, stored.window));
                }
                None if is_in_date
                    && row
                        .certificate()
                        .is_ok_and(|whole| id.issuer.is_named_by(&whole)) =>
                {
                    excuse = TryLater
                }
                _ => {}
            }
        }
        Err(excuse)
    }
}

pub async fn run(asked: &Invocation) -> Result<()> {
    let (host, port, prefix) = (
        asked.optional("address").unwrap_or("0.0.0.0"),
        asked.parsed::<u16>("port")?,
        asked.required("path")?.to_owned(),
    );
    let address = if host.parse::<std::net::Ipv6Addr>().is_ok() {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    };
    let (listen, stop, _ignored) = (
        || http::listen("responder", &address, "-address and -port"),
        signals::shutdown()?,
        signals::hangups()?,
    );
    match (
        asked.optional("responses").map(PathBuf::from),
        asked.optional("db-config"),
    ) {
        (Some(path), _) => {
            let (stamp, responses) = (
                recant_service::files::stamp(&path),
                Arc::new(ArcSwap::from_pointee(load(&path)?)),
            );
            tokio::spawn(follow(path, stamp, responses.clone()));
            foreign::serve(FromFile(responses), prefix, listen()?, stop).await;
        }
        (None, Some(config)) => {
            let responses = FromDatabase {
                config: config.into(),
                idle: vec![database(asked, false).await?].into(),
                slots: Semaphore::new(CONNECTIONS),
            };
            foreign::serve(responses, prefix, listen()?, stop).await;
        }
        (None, None) => return Err(Usage("-responses or -db-config is needed".into()).into()),
    }
    Ok(())
}
