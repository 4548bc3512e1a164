//! API tokens and console sessions. Only the hashes of their secrets are stored.

use std::fmt;
use std::str::FromStr;

use recant_pki::{Timestamp, sha256};

use crate::audit::{self, AuditNote};
use crate::db::{DbRow, FromColumn, FromDbRow, TxMode, args};
use crate::{Actor, IssuerId, Result, Store};

/// What an API token may do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// It may only read.
    Viewer,
    /// It may register certificates.
    Registrar,
    /// It may revoke, hold and release.
    Revoker,
    /// It may do everything.
    Admin,
}

impl Role {
    const ALL: [Self; 4] = [Self::Viewer, Self::Registrar, Self::Revoker, Self::Admin];

    /// Whether this role may do what `other` may. Every role may view.
    pub fn includes(self, other: Self) -> bool {
        self == other || self == Self::Admin || other == Self::Viewer
    }

    /// What operators write, and what the column `role` holds.
    fn name(self) -> &'static str {
        match self {
            Self::Viewer => "viewer",
            Self::Registrar => "registrar",
            Self::Revoker => "revoker",
            Self::Admin => "admin",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Some text is not the name of a [`Role`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("a role is viewer, registrar, revoker or admin")]
pub struct UnknownRole;

impl FromStr for Role {
    type Err = UnknownRole;

    fn from_str(text: &str) -> Result<Self, UnknownRole> {
        let role = Self::ALL.into_iter().find(|role| role.name() == text);
        role.ok_or(UnknownRole)
    }
}

recant_pki::serde_as_text!(Role);

impl<'r> FromColumn<'r> for Role {
    type Raw = &'r str;

    fn from_raw(name: &str) -> Option<Self> {
        name.parse().ok()
    }
}

/// An API token, without its secret. It is in force until it expires or is revoked.
#[derive(Clone, Debug)]
pub struct Token {
    /// It is unique among the tokens that are not revoked.
    pub name: String,
    pub role: Role,
    /// The issuers that it may act on. `None` is all of them, present and future.
    pub issuers: Option<Vec<IssuerId>>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
}

const SELECT_TOKENS: &str =
    "SELECT name, role, issuers, created_at, expires_at, revoked_at FROM tokens";

impl FromDbRow for Token {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            name: row.get("name")?,
            role: row.get("role")?,
            issuers: row.get_optional("issuers")?,
            created_at: row.get("created_at")?,
            expires_at: row.get_optional("expires_at")?,
            revoked_at: row.get_optional("revoked_at")?,
        })
    }
}

/// A secret has 256 random bits, so a slow hash would add nothing.
fn hash(secret: &str) -> Vec<u8> {
    sha256(secret.as_bytes()).to_vec()
}

impl Store {
    /// Stores a new token. Returns false, and stores nothing, if one that is not revoked has its
    /// name.
    pub async fn create_token(&self, token: &Token, secret: &str, actor: &Actor) -> Result<bool> {
        let mut tx = self.db.write().await?;
        let sql = "
            INSERT INTO tokens (name, hash, role, issuers, created_at, expires_at)
            VALUES ($1, $2, $3, $4, $5, $6)
            ON CONFLICT DO NOTHING";
        let args = args![
            &token.name,
            hash(secret),
            token.role.name(),
            token.issuers.as_deref(),
            token.created_at,
            token.expires_at,
        ];
        let created = tx.execute(sql, args).await? > 0;
        if created {
            let description = format!("{} ({})", token.name, token.role);
            let note = AuditNote::about(None, "token_create").after(description);
            audit::write(&mut tx, actor, &[note], token.created_at).await?;
        }
        tx.commit().await?;
        Ok(created)
    }

    /// Revokes the token of this name, which ends its sessions. Returns whether there was one.
    pub async fn revoke_token(&self, name: &str, actor: &Actor, now: Timestamp) -> Result<bool> {
        let mut tx = self.db.write().await?;
        let sql = "UPDATE tokens SET revoked_at = $2 WHERE name = $1 AND revoked_at IS NULL";
        let revoked = tx.execute(sql, args![name, now]).await? > 0;
        if revoked {
            let note = AuditNote::about(None, "token_revoke").before(name);
            audit::write(&mut tx, actor, &[note], now).await?;
        }
        tx.commit().await?;
        Ok(revoked)
    }

    /// Every token, in force or not, oldest first.
    pub async fn tokens(&self) -> Result<Vec<Token>> {
        let sql = format!("{SELECT_TOKENS} ORDER BY id");
        self.db.fetch_all_as(TxMode::Read, &sql, &[]).await
    }

    /// The token with this secret, if it is in force. Nothing caches the answer.
    pub async fn token_by_secret(&self, secret: &str, now: Timestamp) -> Result<Option<Token>> {
        self.token_in_force("hash = $1", secret, now).await
    }

    /// The token that opened the session with this secret, if both are in force.
    pub async fn token_by_session(&self, secret: &str, now: Timestamp) -> Result<Option<Token>> {
        let condition =
            "id = (SELECT token_id FROM sessions s WHERE s.hash = $1 AND s.expires_at > $2)";
        self.token_in_force(condition, secret, now).await
    }

    /// In `condition`, `$1` is the secret's hash and `$2` is `now`.
    async fn token_in_force(
        &self,
        condition: &str,
        secret: &str,
        now: Timestamp,
    ) -> Result<Option<Token>> {
        let sql = format!(
            "{SELECT_TOKENS}
             WHERE {condition} AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)"
        );
        self.db
            .fetch_optional_as(&sql, args![hash(secret), now])
            .await
    }

    /// Starts a console session that acts as the token. It starts none for an unknown token.
    ///
    /// It first deletes the sessions that have expired, in a transaction of its own.
    pub async fn open_session(
        &self,
        session_secret: &str,
        token_secret: &str,
        expires_at: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        let sql = "DELETE FROM sessions WHERE expires_at <= $1";
        self.db.execute(sql, args![now]).await?;
        let sql = "INSERT INTO sessions SELECT $1, id, $3 FROM tokens WHERE hash = $2";
        let args = args![hash(session_secret), hash(token_secret), expires_at];
        self.db.execute(sql, args).await?;
        Ok(())
    }

    /// Ends the session with this secret, if there is one.
    pub async fn close_session(&self, secret: &str) -> Result<()> {
        let sql = "DELETE FROM sessions WHERE hash = $1";
        self.db.execute(sql, args![hash(secret)]).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Role::{self, Admin, Registrar, Revoker, Viewer};

    #[test]
    fn only_an_admin_may_both_register_and_revoke() {
        let cases = [
            (Viewer, &[Viewer][..]),
            (Registrar, &[Viewer, Registrar]),
            (Revoker, &[Viewer, Revoker]),
            (Admin, &Role::ALL),
        ];
        for (role, included) in cases {
            for other in Role::ALL {
                assert_eq!(
                    role.includes(other),
                    included.contains(&other),
                    "{role}, {other}"
                );
            }
        }
    }
}
