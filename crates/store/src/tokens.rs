//! API tokens and console sessions. Only their hashes are stored.

use recant_pki::{Timestamp, sha256};

use crate::audit::{self, AuditNote};
use crate::db::{DbRow, TxMode, args};
use crate::{Actor, IssuerId, Result, Store};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Viewer,
    Registrar,
    Revoker,
    Admin,
}

impl Role {
    /// Every role may view, and an admin may do everything.
    pub fn includes(self, other: Self) -> bool {
        self == other || self == Self::Admin || other == Self::Viewer
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Some text is not the name of a [`Role`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("a role is viewer, registrar, revoker or admin")]
pub struct UnknownRole;

impl std::str::FromStr for Role {
    type Err = UnknownRole;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut roles = [Self::Viewer, Self::Registrar, Self::Revoker, Self::Admin].into_iter();
        roles
            .find(|role| role.to_string() == text)
            .ok_or(UnknownRole)
    }
}

recant_pki::serde_as_text!(Role);

#[derive(Clone, Debug)]
pub struct Token {
    pub name: String,
    pub role: Role,
    /// `None` is all of them, present and future.
    pub issuers: Option<Vec<IssuerId>>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
}

const SELECT: &str = "SELECT name, role, issuers, created_at, expires_at, revoked_at FROM tokens";
const IN_FORCE: &str = "revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)";

fn read(row: &DbRow) -> Result<Token> {
    Ok(Token {
        name: row.get(0)?,
        role: row.get(1)?,
        issuers: row.get_optional(2)?,
        created_at: row.get(3)?,
        expires_at: row.get_optional(4)?,
        revoked_at: row.get_optional(5)?,
    })
}

fn hash(secret: &str) -> Vec<u8> {
    sha256(secret.as_bytes()).to_vec()
}

impl Store {
    /// Returns false if a token that is not revoked has this name.
    pub async fn create_token(&self, token: &Token, secret: &str, actor: &Actor) -> Result<bool> {
        let Token {
            name,
            role,
            issuers,
            created_at,
            expires_at,
            ..
        } = token;
        let mut tx = self.db.write().await?;
        let sql = "INSERT INTO tokens (name, hash, role, issuers, created_at, expires_at)
                   VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        let args = args![
            &**name,
            hash(secret),
            role.to_string(),
            issuers.as_deref(),
            *created_at,
            *expires_at
        ];
        let created = tx.execute(sql, args).await? > 0;
        if created {
            let note = AuditNote::about(None, "token_create").to(format!("{name} ({role})"));
            audit::write(&mut tx, actor, &[note], *created_at).await?;
        }
        tx.finish(created).await
    }

    /// Returns whether one of this name was in force.
    pub async fn revoke_token(&self, name: &str, actor: &Actor, now: Timestamp) -> Result<bool> {
        let mut tx = self.db.write().await?;
        let sql = "UPDATE tokens SET revoked_at = $2 WHERE name = $1 AND revoked_at IS NULL";
        let revoked = tx.execute(sql, args![name, now]).await? > 0;
        if revoked {
            audit::write(
                &mut tx,
                actor,
                &[AuditNote::about(None, "token_revoke").from(name)],
                now,
            )
            .await?;
        }
        tx.finish(revoked).await
    }

    pub async fn tokens(&self) -> Result<Vec<Token>> {
        self.db
            .fetch_all(TxMode::Read, &format!("{SELECT} ORDER BY id"), &[])
            .await?
            .iter()
            .map(read)
            .collect()
    }

    /// The token with this secret, if it is in force. Nothing caches the answer.
    pub async fn token(&self, secret: &str, now: Timestamp) -> Result<Option<Token>> {
        self.token_where("hash = $1", secret, now).await
    }

    /// The token behind a session, if both are in force.
    pub async fn session(&self, session: &str, now: Timestamp) -> Result<Option<Token>> {
        self.token_where(
            "id = (SELECT token_id FROM sessions s WHERE s.hash = $1 AND s.expires_at > $2)",
            session,
            now,
        )
        .await
    }

    async fn token_where(
        &self,
        condition: &str,
        secret: &str,
        now: Timestamp,
    ) -> Result<Option<Token>> {
        let sql = format!("{SELECT} WHERE {condition} AND {IN_FORCE}");
        self.db
            .fetch_all(TxMode::Read, &sql, args![hash(secret), now])
            .await?
            .first()
            .map(read)
            .transpose()
    }

    pub async fn open_session(
        &self,
        session: &str,
        token: &str,
        until: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        self.db
            .execute("DELETE FROM sessions WHERE expires_at <= $1", args![now])
            .await?;
        let sql = "INSERT INTO sessions SELECT $1, id, $3 FROM tokens WHERE hash = $2";
        self.db
            .execute(sql, args![hash(session), hash(token), until])
            .await
            .map(drop)
    }

    pub async fn close_session(&self, session: &str) -> Result<()> {
        self.db
            .execute("DELETE FROM sessions WHERE hash = $1", args![hash(session)])
            .await
            .map(drop)
    }
}
