//! A certificate, as cfssl's `certinfo` describes one.

use recant_pki::{AltName, Certificate};
use serde_json::{Map, Value, json};

/// The attributes of a name that cfssl gives fields of their own, by OID.
const NAME_FIELDS: [(&str, &str); 9] = [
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

/// A distinguished name. Each of `attributes` is an OID and its value.
fn describe_name(attributes: &[(String, String)]) -> Value {
    let mut name = Map::new();
    for (oid, field) in NAME_FIELDS {
        let values: Vec<_> = attributes
            .iter()
            .filter(|(attribute, _)| attribute == oid)
            .map(|(_, value)| value.as_str())
            .collect();
        if !values.is_empty() {
            name.insert(field.into(), values.join(",").into());
        }
    }
    let all_values = attributes.iter().map(|(_, value)| value.as_str());
    name.insert("names".into(), all_values.collect());
    name.into()
}

fn hex_with_colons(bytes: Option<Vec<u8>>) -> String {
    let bytes = bytes.unwrap_or_default();
    let pairs: Vec<_> = bytes.iter().map(|byte| format!("{byte:02X}")).collect();
    pairs.join(":")
}

/// cfssl's name for a signature algorithm.
///
/// `ecdsa-with-SHA256` is `ECDSAWithSHA256`, and `sha256WithRSAEncryption` is `SHA256WithRSA`.
fn algorithm_name(name: &str) -> String {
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
    let [subject, issuer] = certificate.name_parts();
    let hosts = certificate
        .alt_names()
        .into_iter()
        .filter(|name| matches!(name, AltName::Dns(_) | AltName::Ip(_)));
    json!({
        "subject": describe_name(&subject),
        "issuer": describe_name(&issuer),
        "serial_number": certificate.serial().to_decimal(),
        "sans": hosts.map(|host| host.to_string()).collect::<Vec<_>>(),
        "not_before": certificate.not_before(),
        "not_after": certificate.not_after(),
        "sigalg": algorithm_name(&certificate.signed_with()),
        "authority_key_id": hex_with_colons(certificate.authority_key_identifier()),
        "subject_key_id": hex_with_colons(certificate.subject_key_identifier()),
        "pem": certificate.to_pem(),
    })
}
