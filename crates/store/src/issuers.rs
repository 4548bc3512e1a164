//! Issuers: their names, certificates and policies.

use recant_pki::crl::CrlNumber;
use recant_pki::policy::Policy;
use recant_pki::{Certificate, Help, IssuerName, Timestamp};

use crate::audit::{self, AuditNote};
use crate::db::{DbRow, Tx, args};
use crate::{Actor, EventKind, Result, Store, StoreError, changes};

/// The default is no issuer's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IssuerId(pub(crate) i64);

impl IssuerId {
    /// For `IN`. No issuer has the id 0, which keeps an empty list valid.
    pub(crate) fn sql_list(ids: &[Self]) -> String {
        format!(
            "(0{})",
            ids.iter().map(|id| format!(", {id}")).collect::<String>()
        )
    }
}

impl std::fmt::Display for IssuerId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug)]
pub struct Issuer {
    pub id: IssuerId,
    pub name: IssuerName,
    pub former_names: Vec<IssuerName>,
    pub certificate: Certificate,
    pub policy: Policy,
    /// Nothing is signed or served for a retired issuer. Its records are kept.
    pub retired: bool,
}

impl Issuer {
    pub fn answers_to(&self, name: &str) -> bool {
        self.names().any(|own| own.as_str() == name)
    }

    pub fn names(&self) -> impl Iterator<Item = &IssuerName> {
        std::iter::once(&self.name).chain(&self.former_names)
    }
}

impl Store {
    /// Every issuer, by name. One whose row cannot be read is logged and left out.
    pub async fn issuers(&self) -> Result<Vec<Issuer>> {
        let mut tx = self.db.read().await?;
        let issuers = read_all(&mut tx).await?;
        tx.finish(issuers).await
    }

    /// Adds an issuer, or finds it if it is there. `policy` is stored for a new issuer only.
    ///
    /// A re-issued certificate for the same name and key replaces one that expires sooner.
    pub async fn register_issuer(
        &self,
        name: &IssuerName,
        certificate: &Certificate,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<Issuer> {
        let up_to_date = |known: &Issuer| known.certificate.not_after() >= certificate.not_after();
        if let Some(known) = identify(self.issuers().await?, name, certificate)?.filter(up_to_date)
        {
            return Ok(known);
        }
        let mut tx = self.lock_issuers().await?;
        let id = match identify(read_all(&mut tx).await?, name, certificate)? {
            Some(known) if up_to_date(&known) => return tx.finish(known).await,
            Some(known) => {
                tx.execute(
                    "UPDATE issuers SET certificate = $2 WHERE id = $1",
                    args![known.id, certificate.der()],
                )
                .await?;
                known.id
            }
            None => {
                let identity = recant_pki::sha256(
                    &[certificate.subject_der(), &certificate.key().bits].concat(),
                );
                let sql = "INSERT INTO issuers (name, identity, certificate, policy) VALUES ($1, $2, $3, $4) RETURNING id";
                let row = tx
                    .fetch_one(
                        sql,
                        args![
                            name.as_str(),
                            &identity[..],
                            certificate.der(),
                            json(policy)
                        ],
                    )
                    .await?;
                let id: IssuerId = row.get(0)?;
                tx.execute(
                    "INSERT INTO issuer_names VALUES ($1, $2)",
                    args![name.as_str(), id],
                )
                .await?;
                tx.execute("INSERT INTO signing (issuer_id) VALUES ($1)", args![id])
                    .await?;
                id
            }
        };
        changes::log(&mut tx, EventKind::Issuers, id, &[], now).await?;
        let issuer = read_all(&mut tx)
            .await?
            .into_iter()
            .find(|issuer| issuer.id == id);
        tx.finish(issuer.ok_or_else(|| StoreError::Corrupt(format!("the issuer \"{name}\"")))?)
            .await
    }

    pub async fn set_policy(
        &self,
        issuer: IssuerId,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        put_policy(&mut tx, issuer, policy, now).await?;
        tx.finish(()).await
    }

    /// Gives an issuer a new name. The old one goes on naming it, and can never name another.
    pub async fn rename_issuer(
        &self,
        issuer: &Issuer,
        name: &IssuerName,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.lock_issuers().await?;
        let taken = |other: &Issuer| other.id != issuer.id && other.answers_to(name.as_str());
        if let Some(other) = read_all(&mut tx).await?.into_iter().find(taken) {
            return Err(StoreError::NameTaken {
                name: name.clone(),
                subject: other.certificate.subject(),
            });
        }
        let args = args![name.as_str(), issuer.id];
        tx.execute(
            "INSERT INTO issuer_names VALUES ($1, $2) ON CONFLICT DO NOTHING",
            args,
        )
        .await?;
        if tx
            .execute(
                "UPDATE issuers SET name = $1 WHERE id = $2 AND name <> $1",
                args,
            )
            .await?
            > 0
        {
            let note = AuditNote::about(issuer.id, "rename")
                .from(issuer.name.as_str())
                .to(name.as_str());
            audit::write(&mut tx, actor, &[note], now).await?;
            changes::log(&mut tx, EventKind::Issuers, issuer.id, &[], now).await?;
        }
        tx.finish(()).await
    }

    pub async fn set_retired(
        &self,
        issuer: IssuerId,
        retired: bool,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        if tx
            .execute(
                "UPDATE issuers SET retired = $2 WHERE id = $1 AND retired <> $2",
                args![issuer, retired],
            )
            .await?
            > 0
        {
            audit::write(
                &mut tx,
                actor,
                &[AuditNote::about(
                    issuer,
                    if retired { "retire" } else { "reinstate" },
                )],
                now,
            )
            .await?;
            changes::log(&mut tx, EventKind::Issuers, issuer, &[], now).await?;
        }
        tx.finish(()).await
    }

    /// Makes sure that the issuer's CRL numbers are `next` or more from now on.
    pub async fn raise_crl_seed(&self, issuer: IssuerId, next: &CrlNumber) -> Result<()> {
        let sql = "UPDATE issuers SET crl_seed = $2 WHERE id = $1 AND (crl_seed IS NULL OR crl_seed < $2)";
        self.db.execute(sql, args![issuer, next]).await.map(drop)
    }

    async fn lock_issuers(&self) -> Result<Tx<'_>> {
        let mut tx = self.db.write().await?;
        tx.lock("recant issuers", false).await?;
        Ok(tx)
    }
}

