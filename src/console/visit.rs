//! One request, with what is known of it before anybody has logged in.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::header::{self, HeaderMap};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};

use super::client::Client;
use super::document::Trouble;
use super::listener::Ends;
use crate::config::{ConsoleSection, SubnetRule};
use crate::policy::Policy;
use crate::service::accounts::Accounts;
use crate::service::audit::{Actor, Via};
use crate::service::{Service, Stores};
use crate::text::hex::{digest, random_token};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Area {
    Admin,
    User,
    Confirmation,
}

#[derive(Clone)]
pub struct Visit {
    pub service: Arc<Service>,
    pub policy: Arc<Policy>,
    pub settings: Arc<ConsoleSection>,
    pub client: Client,
    pub ends: Ends,
    pub path: String,
    query: String,
    /// The cookie of a login; empty if there is none.
    pub token: String,
    /// The cookie that ties a form to the browser of a visitor who is not logged in. It is separate from the login
    /// cookie: a link from another site arrives with no cookies, and setting this one then leaves the login intact.
    pub nonce: String,
    pub is_nonce_new: bool,
}

impl Visit {
    pub fn of(service: Arc<Service>, ends: Ends, request: &Request) -> Self {
        let policy = service.policy();
        let settings = Arc::new(policy.config.console.clone().unwrap_or_default());
        let mut visit = Self {
            client: Client::of(ends, request.headers(), &settings),
            service,
            policy,
            settings,
            ends,
            path: request.uri().path().into(),
            query: request.uri().query().unwrap_or_default().into(),
            token: String::new(),
            nonce: String::new(),
            is_nonce_new: false,
        };
        let nonce = visit.cookie("form", request.headers());
        visit.token = visit.cookie("login", request.headers()).unwrap_or_default();
        visit.is_nonce_new = nonce.is_none();
        visit.nonce = nonce.unwrap_or_else(random_token);
        visit
    }

    pub fn stores(&self) -> &Stores {
        &self.service.stores
    }

    pub fn accounts(&self) -> Accounts<'_> {
        self.service.accounts(&self.policy)
    }

    /// Somebody who has followed a link in a mail to `name`.
    pub fn actor_by_link(&self, name: &str) -> Actor {
        Actor { name: name.into(), via: Via::Link, client: self.client.address.to_string() }
    }

    /// The path with its query.
    pub fn here(&self) -> String {
        if self.query.is_empty() { self.path.clone() } else { format!("{}?{}", self.path, self.query) }
    }

    /// The value of one field of the query, which is empty if there is no such field.
    pub fn parameter(&self, name: &str) -> String {
        field_of(self.query.as_bytes(), name)
    }

    pub fn may_enter(&self, area: Area) -> bool {
        let allow = &self.settings.allow;
        let rules = match area {
            Area::Admin => &allow.admin,
            Area::User => &allow.user,
            Area::Confirmation => &allow.confirmation,
        };
        self.client.is_this_machine
            || SubnetRule::covers(rules, self.ends.local, self.client.address).unwrap_or(true)
    }

    pub fn is_scanner(&self) -> bool {
        SubnetRule::covers(&self.settings.scanners, self.ends.local, self.client.address).unwrap_or(false)
    }

    /// Whether the path holds the secret token of a link that we have mailed.
    fn is_mailed_link(&self) -> bool {
        ["/recover/", "/confirm/", "/release/", "/digest/"].iter().any(|start| self.path.starts_with(start))
    }

    pub fn is_under_admin(&self) -> bool {
        self.path.starts_with("/admin")
    }

    /// Whether the page needs no login.
    pub fn is_for_strangers(&self) -> bool {
        self.is_mailed_link() || self.path.starts_with("/login") || self.path == "/recover"
    }

    /// The CSRF token for this page's forms. It is a digest of a secret that another site cannot know: of the link, so
    /// that it works in any number of tabs, or else of a cookie.
    pub fn csrf(&self) -> String {
        if self.is_mailed_link() {
            csrf_from(&self.path)
        } else if self.is_for_strangers() || self.token.is_empty() {
            csrf_from(&self.nonce)
        } else {
            csrf_from(&self.token)
        }
    }

    /// Whether a form's token is that of this page or, on a page that needs no login, that of any other such page.
    pub fn is_own_token(&self, token: &str) -> bool {
        // Digests are compared, so that the time that the comparison takes reveals nothing about the token.
        let is = |own: String| digest(&own) == digest(token);
        is(self.csrf()) || (self.is_for_strangers() && is(csrf_from(&self.nonce)))
    }

    fn is_secure(&self) -> bool {
        self.ends.has_tls || self.settings.url.as_ref().is_some_and(|url| url.starts_with("https:"))
    }

    fn cookie_name(&self, name: &str) -> String {
        format!("{}sievegate-{name}", if self.is_secure() { "__Host-" } else { "" })
    }

    fn cookie(&self, name: &str, headers: &HeaderMap) -> Option<String> {
        let wanted = self.cookie_name(name);
        headers
            .get_all(header::COOKIE)
            .iter()
            .flat_map(|field| field.to_str().unwrap_or_default().split(';'))
            .filter_map(|cookie| cookie.trim().split_once('='))
            .find(|(name, value)| *name == wanted && value.len() >= 16)
            .map(|(_, value)| value.into())
    }

    pub fn with_cookie(&self, name: &str, value: &str, response: impl IntoResponse) -> Response {
        let secure = if self.is_secure() { "; Secure" } else { "" };
        let cookie = format!("{}={value}; Path=/; HttpOnly; SameSite=Strict{secure}", self.cookie_name(name));
        let mut response = response.into_response();
        if let Ok(cookie) = cookie.parse() {
            response.headers_mut().append(header::SET_COOKIE, cookie);
        }
        response
    }
}

fn csrf_from(secret: &str) -> String {
    digest(&format!("csrf {secret}"))
}

/// The value of one field of a form or a query, which is empty if there is no such field.
pub fn field_of(encoded: &[u8], name: &str) -> String {
    form_urlencoded::parse(encoded)
        .find(|(own, _)| own == name)
        .map(|(_, value)| value.into())
        .unwrap_or_default()
}

/// The address of a page with these fields as its query. Empty fields are left out.
pub fn link(path: &str, fields: &[(&str, &str)]) -> String {
    let filled = fields.iter().filter(|(_, value)| !value.is_empty());
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(filled).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

/// `target`, if it is the address of one of our own pages. A browser takes `//host` and `/\host` for another site.
pub fn own_page(target: &str) -> Option<&str> {
    let is_plain = target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    (is_plain && target.starts_with('/') && !target.starts_with("//")).then_some(target)
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = Trouble;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Trouble> {
        parts
            .extensions
            .get()
            .cloned()
            .ok_or_else(|| Trouble::new(StatusCode::INTERNAL_SERVER_ERROR, "Try again."))
    }
}
