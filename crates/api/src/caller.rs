//! Who is calling, and what they may do. A handler can reach the store only through one of these.

use axum::extract::FromRequestParts;
use hyper::http::request::Parts;
use recant_store::{Actor, Issuer, IssuerId, Role, Store};

use crate::gate::Visit;
use crate::problem::{Problem, Result};

const MAX_COMMENT: usize = 1000;

#[derive(Clone)]
pub struct Caller {
    pub store: Store,
    pub name: String,
    pub origin: String,
    pub role: Role,
    /// `None` is all of them.
    pub issuers: Option<Vec<IssuerId>>,
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        match parts.extensions.get::<Self>() {
            Some(known) => Ok(known.clone()),
            None => {
                Visit::from_request_parts(parts, state)
                    .await?
                    .caller(&parts.headers)
                    .await
            }
        }
    }
}

impl Caller {
    pub fn require(&self, role: Role) -> Result<()> {
        let refusal = || {
            Problem::forbidden(format!(
                "this needs the role {role}, and {} has the role {}",
                self.name, self.role
            ))
        };
        self.role.includes(role).then_some(()).ok_or_else(refusal)
    }

    pub fn covers(&self, issuer: IssuerId) -> bool {
        self.issuers
            .as_ref()
            .is_none_or(|own| own.contains(&issuer))
    }

    /// The caller's own, retired ones too.
    pub async fn issuers(&self) -> Result<Vec<Issuer>> {
        Ok(self
            .store
            .issuers()
            .await?
            .into_iter()
            .filter(|issuer| self.covers(issuer.id))
            .collect())
    }

    pub async fn issuer(&self, name: &str) -> Result<Issuer> {
        let shown = recant_pki::text::excerpt(name);
        match self
            .store
            .issuers()
            .await?
            .into_iter()
            .find(|issuer| issuer.answers_to(name))
        {
            Some(issuer) if self.covers(issuer.id) => Ok(issuer),
            Some(_) => Err(Problem::forbidden(format!(
                "{} may not act for the issuer {shown:?}",
                self.name
            ))
            .in_field("issuer")),
            None => Err(Problem::not_found(
                "issuer",
                format!("there is no issuer {shown:?}"),
            )),
        }
    }

    /// The one named, or else all of the caller's that are in service.
    pub async fn named_or_all(&self, name: Option<&str>) -> Result<Vec<Issuer>> {
        match name {
            Some(name) => Ok(vec![self.issuer(name).await?]),
            None => Ok(self
                .issuers()
                .await?
                .into_iter()
                .filter(|issuer| !issuer.retired)
                .collect()),
        }
    }

    pub fn actor(&self, comment: Option<String>) -> Result<Actor> {
        if comment
            .as_ref()
            .is_some_and(|text| text.chars().count() > MAX_COMMENT)
        {
            return Err(Problem::invalid(
                "comment",
                format!("it may be {MAX_COMMENT} characters at most"),
            ));
        }
        Ok(Actor::operator(
            self.name.clone(),
            self.origin.clone(),
            comment.filter(|text| !text.is_empty()),
        ))
    }
}

/// The only one of `issuers`; `why` says what needs there to be just one.
pub fn the_one<'a>(issuers: &'a [Issuer], why: &str) -> Result<&'a Issuer> {
    let names = || {
        issuers
            .iter()
            .map(|issuer| issuer.name.as_str())
            .collect::<Vec<_>>()
            .join(", ")
    };
    match issuers {
        [issuer] => Ok(issuer),
        [] => Err(Problem::invalid("issuer", "no issuer is in service")),
        _ => Err(Problem::invalid(
            "issuer",
            format!("{why}; name one of {}", names()),
        )),
    }
}
