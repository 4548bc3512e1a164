//! Opens an issuer's keys, asking for a password where it has to, and checks them.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use recant_pki::Certificate;
use recant_refresher::keys::{Key, KeyError};
use recant_refresher::{Signer, SignerError};
use recant_service::now;
use recant_settings::Secret;
use zeroize::Zeroizing;

use crate::config::IssuerConfig;
use crate::terminal;

/// What an issuer can sign. One bad key does not take the other's work with it.
pub struct Signers {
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

fn describe(key: &Secret, folder: &Path) -> String {
    match key {
        Secret::File(path) => folder.join(path).display().to_string(),
        other => other.to_string(),
    }
}

impl Keyring {
    pub fn new() -> Self {
        Self { may_ask: terminal::is_interactive(), token_is_away: false, typed: HashMap::new() }
    }

    pub fn signers(&mut self, config: &IssuerConfig, ca: &Certificate) -> Signers {
        let mut problems = Vec::new();
        let mut keep = |signer: Result<Signer, String>| {
            signer
                .map(Arc::new)
                .map_err(|problem| problems.push(format!("issuer \"{}\": {problem}", config.name)))
                .ok()
        };
        let own = config.key.as_ref().and_then(|key| keep(self.own(config, ca, key)));
        if config.ocsp.delegate.is_some() && config.key.is_none() {
            keep(Err("delegate = \"auto\" needs the CA's key".into()));
        }
        let ocsp = match config.ocsp.signer_cert.as_ref().zip(config.ocsp.signer_key.as_ref()) {
            Some((certificate, key)) => keep(self.delegate(config, ca, certificate, key)),
            None => own.clone(),
        };
        let crl = match own {
            Some(signer) if ca.may_sign_crls() => Ok(signer),
            Some(_) => {
                Err("the CA's certificate lacks the key usage cRLSign, so clients would refuse its CRLs")
            }
            None if config.key.is_some() => Err("the CA's key could not be used"),
            None if config.ocsp.signer_key.is_some() => Err(
                "only the CA's own key can sign a CRL, and this issuer has only its OCSP delegate's; set `key` to get one",
            ),
            None => Err("no key is configured"),
        };
        Signers { ocsp, crl: crl.map_err(str::to_owned), problems }
    }

    fn own(&mut self, config: &IssuerConfig, ca: &Certificate, key: &Secret) -> Result<Signer, String> {
        let opened = self.open(key, config.key_password.as_ref(), config, ca)?;
        let signer = Signer::ca(ca.clone(), opened, now());
        permitted(
            config,
            signer.map_err(|error| explain(error, "CA", &config.cert, &describe(key, &config.folder)))?,
        )
    }

    pub fn delegate(
        &mut self,
        config: &IssuerConfig,
        ca: &Certificate,
        path: &Path,
        key: &Secret,
    ) -> Result<Signer, String> {
        let file = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let certificate =
            Certificate::first_in(&file).map_err(|error| format!("{}: {error}", path.display()))?;
        let password = config.ocsp.signer_key_password.as_ref().or(config.key_password.as_ref());
        let opened = self.open(key, password, config, &certificate)?;
        let signer = Signer::delegate(ca, certificate, opened, now());
        permitted(
            config,
            signer.map_err(|error| explain(error, "delegate", path, &describe(key, &config.folder)))?,
        )
    }

    fn open(
        &mut self,
        key: &Secret,
        password: Option<&Secret>,
        config: &IssuerConfig,
        of: &Certificate,
    ) -> Result<Key, String> {
        let folder = &config.folder;
        let name = describe(key, folder);
        let file = key.bytes(folder).map_err(|error| format!("the key: {error}"))?;
        let uri = str::from_utf8(&file).ok().map(str::trim).filter(|text| text.starts_with("pkcs11:"));
        // The query of a URI may hold the PIN.
        let name = uri
            .and_then(|uri| {
                uri.split(['?', ';']).find(|part| part.contains("object=") || part.contains("id="))
            })
            .map_or(name, |part| format!("the token ({part})"));
        let read = |password: Option<&str>| match uri {
            Some(uri) => Key::from_token(uri, password, of.key().kind),
            None => Key::from_file(&file, password),
        };
        let mut opened = read(self.typed.get(&name).map(|typed| typed.as_str()));
        let locked = |opened: &Result<Key, KeyError>| {
            matches!(opened, Err(KeyError::NeedsPassword | KeyError::WrongPassword))
        };
        if let Some(password) = password.filter(|_| locked(&opened)) {
            let password =
                password.text(folder).map_err(|error| format!("the password for {name}: {error}"))?;
            opened = read(Some(&password));
        }
        // A token counts wrong PINs.
        for _ in 0..if uri.is_some() { 1 } else { 3 } {
            if !(locked(&opened) && password.is_none() && self.may_ask) {
                break;
            }
            let again = if matches!(opened, Err(KeyError::WrongPassword)) { "That is not it. " } else { "" };
            let typed = rpassword::prompt_password(format!("{again}Password for {name}: "));
            let typed = Zeroizing::new(
                typed.map_err(|error| format!("cannot ask for the password of {name}: {error}"))?,
            );
            opened = read(Some(&typed));
            self.typed.insert(name.clone(), typed);
        }
        self.token_is_away |= matches!(opened, Err(KeyError::Token(_)));
        let help = if locked(&opened) {
            "\n  help: give its password with key_password or --key-password, as env:NAME or file:PATH"
        } else {
            ""
        };
        opened
            .map(|key| if config.rsa_pss { key.with_pss() } else { key })
            .map_err(|error| format!("cannot use the key in {name}: {error}{help}"))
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
            format!("the key in {key} does not belong to the certificate in {certificate}\n  help: {error}")
        }
        SignerError::Expired(_) => {
            format!("the {role} certificate {certificate} cannot sign: {error}\n  help: renew it")
        }
        _ => format!("the {role} certificate {certificate} cannot sign: {error}"),
    }
}
