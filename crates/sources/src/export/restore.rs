//! Puts the part of an export that comes before its certificates into the store.

use std::fs::File;

use recant_pki::crl::CrlNumber;
use recant_pki::{Certificate, Help, IssuerName};
use recant_store::{Actor, Issuer, IssuerId, SourceCrl, Store, StoreError};

use super::line::{ExportLine, ExportLineError, ExportParser, IssuerLine};
use crate::error::{PassError, SourceError};
use crate::source::Source;

struct Restorer<'a> {
    /// The store's issuers, with those that have been restored so far.
    known: Vec<Issuer>,
    source: &'a Source,
    store: &'a Store,
    actor: &'a Actor,
}

/// Registers the export's issuers, with their blocked keys, retired delegates and CRL numbers.
///
/// Any bad line here stops the import, since the lines after it depend on it.
pub async fn restore_issuers(
    source: &Source,
    store: &Store,
    actor: &Actor,
) -> Result<(), PassError> {
    let mut restorer = Restorer {
        known: store.issuers().await?,
        source,
        store,
        actor,
    };
    let file = File::open(&source.path).map_err(|error| source.unreadable(error))?;
    let mut parser = ExportParser::new(file).map_err(|error| source.unreadable(error))?;
    // The issuer that the lines are now about, unless the import is limited to another.
    let mut issuer = None;
    while let Some((number, line)) = parser
        .next_line()
        .map_err(|error| source.unreadable(error))?
    {
        match line {
            Ok(ExportLine::Certificate(_)) => break,
            Ok(ExportLine::Issuer(line)) => issuer = restorer.restore_issuer(line).await?,
            Ok(line) => {
                if let Some(issuer) = issuer {
                    restorer.restore_detail(issuer, line).await?;
                }
            }
            Err(error) => {
                let error = error.diagnostic().about(format!("line {number}"));
                return Err(source.unreadable(SourceError::of_format(error)));
            }
        }
    }
    Ok(())
}

impl Restorer<'_> {
    fn bad_line(&self, error: impl Into<ExportLineError>) -> PassError {
        self.source.unreadable(SourceError::of_format(error.into()))
    }

    fn parse_certificate(&self, pem: &str) -> Result<Certificate, PassError> {
        Certificate::first_in(pem.as_bytes()).map_err(|error| self.bad_line(error))
    }

    /// `None` if the import is limited to another issuer. An issuer that is already here keeps its
    /// name.
    async fn restore_issuer(&mut self, line: IssuerLine) -> Result<Option<IssuerId>, PassError> {
        let certificate = self.parse_certificate(&line.certificate)?;
        let known = self
            .known
            .iter()
            .find(|known| known.certificate.is_same_issuer(&certificate));
        let name = match known {
            Some(known) if self.source.covers(known) => Some(&known.name),
            None if self.source.issuer.is_none() => line.names.last(),
            _ => return Ok(None),
        };
        let name = name.ok_or_else(|| self.bad_line(ExportLineError::NamelessIssuer))?;
        let issuer = self
            .store
            .register_issuer(name, &certificate, &line.policy, self.store.now())
            .await?;
        if known.is_none() {
            self.known.push(issuer.clone());
        }
        for name in &line.names {
            if !issuer.answers_to(name.as_str()) {
                self.add_former_name(&issuer, name).await?;
            }
        }
        if line.retired {
            self.store
                .retire_issuer(issuer.id, self.actor, self.store.now())
                .await?;
        }
        let next_crl_number =
            CrlNumber::from_hex(&line.next_crl_number).map_err(|error| self.bad_line(error))?;
        self.store
            .raise_crl_seed(issuer.id, &next_crl_number)
            .await?;
        Ok(Some(issuer.id))
    }

    /// Only a rename makes a former name, so the issuer is renamed there and back.
    async fn add_former_name(
        &self,
        issuer: &Issuer,
        former: &IssuerName,
    ) -> Result<(), StoreError> {
        let renamed = Issuer {
            name: former.clone(),
            ..issuer.clone()
        };
        self.store
            .rename_issuer(issuer, former, self.actor, self.store.now())
            .await?;
        self.store
            .rename_issuer(&renamed, &issuer.name, self.actor, self.store.now())
            .await?;
        Ok(())
    }

    /// Restores one of the lines that follow an issuer's.
    async fn restore_detail(&self, issuer: IssuerId, line: ExportLine) -> Result<(), PassError> {
        let Self { store, actor, .. } = *self;
        match line {
            ExportLine::BlockedKey {
                key_hash, reason, ..
            } => {
                let key_hash = hex::decode(key_hash).map_err(|error| self.bad_line(error))?;
                store.block_key(issuer, &key_hash, reason).await?;
            }
            ExportLine::RetiredDelegate { certificate, .. } => {
                let delegate = self.parse_certificate(&certificate)?;
                store
                    .register_delegate(issuer, &delegate, actor, store.now())
                    .await?;
                store
                    .retire_delegate(issuer, &delegate, actor, store.now())
                    .await?;
            }
            ExportLine::AppliedCrl(line) => {
                let number = line.number.as_deref().map(CrlNumber::from_hex).transpose();
                let crl = SourceCrl {
                    coverage: line.coverage,
                    is_delta: line.is_delta,
                    number: number.map_err(|error| self.bad_line(error))?,
                    this_update: line.this_update,
                    // So it orders later CRLs, but vouches for nothing: its entries are not in yet.
                    next_update: None,
                };
                store.record_source_crl(issuer, &crl).await?;
            }
            _ => {}
        }
        Ok(())
    }
}
