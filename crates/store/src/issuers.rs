//! Issuers: their names, certificates and policies.

use recant_pki::crl::CrlNumber;
use recant_pki::policy::Policy;
use recant_pki::{Certificate, Help, IssuerName, Timestamp};

use crate::audit::{self, AuditNote};
use crate::db::{DbRow, FromDbRow, Tx, args};
use crate::{Actor, EventKind, IssuerId, Result, Store, StoreError, changes};

/// Held while an issuer is added or renamed, so that two cannot take one name.
const ISSUERS_LOCK: &str = "recant issuers";

/// A CA that Recant answers for. It is identified by its certificate's subject and key.
#[derive(Clone, Debug)]
pub struct Issuer {
    pub id: IssuerId,
    /// What operators and URLs call it.
    pub name: IssuerName,
    /// These still name it, because certificates carry them in their URLs.
    pub former_names: Vec<IssuerName>,
    /// Of the certificates registered for it, the one that expires last.
    pub certificate: Certificate,
    /// The policy in force.
    pub policy: Policy,
    /// Nothing is signed or served for a retired issuer. Its records are kept.
    pub retired: bool,
}

impl Issuer {
    /// Whether this is its name, or a former one.
    pub fn answers_to(&self, name: &str) -> bool {
        self.names().any(|own| own.as_str() == name)
    }

    /// Its name, and then its former names.
    pub fn names(&self) -> impl Iterator<Item = &IssuerName> {
        std::iter::once(&self.name).chain(&self.former_names)
    }

    fn name_taken(&self, name: &IssuerName) -> StoreError {
        StoreError::NameTaken {
            name: name.clone(),
            subject: self.certificate.subject(),
        }
    }
}

#[derive(PartialEq)]
enum IssuerState {
    Active,
    Retired,
}

/// The column that [`read_former_names`] reads, for the issuer `i`.
pub(crate) const FORMER_NAMES: &str = "
    (SELECT string_agg(n.name, ' ') FROM issuer_names n
     WHERE n.issuer_id = i.id AND n.name <> i.name) AS former_names";

pub(crate) fn read_former_names(row: &DbRow) -> Result<Vec<IssuerName>> {
    let names: &str = row.get_optional("former_names")?.unwrap_or_default();
    Ok(names
        .split(' ')
        .filter_map(|name| name.parse().ok())
        .collect())
}

impl FromDbRow for Issuer {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            name: row.get("name")?,
            former_names: read_former_names(row)?,
            certificate: row.get_certificate("certificate")?,
            policy: row.get_json("policy")?,
            retired: row.get("retired")?,
        })
    }
}

impl Store {
    /// Every issuer, retired or not, in order of name. One that cannot be read is logged and left
    /// out.
    pub async fn issuers(&self) -> Result<Vec<Issuer>> {
        let mut tx = self.db.read().await?;
        let issuers = read_where(&mut tx, "TRUE").await?;
        tx.commit().await?;
        Ok(issuers)
    }

