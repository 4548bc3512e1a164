//! The Postgres roles that the parts run under, and what each may touch.
//!
//! No role may write a key column, since moving a row away is as good as deleting it. The schema's
//! triggers guard the columns that they may write.

use std::fmt::Write;

use sqlx::AssertSqlSafe;

use crate::db::args;
use crate::{Result, Store};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DatabaseRole {
    Responder,
    Refresher,
    Api,
}

/// What it takes to answer requests, and to export each issuer's health.
const SERVE: &[&str] = &[
    "SELECT ON schema_info, issuers, issuer_names, certificates, responses, delegates, crls, crl_parts",
    "SELECT ON changes, change_head, status_marks, jobs, signing, sources, source_crls",
];

/// What it takes to register, revoke and release.
const RECORD: &[&str] = &[
    "INSERT, UPDATE (version, detail, expires_at, revoked_at, reason, invalid_since, released_at, on_crl, \
     in_source, holders, place, is_ca) ON certificates",
    "SELECT, INSERT, UPDATE (subject, not_before, key_hash, der, labels) ON certificate_details",
    "SELECT, INSERT ON certificate_names",
    "INSERT (at, issuer_id, serial, action, actor, origin, before, after, comment) ON audit",
    "INSERT (nonce, at, kind, issuer_id, serials) ON changes",
    "INSERT (issuer_id, kind, size, created_at, upto_at, upto_serial, serials) ON jobs",
    "SELECT, INSERT ON tallies",
    "SELECT ON blocked_keys",
    "INSERT, UPDATE ON sources, source_crls",
    "UPDATE (crl_seed) ON issuers",
    "SELECT, UPDATE (state, processed, revoked), DELETE ON bulks",
    "SELECT, UPDATE (size), DELETE ON bulk_parts",
    "SELECT, INSERT, DELETE ON bulk_misses",
];

const SIGN: &[&str] = &[
    "INSERT, UPDATE, DELETE ON responses, crls, crl_parts, sources",
    "INSERT, UPDATE ON signing",
    "INSERT, UPDATE (certificate, policy, crl_seed) ON issuers",
    "INSERT ON issuer_names, delegates",
    "UPDATE (attempt, leased_until), DELETE ON jobs",
    "DELETE ON changes",
    "SELECT, INSERT, UPDATE, DELETE ON signing_configs, leases",
];

const OPERATE: &[&str] = &[
    "SELECT ON audit, tokens",
    "SELECT, INSERT, DELETE ON sessions",
    "INSERT, UPDATE (revoked_at, approved_by, findings, fingerprint) ON bulks",
    "INSERT ON bulk_parts",
    "INSERT, UPDATE (reason, bulk_id) ON blocked_keys",
];

impl DatabaseRole {
    pub const ALL: [Self; 3] = [Self::Responder, Self::Refresher, Self::Api];

    fn privileges(self) -> Vec<&'static str> {
        match self {
            Self::Responder => SERVE.to_vec(),
            Self::Refresher => [SERVE, RECORD, SIGN].concat(),
            Self::Api => [SERVE, RECORD, OPERATE].concat(),
        }
    }
}

/// What the roles' names start with. It needs no quoting in SQL.
#[derive(Clone, Debug)]
pub struct RolePrefix(String);

/// Postgres keeps 63 bytes of a name, and the role's own name follows the prefix.
const MAX_PREFIX: usize = 50;

/// Some text cannot be a [`RolePrefix`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("use up to {MAX_PREFIX} lower-case letters, digits and _, starting with a letter")]
pub struct InvalidRolePrefix;

impl std::str::FromStr for RolePrefix {
    type Err = InvalidRolePrefix;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let valid = text.len() <= MAX_PREFIX
            && text.starts_with(|c: char| c.is_ascii_lowercase())
            && text
                .bytes()
                .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
        valid.then(|| Self(text.into())).ok_or(InvalidRolePrefix)
    }
}

impl RolePrefix {
    pub fn name(&self, role: DatabaseRole) -> String {
        format!("{}_{role:?}", self.0).to_lowercase()
    }

    /// SQL that makes the roles that are missing, and grants each its privileges.
    pub fn script(&self) -> String {
        let mut sql = String::new();
        for role in DatabaseRole::ALL {
            let name = self.name(role);
            let _ = writeln!(
                sql,
                "DO $$ BEGIN
    IF to_regrole('{name}') IS NULL THEN CREATE ROLE {name} LOGIN; END IF;
    EXECUTE format('GRANT CONNECT ON DATABASE %I TO {name}', current_database());
    EXECUTE format('GRANT USAGE ON SCHEMA %I TO {name}', current_schema());
END $$;"
            );
            sql.extend(
                role.privileges()
                    .iter()
                    .map(|privilege| format!("GRANT {privilege} TO {name};\n")),
            );
        }
        sql + &format!("UPDATE schema_info SET role_prefix = '{}';", self.0)
    }
}

impl Store {
    /// Runs [`RolePrefix::script`] and sets these passwords. Later migrations grant what they add.
    pub async fn create_roles(
        &self,
        prefix: &RolePrefix,
        passwords: &[(DatabaseRole, &str)],
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.script(AssertSqlSafe(prefix.script())).await?;
        for (role, password) in passwords {
            // ALTER ROLE takes no parameters, and a password must not be part of a logged statement.
            tx.execute(
                "SELECT set_config('recant.password', $1, TRUE)",
                args![*password],
            )
            .await?;
            let alter = format!(
                "format('ALTER ROLE {} PASSWORD %L', current_setting('recant.password'))",
                prefix.name(*role)
            );
            tx.script(AssertSqlSafe(format!(
                "DO $$ BEGIN EXECUTE {alter}; END $$"
            )))
            .await?;
        }
        tx.finish(()).await
    }
}
