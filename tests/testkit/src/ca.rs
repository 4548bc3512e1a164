//! A P-256 CA that lives in memory.

use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    SerialNumber,
};

/// A self-signed CA with a new key. Its certificate is in `der` and `pem`.
pub struct Ca {
    pub der: Vec<u8>,
    pub pem: String,
    pub key_pem: String,
    params: CertificateParams,
}

impl Ca {
    /// A CA with this common name, which lasts until 2200.
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        params.not_after = rcgen::date_time_ymd(2200, 1, 1);
        Self::self_signed(params, &new_key())
    }

    fn self_signed(params: CertificateParams, key: &KeyPair) -> Self {
        let certificate = params.self_signed(key).unwrap();
        Self {
            der: certificate.der().to_vec(),
            pem: certificate.pem(),
            key_pem: key.serialize_pem(),
            params,
        }
    }

    fn key(&self) -> KeyPair {
        KeyPair::from_pem(&self.key_pem).unwrap()
    }

    fn issuer(&self) -> Issuer<'_, KeyPair> {
        Issuer::from_params(&self.params, self.key())
    }

    /// The same name and key, in a certificate that `change` has altered.
    pub fn reissued(&self, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut params = self.params.clone();
        change(&mut params);
        Self::self_signed(params, &self.key())
    }

    /// A certificate for `host-<serial>.example`, in PEM.
    pub fn issue(&self, serial: u64) -> String {
        self.issue_with(serial, &new_key(), |_| {})
    }

    /// As [`Self::issue`], for this key, and with the parameters that `change` leaves.
    pub fn issue_with(
        &self,
        serial: u64,
        key: &KeyPair,
        change: impl FnOnce(&mut CertificateParams),
    ) -> String {
        let name = format!("host-{serial}.example");
        let mut params = CertificateParams::new([name.clone()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params.serial_number = Some(SerialNumber::from(serial));
        params.not_after = rcgen::date_time_ymd(2100, 1, 1);
        change(&mut params);
        params.signed_by(key, &self.issuer()).unwrap().pem()
    }

    /// Signs a CRL, and gives it in PEM.
    pub fn crl(&self, params: &rcgen::CertificateRevocationListParams) -> String {
        params.signed_by(&self.issuer()).unwrap().pem().unwrap()
    }

    /// Signs a CRL, and gives it in DER.
    pub fn crl_der(&self, params: &rcgen::CertificateRevocationListParams) -> Vec<u8> {
        params.signed_by(&self.issuer()).unwrap().der().to_vec()
    }

    /// Signs any bytes with the CA's key, by ECDSA with SHA-256.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        rcgen::SigningKey::sign(&self.key(), message)
    }
}

/// A new P-256 key.
pub fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}
