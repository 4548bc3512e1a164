//! Keys on an HSM, reached through PKCS#11 and named by an RFC 7512 URI.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use aws_lc_rs::digest;
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use cryptoki::types::AuthPin;
use parking_lot::RwLock;
use recant_pki::{KeyKind, Pss, PssHash, SignatureAlgorithm};
use zeroize::Zeroizing;

use super::deadline::{Responsiveness, Watchdog};
use super::error::{HsmError, KeyError, URI_ATTRIBUTES};
use crate::tasks::lock;

/// How long a restart of the library waits for the calls in hand. New calls wait behind it, so a
/// call that never returns would otherwise stop every key in the library.
const RESTART_TIMEOUT: Duration = Duration::from_secs(2);

/// With so many keys of one token hung, no other is opened. Each would cost a whole deadline, during
/// which the other issuers would wait.
const MAX_HUNG_KEYS: usize = 2;

/// A library is initialised once in a process, however many keys use it.
static MODULES: LazyLock<Mutex<HashMap<std::path::PathBuf, Arc<Module>>>> =
    LazyLock::new(Mutex::default);

/// One PKCS#11 library, and the state that all of its keys share.
#[derive(Default)]
struct Module {
    /// Signing holds this for reading. A restart of the library holds it for writing, and so finds
    /// every session back in `idle_sessions`.
    library: RwLock<Option<Pkcs11>>,
    /// For each key. A session is not `Sync`, so a thread takes one out for each signature.
    idle_sessions: Mutex<HashMap<UriAttributes, Vec<(Session, ObjectHandle)>>>,
    /// For each key. They are kept here so that a reload does not forget a hung one.
    watchdogs: Mutex<HashMap<UriAttributes, Arc<Watchdog>>>,
    /// Digests of a token's serial with a PIN that it has refused. Such a PIN is not tried again,
    /// since each try is a step towards locking the token.
    refused_pins: Mutex<HashSet<[u8; 32]>>,
    /// The same, for PINs that were accepted. A token that is logged in checks no further PIN, so
    /// Recant checks it against these.
    accepted_pins: Mutex<HashSet<[u8; 32]>>,
}

type UriAttributes = BTreeMap<String, Vec<u8>>;

/// A private key on an HSM. It logs in again by itself after the HSM has been away.
pub struct HsmKey {
    module: Arc<Module>,
    watchdog: Arc<Watchdog>,
    /// Those that select the token and the key.
    attributes: UriAttributes,
    library_path: String,
    pin: Zeroizing<String>,
}

/// Ends the sessions of every PKCS#11 library that is not signing at this moment, for a process
/// that is about to exit. Returns whether any library has been loaded.
pub fn close_hsm_sessions() -> bool {
    let modules = lock(&MODULES);
    for module in modules.values() {
        let Some(library) = module.library.try_write() else {
            continue;
        };
        lock(&module.idle_sessions).clear();
        // The library stays loaded, since threads that used it may still be ending.
        let _ = library.clone().map(Pkcs11::finalize);
        // It also stays locked, so that no signature starts it again.
        std::mem::forget(library);
    }
    !modules.is_empty()
}

fn parse_uri(uri: &str) -> Result<UriAttributes, HsmError> {
    let mut attributes = UriAttributes::new();
    let pairs = uri.trim_start_matches("pkcs11:").split([';', '?', '&']);
    for pair in pairs.filter(|pair| !pair.is_empty()) {
        let (name, value) = pair
            .split_once('=')
            .filter(|(name, _)| URI_ATTRIBUTES.contains(name))
            .ok_or(HsmError::UnknownAttribute)?;
        let value = percent_encoding::percent_decode_str(value).collect();
        attributes.insert(name.into(), value);
    }
    Ok(attributes)
}

fn is_same_token(one: &UriAttributes, other: &UriAttributes) -> bool {
    let selectors = ["token", "serial", "manufacturer", "model", "slot-id"];
    selectors
        .iter()
        .all(|name| one.get(*name) == other.get(*name))
}

fn mechanism_for(algorithm: SignatureAlgorithm) -> Result<Mechanism<'static>, KeyError> {
    Ok(match algorithm {
        SignatureAlgorithm::RsaSha256 => Mechanism::Sha256RsaPkcs,
        SignatureAlgorithm::RsaPss(pss) => pss_mechanism(pss),
        SignatureAlgorithm::EcdsaSha256
        | SignatureAlgorithm::EcdsaSha384
        | SignatureAlgorithm::EcdsaSha512 => Mechanism::Ecdsa,
        SignatureAlgorithm::Ed25519 => {
            Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure))
        }
        SignatureAlgorithm::MlDsa(set) => return Err(KeyError::Unsupported(KeyKind::MlDsa(set))),
    })
}

