//! The digest by which the store recognises a retry of a bulk revocation.
//!
//! It is stored, and releases run side by side, so its input is a fixed format. If the format
//! changed, a retry that reached another release would open a second bulk revocation.

use aws_lc_rs::digest;
use recant_pki::{Reason, Serial};
use recant_store::BulkRequest;

/// SHA-256 over who asks for what, and then each serial that matched.
pub struct BulkFingerprint(digest::Context);

impl BulkFingerprint {
    pub fn new(request: &BulkRequest) -> Self {
        let mut context = digest::Context::new(&digest::SHA256);
        context.update(header(request).as_bytes());
        Self(context)
    }

    pub fn add(&mut self, serial: &Serial) {
        self.0.update(serial.key());
    }

    pub fn finish(self) -> digest::Digest {
        self.0.finish()
    }
}

/// For example, `("alice", KeyCompromise, None, Some([1, 2]), [IssuerId(1)])`.
fn header(request: &BulkRequest) -> String {
    let author = request
        .actor
        .name
        .replace('\\', "\\\\")
        .replace('"', "\\\"");
    let reason = reason_label(request.reason);
    let at = match request.at {
        Some(at) => format!("Some({at})"),
        None => "None".into(),
    };
    let key_hash = match &request.key_hash {
        Some(bytes) => format!("Some([{}])", joined(bytes.iter().map(u8::to_string))),
        None => "None".into(),
    };
    let issuers = joined(request.issuers.iter().map(|id| format!("IssuerId({id})")));
    format!("(\"{author}\", {reason}, {at}, {key_hash}, [{issuers}])")
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

fn reason_label(reason: Reason) -> &'static str {
    match reason {
        Reason::Unspecified => "Unspecified",
        Reason::KeyCompromise => "KeyCompromise",
        Reason::CaCompromise => "CaCompromise",
        Reason::AffiliationChanged => "AffiliationChanged",
        Reason::Superseded => "Superseded",
        Reason::CessationOfOperation => "CessationOfOperation",
        Reason::CertificateHold => "CertificateHold",
        Reason::PrivilegeWithdrawn => "PrivilegeWithdrawn",
        Reason::AaCompromise => "AaCompromise",
    }
}

#[cfg(test)]
mod tests {
    use recant_store::{Actor, IssuerId};

    use super::*;

    #[test]
    fn the_stored_format_does_not_change() {
        let mut request = BulkRequest {
            issuers: vec![IssuerId::default()],
            what: "a list".into(),
            reason: Reason::Unspecified,
            at: None,
            key_hash: None,
            actor: Actor::operator("o'brien".into(), "host".into(), None),
        };
        let expected = r#"("o'brien", Unspecified, None, None, [IssuerId(0)])"#;
        assert_eq!(header(&request), expected);

        request.issuers.push(IssuerId::default());
        request.reason = Reason::CaCompromise;
        request.at = Some("2026-01-31T09:30:00Z".parse().unwrap());
        request.key_hash = Some(vec![1, 255]);
        request.actor.name = r#"CORP\"é""#.into();
        let expected = concat!(
            r#"("CORP\\\"é\"", CaCompromise, Some(2026-01-31T09:30:00Z), "#,
            "Some([1, 255]), [IssuerId(0), IssuerId(0)])"
        );
        assert_eq!(header(&request), expected);
    }
}
