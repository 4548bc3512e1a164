//! Who may call cfssl's routes: any other caller, the holder of an HMAC key, or a listed network.

use std::net::IpAddr;

use aws_lc_rs::hmac;
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Request};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{HeaderMap, USER_AGENT};
use serde::Deserialize;

use crate::access::{Caller, Denial, Visitor};
use crate::extract;
use crate::problem::Result;
use crate::settings::{CfsslSettings, ClientSettings, is_in_any};

/// cfssl's authenticated request. Both fields are in base64.
#[derive(Deserialize)]
struct HmacEnvelope {
    /// The HMAC-SHA256 of `request`.
    token: String,
    request: String,
}

/// Returns the caller, and the body without any HMAC envelope.
pub async fn authenticate(request: Request) -> Result<(Caller, Bytes)> {
    let (mut head, body) = request.into_parts();
    let visitor = Visitor::from_request_parts(&mut head, &()).await?;
    let body = extract::bytes(body).await?;
    let settings = &visitor.settings().cfssl;

    if let Ok(envelope) = serde_json::from_slice::<HmacEnvelope>(&body) {
        let tag = STANDARD.decode(envelope.token).unwrap_or_default();
        let inner = STANDARD.decode(envelope.request).unwrap_or_default();
        let client = key_holder(settings, &inner, &tag);
        return Ok((visitor.identify_as_client(client).await?, inner.into()));
    }
    let caller = if !visitor.has_credential(&head.headers)
        && let Some(client) = anonymous_client(settings, visitor.address, &head.headers)
    {
        visitor.identify_as_client(Ok(client)).await?
    } else {
        visitor.identify(&head.headers).await?
    };
    Ok((caller, body))
}

/// The holder of the key under which `tag` is the HMAC of `message`.
fn key_holder(
    settings: &CfsslSettings,
    message: &[u8],
    tag: &[u8],
) -> Result<ClientSettings, Denial> {
    for key in &settings.keys {
        if let Some(hmac_key) = &key.hmac_key
            && hmac::verify(hmac_key, message, tag).is_ok()
        {
            return Ok(ClientSettings {
                name: key.name.clone(),
                role: key.role,
                issuers: key.issuers.clone(),
            });
        }
    }
    Err(Denial::UnknownHmacKey)
}

/// What a request with no credential may do, if anything.
///
/// A browser may do nothing. Otherwise any page that a person on the network opens could revoke.
fn anonymous_client(
    settings: &CfsslSettings,
    address: IpAddr,
    headers: &HeaderMap,
) -> Option<ClientSettings> {
    if !is_in_any(&settings.anonymous_networks, address) || is_from_browser(headers) {
        return None;
    }
    Some(ClientSettings {
        name: "anonymous (cfssl)".into(),
        role: settings.anonymous_role?,
        issuers: None,
    })
}

fn is_from_browser(headers: &HeaderMap) -> bool {
    let has_browser_header = headers.keys().any(|name| {
        let name = name.as_str();
        matches!(name, "origin" | "referer" | "cookie") || name.starts_with("sec-")
    });
    let agent = headers.get(USER_AGENT);
    has_browser_header || agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::settings::ApiSettings;

    fn settings() -> CfsslSettings {
        let table = json!({"cfssl": {
            "anonymous_networks": ["10.0.0.0/8"],
            "anonymous_role": "revoker",
            "key": [{"name": "ci", "key": "0101010101010101", "role": "registrar"}],
        }});
        let mut settings: ApiSettings = serde_json::from_value(table).unwrap();
        settings.load_cfssl_keys().unwrap();
        settings.cfssl
    }

    #[test]
    fn anonymous_access_is_for_programs_on_a_listed_network() {
        let cases = [
            ("10.0.0.1", "user-agent", "Go-http-client/1.1", true),
            ("192.0.2.1", "user-agent", "Go-http-client/1.1", false),
            ("10.0.0.1", "user-agent", "Mozilla/5.0", false),
            ("10.0.0.1", "origin", "https://other.example", false),
            ("10.0.0.1", "sec-fetch-mode", "no-cors", false),
        ];
        for (address, name, value, is_admitted) in cases {
            let mut headers = HeaderMap::new();
            headers.insert(name, value.parse().unwrap());
            let client = anonymous_client(&settings(), address.parse().unwrap(), &headers);
            assert_eq!(client.is_some(), is_admitted, "{address}, {name}: {value}");
        }
    }

    #[test]
    fn an_hmac_vouches_for_one_request_only() {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &[1; 8]), b"this");
        let holder = |message| key_holder(&settings(), message, tag.as_ref());
        assert_eq!(holder(b"this").unwrap().name, "ci");
        assert_eq!(holder(b"that").unwrap_err(), Denial::UnknownHmacKey);
    }
}