fn pss_mechanism(Pss { hash, salt }: Pss) -> Mechanism<'static> {
    let parameters = |hash_alg, mgf| PkcsPssParams {
        hash_alg,
        mgf,
        s_len: u64::from(salt).into(),
    };
    match hash {
        PssHash::Sha256 => {
            Mechanism::Sha256RsaPkcsPss(parameters(MechanismType::SHA256, PkcsMgfType::MGF1_SHA256))
        }
        PssHash::Sha384 => {
            Mechanism::Sha384RsaPkcsPss(parameters(MechanismType::SHA384, PkcsMgfType::MGF1_SHA384))
        }
        PssHash::Sha512 => {
            Mechanism::Sha512RsaPkcsPss(parameters(MechanismType::SHA512, PkcsMgfType::MGF1_SHA512))
        }
    }
}

impl HsmKey {
    /// Logs in and finds the key. A PIN in the URI comes before `pin`.
    pub fn open(uri: &str, pin: Option<&str>) -> Result<Arc<Self>, KeyError> {
        let mut attributes = parse_uri(uri)?;
        let mut take = |name: &str| {
            let value = attributes.remove(name)?;
            Some(String::from_utf8_lossy(&value).into_owned())
        };
        let library_path = take("module-path").ok_or(HsmError::NoLibrary)?;
        let pin_in_file = take("pin-source")
            .map(|file| std::fs::read_to_string(file.trim_start_matches("file:")))
            .transpose()
            .map_err(HsmError::PinSource)?;
        let pin = take("pin-value")
            .or(pin_in_file.map(|text| text.trim_end().to_owned()))
            .or(pin.map(str::to_owned));
        let real_path = std::fs::canonicalize(&library_path).unwrap_or(library_path.clone().into());
        let module = lock(&MODULES).entry(real_path).or_default().clone();
        let mut watchdogs = lock(&module.watchdogs);
        let watchdog = watchdogs.entry(attributes.clone()).or_default().clone();
        let is_hung = |watchdog: &Watchdog| watchdog.responsiveness() == Responsiveness::Hung;
        let hung_on_token = watchdogs
            .iter()
            .filter(|(other, watchdog)| is_same_token(other, &attributes) && is_hung(watchdog));
        if !is_hung(&watchdog) && hung_on_token.count() >= MAX_HUNG_KEYS {
            return Err(HsmError::Hung.into());
        }
        drop(watchdogs);
        let key = Arc::new(Self {
            module,
            watchdog,
            attributes,
            library_path,
            pin: pin.ok_or(KeyError::NeedsPassword)?.into(),
        });
        let same_key = key.clone();
        key.watchdog
            .run(move || same_key.with_session(|_, _| Ok(())))??;
        Ok(key)
    }

    pub(super) fn responsiveness(&self) -> Responsiveness {
        self.watchdog.responsiveness()
    }

    /// Runs `work` on a session. If the HSM fails, the library is restarted and it is tried once
    /// more: many libraries see a token that has been away only after a restart.
    fn with_session<T>(
        &self,
        work: impl Fn(&Session, ObjectHandle) -> Result<T, Error>,
    ) -> Result<T, KeyError> {
        match self.try_with_session(&work) {
            Err(KeyError::Hsm(first)) => match self.restart_library() {
                Ok(()) => self.try_with_session(&work),
                Err(HsmError::Busy) => Err(first.into()),
                Err(error) => Err(error.into()),
            },
            result => result,
        }
    }

    fn try_with_session<T>(
        &self,
        work: &impl Fn(&Session, ObjectHandle) -> Result<T, Error>,
    ) -> Result<T, KeyError> {
        let library = self.module.library.read();
        let library = library.as_ref().ok_or(HsmError::NotLoaded)?;
        let idle = lock(&self.module.idle_sessions)
            .get_mut(&self.attributes)
            .and_then(Vec::pop);
        let (session, key) = match idle {
            Some(idle) => idle,
            None => self.open_session(library)?,
        };
        let result = work(&session, key).map_err(HsmError::Library)?;
        lock(&self.module.idle_sessions)
            .entry(self.attributes.clone())
            .or_default()
            .push((session, key));
        Ok(result)
    }

    fn restart_library(&self) -> Result<(), HsmError> {
        let library = self.module.library.try_write_for(RESTART_TIMEOUT);
        let mut library = library.ok_or(HsmError::Busy)?;
        lock(&self.module.idle_sessions).clear();
        let _ = library.take().map(Pkcs11::finalize);
        let loaded = Pkcs11::new(&self.library_path)
            .map_err(|error| HsmError::Load(self.library_path.clone(), error))?;
        loaded.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
        *library = Some(loaded);
        Ok(())
    }

