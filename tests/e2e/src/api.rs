//! The operator API, called with curl.

use serde_json::Value;

use crate::{Server, Site};

#[derive(Clone)]
pub struct Api<'a> {
    site: &'a Site,
    pub url: String,
    /// For curl, in shell syntax.
    options: String,
}

pub struct Called {
    pub status: u16,
    pub kind: String,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Called {
    #[track_caller]
    pub fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    #[track_caller]
    pub fn blames(self, status: u16, field: &str) {
        assert_eq!(self.kind, "application/problem+json", "{}", self.text);
        assert_eq!(self.is(status)["field"], field);
    }
}

impl Site {
    /// `options` are those of `recant token create`.
    pub fn token(&self, name: &str, options: &str) -> String {
        self.ok(&format!("recant token create {name} {options}"))
            .stdout
            .trim()
            .to_owned()
    }

    /// A caller with no credential.
    pub fn api(&self, server: &Server) -> Api<'_> {
        Api {
            site: self,
            url: format!("http://{}", server.listener("api")),
            options: String::new(),
        }
    }
}

impl Api<'_> {
    pub fn with(&self, options: &str) -> Self {
        Self {
            options: format!("{} {options}", self.options),
            ..self.clone()
        }
    }

    pub fn bearing(&self, token: &str) -> Self {
        self.with(&format!("-H 'Authorization: Bearer {token}'"))
    }

    /// With a new token.
    pub fn as_new(&self, name: &str, options: &str) -> Self {
        self.bearing(&self.site.token(name, options))
    }

    /// The status is 0 if there was no answer.
    pub fn get(&self, path: &str) -> Called {
        let Self { site, url, options } = self;
        let ran = site.sh(&format!(
            "curl -s -m 120 -w '\\n%{{http_code}} %{{content_type}}' {options} '{url}{path}'"
        ));
        let (text, end) = ran.stdout.rsplit_once('\n').unwrap();
        let (status, kind) = end.split_once(' ').unwrap();
        let json = serde_json::from_str(text).unwrap_or_default();
        Called {
            status: status.parse().unwrap(),
            kind: kind.into(),
            text: text.into(),
            json,
        }
    }

    pub fn post(&self, path: &str, body: Value) -> Called {
        let quoted = body.to_string().replace('\'', "'\\''");
        self.with(&format!(
            "-H 'Content-Type: application/json' --data-binary '{quoted}'"
        ))
        .get(path)
    }

    pub fn upload(&self, path: &str, file: &str) -> Called {
        self.with(&format!("-X POST -T {file}")).get(path)
    }
}
