//! Selects certificates by what they contain: a key, or a name and a window of issuance.

use recant_pki::text::excerpt;
use recant_pki::{Reason, Timestamp};
use recant_store::{IssuerId, RecordFilter, Store};

use crate::problem::{Problem, Result};
use crate::v1::validate::check_length;
use crate::wire::BulkRevokeRequest;

/// The SHA-256 hashes of a public key that is to be revoked.
pub struct KeyHashes {
    /// The hash by which the key is blocked in certificates that are registered later.
    pub canonical: Vec<u8>,
    /// Every hash under which it is on record. One key can be encoded in several ways.
    recorded: Vec<Vec<u8>>,
}

impl KeyHashes {
    /// `given` is a hash, or PEM that holds one public key.
    pub async fn look_up(store: &Store, issuers: &[IssuerId], given: &str) -> Result<Self> {
        let key = if let Some(hash) = recant_pki::key_hash_in(given) {
            let Some(key) = store.key_with_hash(issuers, &hash).await? else {
                return Ok(Self {
                    canonical: hash.into(),
                    recorded: vec![hash.into()],
                });
            };
            key
        } else if let [key] = &recant_pki::public_keys_in(given.as_bytes())[..] {
            key.clone()
        } else {
            let why = "give one public key, certificate or request in PEM, \
                       or the SHA-256 of a public key; never a private key";
            return Err(Problem::invalid("key", why));
        };
        Ok(Self {
            canonical: recant_pki::sha256(&key.canonical_spki()).into(),
            recorded: store.hashes_of_key(issuers, &key).await?,
        })
    }
}

/// The unexpired certificates that a request selects by their contents.
pub struct BulkSelection {
    pub filter: RecordFilter,
    /// The selection in words, for the audit trail.
    pub description: String,
}

impl BulkSelection {
    /// Returns `None` if the request has no key, name or window.
    pub fn of(
        request: &BulkRevokeRequest,
        key: Option<&KeyHashes>,
        now: Timestamp,
    ) -> Result<Option<Self>> {
        check_length("name", request.name.as_deref())?;
        let name = request.name.as_deref().map(str::trim);
        let mut filter = RecordFilter {
            expires_from: Some(now),
            issued_from: request.issued_after,
            issued_before: request.issued_before,
            ..RecordFilter::default()
        };
        let mut criteria = Vec::new();
        if let Some(key) = key {
            check_key_request(request)?;
            filter.key_hashes = key.recorded.clone();
            criteria.push(format!("the key {}", hex::encode(&key.canonical)));
        }
        if let Some(name) = name {
            if name.trim_matches('.').is_empty() {
                return Err(Problem::invalid("name", "it is empty"));
            }
            filter.names = vec![(None, name.to_owned())];
            criteria.push(format!("the name {}", excerpt(name)));
        }
        if let Some(start) = request.issued_after {
            criteria.push(format!("issuance from {start}"));
        }
        if let Some(end) = request.issued_before {
            if request.issued_after.is_some_and(|start| start >= end) {
                return Err(Problem::invalid(
                    "issued_before",
                    "it must be later than issued_after",
                ));
            }
            criteria.push(format!("issuance before {end}"));
        }
        if criteria.is_empty() {
            return Ok(None);
        }
        let description = criteria.join(" and ");
        Ok(Some(Self {
            filter,
            description,
        }))
    }
}

fn check_key_request(request: &BulkRevokeRequest) -> Result<()> {
    if request.name.is_some() || request.issued_after.is_some() || request.issued_before.is_some() {
        let why = "a key is revoked wherever it is, so it goes with no name or window";
        return Err(Problem::invalid("key", why));
    }
    if request.reason == Some(Reason::CertificateHold) {
        let why = "a key is revoked for good, and cannot be put on hold";
        return Err(Problem::invalid("reason", why));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_selection_that_could_surprise_is_refused() {
        let key = KeyHashes {
            canonical: vec![0xAB],
            recorded: vec![vec![0xAB]],
        };
        // The query, and then the description or the field at fault.
        let cases = [
            ("", Ok(None)),
            ("key=k", Ok(Some("the key ab"))),
            ("key=k&name=a.example", Err("key")),
            ("key=k&reason=certificateHold", Err("reason")),
            ("name=.", Err("name")),
            (
                "issued_after=2026-01-02&issued_before=2026-01-02",
                Err("issued_before"),
            ),
            (
                "name=.example&issued_after=2026-01-02",
                Ok(Some(
                    "the name .example and issuance from 2026-01-02T00:00:00Z",
                )),
            ),
        ];
        for (query, expected) in cases {
            let request: BulkRevokeRequest = crate::extract::form(query.as_bytes()).unwrap();
            let key = request.key.as_ref().map(|_| &key);
            let selection = BulkSelection::of(&request, key, Timestamp::MIN);
            let found = match &selection {
                Ok(selection) => Ok(selection.as_ref().map(|selection| &*selection.description)),
                Err(problem) => Err(problem.field.as_deref().unwrap()),
            };
            assert_eq!(found, expected, "{query}");
        }
    }
}
