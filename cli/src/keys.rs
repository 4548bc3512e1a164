//! Opens an issuer's keys and certificates, asking for a password where it has to, and checks them.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use recant_pki::{Certificate, DelegateError, KeyKind, VerifyError};
use recant_refresher::keys::{Key, KeyError, UNSUPPORTED_CA_HELP, pkcs12_certificates};
use recant_refresher::{Signer, SignerError, pair_up};
use recant_service::now;
use recant_settings::{Secret, bounded};
use zeroize::Zeroizing;

use crate::config::IssuerConfig;
use crate::terminal;

/// What an issuer can sign. One bad key does not take the other's work with it.
pub struct Signers {
    pub ca: Certificate,
    pub ocsp: Option<Arc<Signer>>,
    pub crl: Result<Arc<Signer>, String>,
    pub problems: Vec<String>,
}

/// Remembers the passwords that were typed, so that a reload need not ask again.
pub struct Keyring {
    pub may_ask: bool,
    /// Whether a token has failed in a way that may pass.
    pub token_is_away: bool,
    typed: HashMap<String, Zeroizing<String>>,
}

/// Something that may be under a password, and where to get that.
pub struct Locked<'a> {
    /// For the prompt and for errors.
    pub name: &'a str,
    pub password: Option<&'a Secret>,
    /// What the password's file or command is relative to.
    pub folder: &'a Path,
    /// How many times a person is asked.
    pub tries: usize,
}

pub const PASSWORD_TRIES: usize = 3;

fn describe(key: &Secret, folder: &Path) -> String {
    match key {
        Secret::File(path) => folder.join(path).display().to_string(),
        other => other.to_string(),
    }
}

impl Keyring {
    pub fn new() -> Self {
        Self {
            may_ask: terminal::is_interactive(),
            token_is_away: false,
            typed: HashMap::new(),
        }
    }

    pub fn signers(&mut self, config: &IssuerConfig, ca: &Certificate) -> Signers {
        let mut problems = Vec::new();
        let mut keep = |signer: Result<Signer, String>| {
            signer
                .map(Arc::new)
                .map_err(|problem| problems.push(format!("issuer \"{}\": {problem}", config.name)))
                .ok()
        };
        let own = config
            .key
            .as_ref()
            .and_then(|key| keep(self.own(config, ca, key)));
        if config.ocsp.delegate.is_some() && config.key.is_none() {
            keep(Err("delegate = \"auto\" needs the CA's key".into()));
        }
        let ocsp = match config
            .ocsp
            .signer_cert
            .as_ref()
            .zip(config.ocsp.signer_key.as_ref())
        {
            Some((certificate, key)) => keep(self.delegate(config, ca, certificate, key)),
            None => own.clone(),
        };
        let crl = match own {
            Some(signer) if ca.may_sign_crls() => Ok(signer),
            Some(_) => Err(
                "the CA's certificate lacks the key usage cRLSign, so clients would refuse its CRLs",
            ),
            None if config.key.is_some() => Err("the CA's key could not be used"),
            None if config.ocsp.signer_key.is_some() => Err(
                "only the CA's own key can sign a CRL, and this issuer has only its OCSP delegate's; set `key` to get one",
            ),
            None => Err("no key is configured"),
        };
        Signers {
            ca: ca.clone(),
            ocsp,
            crl: crl.map_err(str::to_owned),
            problems,
        }
    }

    fn own(
        &mut self,
        config: &IssuerConfig,
        ca: &Certificate,
        key: &Secret,
    ) -> Result<Signer, String> {
        let certificates = vec![ca.clone()];
        let keys = self
            .open(key, config.key_password.as_ref(), config, &certificates)
            .map_err(|problem| {
                if ca.key().kind.is_supported() {
                    problem
                } else {
                    format!("{problem}\n  help: {UNSUPPORTED_CA_HELP}")
                }
            })?;
        let (certificate, opened) = pair_up(certificates, keys);
        let signer = Signer::ca(certificate, opened, now());
        permitted(
            config,
            signer.map_err(|error| {
                explain(error, "CA", &config.cert, &describe(key, &config.folder))
            })?,
        )
    }

    pub fn delegate(
        &mut self,
        config: &IssuerConfig,
        ca: &Certificate,
        path: &Path,
        key: &Secret,
    ) -> Result<Signer, String> {
        let password = config.signer_password();
        let certificates = self.certificates(path, password, config)?;
        let keys = self.open(key, password, config, &certificates)?;
        let (certificate, opened) = pair_up(certificates, keys);
        let signer = Signer::delegate(ca, certificate, opened, now());
        permitted(
            config,
            signer.map_err(|error| {
                explain(error, "delegate", path, &describe(key, &config.folder))
            })?,
        )
    }

    /// The certificates in a file, which may be PKCS#12: at least one.
    pub fn certificates(
        &mut self,
        path: &Path,
        password: Option<&Secret>,
        config: &IssuerConfig,
    ) -> Result<Vec<Certificate>, String> {
        let name = path.display().to_string();
        let file = Zeroizing::new(
            bounded::read(path).map_err(|error| format!("cannot read {name}: {error}"))?,
        );
        if !recant_pki::is_pkcs12(&file) {
            return Certificate::all_in(&file).map_err(|error| format!("{name}: {error}"));
        }
        let locked = Locked {
            name: &name,
            password,
            folder: &config.folder,
            tries: PASSWORD_TRIES,
        };
        match self.unlock(&locked, |password| pkcs12_certificates(&file, password))? {
            Ok(found) if found.is_empty() => Err(format!("{name}: it holds no certificate")),
            found => found.map_err(|error| format!("{name}: {}", with_password_help(&error))),
        }
    }

