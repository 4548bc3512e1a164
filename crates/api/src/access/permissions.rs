//! Decides what an identified caller may do.

use recant_store::{IssuerId, Role};

use super::denial::Denial;

/// The issuers that a caller may act for.
#[derive(Clone, Debug, PartialEq)]
pub enum IssuerScope {
    /// Every issuer, including those that are added later.
    All,
    Only(Vec<IssuerId>),
}

/// A caller's name, and what the caller may do.
#[derive(Clone, Debug)]
pub struct Permissions {
    /// The name of the token or the client, as the audit trail shows it.
    pub name: String,
    pub role: Role,
    pub issuers: IssuerScope,
}

impl Permissions {
    pub fn require(&self, needed: Role) -> Result<(), Denial> {
        if self.role.includes(needed) {
            return Ok(());
        }
        Err(Denial::Role {
            caller: self.name.clone(),
            role: self.role,
            needed,
        })
    }

    pub fn covers(&self, issuer: IssuerId) -> bool {
        match &self.issuers {
            IssuerScope::All => true,
            IssuerScope::Only(issuers) => issuers.contains(&issuer),
        }
    }

    pub fn covers_all(&self, issuers: &[IssuerId]) -> bool {
        issuers.iter().all(|issuer| self.covers(*issuer))
    }

    /// Whether the caller may read the audit records that belong to no issuer: those of tokens.
    pub fn may_audit_tokens(&self) -> bool {
        self.role == Role::Admin && self.issuers == IssuerScope::All
    }

    /// Only its author may start a bulk revocation's draft.
    pub fn check_may_start(&self, author: &str) -> Result<(), Denial> {
        if self.name != author {
            let author = author.to_owned();
            return Err(Denial::NotTheAuthor { author });
        }
        Ok(())
    }

    /// Anyone but its author may approve a bulk revocation.
    pub fn check_may_approve(&self, author: &str) -> Result<(), Denial> {
        if self.name == author {
            return Err(Denial::SelfApproval);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use Role::*;

    use super::*;

    fn alice(role: Role, issuers: IssuerScope) -> Permissions {
        Permissions {
            name: "alice".into(),
            role,
            issuers,
        }
    }

    #[test]
    fn a_registrar_cannot_revoke_and_a_revoker_cannot_register() {
        let cases: [(Role, &[Role]); 4] = [
            (Viewer, &[Viewer]),
            (Registrar, &[Viewer, Registrar]),
            (Revoker, &[Viewer, Revoker]),
            (Admin, &[Viewer, Registrar, Revoker, Admin]),
        ];
        for (role, allowed) in cases {
            for needed in [Viewer, Registrar, Revoker, Admin] {
                let decision = alice(role, IssuerScope::All).require(needed);
                let expected = allowed.contains(&needed);
                assert_eq!(decision.is_ok(), expected, "{role} as {needed}");
            }
        }
    }

    #[test]
    fn a_list_of_issuers_limits_even_an_admin() {
        let issuer = IssuerId::default();
        // The role, the scope, whether it covers the issuer, and whether it may audit tokens.
        let cases = [
            (Admin, IssuerScope::All, true, true),
            (Revoker, IssuerScope::All, true, false),
            (Admin, IssuerScope::Only(vec![issuer]), true, false),
            (Admin, IssuerScope::Only(vec![]), false, false),
        ];
        for (role, scope, covers, audits_tokens) in cases {
            let alice = alice(role, scope);
            assert_eq!(alice.covers_all(&[issuer]), covers, "{alice:?}");
            assert_eq!(alice.may_audit_tokens(), audits_tokens, "{alice:?}");
        }
    }

    #[test]
    fn the_author_starts_and_someone_else_approves() {
        let alice = alice(Admin, IssuerScope::All);
        assert_eq!(alice.check_may_start("alice"), Ok(()));
        assert!(alice.check_may_start("bob").is_err());
        assert_eq!(alice.check_may_approve("bob"), Ok(()));
        assert_eq!(alice.check_may_approve("alice"), Err(Denial::SelfApproval));
    }
}
