//! Gets the bytes of a CRL source, from its file or its URL.

use std::path::Path;
use std::time::Duration;

use recant_pki::crl::{self, Crl};
use recant_service::fetch::Fetcher;
use recant_settings::bounded;

use super::error::CrlSourceError;
use crate::source::Source;

const FETCH_TIMEOUT: Duration = Duration::from_secs(300);

impl Source {
    /// The contents of its file, or of its URL. The reply is kept, to make the next request
    /// conditional.
    pub(super) async fn load_crl_file(&mut self) -> Result<Vec<u8>, CrlSourceError> {
        let previous = self.fetched.take();
        let Some(url) = self.url() else {
            return Ok(bounded::read_up_to(&self.path, crl::MAX_FILE)?);
        };
        let fetched = Fetcher::new(FETCH_TIMEOUT)?
            .get(url, crl::MAX_FILE, previous)
            .await?;
        let body = fetched.body.clone();
        self.fetched = Some(fetched);
        Ok(body)
    }
}

/// Whether a CRL stands alone. In their order, a delta comes after its base.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CrlKind {
    Complete,
    /// It lists only the changes since a complete CRL (RFC 5280 §5.2.4).
    Delta,
}

/// The kind of the first CRL in a file. `None` if the file has no CRL.
pub fn crl_kind_in(path: &Path) -> Option<CrlKind> {
    let file = bounded::read_up_to(path, crl::MAX_FILE).ok()?;
    let crls = crl::all_in(file).ok()?;
    let first = Crl::unverified(crls.first()?).ok()?;
    Some(match first.links.base {
        Some(_) => CrlKind::Delta,
        None => CrlKind::Complete,
    })
}