    fn open_session(&self, library: &Pkcs11) -> Result<(Session, ObjectHandle), KeyError> {
        let (slot, token) = self.find_token(library)?;
        let session = library.open_ro_session(slot).map_err(HsmError::Library)?;
        self.log_in(&session, &token)?;
        let key = self.find_key(&session)?;
        Ok((session, key))
    }

    fn find_token(&self, library: &Pkcs11) -> Result<(Slot, TokenInfo), HsmError> {
        let fits = |name: &str, value: &str| {
            let wanted = self.attributes.get(name);
            wanted.is_none_or(|wanted| wanted == value.as_bytes())
        };
        let mut tokens = library
            .get_slots_with_initialized_token()?
            .into_iter()
            .filter_map(|slot| Some((slot, library.get_token_info(slot).ok()?)))
            .filter(|(slot, token)| {
                fits("token", token.label())
                    && fits("serial", token.serial_number())
                    && fits("manufacturer", token.manufacturer_id())
                    && fits("model", token.model())
                    && fits("slot-id", &slot.id().to_string())
            });
        match (tokens.next(), tokens.next()) {
            (Some(only), None) => Ok(only),
            (Some(_), Some(_)) => Err(HsmError::SeveralTokens),
            (None, _) => Err(HsmError::NoToken),
        }
    }

    fn log_in(&self, session: &Session, token: &TokenInfo) -> Result<(), KeyError> {
        // This is held across the login, so that many threads do not each spend a try.
        let mut refused = lock(&self.module.refused_pins);
        let digest =
            recant_pki::sha256(format!("{} {}", token.serial_number(), *self.pin).as_bytes());
        if refused.contains(&digest) {
            return Err(KeyError::WrongPassword);
        }
        if token.user_pin_final_try() || token.user_pin_locked() {
            return Err(HsmError::Locked.into());
        }
        let login = session.login(UserType::User, Some(&AuthPin::from(self.pin.as_str())));
        let mut accepted = lock(&self.module.accepted_pins);
        match login {
            Ok(()) => {
                accepted.insert(digest);
                Ok(())
            }
            Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) if accepted.contains(&digest) => {
                Ok(())
            }
            Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Err(KeyError::WrongPassword),
            Err(Error::Pkcs11(
                RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
                _,
            )) => {
                refused.insert(digest);
                Err(KeyError::WrongPassword)
            }
            Err(error) => Err(HsmError::Library(error).into()),
        }
    }

    fn find_key(&self, session: &Session) -> Result<ObjectHandle, HsmError> {
        let given = |name| self.attributes.get(name).cloned();
        let mut template = vec![Attribute::Class(ObjectClass::PRIVATE_KEY)];
        template.extend(given("object").map(Attribute::Label));
        template.extend(given("id").map(Attribute::Id));
        match session.find_objects(&template)?[..] {
            [key] => Ok(key),
            [] => Err(HsmError::NoKey),
            _ => Err(HsmError::SeveralKeys),
        }
    }

    /// Returns the signature in the form that X.509 has. It blocks, but not beyond the deadline.
    pub fn sign(
        self: &Arc<Self>,
        algorithm: SignatureAlgorithm,
        message: &[u8],
    ) -> Result<Vec<u8>, KeyError> {
        // Bare ECDSA over our own digest is the one form that every token has.
        let hash = match algorithm {
            SignatureAlgorithm::EcdsaSha256 => Some(&digest::SHA256),
            SignatureAlgorithm::EcdsaSha384 => Some(&digest::SHA384),
            SignatureAlgorithm::EcdsaSha512 => Some(&digest::SHA512),
            _ => None,
        };
        // The call may outlive this function, so it has its own copy.
        let input = match hash {
            Some(hash) => digest::digest(hash, message).as_ref().to_vec(),
            None => message.to_vec(),
        };
        let key = self.clone();
        let signature = self.watchdog.run(move || {
            let mechanism = mechanism_for(algorithm)?;
            key.with_session(|session, key| session.sign(&mechanism, key, &input))
        })??;
        Ok(if hash.is_some() {
            recant_pki::ecdsa_from_halves(&signature)
        } else {
            signature
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_is_unescaped_and_a_mistyped_attribute_is_refused_rather_than_ignored() {
        let attributes = parse_uri("pkcs11:token=My%20CA;id=%01?module-path=/m.so").unwrap();
        assert_eq!(attributes["token"], b"My CA");
        assert_eq!(attributes["id"], [1]);
        assert_eq!(attributes["module-path"], b"/m.so");
        for uri in ["pkcs11:objcet=ca", "pkcs11:token"] {
            assert!(matches!(parse_uri(uri), Err(HsmError::UnknownAttribute)));
        }
    }
}
