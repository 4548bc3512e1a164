//! Turns a search for certificates into SQL.

use std::net::IpAddr;

use recant_pki::Timestamp;

use super::DETAIL_SUBJECT;
use crate::IssuerId;
use crate::db::{Conditions, Dialect, like_escaped};

/// Which statuses a search matches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StatusFilter {
    /// Neither revoked nor on hold.
    Good,
    /// Revoked, or on hold.
    Revoked,
    /// On hold, and still on the CRL.
    Held,
    /// Good, or only on hold.
    Revocable,
}

/// Which certificates to find. A record must match every field that is set, and text matches in
/// either case.
#[derive(Clone, Debug, Default)]
pub struct RecordFilter {
    pub status: Option<StatusFilter>,
    /// Only revocations that no source reports, of certificates still on the CRL.
    pub missing_from_source: bool,
    /// It expires at this time or later. A record with no known expiry always matches.
    pub expires_from: Option<Timestamp>,
    /// It is known to expire before this time.
    pub expires_before: Option<Timestamp>,
    /// Its notBefore is this time or later.
    pub issued_from: Option<Timestamp>,
    /// Its notBefore is before this time.
    pub issued_before: Option<Timestamp>,
    /// Its key has any of these hashes, unless the list is empty.
    pub key_hashes: Vec<Vec<u8>>,
    /// Any part of the subject.
    pub subject: Option<String>,
    /// Names that it must all have, each with its kind: `dns`, `ip`, `email` or `uri`.
    ///
    /// With no kind, any alternative name or the common name will do. A name that starts with a
    /// dot matches the names that end in it.
    pub names: Vec<(Option<&'static str>, String)>,
    /// `key=value`, or any part of a label.
    pub label: Option<String>,
    /// Any part of the subject, of an alternative name or of a label.
    pub text: Option<String>,
}

/// Follows a lower-case text, and tests whether the value `?` is part of it.
const CONTAINS: &str = "LIKE '%' || lower(?) || '%' ESCAPE '!'";

impl RecordFilter {
    /// The conditions on `certificates c` and `certificate_details d`. The issuer is `$1`.
    pub(super) fn conditions(&self, issuer: IssuerId, dialect: Dialect) -> Conditions<'_> {
        let mut conditions = Conditions::default();
        conditions.add_if_given("c.issuer_id = ?", Some(issuer));
        // Reason 6 is certificateHold.
        conditions.add(match self.status {
            None => "TRUE",
            Some(StatusFilter::Good) => "c.reason IS NULL",
            Some(StatusFilter::Revoked) => "c.reason IS NOT NULL",
            Some(StatusFilter::Held) => "c.on_crl AND c.reason = 6",
            Some(StatusFilter::Revocable) => "coalesce(c.reason, 6) = 6",
        });
        if self.missing_from_source {
            conditions.add("c.on_crl AND NOT c.in_source");
        }
        conditions.add_if_given(
            "c.expires_at IS NULL OR c.expires_at >= ?",
            self.expires_from,
        );
        conditions.add_if_given("c.expires_at < ?", self.expires_before);
        conditions.add_if_given("d.not_before >= ?", self.issued_from);
        conditions.add_if_given("d.not_before < ?", self.issued_before);
        if !self.key_hashes.is_empty() {
            let placeholders: Vec<_> = self
                .key_hashes
                .iter()
                .map(|hash| conditions.bind(&hash[..]))
                .collect();
            conditions.add(format!("d.key_hash IN ({})", placeholders.join(", ")));
        }

        let in_subject = format!("lower(d.subject) {CONTAINS}");
        let in_labels = format!("lower(d.labels) {CONTAINS}");
        let in_names = has_name_sql(CONTAINS);
        let anywhere = format!("{in_subject} OR {in_labels} OR {in_names}");
        conditions.add_if_given(&in_subject, self.subject.as_deref().map(like_escaped));
        conditions.add_if_given(&anywhere, self.text.as_deref().map(like_escaped));
        let label = self.label.as_deref().map(label_as_stored);
        conditions.add_if_given(&in_labels, label.as_deref().map(like_escaped));

        for (kind, name) in &self.names {
            let (test, value) = name_test(name);
            let sql = match kind {
                Some(kind) => has_name_sql(&format!("{test} AND kind = '{kind}'")),
                // A record that has only a subject has no rows in `certificate_names`.
                None => format!(
                    "{} OR (c.detail = {DETAIL_SUBJECT} AND {} {test})",
                    has_name_sql(test),
                    common_name_sql(dialect)
                ),
            };
            conditions.add_if_given(&sql, Some(value));
        }
        conditions
    }
}

/// SQL for whether the certificate has a name that passes `test`.
fn has_name_sql(test: &str) -> String {
    format!(
        "c.serial IN (SELECT serial FROM certificate_names WHERE issuer_id = $1 AND name {test})"
    )
}

/// The test that finds a name in `certificate_names`, and the value of its `?`.
fn name_test(name: &str) -> (&'static str, String) {
    // An address has many spellings, of which one is stored.
    let name = match name.parse::<IpAddr>() {
        Ok(address) => address.to_string(),
        Err(_) => name.to_lowercase(),
    };
    if name.starts_with('.') {
        ("LIKE '%' || ? ESCAPE '!'", like_escaped(&name))
    } else {
        ("= ?", name)
    }
}

/// SQL for the common name, in lower case, of a subject as OpenSSL's index has it: `/O=…/CN=…`.
fn common_name_sql(dialect: Dialect) -> String {
    // This has a slash after each part of the subject, and none within a part.
    let subject = r"(replace(lower(d.subject), '\/', '\') || '/')";
    match dialect {
        Dialect::Postgres => format!("split_part(split_part({subject}, '/cn=', 2), '/', 1)"),
        Dialect::Sqlite => {
            let rest = format!("substr({subject}, nullif(instr({subject}, '/cn='), 0) + 4)");
            format!("substr({rest}, 1, instr({rest}, '/') - 1)")
        }
    }
}

/// Turns `key=value` into `"key":"value"`, as it appears in the stored JSON.
fn label_as_stored(label: &str) -> String {
    let quoted = serde_json::Value::from;
    match label.split_once('=') {
        Some((key, value)) => format!("{}:{}", quoted(key), quoted(value)),
        None => label.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_looked_for_as_it_is_stored() {
        let cases = [
            ("WWW.Example.com", "= ?", "www.example.com"),
            ("2001:DB8:0:0::1", "= ?", "2001:db8::1"),
            ("a_b.example", "= ?", "a_b.example"),
            (".A_b.example", "LIKE '%' || ? ESCAPE '!'", ".a!_b.example"),
        ];
        for (name, test, value) in cases {
            assert_eq!(name_test(name), (test, value.into()));
        }
    }

    #[test]
    fn a_label_is_looked_for_as_it_is_stored() {
        assert_eq!(label_as_stored(r#"team=a="b""#), r#""team":"a=\"b\"""#);
        assert_eq!(label_as_stored("team"), "team");
    }
}
