//! Recant's own export: JSON lines that carry issuers and their records to another database.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::{Claim, ClaimedStatus, Field};
use recant_pki::crl::{Coverage, CrlNumber};
use recant_pki::policy::Policy;
use recant_pki::{Certificate, IssuerName, Owner, Reason, Serial, Timestamp, pem};
use recant_service::now;
use recant_store::{
    Actor, CertificateDetails, ExportedRecord, Issuer, IssuerId, Labels, Record, SourceCrl,
    StatusReport, Store,
};
use serde::{Deserialize, Serialize};

use crate::feed::{Feed, FeedChunk, FeedItem, ItemExtras};
use crate::lines::{self, TextLines};
use crate::{PassError, Source, SourceProblem};

/// A line has a whole certificate, and the API takes those of up to 1 MiB.
const MAX_LINE: usize = 4 << 20;
const VERSION: u32 = 1;

/// In this order.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
enum ExportLine {
    RecantExport {
        version: u32,
    },
    Issuer {
        /// The one in use is last.
        names: Vec<IssuerName>,
        certificate: String,
        policy: Policy,
        retired: bool,
        /// In hex.
        next_crl_number: String,
    },
    BlockedKey {
        issuer: IssuerName,
        key_hash: String,
        reason: Reason,
    },
    RetiredDelegate {
        issuer: IssuerName,
        certificate: String,
    },
    /// The newest of the CA's own CRLs that has been applied in one scope.
    AppliedCrl {
        issuer: IssuerName,
        coverage: Coverage,
        is_delta: bool,
        number: Option<String>,
        this_update: Timestamp,
        next_update: Option<Timestamp>,
    },
    Certificate(CertificateLine),
    /// Without it, the file was cut short.
    End,
}

/// Its reason and times are read as text, so that an odd one cannot lose the line's revocation.
#[derive(Serialize, Deserialize)]
struct CertificateLine {
    issuer: IssuerName,
    serial: Serial,
    status: String,
    reason: Option<String>,
    revoked_at: Option<String>,
    expires_at: Option<String>,
    invalid_since: Option<String>,
    held_by: BTreeSet<Owner>,
    in_source: bool,
    subject: Option<String>,
    labels: Labels,
    certificate: Option<String>,
}

fn listed(
    issuer: &Issuer,
    ExportedRecord {
        record,
        der,
        in_source,
    }: ExportedRecord,
) -> ExportLine {
    let Record {
        serial,
        standing,
        expires_at,
        subject,
        labels,
        ..
    } = record;
    let revocation = standing.status.revocation();
    ExportLine::Certificate(CertificateLine {
        issuer: issuer.name.clone(),
        serial,
        status: standing.status.word().into(),
        reason: revocation.map(|revocation| revocation.reason.to_string()),
        revoked_at: revocation.map(|revocation| revocation.at.to_string()),
        expires_at: expires_at.map(|expiry| expiry.to_string()),
        invalid_since: revocation
            .and_then(|revocation| Some(revocation.invalid_since?.to_string())),
        held_by: standing.holders,
        in_source,
        subject,
        labels,
        certificate: der.map(|der| pem::encode("CERTIFICATE", &der)),
    })
}

/// The issuer's records, a page at a time. They are not one snapshot.
pub async fn each_record(
    store: &Store,
    issuer: IssuerId,
    mut take: impl FnMut(ExportedRecord) -> io::Result<()>,
) -> io::Result<()> {
    let mut after = None;
    loop {
        let page = store
            .whole_records(issuer, after.as_ref())
            .await
            .map_err(io::Error::other)?;
        let Some(last) = page.last() else {
            return Ok(());
        };
        after = Some(last.record.serial);
        page.into_iter().try_for_each(&mut take)?;
    }
}

async fn about(
    store: &Store,
    issuer: &Issuer,
) -> Result<Vec<ExportLine>, Box<dyn std::error::Error + Send + Sync>> {
    let (
        Issuer {
            id,
            name,
            certificate,
            policy,
            retired,
            ..
        },
        crls,
    ) = (issuer.clone(), store.crl_state(&[issuer.id]).await?);
    let next_crl_number =
        hex::encode(CrlNumber::next(crls.last_number(), crls.seed.as_ref(), 0)?.to_bytes());
    let names = issuer.former_names.iter().chain([&name]).cloned().collect();
    let mut lines = vec![ExportLine::Issuer {
        names,
        certificate: certificate.to_pem(),
        policy,
        retired,
        next_crl_number,
    }];
    for (hash, reason) in store.blocked_keys(id).await? {
        lines.push(ExportLine::BlockedKey {
            issuer: name.clone(),
            key_hash: hex::encode(hash),
            reason,
        });
    }
    for (delegate, _) in store
        .delegates(id)
        .await?
        .into_iter()
        .filter(|(_, retired)| retired.is_some())
    {
        lines.push(ExportLine::RetiredDelegate {
            issuer: name.clone(),
            certificate: delegate.to_pem(),
        });
    }
    for SourceCrl {
        coverage,
        is_delta,
        number,
        this_update,
        next_update,
    } in store.source_crls(id).await?
    {
        let number = number.map(|number| hex::encode(number.to_bytes()));
        lines.push(ExportLine::AppliedCrl {
            issuer: name.clone(),
            coverage,
            is_delta,
            number,
            this_update,
            next_update,
        });
    }
    Ok(lines)
}

