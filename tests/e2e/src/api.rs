//! The operator API, called with curl.

use serde_json::Value;

use crate::{Server, Site};

/// A caller of the API. Each method that adds an option gives a new caller.
#[derive(Clone)]
pub struct CurlCaller<'a> {
    site: &'a Site,
    pub url: String,
    /// Further options for curl, in the shell's syntax.
    options: String,
}

/// The API's response to a call.
pub struct ApiResponse {
    /// The HTTP status, or 0 if there was no response.
    pub status: u16,
    pub content_type: String,
    pub text: String,
    /// The body as JSON, or null if it is not JSON.
    pub json: Value,
}

impl ApiResponse {
    /// Asserts the status, and gives the body.
    #[track_caller]
    pub fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    /// Asserts that this is a problem document (RFC 9457) with this status, about `field`.
    #[track_caller]
    pub fn blames(self, status: u16, field: &str) {
        assert_eq!(
            self.content_type, "application/problem+json",
            "{}",
            self.text
        );
        assert_eq!(self.is(status)["field"], field);
    }
}

impl Site {
    /// Creates an API token. `options` are those of `recant token create`.
    pub fn token(&self, name: &str, options: &str) -> String {
        self.ok(&format!("recant token create {name} {options}"))
            .stdout
            .trim()
            .to_owned()
    }

    /// A caller with no credential.
    pub fn api(&self, server: &Server) -> CurlCaller<'_> {
        CurlCaller {
            site: self,
            url: format!("http://{}", server.listener("api")),
            options: String::new(),
        }
    }
}

impl CurlCaller<'_> {
    /// Adds options for curl.
    pub fn with(&self, options: &str) -> Self {
        Self {
            options: format!("{} {options}", self.options),
            ..self.clone()
        }
    }

    /// Adds a bearer token.
    pub fn bearing(&self, token: &str) -> Self {
        self.with(&format!("-H 'Authorization: Bearer {token}'"))
    }

    /// Adds a new token, made as by [`Site::token`].
    pub fn as_new(&self, name: &str, options: &str) -> Self {
        self.bearing(&self.site.token(name, options))
    }

    /// Calls `path`, by GET unless the options make it another method.
    pub fn get(&self, path: &str) -> ApiResponse {
        let Self { site, url, options } = self;
        let ran = site.sh(&format!(
            "curl -s -m 120 -w '\\n%{{http_code}} %{{content_type}}' {options} '{url}{path}'"
        ));
        let (text, trailer) = ran.stdout.rsplit_once('\n').unwrap();
        let (status, content_type) = trailer.split_once(' ').unwrap();
        let json = serde_json::from_str(text).unwrap_or_default();
        ApiResponse {
            status: status.parse().unwrap(),
            content_type: content_type.into(),
            text: text.into(),
            json,
        }
    }

    /// Posts JSON.
    pub fn post(&self, path: &str, body: Value) -> ApiResponse {
        let quoted = body.to_string().replace('\'', "'\\''");
        self.with(&format!(
            "-H 'Content-Type: application/json' --data-binary '{quoted}'"
        ))
        .get(path)
    }

    /// Posts a file from the site's folder.
    pub fn upload(&self, path: &str, file: &str) -> ApiResponse {
        self.with(&format!("-X POST -T {file}")).get(path)
    }
}