    /// The keys that a setting names: at least one. One on an HSM is opened as each kind that the
    /// certificates have, since it does not say what it is.
    pub fn open(
        &mut self,
        key: &Secret,
        password: Option<&Secret>,
        config: &IssuerConfig,
        certificates: &[Certificate],
    ) -> Result<Vec<Key>, String> {
        let folder = &config.folder;
        let name = describe(key, folder);
        let file = key
            .bytes(folder)
            .map_err(|error| format!("the key: {error}"))?;
        let uri = str::from_utf8(&file)
            .ok()
            .map(str::trim)
            .filter(|text| text.starts_with("pkcs11:"));
        // The query of a URI may hold the PIN.
        let name = uri
            .and_then(|uri| {
                uri.split(['?', ';'])
                    .find(|part| part.contains("object=") || part.contains("id="))
            })
            .map_or(name, |part| format!("the token ({part})"));
        let read = |password: Option<&str>| match uri {
            Some(uri) => kinds_of(certificates)
                .into_iter()
                .map(|kind| Key::from_token(uri, password, kind))
                .collect(),
            None => Key::all_in(&file, password),
        };
        // A token counts wrong PINs.
        let tries = if uri.is_some() { 1 } else { PASSWORD_TRIES };
        let opened = self.unlock(
            &Locked {
                name: &name,
                password,
                folder,
                tries,
            },
            read,
        )?;
        self.token_is_away |= matches!(opened, Err(KeyError::Token(_)));
        let keys = opened.map_err(|error| {
            format!(
                "cannot use the key in {name}: {}",
                with_password_help(&error)
            )
        })?;
        Ok(keys
            .into_iter()
            .map(|key| if config.rsa_pss { key.with_pss() } else { key })
            .collect())
    }

    /// Tries `read` with no password, then with the configured one or else by asking. The outer error is
    /// a failure to get a password at all.
    pub fn unlock<T>(
        &mut self,
        &Locked {
            name,
            password,
            folder,
            tries,
        }: &Locked,
        read: impl Fn(Option<&str>) -> Result<T, KeyError>,
    ) -> Result<Result<T, KeyError>, String> {
        let is_locked =
            |opened: &Result<T, KeyError>| opened.as_ref().is_err_and(KeyError::is_locked);
        let mut opened = read(self.typed.get(name).map(|typed| typed.as_str()));
        if let Some(password) = password.filter(|_| is_locked(&opened)) {
            let password = password
                .text(folder)
                .map_err(|error| format!("the password for {name}: {error}"))?;
            opened = read(Some(&password));
        }
        for _ in 0..tries {
            if !(is_locked(&opened) && password.is_none() && self.may_ask) {
                break;
            }
            let again = if matches!(opened, Err(KeyError::WrongPassword)) {
                "That is not it. "
            } else {
                ""
            };
            let typed = rpassword::prompt_password(format!("{again}Password for {name}: "));
            let typed = Zeroizing::new(
                typed.map_err(|error| format!("cannot ask for the password of {name}: {error}"))?,
            );
            opened = read(Some(&typed));
            self.typed.insert(name.to_owned(), typed);
        }
        Ok(opened)
    }
}

/// The supported kinds among the certificates' keys, or failing that the first one's.
fn kinds_of(certificates: &[Certificate]) -> Vec<KeyKind> {
    let all = certificates
        .iter()
        .map(|certificate| certificate.key().kind);
    let mut kinds: Vec<_> = all.clone().filter(|kind| kind.is_supported()).collect();
    kinds.dedup();
    if kinds.is_empty() {
        all.take(1).collect()
    } else {
        kinds
    }
}

fn with_password_help(error: &KeyError) -> String {
    if error.is_locked() {
        format!(
            "{error}\n  help: give its password with key_password or --key-password, as env:NAME or file:PATH"
        )
    } else {
        error.to_string()
    }
}

fn permitted(config: &IssuerConfig, signer: Signer) -> Result<Signer, String> {
    match recant_pki::webpki::check_signer(signer.certificate(), signer.is_delegate()) {
        Err(rule) if config.policy().webpki => Err(format!("under the webpki profile, {rule}")),
        _ => Ok(signer),
    }
}

fn explain(error: SignerError, role: &str, certificate: &Path, key: &str) -> String {
    let certificate = certificate.display();
    match error {
        SignerError::OtherKey { .. } => {
            format!(
                "the key in {key} does not belong to the certificate in {certificate}\n  help: {error}"
            )
        }
        SignerError::Delegate(DelegateError::Unverifiable(VerifyError::UnsupportedKey(_))) => {
            format!(
                "the {role} certificate {certificate} cannot sign: {error}\n  help: {UNSUPPORTED_CA_HELP}"
            )
        }
        SignerError::Expired(_) => {
            format!("the {role} certificate {certificate} cannot sign: {error}\n  help: renew it")
        }
        _ => format!("the {role} certificate {certificate} cannot sign: {error}"),
    }
}