pub async fn write(store: &Store, issuers: &[Issuer], out: &mut impl Write) -> io::Result<()> {
    let mut put = |line: ExportLine| writeln!(out, "{}", serde_json::to_string(&line)?);
    put(ExportLine::RecantExport { version: VERSION })?;
    for issuer in issuers {
        about(store, issuer)
            .await
            .map_err(io::Error::other)?
            .into_iter()
            .try_for_each(&mut put)?;
    }
    for issuer in issuers {
        each_record(store, issuer.id, |whole| put(listed(issuer, whole))).await?;
    }
    put(ExportLine::End)
}

fn lines(
    file: impl Read,
) -> io::Result<impl Iterator<Item = io::Result<(usize, Result<ExportLine, String>)>>> {
    let parse = |lines::TextLine { number, text }| match text
        .map_err(|error| error.to_string())
        .and_then(|text| serde_json::from_str(&text).map_err(|error| error.to_string()))
    {
        Ok(ExportLine::RecantExport { version }) if version > VERSION => Err(io::Error::other(
            format!("it is of version {version}, from a newer Recant"),
        )),
        line => Ok((number, line)),
    };
    let is_blank = |line: &io::Result<lines::TextLine>| {
        line.as_ref()
            .is_ok_and(|line| line.text.as_ref().is_ok_and(|text| text.trim().is_empty()))
    };
    Ok(TextLines::new(file)?
        .up_to(MAX_LINE)
        .filter(move |line| !is_blank(line))
        .map(move |line| parse(line?)))
}

/// Puts what comes before the certificates into the store.
pub(crate) async fn restore_issuers(
    source: &Source,
    store: &Store,
    by: &Actor,
) -> Result<(), PassError> {
    let (unreadable, mut issuer) = (|error: io::Error| source.unreadable(error), None);
    let parse =
        |pem: &str| Certificate::first_in(pem.as_bytes()).map_err(|error| source.unreadable(error));
    for line in std::fs::File::open(&source.path)
        .and_then(lines)
        .map_err(unreadable)?
    {
        match (line.map_err(unreadable)?, issuer) {
            (
                (
                    _,
                    Ok(ExportLine::Issuer {
                        names,
                        certificate,
                        policy,
                        retired,
                        next_crl_number,
                    }),
                ),
                _,
            ) => {
                let (certificate, known) = (parse(&certificate)?, store.issuers().await?);
                let known = known
                    .into_iter()
                    .find(|known| known.certificate.is_same_issuer(&certificate));
                if source.issuer.is_some() && source.issuer != known.as_ref().map(|known| known.id)
                {
                    issuer = None;
                    continue;
                }
                let name = known
                    .map(|known| known.name)
                    .or(names.last().cloned())
                    .ok_or_else(|| source.unreadable("an issuer has no name"))?;
                let own = store
                    .register_issuer(&name, &certificate, &policy, now())
                    .await?;
                for former in names
                    .iter()
                    .filter(|former| !own.answers_to(former.as_str()))
                {
                    store.rename_issuer(&own, former, by, now()).await?;
                    store
                        .rename_issuer(
                            &Issuer {
                                name: former.clone(),
                                ..own.clone()
                            },
                            &own.name,
                            by,
                            now(),
                        )
                        .await?;
                }
                if retired {
                    store.set_retired(own.id, true, by, now()).await?;
                }
                store
                    .raise_crl_seed(
                        own.id,
                        &CrlNumber::from_hex(&next_crl_number)
                            .map_err(|error| source.unreadable(error))?,
                    )
                    .await?;
                issuer = Some(own.id);
            }
            (
                (
                    _,
                    Ok(ExportLine::BlockedKey {
                        key_hash, reason, ..
                    }),
                ),
                Some(issuer),
            ) => {
                store
                    .block_key(
                        issuer,
                        &hex::decode(key_hash).map_err(|error| source.unreadable(error))?,
                        reason,
                    )
                    .await?;
            }
            ((_, Ok(ExportLine::RetiredDelegate { certificate, .. })), Some(issuer)) => {
                store
                    .register_delegate(issuer, &parse(&certificate)?, by, now())
                    .await?;
                store
                    .retire_delegate(issuer, &parse(&certificate)?, by, now())
                    .await?;
            }
            // With no nextUpdate it orders later CRLs, but vouches for nothing: its entries are not in yet.
            (
                (
                    _,
                    Ok(ExportLine::AppliedCrl {
                        coverage,
                        is_delta,
                        number,
                        this_update,
                        ..
                    }),
                ),
                Some(issuer),
            ) => {
                let number = number
                    .as_deref()
                    .map(CrlNumber::from_hex)
                    .transpose()
                    .map_err(|error| source.unreadable(error))?;
                store
                    .note_source_crl(
                        issuer,
                        &SourceCrl {
                            coverage,
                            is_delta,
                            number,
                            this_update,
                            next_update: None,
                        },
                    )
                    .await?;
            }
            ((_, Ok(ExportLine::Certificate(_))), _) => break,
            ((number, Err(why)), _) => {
                return Err(source.unreadable(format!("line {number}: {why}")));
            }
            _ => {}
        }
    }
    Ok(())
}

