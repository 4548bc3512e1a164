//! The console's sessions: signing in and out, and the check against cross-site request forgery.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Redirect, Response};
use hyper::StatusCode;
use hyper::header::{COOKIE, HeaderMap, SET_COOKIE};
use hyper::http::request::Parts;
use maud::{Markup, html};
use recant_pki::Help;

use super::fields::FormFields;
use super::format::sentence;
use super::layout::{self, ConsoleSection};
use crate::access::{Caller, Visitor, new_secret};
use crate::extract;
use crate::problem::{Problem, Result};

const LIFETIME_SECONDS: i64 = 8 * 3600;

/// A signed-in user. As an extractor, it answers anyone else with the sign-in form.
pub struct Session {
    pub caller: Caller,
    /// The cookie's value.
    secret: String,
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Response> {
        let found = match Visitor::from_request_parts(parts, state).await {
            Ok(visitor) => Self::resume(&visitor, &parts.headers).await,
            Err(problem) => Err(problem),
        };
        match found {
            Ok(Some(session)) => Ok(session),
            Ok(None) => Err(ask_to_sign_in(parts)),
            Err(problem) => Err(problem.into_response()),
        }
    }
}

impl Session {
    /// The session that the request's cookie names, if it is still open.
    async fn resume(visitor: &Visitor, headers: &HeaderMap) -> Result<Option<Self>> {
        let Some(secret) = cookie_value(headers, cookie_name(visitor)) else {
            return Ok(None);
        };
        let caller = visitor.identify_by_session(secret).await?;
        let secret = secret.to_owned();
        Ok(caller.map(|caller| Self { caller, secret }))
    }

    /// Puts `content` in the frame of a signed-in page.
    pub fn page(&self, section: ConsoleSection, title: &str, content: Markup) -> Markup {
        let navigation = layout::navigation(section, &self.caller.permissions, self.csrf_field());
        layout::document(title, navigation, content)
    }

    fn csrf_token(&self) -> String {
        let input = format!("form {}", self.secret);
        hex::encode(recant_pki::sha256(input.as_bytes()))
    }

    /// The first field of every form that changes something.
    pub fn csrf_field(&self) -> Markup {
        html! { input type="hidden" name="csrf" value=(self.csrf_token()); }
    }

    /// Returns the other fields, if the CSRF token is this session's.
    pub fn check_csrf(&self, fields: &FormFields) -> Result<FormFields> {
        let given = fields.get("csrf").unwrap_or_default();
        if verify_slices_are_equal(given.as_bytes(), self.csrf_token().as_bytes()).is_err() {
            let message = "this form is not from your session; reload the page and try again";
            return Err(Problem::forbidden(message).in_field("csrf"));
        }
        Ok(fields.without("csrf"))
    }

    /// Reads a posted form, and checks its CSRF token.
    pub async fn read_form(&self, body: Body) -> Result<FormFields> {
        self.check_csrf(&FormFields::decode(&extract::bytes(body).await?))
    }
}

/// Over TLS, the `__Host-` prefix keeps a neighbouring host from planting a cookie of its own.
fn cookie_name(visitor: &Visitor) -> &'static str {
    if visitor.is_https {
        "__Host-recant"
    } else {
        "recant"
    }
}

fn cookie_value<'a>(headers: &'a HeaderMap, wanted: &str) -> Option<&'a str> {
    let (_, value) = headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|list| list.to_str().unwrap_or_default().split(';'))
        .filter_map(|cookie| cookie.trim().split_once('='))
        .find(|(name, _)| *name == wanted)?;
    Some(value)
}

fn redirect_with_cookie(visitor: &Visitor, secret: &str, max_age: i64, url: &str) -> Response {
    let name = cookie_name(visitor);
    let mut cookie = format!("{name}={secret}; Path=/; Max-Age={max_age}; HttpOnly; SameSite=Lax");
    if visitor.is_https {
        cookie.push_str("; Secure");
    }
    ([(SET_COOKIE, cookie)], Redirect::to(url)).into_response()
}

/// The sign-in form, in place of the page that was asked for.
fn ask_to_sign_in(request: &Parts) -> Response {
    let status = match request.uri.path() {
        "/" => StatusCode::OK,
        _ => StatusCode::UNAUTHORIZED,
    };
    let form = if request.method.is_safe() {
        let requested = request.uri.path_and_query();
        sign_in_form(requested.map_or("/", |url| url.as_str()), None)
    } else {
        sign_in_form("/", Some("You were signed out, so nothing was changed."))
    };
    (status, form).into_response()
}

/// `next` is where to go after signing in.
fn sign_in_form(next: &str, error: Option<&str>) -> Markup {
    let content = html! {
        form.card.narrow method="post" action="/console/sign-in" {
            h1 { "Sign in" }
            @if let Some(error) = error { p.notice.bad role="alert" { (error) } }
            input type="hidden" name="next" value=(next);
            label {
                "API token"
                input type="password" name="token" required autofocus
                    autocomplete="current-password";
            }
            p.muted { "An administrator makes one with " code { "recant token create" } "." }
            button.primary { "Sign in" }
        }
    };
    layout::document("Sign in", html! {}, content)
}

/// Signing in must not redirect to another site.
fn is_console_url(url: &str) -> bool {
    url.starts_with("/console/") && url.bytes().all(|byte| byte.is_ascii_graphic())
}

pub async fn sign_in(visitor: Visitor, body: Body) -> Result<Response> {
    let fields = FormFields::decode(&extract::bytes(body).await?);
    let token = fields.get("token").unwrap_or_default();
    let next = fields.get("next").filter(|url| is_console_url(url));
    let next = next.unwrap_or("/");
    if let Err(problem) = visitor.identify_by_token(token).await {
        let form = sign_in_form(next, Some(&sentence(&problem.one_line())));
        return Ok((problem.status_code(), form).into_response());
    }
    let secret = new_secret();
    let expiry = visitor.store().now() + LIFETIME_SECONDS;
    visitor
        .store()
        .open_session(&secret, token, expiry, visitor.store().now())
        .await?;
    Ok(redirect_with_cookie(
        &visitor,
        &secret,
        LIFETIME_SECONDS,
        next,
    ))
}

pub async fn sign_out(visitor: Visitor, session: Session, body: Body) -> Result<Response> {
    session.read_form(body).await?;
    visitor.store().close_session(&session.secret).await?;
    Ok(redirect_with_cookie(&visitor, "", 0, "/"))
}
