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

pub struct TheirCrl {
    number: u64,
    /// Each serial, with its reason code.
    entries: Vec<(u64, u8)>,
    extensions: Vec<Extension>,
    has_run_out: bool,
}

impl TheirCrl {
    pub fn numbered(number: u64, entries: &[(u64, u8)]) -> Self {
        Self {
            number,
            entries: entries.to_vec(),
            extensions: Vec::new(),
            has_run_out: false,
        }
    }

    pub fn out_of_date(self) -> Self {
        Self {
            has_run_out: true,
            ..self
        }
    }

    fn with(mut self, oid: &str, critical: bool, value: impl Encode) -> Self {
        let extn_value = OctetString::new(value.to_der().unwrap()).unwrap();
        self.extensions.push(Extension {
            extn_id: oid.parse().unwrap(),
            critical,
            extn_value,
        });
        self
    }

    pub fn delta_of(self, base: u64) -> Self {
        self.with("2.5.29.27", true, base)
    }

    /// Each place is a URL, or else a directory name such as `CN=delta`.
    pub fn with_delta_at(self, places: &[&str]) -> Self {
        let name = |place: &&str| match place.contains("://") {
            true => GeneralName::UniformResourceIdentifier(place.to_string().try_into().unwrap()),
            false => GeneralName::DirectoryName(place.parse().unwrap()),
        };
        let distribution_point = Some(DistributionPointName::FullName(
            places.iter().map(name).collect(),
        ));
        self.with(
            "2.5.29.46",
            false,
            vec![DistributionPoint {
                distribution_point,
                reasons: None,
                crl_issuer: None,
            }],
        )
    }

    /// In DER. It was issued an hour ago, and lasts a day unless it is out of date.
    pub fn signed_by(self, ca: &Ca) -> Vec<u8> {
        let hour = Duration::from_secs(3600);
        let entry = |(serial, _): &(u64, u8)| RevokedCertParams {
            serial_number: (*serial).into(),
            revocation_time: (SystemTime::now() - 2 * hour).into(),
            reason_code: Some(RevocationReason::Superseded),
            invalidity_date: None,
        };
        let next_update = if self.has_run_out {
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
