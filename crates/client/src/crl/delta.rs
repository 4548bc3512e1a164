//! Finds a complete CRL's newest delta, and applies it (RFC 5280 §5.2.4).

use recant_pki::crl::CrlNumber;
use recant_pki::{Certificate, Revocation};
use recant_service::fetch::Fetcher;

use super::fetch::{CrlAtUrl, fetch_all};
use super::verified::{CrlRejection, ValidCrl};
use crate::download::fetchable;

/// What came of looking for a complete CRL's delta.
pub enum DeltaOutcome {
    /// None is named, and none was given.
    NotNeeded,
    Applied {
        url: String,
        summary: String,
    },
    /// There is a delta, and it could not be used. The complete CRL may be out of date.
    Missing {
        /// `None` if the delta is named, but not by a URL.
        url: Option<String>,
        cause: UnusableDelta,
    },
}

/// Why a delta could not be used.
#[derive(Debug, thiserror::Error)]
pub enum UnusableDelta {
    #[error("there is one, but no URL for it; give it with --crl-url")]
    NoUrl,
    #[error("only HTTP URLs are fetched; give it with --crl-url")]
    NotHttp,
    #[error(transparent)]
    Rejected(#[from] CrlRejection),
    #[error("it is not a delta")]
    NotADelta,
    #[error("its scope is not its base's")]
    OtherScope,
    #[error("it needs the complete CRL number {0}, and an older one is served")]
    BaseTooOld(CrlNumber),
}

/// Applies to `base` the newest delta that fits it.
///
/// The candidates are those `given`, and those that `base` or one of `certificates` links to.
pub async fn apply_newest_delta(
    base: &mut ValidCrl,
    fetcher: &Fetcher,
    issuer: &Certificate,
    given: &[CrlAtUrl],
    certificates: &[&Certificate],
) -> DeltaOutcome {
    let mut links = base.links.delta.clone();
    for certificate in certificates {
        links.extend(certificate.delta_urls());
    }
    let is_named = base.names_delta || certificates.iter().any(|one| one.names_delta());
    // What to return if no delta fits. Each failure below replaces it.
    let mut if_none_fits = match links.first() {
        Some(url) => missing(url, UnusableDelta::NotHttp),
        None if is_named => DeltaOutcome::Missing {
            url: None,
            cause: UnusableDelta::NoUrl,
        },
        None => DeltaOutcome::NotNeeded,
    };

    let mut links = fetchable(links);
    links.retain(|url| given.iter().all(|delta| delta.url != *url));
    let mut linked = Vec::new();
    let mut has_failed_link = false;
    for url in links {
        match fetch_fitting_delta(fetcher, &url, issuer, base).await {
            Ok(crl) => {
                let has_news = is_newer(&crl, base);
                linked.push(CrlAtUrl { url, crl });
                // The links are mirrors, so the first that adds something is enough.
                if has_news {
                    break;
                }
            }
            Err(cause) => {
                if_none_fits = missing(&url, cause);
                has_failed_link = true;
            }
        }
    }

    let mut fitting: Vec<_> = linked.iter().collect();
    for delta in given
        .iter()
        .filter(|delta| delta.crl.coverage == base.coverage)
    {
        match check_fit(base, &delta.crl) {
            Err(cause) => if_none_fits = missing(&delta.url, cause),
            // A delta that is older than its base cannot stand in for the link that failed.
            Ok(()) if has_failed_link && !is_newer(&delta.crl, base) => {}
            Ok(()) => fitting.push(delta),
        }
    }
    let newest = fitting
        .into_iter()
        .max_by_key(|delta| (&delta.crl.number, delta.crl.this_update));
    let Some(newest) = newest else {
        return if_none_fits;
    };
    merge(base, &newest.crl);
    DeltaOutcome::Applied {
        url: newest.url.clone(),
        summary: newest.crl.summary(),
    }
}

fn missing(url: &str, cause: UnusableDelta) -> DeltaOutcome {
    let url = Some(url.to_owned());
    DeltaOutcome::Missing { url, cause }
}

async fn fetch_fitting_delta(
    fetcher: &Fetcher,
    url: &str,
    issuer: &Certificate,
    base: &ValidCrl,
) -> Result<ValidCrl, UnusableDelta> {
    let crls = fetch_all(fetcher, url, issuer).await?;
    let delta = crls.into_iter().find(ValidCrl::is_delta);
    let delta = delta.ok_or(UnusableDelta::NotADelta)?;
    check_fit(base, &delta)?;
    Ok(delta)
}

fn is_newer(crl: &ValidCrl, than: &ValidCrl) -> bool {
    (&crl.number, crl.this_update) > (&than.number, than.this_update)
}

/// Checks that `delta` can be applied to `base`.
fn check_fit(base: &ValidCrl, delta: &ValidCrl) -> Result<(), UnusableDelta> {
    let needed = delta.links.base.as_ref().ok_or(UnusableDelta::NotADelta)?;
    if delta.coverage != base.coverage {
        Err(UnusableDelta::OtherScope)
    } else if base.number.as_ref().is_none_or(|number| number < needed) {
        Err(UnusableDelta::BaseTooOld(needed.clone()))
    } else {
        Ok(())
    }
}

/// A delta that is no newer than `base` changes nothing, and removeFromCRL removes only a hold.
fn merge(base: &mut ValidCrl, delta: &ValidCrl) {
    if !is_newer(delta, base) {
        return;
    }
    for serial in &delta.removed {
        if base.entries.get(serial).is_some_and(Revocation::is_hold) {
            base.entries.remove(serial);
        }
    }
    base.entries.extend(&delta.entries);
}

#[cfg(test)]
mod tests {
    use recant_pki::{Reason, Status, Timestamp};

    use super::*;

    const TIME: Timestamp = Timestamp::MIN;

    #[test]
    fn a_delta_fits_its_base_and_any_later_one() {
        let mut delta = ValidCrl::example(9, TIME, &[]);
        delta.links.base = ValidCrl::example(5, TIME, &[]).number;
        for (number, fits) in [(4, false), (5, true), (6, true)] {
            let base = ValidCrl::example(number, TIME, &[]);
            assert_eq!(check_fit(&base, &delta).is_ok(), fits, "base {number}");
        }
    }

    #[test]
    fn only_a_newer_delta_releases_and_only_a_hold() {
        let cases = [
            (Reason::CertificateHold, 6, true),
            (Reason::CertificateHold, 4, false),
            (Reason::KeyCompromise, 6, false),
        ];
        for (reason, delta_number, is_released) in cases {
            let mut base = ValidCrl::example(5, TIME, &[(1, Revocation::new(TIME, reason))]);
            let mut delta = ValidCrl::example(delta_number, TIME, &[]);
            delta.removed.push(1.into());
            merge(&mut base, &delta);
            assert_eq!(base.status(1.into()) == Status::Good, is_released);
        }
    }
}
