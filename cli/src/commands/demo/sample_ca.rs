//! The demo's CA, with two good certificates and a revoked one, kept as `openssl ca` keeps them.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use der::Encode;
use der::asn1::Ia5String;
use der::oid::db::rfc5280::{ID_AD_CA_ISSUERS, ID_AD_OCSP, ID_PE_AUTHORITY_INFO_ACCESS};
use rcgen::{
    BasicConstraints, CertificateParams, CrlDistributionPoint, CustomExtension, DistinguishedName,
    DnType, IsCa, KeyPair, KeyUsagePurpose, SanType,
};
use recant_service::now;
use recant_sources::index::format_time;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{AccessDescription, AuthorityInfoAccessSyntax};

use crate::target::read_certificate;

pub const CERTIFICATE: &str = "ca.pem";
pub const KEY: &str = "ca-key.pem";
pub const INDEX: &str = "index.txt";

/// Each certificate's serial, and the name of its file and its host.
const LEAVES: [(u64, &str); 3] = [(0x1001, "good"), (0x1002, "revoked"), (0x1003, "spare")];
const DAY: Duration = Duration::from_secs(86_400);
/// All are valid from the CA's notBefore, which is a day ago.
const CA_DAYS: u32 = 3651;
const LEAF_DAYS: u32 = 366;

/// Writes the CA's certificate, key and index. [`issue_missing_certificates`] writes the rest.
pub fn create(dir: &Path) -> Result<()> {
    let not_before = SystemTime::now() - DAY;
    let key = KeyPair::generate()?;
    let certificate = ca_params(not_before).self_signed(&key)?;
    std::fs::write(dir.join(CERTIFICATE), certificate.pem())?;
    std::fs::File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(dir.join(KEY))?
        .write_all(key.serialize_pem().as_bytes())?;

    let expiry = format_time((not_before + DAY * LEAF_DAYS).into());
    let mut index = String::new();
    for (serial, name) in LEAVES {
        let (status, revocation) = match name {
            "revoked" => ("R", format!("{},keyCompromise", format_time(now() - 3600))),
            _ => ("V", String::new()),
        };
        index +=
            &format!("{status}\t{expiry}\t{revocation}\t{serial:X}\tunknown\t/CN={name}.example\n");
    }
    Ok(std::fs::write(dir.join(INDEX), index)?)
}

/// Issues those of the index's certificates that have no file yet. They point to `url` for their
/// status and their issuer.
pub fn issue_missing_certificates(dir: &Path, url: &str) -> Result<()> {
    let ca_not_before = read_certificate(&dir.join(CERTIFICATE))?.not_before();
    let not_before = UNIX_EPOCH + Duration::from_secs(ca_not_before.unix().unsigned_abs());
    let key = KeyPair::from_pem(&std::fs::read_to_string(dir.join(KEY))?)?;
    let issuer = rcgen::Issuer::new(ca_params(not_before), key);
    for (serial, name) in LEAVES {
        let path = dir.join(format!("{name}.pem"));
        if path.exists() {
            continue;
        }
        let host = format!("{name}.example");
        let mut leaf = params(&host, not_before, LEAF_DAYS);
        leaf.serial_number = Some(serial.into());
        leaf.use_authority_key_identifier_extension = true;
        leaf.subject_alt_names
            .push(SanType::DnsName(host.try_into()?));
        leaf.crl_distribution_points.push(CrlDistributionPoint {
            uris: vec![format!("{url}/crl/ca.crl")],
        });
        leaf.custom_extensions.push(authority_info_access(url)?);
        std::fs::write(path, leaf.signed_by(&KeyPair::generate()?, &issuer)?.pem())?;
    }
    Ok(())
}

/// Whether the certificates name the responder at `url`.
pub fn certificates_point_to(dir: &Path, url: &str) -> bool {
    let good = read_certificate(&dir.join("good.pem"));
    good.is_ok_and(|good| good.ocsp_urls() == [url])
}

fn params(name: &str, not_before: SystemTime, days: u32) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = not_before.into();
    params.not_after = (not_before + DAY * days).into();
    params
}

fn ca_params(not_before: SystemTime) -> CertificateParams {
    let mut ca = params("Recant Demo CA", not_before, CA_DAYS);
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.key_usages = vec![
        KeyUsagePurpose::KeyCertSign,
        KeyUsagePurpose::CrlSign,
        KeyUsagePurpose::DigitalSignature,
    ];
    ca
}

/// The extension with the URLs of the responder and the issuer (RFC 5280 §4.2.2.1). rcgen lacks it.
fn authority_info_access(url: &str) -> Result<CustomExtension> {
    let issuer_url = format!("{url}/ca/ca.der");
    let mut descriptions = Vec::new();
    for (access_method, url) in [(ID_AD_OCSP, url), (ID_AD_CA_ISSUERS, &issuer_url)] {
        descriptions.push(AccessDescription {
            access_method,
            access_location: GeneralName::UniformResourceIdentifier(Ia5String::new(url)?),
        });
    }
    let oid: Vec<_> = ID_PE_AUTHORITY_INFO_ACCESS.arcs().map(u64::from).collect();
    let value = AuthorityInfoAccessSyntax(descriptions).to_der()?;
    Ok(CustomExtension::from_oid_content(&oid, value))
}
