//! Builds the extensions of the certificates and CRLs that Recant issues.

use der::Encode;
use der::asn1::OctetString;
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::AuthorityKeyIdentifier;

use crate::Certificate;

pub fn non_critical(id: ObjectIdentifier, value: &impl Encode) -> der::Result<Extension> {
    Ok(Extension {
        extn_id: id,
        critical: false,
        extn_value: OctetString::new(value.to_der()?)?,
    })
}

pub fn critical(id: ObjectIdentifier, value: &impl Encode) -> der::Result<Extension> {
    Ok(Extension {
        critical: true,
        ..non_critical(id, value)?
    })
}

/// The extension that names the key of `issuer` (RFC 5280 §4.2.1.1).
pub fn authority_key_identifier(issuer: &Certificate) -> der::Result<Extension> {
    let value = AuthorityKeyIdentifier {
        key_identifier: Some(OctetString::new(issuer.key_identifier())?),
        ..Default::default()
    };
    non_critical(ID_CE_AUTHORITY_KEY_IDENTIFIER, &value)
}
