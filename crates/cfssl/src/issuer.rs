//! Tells which rows of cfssl's table are one CA's. Several CAs may share the table.

use recant_pki::Certificate;
use recant_sources::cfssl::{CfsslRow, CfsslRowError};

/// The CA whose rows a command is to sign for.
pub struct RowIssuer<'a> {
    certificate: &'a Certificate,
    key_identifier: Vec<u8>,
}

impl<'a> RowIssuer<'a> {
    pub fn new(certificate: &'a Certificate) -> Self {
        Self {
            certificate,
            key_identifier: certificate.key_identifier(),
        }
    }

    /// Whether the row is this CA's. It is an error if a damaged row leaves no way to tell.
    ///
    /// The database is the CA's own record, so a signature is checked only where the key
    /// identifiers do not settle it.
    pub fn has_issued(&self, row: &CfsslRow) -> Result<bool, CfsslRowError> {
        let certificate = match row.certificate() {
            Ok(certificate) => certificate,
            Err(error) if row.lacks_key_identifier() => return Err(error),
            Err(_) => return Ok(row.is_stored_under(&self.key_identifier)),
        };
        if certificate.authority_key_identifier().as_ref() == Some(&self.key_identifier) {
            Ok(certificate.names_issuer(self.certificate))
        } else {
            Ok(certificate.verify_under(self.certificate).is_ok())
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_testkit::Ca;

    use super::*;

    #[test]
    fn a_row_is_ours_by_its_certificate_or_else_by_its_key() {
        let ours = Ca::new("CA");
        let namesake = Ca::new("CA");
        let certificate = Certificate::from_der(&ours.der).unwrap();
        let issuer = RowIssuer::new(&certificate);
        let bytes = issuer.key_identifier.iter();
        let our_key: String = bytes.map(|byte| format!("{byte:02x}")).collect();
        for (case, pem, key, expected) in [
            ("ours", ours.issue(7), "", Some(true)),
            ("another key's", namesake.issue(7), &our_key, Some(false)),
            (
                "damaged, under our key",
                "junk".into(),
                &our_key,
                Some(true),
            ),
            ("damaged, under another", "junk".into(), "00", Some(false)),
            ("damaged, under none", "junk".into(), "", None),
        ] {
            let mut row = CfsslRow {
                pem: pem.into(),
                ..CfsslRow::default()
            };
            row.key.serial_number = "7".into();
            row.key.authority_key_identifier = key.into();
            assert_eq!(issuer.has_issued(&row).ok(), expected, "{case}");
        }
    }
}