impl CertificateLine {
    /// One for each owner of its hold.
    fn records(self, issuer: &Issuer) -> Result<Vec<(StatusReport, Claim, ItemExtras)>, String> {
        let status = match &*self.status {
            "revoked" => ClaimedStatus::Revoked,
            // An export releases nothing, since a hold here may be newer than it.
            "good" if self.revoked_at.is_none() => ClaimedStatus::Unstated,
            _ => return Err("its status, reason and revoked_at do not agree".into()),
        };
        let time = |text: Option<String>| {
            text.map_or(Field::Absent, |text| text.parse::<Timestamp>().into())
        };
        let expiry = self
            .expires_at
            .map(|text| text.parse::<Timestamp>())
            .transpose();
        let mut claim = Claim {
            status,
            date: time(self.revoked_at),
            reason: self
                .reason
                .map_or(Field::Absent, |text| Field::of_reason(text.parse())),
            invalid_since: time(self.invalid_since),
            flaws: expiry
                .as_ref()
                .err()
                .map(|error| format!("its expiry: {error}"))
                .into_iter()
                .collect(),
            ..Claim::default()
        };
        let mut report = StatusReport {
            expires_at: expiry.ok().flatten(),
            details: self.subject.map(CertificateDetails::Subject),
            ..StatusReport::bare(self.serial)
        };
        if let Some(pem) = self.certificate {
            let whole = Certificate::first_in(pem.as_bytes()).map_err(|error| error.to_string());
            let verified = whole.and_then(|whole| match whole.verify_under(&issuer.certificate) {
                Ok(()) => Ok(whole),
                Err(error) => Err(error.to_string()),
            });
            match verified {
                Ok(whole) => report.details = Some(CertificateDetails::Certificate(whole.into())),
                Err(why) => claim.flaws.push(format!("its certificate: {why}")),
            }
        }
        let mut owners: Vec<_> = self.held_by.into_iter().map(Some).collect();
        if owners.is_empty() {
            owners.push(
                (status == ClaimedStatus::Revoked && !self.in_source).then_some(Owner::Operators),
            );
        }
        let extras = |owner| ItemExtras {
            owner,
            labels: self.labels.clone(),
            ..ItemExtras::default()
        };
        Ok(owners
            .into_iter()
            .map(|owner| (report.clone(), claim.clone(), extras(owner)))
            .collect())
    }
}

pub(crate) fn read(
    file: impl Read,
    path: &Path,
    only: Option<IssuerId>,
    feed: &Feed,
) -> io::Result<()> {
    let (path, mut chunk, mut is_whole) = (Arc::from(path), FeedChunk::default(), false);
    // By the export's name for it, the issuer that has its subject and key.
    let mut known = std::collections::HashMap::new();
    for line in lines(file)? {
        let (number, line) = line?;
        is_whole = matches!(line, Ok(ExportLine::End));
        let taken = line.and_then(|line| match line {
            ExportLine::Issuer {
                mut names,
                certificate,
                ..
            } => {
                let certificate = Certificate::first_in(certificate.as_bytes())
                    .map_err(|error| error.to_string())?;
                let issuer = feed
                    .issuers
                    .iter()
                    .find(|issuer| issuer.certificate.is_same_issuer(&certificate));
                known.extend(names.pop().map(|name| {
                    (
                        name,
                        issuer.filter(|issuer| only.is_none_or(|only| only == issuer.id)),
                    )
                }));
                issuer.map(drop).or(only.map(drop)).ok_or(format!(
                    "{} is not an issuer here yet, so all of its records are new",
                    certificate.subject()
                ))
            }
            ExportLine::Certificate(listed) => {
                let Some(issuer) = known
                    .get(&listed.issuer)
                    .ok_or("no line before it describes its issuer")?
                else {
                    return Ok(());
                };
                for (report, claim, extras) in listed.records(issuer)? {
                    let item = FeedItem::new(issuer.id, &path, Some(number), report);
                    feed.take(
                        &mut chunk,
                        FeedItem {
                            extras: Some(extras.into()),
                            ..item
                        },
                        claim,
                    );
                }
                Ok(())
            }
            _ => Ok(()),
        });
        chunk.problems.extend(
            taken
                .err()
                .map(|why| SourceProblem::new(&path, Some(number), why)),
        );
        feed.send_if_full(&mut chunk)?;
    }
    chunk.problems.extend(
        (!is_whole).then(|| {
            SourceProblem::new(&path, None, "the export has no end line; it was cut short")
        }),
    );
    feed.send(chunk)
}
