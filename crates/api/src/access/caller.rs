//! An identified caller, through whom a handler reaches the store and its issuers.

use recant_pki::text::excerpt;
use recant_store::{Actor, Issuer, Role, Store};

use super::denial::Denial;
use super::permissions::Permissions;
use crate::problem::{Problem, Result};

const MAX_COMMENT_CHARS: usize = 1000;

/// Someone whose credential has been accepted.
#[derive(Clone)]
pub struct Caller {
    pub store: Store,
    pub permissions: Permissions,
    /// Where the call comes from, for the audit trail: an address, or a host's name.
    pub origin: String,
}

impl Caller {
    pub fn name(&self) -> &str {
        &self.permissions.name
    }

    pub fn has_role(&self, role: Role) -> bool {
        self.permissions.require(role).is_ok()
    }

    pub fn require(&self, role: Role) -> Result<()> {
        Ok(self.permissions.require(role)?)
    }

    /// The issuers that the caller may act for, including retired ones.
    pub async fn issuers(&self) -> Result<Vec<Issuer>> {
        let mut issuers = self.store.issuers().await?;
        issuers.retain(|issuer| self.permissions.covers(issuer.id));
        Ok(issuers)
    }

    /// The issuers that the caller may act for, and that are not retired.
    pub async fn active_issuers(&self) -> Result<Vec<Issuer>> {
        let mut issuers = self.issuers().await?;
        issuers.retain(|issuer| !issuer.retired);
        Ok(issuers)
    }

    /// The issuer with this name or former name, if the caller may act for it.
    pub async fn issuer(&self, name: &str) -> Result<Issuer> {
        let issuers = self.store.issuers().await?;
        let Some(issuer) = issuers.into_iter().find(|issuer| issuer.answers_to(name)) else {
            let message = format!("there is no issuer {:?}", excerpt(name));
            return Err(Problem::not_found("issuer", message));
        };
        if !self.permissions.covers(issuer.id) {
            return Err(Problem::from(Denial::Issuer {
                caller: self.name().to_owned(),
                issuer: excerpt(name),
            }));
        }
        Ok(issuer)
    }

    /// The issuer that is named, or with no name, [`Self::active_issuers`].
    pub async fn named_or_active_issuers(&self, name: Option<&str>) -> Result<Vec<Issuer>> {
        match name {
            Some(name) => Ok(vec![self.issuer(name).await?]),
            None => self.active_issuers().await,
        }
    }

    /// The caller as the audit trail records them, with their comment on a change.
    pub fn actor(&self, comment: Option<String>) -> Result<Actor> {
        let comment = comment.filter(|text| !text.is_empty());
        if let Some(text) = &comment
            && text.chars().count() > MAX_COMMENT_CHARS
        {
            let why = format!("it may be {MAX_COMMENT_CHARS} characters at most");
            return Err(Problem::invalid("comment", why));
        }
        let name = self.name().to_owned();
        Ok(Actor::operator(name, self.origin.clone(), comment))
    }
}

/// The only one of `issuers`. If there are several, the error begins with `why_only_one`.
pub fn only_issuer<'a>(issuers: &'a [Issuer], why_only_one: &str) -> Result<&'a Issuer> {
    match issuers {
        [issuer] => Ok(issuer),
        [] => Err(Problem::invalid("issuer", "no issuer is in service")),
        _ => {
            let names: Vec<_> = issuers.iter().map(|issuer| issuer.name.as_str()).collect();
            let why = format!("{why_only_one}; name one of {}", names.join(", "));
            Err(Problem::invalid("issuer", why))
        }
    }
}