pub(crate) async fn put_policy(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    policy: &Policy,
    now: Timestamp,
) -> Result<()> {
    if tx
        .execute(
            "UPDATE issuers SET policy = $2 WHERE id = $1 AND policy <> $2",
            args![issuer, json(policy)],
        )
        .await?
        > 0
    {
        changes::log(tx, EventKind::Issuers, issuer, &[], now).await?;
    }
    Ok(())
}

pub(crate) async fn policy(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<(IssuerName, Policy)> {
    let row = tx
        .fetch_one(
            "SELECT name, policy FROM issuers WHERE id = $1",
            args![issuer],
        )
        .await?;
    Ok((
        row.get(0)?,
        serde_json::from_str(row.get(1)?).map_err(StoreError::corrupt_json)?,
    ))
}

fn json(policy: &Policy) -> String {
    serde_json::to_string(policy).expect("a policy is plain data")
}

/// The issuer that has both this name and this certificate's identity; an error if one has only either.
fn identify(
    known: Vec<Issuer>,
    name: &IssuerName,
    certificate: &Certificate,
) -> Result<Option<Issuer>> {
    for issuer in known {
        match (
            issuer.answers_to(name.as_str()),
            issuer.certificate.is_same_issuer(certificate),
        ) {
            (true, true) => return Ok(Some(issuer)),
            (true, false) => {
                return Err(StoreError::NameTaken {
                    name: name.clone(),
                    subject: issuer.certificate.subject(),
                });
            }
            (false, true) => {
                return Err(StoreError::AlreadyNamed {
                    given: name.clone(),
                    known: issuer.name,
                });
            }
            (false, false) => {}
        }
    }
    Ok(None)
}

async fn read_all(tx: &mut Tx<'_>) -> Result<Vec<Issuer>> {
    let sql = "SELECT id, name, certificate, policy, retired,
                      (SELECT string_agg(n.name, ' ') FROM issuer_names n WHERE n.issuer_id = i.id AND n.name <> i.name)
               FROM issuers i ORDER BY name";
    let mut issuers = Vec::new();
    for row in tx.fetch_all(sql, &[]).await? {
        let name: &str = row.get(1)?;
        match read(&row) {
            Ok(issuer) => issuers.push(issuer),
            Err(error) => {
                tracing::error!(issuer = name, error = %error.one_line(), "passing over an issuer")
            }
        }
    }
    Ok(issuers)
}

fn read(row: &DbRow) -> Result<Issuer> {
    let former: &str = row.get_optional(5)?.unwrap_or_default();
    Ok(Issuer {
        id: row.get(0)?,
        name: row.get(1)?,
        former_names: former
            .split(' ')
            .filter_map(|name| name.parse().ok())
            .collect(),
        certificate: Certificate::from_der(row.get(2)?).map_err(StoreError::corrupt_certificate)?,
        policy: serde_json::from_str(row.get(3)?).map_err(StoreError::corrupt_json)?,
        retired: row.get(4)?,
    })
}
