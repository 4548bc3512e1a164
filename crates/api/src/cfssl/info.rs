//! A certificate, as cfssl's `certinfo` describes one.

use recant_pki::{AltName, Certificate};
use serde_json::{Map, Value, json};

const FIELDS: [(&str, &str); 9] = [
    ("2.5.4.3", "common_name"),
    ("2.5.4.5", "serial_number"),
    ("2.5.4.6", "country"),
    ("2.5.4.10", "organization"),
    ("2.5.4.11", "organizational_unit"),
    ("2.5.4.7", "locality"),
    ("2.5.4.8", "province"),
    ("2.5.4.9", "street_address"),
    ("2.5.4.17", "postal_code"),
];

fn name(parts: &[(String, String)]) -> Value {
    let field = |(oid, field): (&str, &str)| {
        let values: Vec<_> = parts
            .iter()
            .filter(|(own, _)| own == oid)
            .map(|(_, text)| text.as_str())
            .collect();
        (!values.is_empty()).then(|| (field.to_owned(), values.join(",").into()))
    };
    let mut name: Map<_, _> = FIELDS.into_iter().filter_map(field).collect();
    name.insert(
        "names".into(),
        parts.iter().map(|(_, text)| text.as_str()).collect(),
    );
    name.into()
}

fn with_colons(bytes: Option<Vec<u8>>) -> String {
    bytes
        .iter()
        .flatten()
        .map(|byte| format!("{byte:02X}"))
        .collect::<Vec<_>>()
        .join(":")
}

/// `ecdsa-with-SHA256` is `ECDSAWithSHA256`, and `sha256WithRSAEncryption` is `SHA256WithRSA`.
fn algorithm(name: &str) -> String {
    let name = name
        .to_uppercase()
        .replace('-', "")
        .replace("WITH", "With")
        .replace("ENCRYPTION", "");
    if name.ends_with("ED25519") {
        "Ed25519".into()
    } else {
        name
    }
}

pub fn describe(certificate: &Certificate) -> Value {
    let [subject, issuer] = certificate.name_parts().map(|parts| name(&parts));
    let hosts = certificate
        .alt_names()
        .into_iter()
        .filter(|name| matches!(name, AltName::Dns(_) | AltName::Ip(_)));
    json!({
        "subject": subject,
        "issuer": issuer,
        "serial_number": certificate.serial().to_decimal(),
        "sans": hosts.map(|host| host.to_string()).collect::<Vec<_>>(),
        "not_before": certificate.not_before(),
        "not_after": certificate.not_after(),
        "sigalg": algorithm(&certificate.signed_with()),
        "authority_key_id": with_colons(certificate.authority_key_identifier()),
        "subject_key_id": with_colons(certificate.subject_key_identifier()),
        "pem": certificate.to_pem(),
    })
}
