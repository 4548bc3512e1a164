//! CRLs as other CAs write them, with any reason code, as a base or as a delta.

use std::time::{Duration, SystemTime};

use der::asn1::{BitString, OctetString};
use der::{Decode, Encode};
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevocationReason, RevokedCertParams};
use recant_testkit::Ca;
use x509_cert::crl::CertificateList;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};

// The extensions' OIDs (RFC 5280 §5.2.4, §5.2.6).
const DELTA_CRL_INDICATOR: &str = "2.5.29.27";
const FRESHEST_CRL: &str = "2.5.29.46";

/// A builder for a CRL that Recant did not make.
pub struct ForeignCrl {
    number: u64,
    /// Each serial, with its reason code.
    entries: Vec<(u64, u8)>,
    extensions: Vec<Extension>,
    is_out_of_date: bool,
}

impl ForeignCrl {
    /// A full CRL. Each entry is a serial and its reason code.
    pub fn numbered(number: u64, entries: &[(u64, u8)]) -> Self {
        Self {
            number,
            entries: entries.to_vec(),
            extensions: Vec::new(),
            is_out_of_date: false,
        }
    }

    /// Puts its nextUpdate in the past.
    pub fn out_of_date(self) -> Self {
        Self {
            is_out_of_date: true,
            ..self
        }
    }

    /// Makes it a delta of the CRL with this number.
    pub fn delta_of(mut self, base: u64) -> Self {
        self.extensions.push(Extension {
            critical: true,
            ..extension(DELTA_CRL_INDICATOR, base)
        });
        self
    }

    /// Links to a delta. Each location is a URL, or else a directory name such as `CN=delta`.
    pub fn with_delta_at(mut self, locations: &[&str]) -> Self {
        let names = locations.iter().copied().map(general_name).collect();
        let point = DistributionPoint {
            distribution_point: Some(DistributionPointName::FullName(names)),
            reasons: None,
            crl_issuer: None,
        };
        self.extensions.push(extension(FRESHEST_CRL, vec![point]));
        self
    }

    /// Signs it, and gives the DER. It was issued an hour ago, and lasts a day unless it is out of
    /// date.
    pub fn signed_by(self, ca: &Ca) -> Vec<u8> {
        let hour = Duration::from_secs(3600);
        let entry = |(serial, _): &(u64, u8)| RevokedCertParams {
            serial_number: (*serial).into(),
            revocation_time: (SystemTime::now() - 2 * hour).into(),
            reason_code: Some(RevocationReason::Superseded),
            invalidity_date: None,
        };
        let next_update = if self.is_out_of_date {
            SystemTime::now() - hour / 2
        } else {
            SystemTime::now() + 24 * hour
        };
        let plain = ca.crl_der(&CertificateRevocationListParams {
            this_update: (SystemTime::now() - hour).into(),
            next_update: next_update.into(),
            crl_number: self.number.into(),
            issuing_distribution_point: None,
            revoked_certs: self.entries.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        });
        // rcgen writes only the reasons that are defined, and neither extension, so they are
        // put in afterwards and the CRL is signed again.
        let mut crl: CertificateList = CertificateList::from_der(&plain).unwrap();
        let body = &mut crl.tbs_cert_list;
        for (entry, (_, code)) in body
            .revoked_certificates
            .iter_mut()
            .flatten()
            .zip(&self.entries)
        {
            entry.crl_entry_extensions.as_mut().unwrap()[0].extn_value =
                OctetString::new([0x0A, 1, *code]).unwrap();
        }
        body.crl_extensions
            .as_mut()
            .unwrap()
            .extend(self.extensions);
        crl.signature = BitString::from_bytes(&ca.sign(&body.to_der().unwrap()).unwrap()).unwrap();
        crl.to_der().unwrap()
    }
}

/// An extension that is not critical.
fn extension(oid: &str, value: impl Encode) -> Extension {
    Extension {
        extn_id: oid.parse().unwrap(),
        critical: false,
        extn_value: OctetString::new(value.to_der().unwrap()).unwrap(),
    }
}

fn general_name(location: &str) -> GeneralName {
    if location.contains("://") {
        GeneralName::UniformResourceIdentifier(location.to_string().try_into().unwrap())
    } else {
        GeneralName::DirectoryName(location.parse().unwrap())
    }
}
