//! Signing in and out, and the check that a form came from our own page.

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Redirect, Response};
use hyper::StatusCode;
use hyper::header::{COOKIE, SET_COOKIE};
use hyper::http::request::Parts;
use maud::{Markup, html};
use recant_pki::Help;
use recant_service::now;

use super::{Fields, layout};
use crate::access::Caller;
use crate::access::{Visitor, new_secret};
use crate::extract;
use crate::problem::{Problem, Result};

const LIFE: i64 = 8 * 3600;

pub struct Session {
    pub caller: Caller,
    secret: String,
}

/// Over TLS the prefix keeps a neighbouring host from planting a cookie of its own.
fn cookie_name(visitor: &Visitor) -> &'static str {
    if visitor.is_https {
        "__Host-recant"
    } else {
        "recant"
    }
}

fn with_cookie(visitor: &Visitor, secret: &str, life: i64, next: &str) -> Response {
    let (name, secure) = (
        cookie_name(visitor),
        if visitor.is_https { "; Secure" } else { "" },
    );
    let cookie = format!("{name}={secret}; Path=/; Max-Age={life}; HttpOnly; SameSite=Lax{secure}");
    ([(SET_COOKIE, cookie)], Redirect::to(next)).into_response()
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Response> {
        let visitor = Visitor::from_request_parts(parts, state)
            .await
            .map_err(IntoResponse::into_response)?;
        let cookies = parts
            .headers
            .get_all(COOKIE)
            .into_iter()
            .flat_map(|list| list.to_str().unwrap_or_default().split(';'));
        let ours = cookies
            .filter_map(|cookie| cookie.trim().split_once('='))
            .find(|(name, _)| *name == cookie_name(&visitor));
        if let Some((_, secret)) = ours
            && let Some(caller) = visitor
                .identify_by_session(secret)
                .await
                .map_err(IntoResponse::into_response)?
        {
            return Ok(Self {
                caller,
                secret: secret.to_owned(),
            });
        }
        let status = if parts.uri.path() == "/" {
            StatusCode::OK
        } else {
            StatusCode::UNAUTHORIZED
        };
        let unsent =
            (!parts.method.is_safe()).then_some("You were signed out, so nothing was changed.");
        let next = parts
            .uri
            .path_and_query()
            .filter(|_| unsent.is_none())
            .map_or("/", |url| url.as_str());
        Err((status, form(next, unsent)).into_response())
    }
}

impl Session {
    fn proof(&self) -> String {
        hex::encode(recant_pki::sha256(
            format!("form {}", self.secret).as_bytes(),
        ))
    }

    /// The first field of every form that changes something.
    pub fn guard(&self) -> Markup {
        html! { input type="hidden" name="csrf" value=(self.proof()); }
    }

    /// The other fields, if the guard is this session's.
    pub(super) fn check(&self, fields: &Fields) -> Result<Fields> {
        let given = fields.get("csrf").unwrap_or_default().as_bytes();
        let fits =
            aws_lc_rs::constant_time::verify_slices_are_equal(given, self.proof().as_bytes());
        let refusal = |_| {
            Problem::forbidden("this form is not from your session; reload the page and try again")
                .in_field("csrf")
        };
        fits.map(|()| fields.with("csrf", None)).map_err(refusal)
    }

    pub(super) async fn posted(&self, body: Body) -> Result<Fields> {
        self.check(&Fields::read(&extract::bytes(body).await?))
    }
}

fn form(next: &str, complaint: Option<&str>) -> Markup {
    let content = html! {
        form.card.narrow method="post" action="/console/sign-in" {
            h1 { "Sign in" }
            @if let Some(complaint) = complaint { p.notice.bad role="alert" { (complaint) } }
            input type="hidden" name="next" value=(next);
            label { "API token" input type="password" name="token" required autofocus autocomplete="current-password"; }
            p.muted { "An administrator makes one with " code { "recant token create" } "." }
            button.primary { "Sign in" }
        }
    };
    layout::document("Sign in", html! {}, content)
}

pub async fn sign_in(visitor: Visitor, body: Body) -> Result<Response> {
    let fields = Fields::read(&extract::bytes(body).await?);
    let is_ours = |next: &&str| {
        next.starts_with("/console/") && next.bytes().all(|byte| byte.is_ascii_graphic())
    };
    let (token, next) = (
        fields.get("token").unwrap_or_default(),
        fields.get("next").filter(is_ours).unwrap_or("/"),
    );
    if let Err(problem) = visitor.identify_by_token(token).await {
        return Ok((
            problem.status_code(),
            form(next, Some(&layout::sentence(&problem.one_line()))),
        )
            .into_response());
    }
    let secret = new_secret();
    visitor
        .store()
        .open_session(&secret, token, now() + LIFE, now())
        .await?;
    Ok(with_cookie(&visitor, &secret, LIFE, next))
}

pub async fn sign_out(visitor: Visitor, session: Session, body: Body) -> Result<Response> {
    session.posted(body).await?;
    visitor.store().close_session(&session.secret).await?;
    Ok(with_cookie(&visitor, "", 0, "/"))
}
