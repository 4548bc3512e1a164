//! Finds the CA's certificate in the file that an issuer names, which may hold a chain in any order.

use anyhow::Result;
use recant_pki::Certificate;

use crate::config::IssuerConfig;
use crate::exit::usage;
use crate::keys::Keyring;

/// One certificate for each CA in the file. Of several for one name and key, it is the first.
pub fn candidates(config: &IssuerConfig, keyring: &mut Keyring) -> Result<Vec<Certificate>> {
    let name = &config.name;
    let all = keyring
        .certificates(&config.cert, config.key_password.as_ref(), config)
        .map_err(|problem| usage!("issuer \"{name}\": {problem}"))?;
    let mut cas: Vec<Certificate> = Vec::new();
    for certificate in all.iter().filter(|certificate| certificate.is_ca()) {
        if !cas.iter().any(|twin| twin.is_same_issuer(certificate)) {
            cas.push(certificate.clone());
        }
    }
    if cas.is_empty() {
        return Err(usage!(
            "issuer \"{name}\": {} is not a CA's certificate\n  help: give the certificate of its issuer, {}",
            config.cert.display(),
            all[0].issuer()
        ));
    }
    Ok(cas)
}

/// The CA that the key belongs to, or that issued the delegate. `registered` is the one that has this
/// name in the database already, if any has; it decides where neither can.
pub fn choose(
    config: &IssuerConfig,
    keyring: &mut Keyring,
    registered: Option<&Certificate>,
) -> Result<Certificate> {
    let mut cas = candidates(config, keyring)?;
    if cas.len() == 1 {
        return Ok(cas.swap_remove(0));
    }
    let evidence = that_fit(config, keyring, &cas);
    let fitting = evidence.as_deref().unwrap_or_default();
    let known = registered.and_then(|known| cas.iter().find(|ca| ca.is_same_issuer(known)));
    let lowest = Certificate::lowest_in(&cas);
    let chosen = match (fitting, known, &lowest[..]) {
        ([only], ..) => Some(*only),
        (_, Some(known), _) => Some(known),
        // A key that cannot be opened here may be that of any. Only the usual order is taken on trust.
        ([], None, [lowest]) if evidence.is_ok() || lowest.is_same_issuer(&cas[0]) => Some(*lowest),
        _ => None,
    };
    let (name, path) = (&config.name, config.cert.display());
    match (chosen, &evidence) {
        (Some(chosen), _) => Ok(chosen.clone()),
        (None, Err(problem)) => Err(usage!(
            "issuer \"{name}\": {path} holds several CAs, and its key must say which: {problem}"
        )),
        (None, Ok(_)) => Err(usage!(
            "issuer \"{name}\": {path} holds several CAs, and nothing says which is meant\n  help: give its certificate a file of its own"
        )),
    }
}

/// Empty if the issuer has neither a key nor a delegate, or if they fit none.
fn that_fit<'a>(
    config: &IssuerConfig,
    keyring: &mut Keyring,
    cas: &'a [Certificate],
) -> Result<Vec<&'a Certificate>, String> {
    if let Some(key) = &config.key {
        let keys = keyring.open(key, config.key_password.as_ref(), config, cas)?;
        return Ok(cas
            .iter()
            .filter(|ca| keys.iter().any(|key| key.belongs_to(ca)))
            .collect());
    }
    let Some(path) = &config.ocsp.signer_cert else {
        return Ok(Vec::new());
    };
    let chain = keyring.certificates(path, config.signer_password(), config)?;
    let delegates = Certificate::lowest_in(&chain);
    let speaks_for = |delegate: &Certificate, ca: &Certificate| {
        if delegate.is_ca() {
            delegate.is_same_issuer(ca)
        } else {
            delegate.is_issued_by(ca)
        }
    };
    Ok(cas
        .iter()
        .filter(|ca| delegates.iter().any(|delegate| speaks_for(delegate, ca)))
        .collect())
}

/// [`choose`], for a command that has a database to ask.
pub async fn choose_with(
    store: &recant_store::Store,
    config: &IssuerConfig,
    keyring: &mut Keyring,
) -> Result<Certificate> {
    let registered = store
        .issuers()
        .await?
        .into_iter()
        .find(|issuer| issuer.answers_to(config.name.as_str()));
    choose(
        config,
        keyring,
        registered.as_ref().map(|issuer| &issuer.certificate),
    )
}
