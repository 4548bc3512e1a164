//! Tells an operator's command which URLs have changed, so that it can reload a server or purge a CDN.

use std::collections::BTreeSet;
use std::time::Duration;

use recant_pki::crl::Scope;
use recant_pki::{CertId, IssuerHash, Serial, request};
use recant_service::shell;

use crate::duty::{Assignment, Duty};
use crate::lock;

/// Past this many changed answers, the hook is told to purge everything.
const MAX_SERIALS: usize = 10_000;

/// What the hook has yet to hear.
#[derive(Default)]
pub(crate) struct News {
    crls: BTreeSet<Scope>,
    /// Put into a file by this process, whichever signed them.
    pub written: BTreeSet<Scope>,
    answers: BTreeSet<Serial>,
    /// A delegate has been retired, so any answer may have changed.
    pub everything: bool,
}

impl Duty {
    pub fn announce_crl(&self, scope: Scope) {
        lock(&self.news).crls.insert(scope);
    }

    pub fn announce_answers(&self, serials: &[Serial]) {
        let answers = &mut lock(&self.news).answers;
        if self.assignment.outlets.hook.is_some() && answers.len() <= MAX_SERIALS {
            answers.extend(serials);
        }
    }

    pub fn take_crl_news(&self) -> BTreeSet<Scope> {
        std::mem::take(&mut lock(&self.news).crls)
    }

    /// Returns whether it went well. What it did not hear is kept for the next time.
    pub async fn run_hook(&self, crls: BTreeSet<Scope>, are_published: bool) -> bool {
        let Assignment { issuer, policy, .. } = &self.assignment;
        let answers = std::mem::take(&mut lock(&self.news).answers);
        let everything =
            std::mem::take(&mut lock(&self.news).everything) || answers.len() > MAX_SERIALS;
        let base = policy
            .crl
            .base_url
            .as_deref()
            .unwrap_or_default()
            .trim_end_matches('/');
        let mut crl_urls = String::new();
        for url in issuer
            .names()
            .flat_map(|name| crls.iter().map(move |scope| policy.crl.url(name, *scope)))
        {
            crl_urls += &format!("{url}\n{}pem\n", url.trim_end_matches("crl"));
        }
        let mut answer_urls = String::new();
        for issuer in policy
            .ocsp
            .hashes
            .iter()
            .map(|hash| IssuerHash::of(&issuer.certificate, *hash))
        {
            for path in answers.iter().map(|serial| {
                request::get_path(&CertId {
                    issuer,
                    serial: *serial,
                })
            }) {
                let unescaped = percent_encoding::percent_decode_str(&path).decode_utf8_lossy();
                answer_urls.extend(
                    BTreeSet::from([&*path, &*unescaped])
                        .iter()
                        .map(|path| format!("{base}{path}\n")),
                );
            }
        }
        let mut went_well = true;
        let is_told = crls.is_empty() || (are_published && self.tell("crl", crl_urls).await);
        if !is_told {
            lock(&self.news).crls.extend(crls);
            went_well = false;
        }
        let (event, urls) = if everything {
            ("all", String::new())
        } else {
            ("ocsp", answer_urls)
        };
        if (everything || !answers.is_empty()) && !self.tell(event, urls).await {
            lock(&self.news).everything |= everything;
            lock(&self.news).answers.extend(answers);
            went_well = false;
        }
        went_well
    }

    async fn tell(&self, event: &str, urls: String) -> bool {
        let Some((script, folder)) = &self.assignment.outlets.hook else {
            return true;
        };
        // Responders have the change by then. A cache that was purged sooner might fetch the old one again.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let mut command = shell::command(script, folder);
        let failure = shell::run(
            command
                .env("RECANT_ISSUER", self.name())
                .env("RECANT_EVENT", event),
            &urls,
        )
        .await
        .err();
        failure.as_ref().map_or_else(
            || self.resolve("hook"),
            |why| self.complain("hook", format!("the hook failed: {why}")),
        );
        failure.is_none()
    }
}