    /// Adds an issuer, or finds it if it is there. `policy` is stored for a new issuer only.
    ///
    /// A re-issued certificate for the same subject and key replaces one that expires sooner. With
    /// nothing to change it only reads. It fails with [`StoreError::NameTaken`] or
    /// [`StoreError::AlreadyNamed`] if only one of the name and the CA is known.
    pub async fn register_issuer(
        &self,
        name: &IssuerName,
        certificate: &Certificate,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<Issuer> {
        let mut known = self.issuers().await?;
        self.register_issuer_among(&mut known, name, certificate, policy, now)
            .await
    }

    /// [`Self::register_issuer`], for a caller that registers many. `known` starts as what
    /// [`Self::issuers`] returned, and is kept up to date.
    pub async fn register_issuer_among(
        &self,
        known: &mut Vec<Issuer>,
        name: &IssuerName,
        certificate: &Certificate,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<Issuer> {
        let is_up_to_date =
            |known: &Issuer| known.certificate.not_after() >= certificate.not_after();
        if let Some(issuer) = identify(known, name, certificate)?
            && is_up_to_date(issuer)
        {
            return Ok(issuer.clone());
        }
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(ISSUERS_LOCK).await?;
        let sql = "SELECT count(*) AS names FROM issuer_names";
        let names: usize = tx.fetch_one(sql, &[]).await?.get("names")?;
        if names
            != known
                .iter()
                .map(|issuer| issuer.names().count())
                .sum::<usize>()
        {
            *known = read_where(&mut tx, "TRUE").await?;
        }
        let id = match identify(known, name, certificate)? {
            Some(issuer) => {
                let stored = read_where(&mut tx, &format!("id = {}", issuer.id)).await?;
                if !stored.iter().any(is_up_to_date) {
                    let sql = "UPDATE issuers SET certificate = $2 WHERE id = $1";
                    tx.execute(sql, args![issuer.id, certificate.der()]).await?;
                    changes::log(&mut tx, EventKind::Issuers, issuer.id, &[], now).await?;
                }
                issuer.id
            }
            None => {
                let id = insert(&mut tx, name, certificate, policy).await?;
                changes::log(&mut tx, EventKind::Issuers, id, &[], now).await?;
                id
            }
        };
        let Some(issuer) = read_where(&mut tx, &format!("id = {id}")).await?.pop() else {
            return Err(StoreError::Corrupt(format!("the issuer \"{name}\"")));
        };
        tx.commit().await?;
        known.retain(|other| other.id != id);
        known.push(issuer.clone());
        Ok(issuer)
    }

    /// The issuer's policy in force.
    pub async fn policy(&self, issuer: IssuerId) -> Result<Policy> {
        let mut tx = self.db.read().await?;
        let policy = read_policy(&mut tx, issuer).await?.policy;
        tx.commit().await?;
        Ok(policy)
    }

    /// Gives an issuer a new name. The old one goes on naming it, and can never name another.
    ///
    /// Fails with [`StoreError::NameTaken`] if another issuer has, or once had, the new name.
    pub async fn rename_issuer(
        &self,
        issuer: &Issuer,
        name: &IssuerName,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(ISSUERS_LOCK).await?;
        for other in read_where(&mut tx, "TRUE").await? {
            if other.id != issuer.id && other.answers_to(name.as_str()) {
                return Err(other.name_taken(name));
            }
        }
        let sql = "INSERT INTO issuer_names VALUES ($1, $2) ON CONFLICT DO NOTHING";
        tx.execute(sql, args![name.as_str(), issuer.id]).await?;
        let sql = "UPDATE issuers SET name = $1 WHERE id = $2 AND name <> $1";
        if tx.execute(sql, args![name.as_str(), issuer.id]).await? > 0 {
            let note = AuditNote::about(issuer.id, "rename")
                .before(issuer.name.as_str())
                .after(name.as_str());
            audit::write(&mut tx, actor, &[note], now).await?;
            changes::log(&mut tx, EventKind::Issuers, issuer.id, &[], now).await?;
        }
        tx.commit().await
    }

    /// Stops anything being signed or served for the issuer. Its records are kept.
    pub async fn retire_issuer(
        &self,
        issuer: IssuerId,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        self.set_state(issuer, IssuerState::Retired, actor, now)
            .await
    }

    /// Undoes [`Self::retire_issuer`].
    pub async fn reinstate_issuer(
        &self,
        issuer: IssuerId,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        self.set_state(issuer, IssuerState::Active, actor, now)
            .await
    }

    /// It audits and logs only an actual change.
    async fn set_state(
        &self,
        issuer: IssuerId,
        state: IssuerState,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        let retired = state == IssuerState::Retired;
        let sql = "UPDATE issuers SET retired = $2 WHERE id = $1 AND retired <> $2";
        if tx.execute(sql, args![issuer, retired]).await? > 0 {
            let action = if retired { "retire" } else { "reinstate" };
            audit::write(&mut tx, actor, &[AuditNote::about(issuer, action)], now).await?;
            changes::log(&mut tx, EventKind::Issuers, issuer, &[], now).await?;
        }
        tx.commit().await
    }

    /// Makes sure that the issuer's CRL numbers are `next` or more from now on.
    pub async fn raise_crl_seed(&self, issuer: IssuerId, next: &CrlNumber) -> Result<()> {
        self.db.execute(RAISE_CRL_SEED, args![issuer, next]).await?;
        Ok(())
    }
}

/// [`Store::raise_crl_seed`], for a transaction. It takes the issuer and the number.
pub(crate) const RAISE_CRL_SEED: &str = "
    UPDATE issuers SET crl_seed = $2
    WHERE id = $1 AND (crl_seed IS NULL OR crl_seed < $2)";

/// The part of an issuer that a write needs, which is cheaper to read than an [`Issuer`].
pub(crate) struct NamedPolicy {
    pub name: IssuerName,
    pub policy: Policy,
}

pub(crate) async fn read_policy(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<NamedPolicy> {
    let sql = "SELECT name, policy FROM issuers WHERE id = $1";
    let row = tx.fetch_one(sql, args![issuer]).await?;
    Ok(NamedPolicy {
        name: row.get("name")?,
        policy: row.get_json("policy")?,
    })
}

/// Stores the policy, and tells the responders if it differs.
pub(crate) async fn write_policy(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    policy: &Policy,
    now: Timestamp,
) -> Result<()> {
    let sql = "UPDATE issuers SET policy = $2 WHERE id = $1 AND policy <> $2";
    if tx.execute(sql, args![issuer, policy_json(policy)]).await? > 0 {
        changes::log(tx, EventKind::Issuers, issuer, &[], now).await?;
        // They may be of shards that the issuer no longer has.
        let sql = "DELETE FROM crl_faults WHERE issuer_id = $1";
        tx.execute(sql, args![issuer]).await?;
    }
    Ok(())
}

pub(crate) fn policy_json(policy: &Policy) -> String {
    serde_json::to_string(policy).expect("a policy is plain data")
}

async fn insert(
    tx: &mut Tx<'_>,
    name: &IssuerName,
    certificate: &Certificate,
    policy: &Policy,
) -> Result<IssuerId> {
    let name = name.as_str();
    let subject_and_key = [certificate.subject_der(), &certificate.key().bits].concat();
    let identity = recant_pki::sha256(&subject_and_key);
    let sql = "
        INSERT INTO issuers (name, identity, certificate, policy)
        VALUES ($1, $2, $3, $4)
        RETURNING id";
    let args = args![name, &identity[..], certificate.der(), policy_json(policy)];
    let id: IssuerId = tx.fetch_one(sql, args).await?.get("id")?;
    let sql = "INSERT INTO issuer_names VALUES ($1, $2)";
    tx.execute(sql, args![name, id]).await?;
    let sql = "INSERT INTO signing (issuer_id) VALUES ($1)";
    tx.execute(sql, args![id]).await?;
    Ok(id)
}

/// Finds the issuer that has this name, and this certificate's subject and key. It is an error for
/// an issuer to have one without the other.
fn identify<'a>(
    known: &'a [Issuer],
    name: &IssuerName,
    certificate: &Certificate,
) -> Result<Option<&'a Issuer>> {
    for issuer in known {
        let same_name = issuer.answers_to(name.as_str());
        let same_ca = issuer.certificate.is_same_issuer(certificate);
        if same_name && same_ca {
            return Ok(Some(issuer));
        }
        if same_name {
            return Err(issuer.name_taken(name));
        }
        if same_ca {
            return Err(StoreError::AlreadyNamed {
                given: name.clone(),
                known: issuer.name.clone(),
            });
        }
    }
    Ok(None)
}

async fn read_where(tx: &mut Tx<'_>, condition: &str) -> Result<Vec<Issuer>> {
    let sql = format!(
        "SELECT id, name, certificate, policy, retired, {FORMER_NAMES}
         FROM issuers i
         WHERE {condition}
         ORDER BY name"
    );
    let mut issuers = Vec::new();
    for row in tx.fetch_all(&sql, &[]).await? {
        let name: &str = row.get("name")?;
        match Issuer::from_row(&row) {
            Ok(issuer) => issuers.push(issuer),
            Err(error) => {
                tracing::error!(issuer = name, error = %error.one_line(), "passing over an issuer");
            }
        }
    }
    Ok(issuers)
}
