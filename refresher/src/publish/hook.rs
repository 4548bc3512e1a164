//! Tells an operator's command which URLs have changed, so that it can reload a server or purge a
//! CDN.
//!
//! An event that the command fails to take is kept, and delivered again. Pending events are in
//! memory, so a restart loses them.

use std::collections::BTreeSet;
use std::mem::take;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use recant_pki::crl::Scope;
use recant_pki::{CertId, Diagnostic, IssuerHash, Serial, request};
use recant_service::shell;

use super::Delivery;
use crate::context::IssuerContext;
use crate::problems::Cause;
use crate::tasks::lock;

/// Past this many changed responses, the command is told to purge everything.
const MAX_SERIALS: usize = 10_000;
/// Responders have a change after this long. A cache that was purged sooner might fetch the old
/// response again.
const PROPAGATION_DELAY: Duration = Duration::from_secs(1);

/// An issuer's `hook` setting.
pub(crate) struct HookCommand {
    pub script: String,
    /// Where the script runs.
    pub folder: PathBuf,
}

/// What the command has yet to be told.
#[derive(Default)]
struct HookEvents {
    /// CRLs that this process has signed, or that the command failed to take.
    signed_crls: BTreeSet<Scope>,
    /// CRLs that this process has put in a file, whichever refresher signed them.
    written_crls: BTreeSet<Scope>,
    responses: BTreeSet<Serial>,
    /// Any response may have changed, as when a delegate is retired.
    everything: bool,
}

/// Collects one issuer's changes from the parts that make them, and runs the command, if any.
pub(crate) struct Hook {
    context: Arc<IssuerContext>,
    command: Option<HookCommand>,
    pending: Mutex<HookEvents>,
}

impl Hook {
    pub fn new(context: Arc<IssuerContext>, command: Option<HookCommand>) -> Self {
        Self {
            context,
            command,
            pending: Mutex::default(),
        }
    }

    pub fn crl_signed(&self, scope: Scope) {
        lock(&self.pending).signed_crls.insert(scope);
    }

    pub(super) fn crl_written(&self, scope: Scope) {
        lock(&self.pending).written_crls.insert(scope);
    }

    pub fn responses_changed(&self, serials: &[Serial]) {
        let responses = &mut lock(&self.pending).responses;
        if self.command.is_some() && responses.len() <= MAX_SERIALS {
            responses.extend(serials);
        }
    }

    pub fn everything_changed(&self) {
        lock(&self.pending).everything = true;
    }

    pub(super) fn has_events(&self) -> bool {
        let pending = lock(&self.pending);
        let has_crls = !pending.signed_crls.is_empty() || !pending.written_crls.is_empty();
        has_crls || !pending.responses.is_empty() || pending.everything
    }

    /// The CRLs that have been signed so far. They are to be published, and given to [`Self::run`].
    pub(super) fn take_signed_crls(&self) -> BTreeSet<Scope> {
        take(&mut lock(&self.pending).signed_crls)
    }

    /// Delivers the pending events. Those about CRLs wait until `publishing` is done.
    pub(super) async fn run(&self, mut crls: BTreeSet<Scope>, publishing: Delivery) -> Delivery {
        crls.append(&mut lock(&self.pending).written_crls);
        let responses = take(&mut lock(&self.pending).responses);
        let everything = take(&mut lock(&self.pending).everything) || responses.len() > MAX_SERIALS;

        let of_crls = if crls.is_empty() {
            Delivery::Done
        } else if publishing == Delivery::Done {
            self.deliver("crl", &self.crl_urls(&crls)).await
        } else {
            Delivery::Pending
        };
        if of_crls == Delivery::Pending {
            lock(&self.pending).signed_crls.extend(crls);
        }

        let of_responses = if everything {
            self.deliver("all", "").await
        } else if responses.is_empty() {
            Delivery::Done
        } else {
            self.deliver("ocsp", &self.ocsp_urls(&responses)).await
        };
        if of_responses == Delivery::Pending {
            let mut pending = lock(&self.pending);
            pending.everything |= everything;
            pending.responses.extend(responses);
        }
        of_crls.max(of_responses)
    }

    /// Each CRL's URL in DER and in PEM, under each of the issuer's names, one to a line.
    fn crl_urls(&self, scopes: &BTreeSet<Scope>) -> String {
        let mut lines = String::new();
        for name in self.context.issuer.names() {
            for scope in scopes {
                let url = self.context.policy.crl.url(name, *scope);
                lines += &format!("{url}\n{}pem\n", url.trim_end_matches("crl"));
            }
        }
        lines
    }

    /// Each response's GET URL by each hash, one to a line. Clients differ in whether they escape
    /// the base64, so both forms are given.
    fn ocsp_urls(&self, serials: &BTreeSet<Serial>) -> String {
        let IssuerContext { issuer, policy, .. } = &*self.context;
        let base = policy.crl.base_url.as_deref().unwrap_or_default();
        let base = base.trim_end_matches('/');
        let mut lines = String::new();
        for hash in &policy.ocsp.hashes {
            let issuer = IssuerHash::of(&issuer.certificate, *hash);
            for &serial in serials {
                let escaped = request::get_path(&CertId { issuer, serial });
                let unescaped = percent_encoding::percent_decode_str(&escaped).decode_utf8_lossy();
                for path in BTreeSet::from([&*escaped, &*unescaped]) {
                    lines += &format!("{base}{path}\n");
                }
            }
        }
        lines
    }

    /// Runs the command once, with `urls` on its stdin.
    async fn deliver(&self, event: &str, urls: &str) -> Delivery {
        let Some(HookCommand { script, folder }) = &self.command else {
            return Delivery::Done;
        };
        tokio::time::sleep(PROPAGATION_DELAY).await;
        let mut command = shell::command(script, folder);
        command
            .env("RECANT_ISSUER", self.context.name())
            .env("RECANT_EVENT", event);
        match shell::run(&mut command, urls).await {
            Ok(()) => {
                self.context.problems.resolve(Cause::Hook);
                Delivery::Done
            }
            Err(error) => {
                let problem = Diagnostic::new(error).about("the hook failed");
                self.context.problems.report(Cause::Hook, &problem);
                Delivery::Pending
            }
        }
    }
}
