//! Who may call cfssl's routes: any other caller, the holder of an HMAC key, or a listed network.

use std::path::Path;

use aws_lc_rs::hmac;
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Request};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::HeaderMap;
use recant_pki::IssuerName;
use recant_settings::Secret;
use recant_store::Role;
use serde::{Deserialize, Serialize};

use crate::caller::Caller;
use crate::extract;
use crate::gate::{Visit, unauthorized};
use crate::problem::Result;
use crate::settings::{Client, Network, within};

/// The `[api.cfssl]` table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    anonymous_networks: Vec<Network>,
    anonymous_role: Option<Role>,
    #[serde(rename = "key", skip_serializing_if = "Vec::is_empty")]
    keys: Vec<Key>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Key {
    name: String,
    key: Secret,
    role: Role,
    issuers: Option<Vec<IssuerName>>,
    #[serde(skip)]
    opened: Option<hmac::Key>,
}

impl Settings {
    pub fn is_consistent(&self) -> bool {
        self.anonymous_networks.is_empty() == self.anonymous_role.is_none()
    }

    /// Fails with the name of a key, and what is wrong with it.
    pub fn open_keys(&mut self, folder: &Path) -> Result<(), (String, String)> {
        for Key {
            name, key, opened, ..
        } in &mut self.keys
        {
            let text = key
                .text(folder)
                .map_err(|error| (name.clone(), error.to_string()))?;
            let bytes = hex::decode(text.trim())
                .ok()
                .filter(|bytes| bytes.len() >= 8);
            *opened = Some(hmac::Key::new(
                hmac::HMAC_SHA256,
                &bytes.ok_or_else(|| (name.clone(), "it is not 16 or more hex digits".into()))?,
            ));
        }
        Ok(())
    }
}

#[derive(Deserialize)]
struct Authenticated {
    token: String,
    request: String,
}

/// Any page that a person on the listed network opens could otherwise revoke.
fn is_a_browsers(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| {
        matches!(name.as_str(), "origin" | "referer" | "cookie")
            || name.as_str().starts_with("sec-")
    }) || headers
        .get("user-agent")
        .is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
}

/// The caller, and the body less any HMAC wrapping.
pub async fn admit(request: Request) -> Result<(Caller, Bytes)> {
    let (mut head, body) = request.into_parts();
    let (visit, body) = (
        Visit::from_request_parts(&mut head, &()).await?,
        extract::bytes(body).await?,
    );
    let settings = &visit.settings().cfssl;
    if let Ok(Authenticated { token, request }) = serde_json::from_slice(&body) {
        let [token, request] =
            [token, request].map(|text| STANDARD.decode(text).unwrap_or_default());
        let fits = |key: &&Key| {
            key.opened
                .as_ref()
                .is_some_and(|key| hmac::verify(key, &request, &token).is_ok())
        };
        let client = settings.keys.iter().find(fits).map(|key| Client {
            name: key.name.clone(),
            role: key.role,
            issuers: key.issuers.clone(),
        });
        let refusal = || {
            visit.fail(
                "token",
                unauthorized("the token is not that of any [[api.cfssl.key]]"),
            )
        };
        return Ok((
            visit.as_client(client.ok_or_else(refusal)).await?,
            request.into(),
        ));
    }
    let is_excepted = !visit.has_credential(&head.headers)
        && within(&settings.anonymous_networks, visit.address)
        && !is_a_browsers(&head.headers);
    let caller = match settings.anonymous_role.filter(|_| is_excepted) {
        Some(role) => {
            visit
                .as_client(Ok(Client {
                    name: "anonymous (cfssl)".into(),
                    role,
                    issuers: None,
                }))
                .await
        }
        None => visit.caller(&head.headers).await,
    };
    Ok((caller?, body))
}
