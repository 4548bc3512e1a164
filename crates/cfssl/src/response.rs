//! An OCSP response that is stored in cfssl's database, or in a file from `ocspdump`.

use bytes::Bytes;
use recant_pki::policy::ValidityWindow;
use recant_pki::response::ParsedResponse;
use recant_pki::{CertId, Status};
use recant_sources::cfssl::CfsslRow;

/// A signed response, with what its first SingleResponse says. Its signature is not checked.
pub struct CfsslResponse {
    pub der: Bytes,
    pub window: ValidityWindow,
    pub id: CertId,
    pub is_good: bool,
}

impl CfsslResponse {
    /// `None` unless it is a signed response with a nextUpdate, and a CertID whose hash Recant
    /// knows.
    pub fn parse(der: Vec<u8>) -> Option<Self> {
        let ParsedResponse::Signed(basic) = ParsedResponse::from_der(&der).ok()? else {
            return None;
        };
        let single = basic.singles().next()?;
        Some(Self {
            der: der.into(),
            window: ValidityWindow {
                this_update: single.this_update,
                next_update: single.next_update?,
            },
            id: CertId {
                issuer: single.issuer?,
                serial: single.serial,
            },
            is_good: single.status.known() == Some(Status::Good),
        })
    }

    /// Whether it says `good` of a certificate that has been revoked since it was signed.
    pub fn is_outdated_by(&self, row: &CfsslRow) -> bool {
        self.is_good && !row.is_good()
    }
}
