//! Finds the signer for an issuer's answers, and issues it when delegates are automatic.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use recant_pki::delegate::DelegateRequest;
use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Certificate, Serial, Timestamp, pem};
use recant_service::{files, now};
use recant_store::{Actor, StoreError};
use zeroize::Zeroizing;

use crate::duty::{Assignment, Duty};
use crate::keys::Key;
use crate::{Refresher, Signer, blocking};

/// The settings of `delegate = "auto"`.
#[derive(Clone)]
pub struct AutoDelegate {
    /// In seconds. One signs until less than an answer's validity is left of this.
    pub life: i64,
    /// Where the current one and its key are kept, if anywhere.
    pub file: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DelegationError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot issue an OCSP delegate: {0}")]
    Issue(String),
}

fn read(file: &Path, issuer: &Certificate) -> Option<Arc<Signer>> {
    let bytes = Zeroizing::new(recant_settings::bounded::read(file).ok()?);
    Signer::delegate(
        issuer,
        Certificate::first_in(&bytes).ok()?,
        Key::from_file(&bytes, None).ok()?,
        now(),
    )
    .ok()
    .map(Arc::new)
}

fn keep(file: &Path, contents: &str) -> std::io::Result<()> {
    std::fs::create_dir_all(file.parent().unwrap_or(Path::new(".")))?;
    files::replace(
        file,
        &[contents],
        files::Access {
            mode: Some(0o600),
            ..Default::default()
        },
    )
}

/// With why it could not be kept, if it could not.
fn issue(
    ca: &Signer,
    auto: &AutoDelegate,
    backdate: i64,
    now: Timestamp,
) -> Result<(Signer, Option<String>), String> {
    let (key, secret) = Key::generate(ca.key.kind()).map_err(|error| error.to_string())?;
    let mut random = [0x40; 17];
    aws_lc_rs::rand::fill(&mut random[1..]).map_err(|error| error.to_string())?;
    let order = DelegateRequest {
        issuer: &ca.certificate,
        spki: &key.spki().map_err(|error| error.to_string())?,
        serial: Serial::from_signed_bytes(&random).map_err(|error| error.to_string())?,
        not_before: now - (backdate + CLOCK_SKEW).min(86_400),
        not_after: (now + auto.life).min(ca.expiry()),
    };
    let certificate = order.issue(ca.key.algorithm(), |data| {
        ca.key.sign(data).map_err(|error| error.to_string())
    })?;
    let unkept = auto.file.as_ref().and_then(|file| {
        let contents = Zeroizing::new(
            certificate.to_pem() + &Zeroizing::new(pem::encode("PRIVATE KEY", &secret)),
        );
        keep(file, &contents)
            .err()
            .map(|error| format!("cannot write {}: {error}", file.display()))
    });
    Ok((
        Signer::delegate(&ca.certificate, certificate, key, now)
            .map_err(|error| error.to_string())?,
        unkept,
    ))
}

impl Refresher {
    async fn is_retired(&self, signer: &Signer) -> Result<bool, StoreError> {
        match signer.delegate_id() {
            Some(id) => self.store.is_retired(id).await,
            None => Ok(false),
        }
    }

    /// The signer to use now, on record and not retired. `None` if this refresher has no key for it.
    pub(crate) async fn signer(&self, duty: &Duty) -> Result<Option<Arc<Signer>>, DelegationError> {
        let Assignment {
            issuer,
            policy,
            ocsp: Some(configured),
            auto,
            ..
        } = &duty.assignment
        else {
            return Ok(None);
        };
        let _turn = duty.renewing.lock().await;
        let held = duty.signer.load_full();
        let mut signer = held.clone().unwrap_or_else(|| configured.clone());
        if let Some(auto) = auto {
            let schedule = policy.ocsp.schedule;
            let lasts = |signer: &Arc<Signer>| {
                signer.is_delegate
                    && signer.expiry() >= (now() + schedule.validity).min(configured.expiry())
            };
            let kept = || {
                auto.file
                    .as_ref()
                    .and_then(|file| read(file, &issuer.certificate))
                    .filter(lasts)
            };
            signer = match Some(signer).filter(lasts).or_else(kept) {
                Some(usable)
                    if usable.certificate.not_before() <= now()
                        && !self.is_retired(&usable).await? =>
                {
                    usable
                }
                _ => {
                    let mut old = held.clone().filter(|old| old.expiry() > now());
                    if let Some(held) = &old
                        && self.is_retired(held).await?
                    {
                        old = None;
                    }
                    duty.signer.store(old.clone());
                    let (ca, auto) = (configured.clone(), auto.clone());
                    match (
                        blocking(move || issue(&ca, &auto, schedule.backdate, now())).await,
                        old,
                    ) {
                        (Ok((new, unkept)), _) => {
                            tracing::info!(issuer = %issuer.name, serial = %new.certificate.serial(), until = %new.expiry(), "issued an OCSP delegate");
                            unkept.map_or_else(
                                || duty.resolve("delegate"),
                                |why| duty.complain("delegate", why),
                            );
                            Arc::new(new)
                        }
                        // The overlap is for this: the old one signs on, for shorter answers.
                        (Err(why), Some(old)) => {
                            duty.complain("delegate", DelegationError::Issue(why));
                            old
                        }
                        (Err(why), None) => return Err(DelegationError::Issue(why)),
                    }
                }
            };
        } else if self.is_retired(&signer).await? {
            return Err(StoreError::Retired.into());
        }
        if !held.is_some_and(|held| Arc::ptr_eq(&held, &signer)) {
            if signer.is_delegate {
                let actor = Actor::operator("refresher".into(), self.identity.clone(), None);
                self.store
                    .register_delegate(issuer.id, &signer.certificate, &actor, now())
                    .await?;
            }
            duty.signer.store(Some(signer.clone()));
        }
        Ok(Some(signer))
    }
}
