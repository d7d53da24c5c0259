//! Who is logged in, and what they may see.

use std::ops::Deref;

use axum::Extension;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};

use super::document::Trouble;
use super::visit::{Area, Visit, link};
use crate::service::accounts::{Account, Purpose, Role};
use crate::service::audit::{Act, Actor, Via};
use crate::smtp::site::{Domains, MailboxKey};
use crate::spool::{CopyState, StoredCopy};

/// Marks the response to a request that needs a login, and has none that is still valid.
#[derive(Clone)]
pub struct LoggedOut;

/// Someone who is logged in.
#[derive(Clone)]
pub struct User {
    pub visit: Visit,
    pub account: Account,
    /// The names under which they may answer for mail that waits now.
    pub names_as_moderator: Vec<MailboxKey>,
}

impl Deref for User {
    type Target = Visit;

    fn deref(&self) -> &Visit {
        &self.visit
    }
}

impl User {
    pub async fn of(visit: Visit, account: Account) -> Result<Self, Trouble> {
        let names_as_moderator =
            visit.stores().moderation().names_as_moderator(&visit.policy, &account.mailbox.key()).await?;
        Ok(Self { visit, account, names_as_moderator })
    }

    /// Whoever the request's cookie stands for.
    pub async fn logged_in(visit: &Visit) -> Result<Option<Self>, Trouble> {
        let accounts = visit.accounts();
        match accounts.redeem(Purpose::Login, &visit.token, Some(visit.settings.idle_timeout.0)).await? {
            Some(mailbox) => Self::of(visit.clone(), accounts.find(&mailbox).await?).await.map(Some),
            None => Ok(None),
        }
    }

    pub fn name(&self) -> MailboxKey {
        self.account.mailbox.key()
    }

    pub fn actor(&self) -> Actor {
        Actor { name: self.name().to_string(), via: Via::Console, client: self.client.address.to_string() }
    }

    /// Puts on record that they have read a copy.
    pub async fn record_reading(&self, copy: &StoredCopy) {
        self.stores().audit().record_mail(&self.actor(), Act::Read, std::slice::from_ref(copy)).await
    }

    /// Whether they administer the site or some domains, and come from a network that may reach the admin area.
    pub fn is_manager(&self) -> bool {
        self.account.role != Role::User && self.may_enter(Area::Admin)
    }

    /// Whether they administer the whole site.
    pub fn is_admin(&self) -> bool {
        self.is_manager() && self.account.is_admin()
    }

    /// The domains to which their searches are confined. `None` only for an administrator of the whole site.
    pub fn domains(&self) -> Option<Domains> {
        let names = if self.is_manager() { self.account.domains().into() } else { Vec::new() };
        (!self.is_admin()).then(|| Domains { names, postmaster: self.policy.site.postmaster_key() })
    }

    /// Whether they administer the mailbox, or the `@domain`, that has this key.
    pub fn manages(&self, key: &str) -> bool {
        self.domains().is_none_or(|domains| domains.contain(key))
    }

    /// A domain's administrator may not change an account that has more rights than their own, nor its rules, or they
    /// could take it over.
    pub fn may_change(&self, account: &Account) -> bool {
        let is_own = |domain| self.account.domains().contains(domain);
        let has_no_more_rights = !account.is_admin() && account.domains().iter().all(is_own);
        self.is_admin() || (self.manages(account.mailbox.key().as_str()) && has_no_more_rights)
    }

    pub fn may_see(&self, copy: &StoredCopy) -> bool {
        self.is_admin()
            || (CopyState::AT_REST.contains(&copy.state) && self.manages(copy.owner.as_str()))
            || (copy.state == CopyState::Discarded && copy.owner == self.name())
    }

    /// Their first page.
    pub fn start(&self) -> &'static str {
        if self.is_admin() {
            "/admin"
        } else if self.is_manager() {
            "/admin/mail"
        } else {
            "/"
        }
    }
}

fn forbidden(why: &'static str) -> Response {
    Trouble::new(StatusCode::FORBIDDEN, why).into_response()
}

impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Response> {
        let visit = Visit::from_request_parts(parts, state).await.map_err(IntoResponse::into_response)?;
        let Some(user) = Self::logged_in(&visit).await.map_err(IntoResponse::into_response)? else {
            let has_a_goal = parts.method == "GET" && !["/", "/start"].contains(&&*visit.here());
            let next = if has_a_goal { visit.here() } else { String::new() };
            return Err(
                (Extension(LoggedOut), Redirect::to(&link("/login", &[("next", &next)]))).into_response()
            );
        };
        if visit.accounts().has_expired(&user.account) && !["/password", "/logout"].contains(&&*visit.path) {
            Err(Redirect::to("/password").into_response())
        } else if !user.may_enter(Area::User) && !user.is_manager() {
            Err(forbidden("This page cannot be reached from your network."))
        } else if user.is_under_admin() && !user.is_manager() {
            Err(forbidden("This page is for administrators."))
        } else {
            Ok(user)
        }
    }
}

/// An administrator of the whole site. A page under `/admin` that takes a [`User`] is for the administrators of domains
/// too, and must confine itself to [`User::domains`].
pub struct Admin(pub User);

impl<S: Sync> FromRequestParts<S> for Admin {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Response> {
        let user = User::from_request_parts(parts, state).await?;
        if user.is_admin() {
            Ok(Self(user))
        } else {
            Err(forbidden("This page is for the site's administrators."))
        }
    }
}
