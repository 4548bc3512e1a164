//! Keys on a PKCS#11 token, named by an RFC 7512 URI.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, LazyLock, Mutex, PoisonError, RwLock};

use aws_lc_rs::digest;
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::types::AuthPin;
use recant_pki::{KeyKind, Pss, PssHash, SignatureAlgorithm};
use zeroize::Zeroizing;

use super::KeyError;
use crate::lock;

/// A library is initialised once in a process, however many keys use it.
static MODULES: LazyLock<Mutex<HashMap<std::path::PathBuf, Arc<Module>>>> =
    LazyLock::new(Mutex::default);

#[derive(Default)]
struct Module {
    /// Signing holds it for reading. Starting the library afresh holds it for writing, and so finds
    /// every session back in `idle`.
    library: RwLock<Option<Pkcs11>>,
    /// By URI. A session is not `Sync`, so each thread takes one for each signature.
    idle: Mutex<HashMap<Attributes, Vec<(Session, ObjectHandle)>>>,
    /// Digests of a token's serial and a PIN that it refused. Each further try is a step towards a lock.
    refused: Mutex<HashSet<[u8; 32]>>,
    /// The same, of those that it took. A token that is logged in already checks no other.
    accepted: Mutex<HashSet<[u8; 32]>>,
}

type Attributes = BTreeMap<String, Vec<u8>>;

pub struct TokenKey {
    module: Arc<Module>,
    attributes: Attributes,
    path: String,
    pin: Zeroizing<String>,
}

/// Ends the sessions of every token that is not signing at this moment. Returns whether any
/// PKCS#11 library has been loaded.
pub fn close_tokens() -> bool {
    let modules = lock(&MODULES);
    for module in modules.values() {
        let Ok(library) = module.library.try_write() else {
            continue;
        };
        lock(&module.idle).clear();
        // It stays loaded, since threads that used it may still be ending.
        let _ = library.clone().map(Pkcs11::finalize);
        // And stays locked, so that no signature starts it again.
        std::mem::forget(library);
    }
    !modules.is_empty()
}

fn fault(message: impl ToString) -> KeyError {
    KeyError::Token(message.to_string())
}

