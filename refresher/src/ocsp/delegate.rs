//! Finds the signer for an issuer's responses, and issues it when delegates are automatic.

use std::io;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use recant_pki::{Certificate, Diagnostic, Help, pem};
use recant_service::{files, now};
use recant_store::{Actor, StoreError};
use zeroize::Zeroizing;

use crate::config::AutoDelegate;
use crate::context::IssuerContext;
use crate::keys::{IssueError, Key, NewDelegate, Signer};
use crate::problems::Cause;
use crate::tasks::blocking;

/// Why an issuer has nothing to sign its responses with just now.
#[derive(Debug, thiserror::Error)]
pub(super) enum NoSigner {
    /// The database failed, which says nothing about the signer.
    #[error(transparent)]
    Store(StoreError),
    #[error("{}", StoreError::Retired)]
    Retired,
    #[error(transparent)]
    Issue(#[from] IssueError),
}

impl Help for NoSigner {
    fn help(&self) -> Option<String> {
        match self {
            Self::Store(error) => error.help(),
            Self::Retired => StoreError::Retired.help(),
            Self::Issue(error) => error.help(),
        }
    }
}

impl From<StoreError> for NoSigner {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Retired => Self::Retired,
            other => Self::Store(other),
        }
    }
}

/// Keeps track of which key signs an issuer's responses now.
pub(super) struct CurrentSigner {
    context: Arc<IssuerContext>,
    /// The signer from the configuration. With `auto` it is the CA, which signs only delegates.
    configured: Arc<Signer>,
    auto: Option<AutoDelegate>,
    /// Names this refresher in the audit trail.
    identity: String,
    /// The signer in use, once it is on record in the database.
    current: Arc<ArcSwapOption<Signer>>,
    /// Held while the signer is checked, so that jobs that run together issue one delegate.
    checking: tokio::sync::Mutex<()>,
}

impl CurrentSigner {
    pub fn new(
        context: Arc<IssuerContext>,
        configured: Arc<Signer>,
        auto: Option<AutoDelegate>,
        identity: String,
    ) -> Self {
        Self {
            context,
            configured,
            auto,
            identity,
            current: Arc::default(),
            checking: tokio::sync::Mutex::default(),
        }
    }

    pub fn configured(&self) -> &Signer {
        &self.configured
    }

    pub fn is_automatic(&self) -> bool {
        self.auto.is_some()
    }

    pub fn shared(&self) -> Arc<ArcSwapOption<Signer>> {
        self.current.clone()
    }

    /// The signer to use now. It is on record in the database, and has not been retired.
    pub async fn get(&self) -> Result<Arc<Signer>, NoSigner> {
        let _checking = self.checking.lock().await;
        let previous = self.current.load_full();
        let signer = match &self.auto {
            Some(auto) => self.automatic(auto, previous.clone()).await?,
            None if self.is_retired(&self.configured).await? => return Err(NoSigner::Retired),
            None => self.configured.clone(),
        };
        let is_unchanged = previous.is_some_and(|previous| Arc::ptr_eq(&previous, &signer));
        if !is_unchanged {
            if signer.is_delegate() {
                let actor = Actor::operator("refresher".into(), self.identity.clone(), None);
                let store = &self.context.store;
                store
                    .register_delegate(self.context.id(), signer.certificate(), &actor, now())
                    .await?;
            }
            self.current.store(Some(signer.clone()));
        }
        Ok(signer)
    }

    /// The delegate in use or the saved one, if either will do, and otherwise a new one.
    async fn automatic(
        &self,
        auto: &AutoDelegate,
        previous: Option<Arc<Signer>>,
    ) -> Result<Arc<Signer>, NoSigner> {
        let reusable = previous
            .clone()
            .filter(|signer| self.lasts_long_enough(signer))
            .or_else(|| self.saved(auto));
        if let Some(signer) = reusable
            && signer.certificate().not_before() <= now()
            && !self.is_retired(&signer).await?
        {
            return Ok(signer);
        }

        // Live requests go on with the old delegate meanwhile, but only if it may still sign.
        let fallback = match previous {
            Some(old) if old.expiry() > now() && !self.is_retired(&old).await? => Some(old),
            _ => None,
        };
        self.current.store(fallback.clone());
        match (self.issue(auto).await, fallback) {
            (Ok(new), _) => Ok(new),
            // Delegates overlap for this case: the old one signs on, with shorter responses.
            (Err(error), Some(old)) => {
                self.context.problems.report(Cause::Delegate, &error);
                Ok(old)
            }
            (Err(error), None) => Err(error.into()),
        }
    }

    /// Whether a delegate outlasts a response that is signed now, as far as the CA's expiry allows.
    fn lasts_long_enough(&self, signer: &Signer) -> bool {
        let next_update = now() + self.context.policy.ocsp.schedule.validity;
        signer.is_delegate() && signer.expiry() >= next_update.min(self.configured.expiry())
    }

    /// The delegate in `auto.file`, if that holds one that lasts long enough.
    fn saved(&self, auto: &AutoDelegate) -> Option<Arc<Signer>> {
        let file = Zeroizing::new(recant_settings::bounded::read(auto.file.as_ref()?).ok()?);
        let certificate = Certificate::first_in(&file).ok()?;
        let key = Key::first_in(&file, None).ok()?;
        let ca = &self.context.issuer.certificate;
        let signer = Signer::delegate(ca, certificate, key, now()).ok()?;
        self.lasts_long_enough(&signer).then(|| Arc::new(signer))
    }

    /// Issues a delegate and saves it. One that cannot be saved is reported, and used all the same.
    async fn issue(&self, auto: &AutoDelegate) -> Result<Arc<Signer>, IssueError> {
        let ca = self.configured.clone();
        let auto = auto.clone();
        let backdate = self.context.policy.ocsp.schedule.backdate;
        let (signer, saved) = blocking(move || {
            let delegate = ca.issue_delegate(auto.lifetime, backdate, now())?;
            let saved = auto.file.map_or(Ok(()), |file| {
                save(&delegate, &file).map_err(|error| {
                    Diagnostic::new(format!("cannot write {}: {error}", file.display()))
                })
            });
            Ok::<_, IssueError>((delegate.signer, saved))
        })
        .await?;
        tracing::info!(
            issuer = %self.context.name(),
            serial = %signer.certificate().serial(),
            until = %signer.expiry(),
            "issued an OCSP delegate"
        );
        match saved {
            Ok(()) => self.context.problems.resolve(Cause::Delegate),
            Err(problem) => self.context.problems.report(Cause::Delegate, &problem),
        }
        Ok(Arc::new(signer))
    }

    async fn is_retired(&self, signer: &Signer) -> Result<bool, StoreError> {
        match signer.delegate_id() {
            Some(id) => self.context.store.is_delegate_retired(id).await,
            None => Ok(false),
        }
    }
}

/// Writes the certificate and its key to one file, which only its owner can read.
fn save(delegate: &NewDelegate, file: &Path) -> io::Result<()> {
    let certificate = delegate.signer.certificate().to_pem();
    let key = Zeroizing::new(pem::encode("PRIVATE KEY", &delegate.pkcs8));
    let owner_only = files::FileAccess {
        mode: Some(0o600),
        ..Default::default()
    };
    std::fs::create_dir_all(file.parent().unwrap_or(Path::new(".")))?;
    files::replace(file, &[&certificate, &*key], owner_only)
}
