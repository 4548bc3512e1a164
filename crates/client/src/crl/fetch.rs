//! Downloads CRLs, and sorts the complete ones from the deltas.

use recant_pki::Certificate;
use recant_service::fetch::Fetcher;

use super::verified::{CrlRejection, ValidCrl};

const MAX_CRL_BYTES: usize = 256 << 20;

/// A CRL, and where it was fetched.
pub struct CrlAtUrl {
    pub url: String,
    pub crl: ValidCrl,
}

/// What several URLs turned out to serve.
#[derive(Default)]
pub struct FetchedCrls {
    pub complete: Vec<CrlAtUrl>,
    pub deltas: Vec<CrlAtUrl>,
    /// Each URL that served no valid CRL, and why.
    pub failures: Vec<(String, CrlRejection)>,
}

impl FetchedCrls {
    pub async fn fetch(fetcher: &Fetcher, urls: &[String], issuer: &Certificate) -> Self {
        let mut fetched = Self::default();
        for url in urls {
            match fetch_all(fetcher, url, issuer).await {
                Ok(crls) => crls.into_iter().for_each(|crl| fetched.add(url, crl)),
                Err(error) => fetched.failures.push((url.clone(), error)),
            }
        }
        fetched
    }

    fn add(&mut self, url: &str, crl: ValidCrl) {
        let url = url.to_owned();
        if crl.is_delta() {
            self.deltas.push(CrlAtUrl { url, crl });
        } else {
            self.complete.push(CrlAtUrl { url, crl });
        }
    }
}

/// This issuer's valid CRLs at one URL, which may serve a bundle.
pub async fn fetch_all(
    fetcher: &Fetcher,
    url: &str,
    issuer: &Certificate,
) -> Result<Vec<ValidCrl>, CrlRejection> {
    let file = fetcher.get(url, MAX_CRL_BYTES, None).await?.body;
    ValidCrl::all_in(file, issuer, recant_service::now())
}

/// The first valid CRL at `url` that is not a delta.
pub async fn fetch_complete(
    fetcher: &Fetcher,
    url: &str,
    issuer: &Certificate,
) -> Result<ValidCrl, CrlRejection> {
    let crls = fetch_all(fetcher, url, issuer).await?;
    let complete = crls.into_iter().find(|crl| !crl.is_delta());
    complete.ok_or(CrlRejection::NotComplete)
}