fn parse(uri: &str) -> Result<Attributes, KeyError> {
    const KNOWN: [&str; 11] = [
        "token",
        "serial",
        "manufacturer",
        "model",
        "slot-id",
        "object",
        "id",
        "type",
        "module-path",
        "pin-value",
        "pin-source",
    ];
    let pairs = uri
        .trim_start_matches("pkcs11:")
        .split([';', '?', '&'])
        .filter(|pair| !pair.is_empty());
    let attribute = |pair: &str| match pair.split_once('=') {
        Some((name, value)) if KNOWN.contains(&name) => Ok((
            name.into(),
            percent_encoding::percent_decode_str(value).collect(),
        )),
        _ => Err(fault(format!("its URI may have only {}", KNOWN.join(", ")))),
    };
    pairs.map(attribute).collect()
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

impl TokenKey {
    pub fn open(uri: &str, pin: Option<&str>) -> Result<Self, KeyError> {
        let mut attributes = parse(uri)?;
        let mut take = |name: &str| {
            attributes
                .remove(name)
                .map(|value| String::from_utf8_lossy(&value).into_owned())
        };
        let path = take("module-path").ok_or_else(|| {
            fault("its URI names no library\n  help: add ?module-path=/path/to/module.so")
        })?;
        let in_file = take("pin-source")
            .map(|file| std::fs::read_to_string(file.trim_start_matches("file:")));
        let in_file = in_file
            .transpose()
            .map_err(|error| fault(format!("cannot read its pin-source: {error}")))?;
        let pin = take("pin-value")
            .or(in_file.map(|text| text.trim_end().to_owned()))
            .or(pin.map(str::to_owned));
        let module = lock(&MODULES)
            .entry(std::fs::canonicalize(&path).unwrap_or(path.clone().into()))
            .or_default()
            .clone();
        let key = Self {
            module,
            attributes,
            path,
            pin: pin.ok_or(KeyError::NeedsPassword)?.into(),
        };
        key.with_session(|_, _| Ok(())).map(|()| key)
    }

    fn log_in(&self, library: &Pkcs11) -> Result<(Session, ObjectHandle), KeyError> {
        let fits = |name: &str, value: &str| {
            self.attributes
                .get(name)
                .is_none_or(|wanted| wanted == value.as_bytes())
        };
        let slots = library.get_slots_with_initialized_token().map_err(fault)?;
        let mut tokens = slots
            .into_iter()
            .filter_map(|slot| Some((slot, library.get_token_info(slot).ok()?)))
            .filter(|(slot, token)| {
                let facts = [
                    ("token", token.label()),
                    ("serial", token.serial_number()),
                    ("manufacturer", token.manufacturer_id()),
                    ("model", token.model()),
                ];
                facts.iter().all(|(name, value)| fits(name, value))
                    && fits("slot-id", &slot.id().to_string())
            });
        let (slot, token) = match (tokens.next(), tokens.next()) {
            (Some(only), None) => only,
            (None, _) => return Err(fault("no token that fits its URI is present")),
            _ => {
                return Err(fault(
                    "several tokens fit its URI\n  help: name one with token= or serial=",
                ));
            }
        };
        let session = library.open_ro_session(slot).map_err(fault)?;
        // Held across the login, so that many threads do not each spend a try.
        let mut refused = lock(&self.module.refused);
        let attempt =
            recant_pki::sha256(format!("{} {}", token.serial_number(), *self.pin).as_bytes());
        if refused.contains(&attempt) {
            return Err(KeyError::WrongPassword);
        } else if token.user_pin_final_try() || token.user_pin_locked() {
            return Err(fault(
                "the token is locked, or one wrong PIN from it\n  help: log in once with the token's own tool",
            ));
        }
        match session.login(UserType::User, Some(&AuthPin::from(self.pin.as_str()))) {
            Ok(()) => drop(lock(&self.module.accepted).insert(attempt)),
            Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _))
                if lock(&self.module.accepted).contains(&attempt) => {}
            Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {
                return Err(KeyError::WrongPassword);
            }
            Err(Error::Pkcs11(
                RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
                _,
            )) => {
                refused.insert(attempt);
                return Err(KeyError::WrongPassword);
            }
            Err(error) => return Err(fault(error)),
        }
        let given = |name| self.attributes.get(name).cloned();
        let wanted = [
            Some(Attribute::Class(ObjectClass::PRIVATE_KEY)),
            given("object").map(Attribute::Label),
            given("id").map(Attribute::Id),
        ];
        match session
            .find_objects(&wanted.into_iter().flatten().collect::<Vec<_>>())
            .map_err(fault)?[..]
        {
            [key] => Ok((session, key)),
            [] => Err(fault("the token has no private key that fits its URI")),
            _ => Err(fault(
                "several keys fit its URI\n  help: name one with object= or id=",
            )),
        }
    }

    fn attempt<T>(
        &self,
        work: &impl Fn(&Session, ObjectHandle) -> Result<T, Error>,
    ) -> Result<T, KeyError> {
        let library = self
            .module
            .library
            .read()
            .unwrap_or_else(PoisonError::into_inner);
        let library = library
            .as_ref()
            .ok_or_else(|| fault("its library is not loaded"))?;
        let kept = lock(&self.module.idle)
            .get_mut(&self.attributes)
            .and_then(Vec::pop);
        let (session, key) = kept.map_or_else(|| self.log_in(library), Ok)?;
        let done = work(&session, key).map_err(fault)?;
        lock(&self.module.idle)
            .entry(self.attributes.clone())
            .or_default()
            .push((session, key));
        Ok(done)
    }

    /// A token that has been out needs new sessions, and many libraries see it again only after a restart.
    fn with_session<T>(
        &self,
        work: impl Fn(&Session, ObjectHandle) -> Result<T, Error>,
    ) -> Result<T, KeyError> {
        match self.attempt(&work) {
            Err(KeyError::Token(_)) => {}
            settled => return settled,
        }
        {
            let mut library = self
                .module
                .library
                .write()
                .unwrap_or_else(PoisonError::into_inner);
            lock(&self.module.idle).clear();
            let _ = library.take().map(Pkcs11::finalize);
            let loaded = Pkcs11::new(&self.path)
                .map_err(|error| fault(format!("cannot load {}: {error}", self.path)))?;
            loaded
                .initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))
                .map_err(fault)?;
            *library = Some(loaded);
        }
        self.attempt(&work)
    }

    pub fn sign(&self, algorithm: SignatureAlgorithm, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        // Bare ECDSA over our own digest is the one form that every token has.
        let (mechanism, hash) = match algorithm {
            SignatureAlgorithm::RsaSha256 => (Mechanism::Sha256RsaPkcs, None),
            SignatureAlgorithm::RsaPss(pss) => (pss_mechanism(pss), None),
            SignatureAlgorithm::EcdsaSha256 => (Mechanism::Ecdsa, Some(&digest::SHA256)),
            SignatureAlgorithm::EcdsaSha384 => (Mechanism::Ecdsa, Some(&digest::SHA384)),
            SignatureAlgorithm::EcdsaSha512 => (Mechanism::Ecdsa, Some(&digest::SHA512)),
            SignatureAlgorithm::Ed25519 => (
                Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)),
                None,
            ),
            SignatureAlgorithm::MlDsa(set) => {
                return Err(KeyError::Unsupported(KeyKind::MlDsa(set)));
            }
        };
        let digest = hash.map(|hash| digest::digest(hash, message));
        let signature = self.with_session(|session, key| {
            session.sign(
                &mechanism,
                key,
                digest.as_ref().map_or(message, AsRef::as_ref),
            )
        })?;
        Ok(if hash.is_some() {
            recant_pki::ecdsa_from_halves(&signature)
        } else {
            signature
        })
    }
}
