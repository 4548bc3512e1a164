//! Finds the signer for an issuer's responses, and issues it when delegates are automatic.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::ArcSwapOption;
use recant_pki::{Certificate, Diagnostic, Help, Timestamp, pem};
use recant_service::files;
use recant_store::{DelegateState, StoreError};
use zeroize::Zeroizing;

use super::revoked_delegate::DelegateRemedy;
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
    /// The signer in use, once it is on record in the database.
    current: Arc<ArcSwapOption<Signer>>,
    /// Whether the configured delegate has turned out to be retired.
    is_retired: AtomicBool,
    /// Held while the signer is checked, so that jobs that run together issue one delegate.
    checking: tokio::sync::Mutex<()>,
}

fn remedy_for(state: DelegateState) -> Option<DelegateRemedy> {
    state.revoked_for.map(DelegateRemedy::for_reason)
}

/// Whether nothing that a delegate signs may be served.
fn is_barred(state: DelegateState) -> bool {
    state.is_retired || remedy_for(state) == Some(DelegateRemedy::RetireNow)
}

/// Whether an automatic delegate is to give way to a new one.
fn needs_replacing(state: DelegateState) -> bool {
    is_barred(state) || remedy_for(state) == Some(DelegateRemedy::RetireOnceReplaced)
}

impl CurrentSigner {
    pub fn new(
        context: Arc<IssuerContext>,
        configured: Arc<Signer>,
        auto: Option<AutoDelegate>,
    ) -> Self {
        Self {
            context,
            configured,
            auto,
            current: Arc::default(),
            is_retired: AtomicBool::new(false),
            checking: tokio::sync::Mutex::default(),
        }
    }

    pub fn configured(&self) -> &Arc<Signer> {
        &self.configured
    }

    pub fn is_automatic(&self) -> bool {
        self.auto.is_some()
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired.load(SeqCst)
    }

    pub fn shared(&self) -> Arc<ArcSwapOption<Signer>> {
        self.current.clone()
    }

    /// The key that the next job will need: the delegate in use, or the CA's to issue one.
    pub fn next_key(&self) -> Arc<Signer> {
        let current = self.current.load_full();
        current.unwrap_or_else(|| self.configured.clone())
    }

    /// Takes in the state of [`Self::next_key`], which is `signer`. Returns whether that is all
    /// that [`Self::get`] would have done, so that many issuers can be checked by one query.
    pub fn confirm(&self, signer: &Arc<Signer>, state: DelegateState) -> bool {
        if self.auto.is_some() {
            return state.is_registered
                && !needs_replacing(state)
                && self.lasts_long_enough(signer);
        }
        let is_sound = !signer.is_delegate() || (state.is_registered && !is_barred(state));
        if is_sound {
            self.current.store(Some(signer.clone()));
            self.is_retired.store(false, SeqCst);
        }
        is_sound
    }

    /// The signer to use now. It is on record in the database, and has not been retired.
    pub async fn get(&self) -> Result<Arc<Signer>, NoSigner> {
        let _checking = self.checking.lock().await;
        let (signer, state) = match &self.auto {
            Some(auto) => self.automatic(auto).await?,
            None => (self.configured.clone(), self.state(&self.configured).await?),
        };
        if signer.is_delegate() && !state.is_registered {
            let IssuerContext { store, issuer, .. } = &*self.context;
            let actor = self.context.actor();
            store
                .register_delegate(issuer.id, signer.certificate(), &actor, store.now())
                .await?;
        }
        self.is_retired.store(is_barred(state), SeqCst);
        if is_barred(state) {
            self.current.store(None);
            return Err(NoSigner::Retired);
        }
        self.current.store(Some(signer.clone()));
        Ok(signer)
    }

    /// The delegate in use or the saved one, if either will do, and otherwise a new one.
    async fn automatic(
        &self,
        auto: &AutoDelegate,
    ) -> Result<(Arc<Signer>, DelegateState), NoSigner> {
        let previous = self.current.load_full();
        let reusable = previous
            .clone()
            .filter(|signer| self.lasts_long_enough(signer))
            .or_else(|| self.saved(auto));
        if let Some(signer) = reusable {
            let state = self.state(&signer).await?;
            if !needs_replacing(state) {
                return Ok((signer, state));
            }
        }

        // Live requests go on with the old delegate meanwhile, but only if it may still sign.
        let mut fallback = None;
        if let Some(old) = previous.filter(|old| self.is_in_date(old)) {
            let state = self.state(&old).await?;
            fallback = Some((old, state)).filter(|_| !is_barred(state));
        }
        self.current
            .store(fallback.as_ref().map(|(old, _)| old.clone()));
        match (self.issue(auto).await, fallback) {
            (Ok(new), _) => Ok((new, DelegateState::default())),
            // Delegates overlap for this case: the old one signs on, with shorter responses.
            (Err(error), Some(old)) => {
                self.context.problems.report(Cause::Delegate, &error);
                Ok(old)
            }
            (Err(error), None) => Err(error.into()),
        }
    }

    fn now(&self) -> Timestamp {
        self.context.store.now()
    }

    fn is_in_date(&self, signer: &Signer) -> bool {
        (signer.certificate().not_before()..signer.expiry()).contains(&self.now())
    }

    /// Whether a delegate outlasts a response that is signed now, as far as the CA's expiry allows.
    fn lasts_long_enough(&self, signer: &Signer) -> bool {
        let next_update = self.now() + self.context.policy.ocsp.schedule.validity;
        let outlasts = signer.expiry() >= next_update.min(self.configured.expiry());
        signer.is_delegate() && outlasts && signer.certificate().not_before() <= self.now()
    }

    /// The delegate in `auto.file`, if that holds one that lasts long enough.
    fn saved(&self, auto: &AutoDelegate) -> Option<Arc<Signer>> {
        let file = Zeroizing::new(recant_settings::bounded::read(auto.file.as_ref()?).ok()?);
        let certificate = Certificate::first_in(&file).ok()?;
        let key = Key::first_in(&file, None).ok()?;
        let ca = &self.context.issuer.certificate;
        let signer = Signer::delegate(ca, certificate, key, self.now()).ok()?;
        self.lasts_long_enough(&signer).then(|| Arc::new(signer))
    }

    /// Issues a delegate and saves it. One that cannot be saved is reported, and used all the same.
    async fn issue(&self, auto: &AutoDelegate) -> Result<Arc<Signer>, IssueError> {
        let ca = self.configured.clone();
        let auto = auto.clone();
        let backdate = self.context.policy.ocsp.schedule.backdate;
        let now = self.now();
        let (signer, saved) = blocking(move || {
            let delegate = ca.issue_delegate(auto.lifetime, backdate, now)?;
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

    async fn state(&self, signer: &Signer) -> Result<DelegateState, StoreError> {
        if !signer.is_delegate() {
            return Ok(DelegateState::default());
        }
        let delegate = [(self.context.id(), signer.certificate())];
        let mut states = self.context.store.delegate_states(&delegate).await?;
        Ok(states.pop().unwrap_or_default())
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
