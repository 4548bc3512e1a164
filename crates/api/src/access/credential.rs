//! Decides which credential a request offers, and whom a client certificate stands for.

use hyper::header::{AUTHORIZATION, HeaderMap};
use recant_pki::{Certificate, Status, Timestamp};

use super::denial::Denial;
use crate::settings::ClientSettings;

/// What a request offers as proof of who sent it.
pub enum Credential<'a> {
    Token(&'a str),
    ClientCertificate(&'a Certificate),
}

impl<'a> Credential<'a> {
    /// An `Authorization` header comes before a client certificate, even if it is of no use.
    pub fn offered(headers: &'a HeaderMap, leaf: Option<&'a Certificate>) -> Result<Self, Denial> {
        let Some(authorization) = headers.get(AUTHORIZATION) else {
            return leaf
                .map(Self::ClientCertificate)
                .ok_or(Denial::NoCredential);
        };
        match authorization.to_str().unwrap_or_default().split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                Ok(Self::Token(token))
            }
            _ => Err(Denial::NoCredential),
        }
    }
}

/// The first `[[api.client]]` that has one of the certificate's alternative names. The common name
/// counts only if the certificate has no alternative name.
pub fn client_named_by<'a>(
    certificate: &Certificate,
    clients: &'a [ClientSettings],
) -> Result<&'a ClientSettings, Denial> {
    let alt_names = certificate.alt_names();
    let names = if alt_names.is_empty() {
        certificate.common_names()
    } else {
        alt_names.iter().map(ToString::to_string).collect()
    };
    let client = clients.iter().find(|client| names.contains(&client.name));
    client.ok_or(Denial::UnknownClient { names })
}

pub fn check_unexpired(leaf: &Certificate, now: Timestamp) -> Result<(), Denial> {
    if leaf.not_after() < now {
        return Err(Denial::CertificateExpired);
    }
    Ok(())
}

/// `recorded` is the status that the store has for the certificate.
/// One that is not on record passes.
pub fn check_unrevoked(certificate: &Certificate, recorded: Option<Status>) -> Result<(), Denial> {
    match recorded {
        None | Some(Status::Good) => Ok(()),
        Some(Status::Revoked(_)) => Err(Denial::CertificateRevoked {
            subject: certificate.subject(),
        }),
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::{Reason, Revocation};
    use recant_store::Role;
    use recant_testkit::{Ca, new_key};

    use super::*;

    /// Its common name is `host-1.example`.
    fn certificate(alt_name: Option<&str>) -> Certificate {
        let pem = Ca::new("CA").issue_with(1, &new_key(), |params| {
            let names = alt_name.map(|name| rcgen::SanType::DnsName(name.try_into().unwrap()));
            params.subject_alt_names = Vec::from_iter(names);
        });
        Certificate::first_in(pem.as_bytes()).unwrap()
    }

    #[test]
    fn an_authorization_header_comes_before_a_client_certificate() {
        let leaf = certificate(None);
        let cases = [
            (None, None, "nothing"),
            (None, Some(&leaf), "certificate"),
            (Some("Bearer abc"), None, "abc"),
            (Some("bEARER abc"), Some(&leaf), "abc"),
            (Some("Basic abc"), Some(&leaf), "nothing"),
            (Some("Bearer"), Some(&leaf), "nothing"),
        ];
        for (authorization, leaf, expected) in cases {
            let header = authorization.map(|value| (AUTHORIZATION, value.parse().unwrap()));
            let headers = HeaderMap::from_iter(header);
            let found = match Credential::offered(&headers, leaf) {
                Ok(Credential::Token(token)) => token,
                Ok(Credential::ClientCertificate(_)) => "certificate",
                Err(_) => "nothing",
            };
            assert_eq!(found, expected, "{authorization:?}");
        }
    }

    #[test]
    fn a_common_name_counts_only_without_alternative_names() {
        let client = |name: &str| ClientSettings {
            name: name.into(),
            role: Role::Admin,
            issuers: None,
        };
        let clients = [client("host-1.example"), client("ops.example")];
        let cases = [
            (None, Some("host-1.example")),
            (Some("ops.example"), Some("ops.example")),
            (Some("other.example"), None),
        ];
        for (alt_name, expected) in cases {
            let found = client_named_by(&certificate(alt_name), &clients);
            assert_eq!(found.ok().map(|client| &*client.name), expected);
        }
    }

    #[test]
    fn an_expired_revoked_or_held_certificate_is_refused() {
        let leaf = certificate(None);
        let expiry = leaf.not_after();
        assert_eq!(check_unexpired(&leaf, expiry), Ok(()));
        assert!(check_unexpired(&leaf, expiry + 1).is_err());

        let revoked = |reason| Some(Status::Revoked(Revocation::new(expiry, reason)));
        let cases = [
            (None, true),
            (Some(Status::Good), true),
            (revoked(Reason::KeyCompromise), false),
            (revoked(Reason::CertificateHold), false),
        ];
        for (recorded, passes) in cases {
            assert_eq!(check_unrevoked(&leaf, recorded).is_ok(), passes);
        }
    }
}
