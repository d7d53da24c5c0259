//! Logging in and out.

use axum::response::{IntoResponse, Redirect};
use maud::html;
use serde::Deserialize;

use super::document::{Page, Posted, Trouble};
use super::page::{Outcome, hidden, outcome, secret, sentence};
use super::roles::User;
use super::visit::{Area, Visit, own_page};
use crate::service::accounts::{Account, Purpose};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Credentials {
    pub name: String,
    pub password: String,
    pub take_over: String,
    /// The page that the visitor was on their way to.
    pub next: String,
}

pub struct Refusal {
    pub why: String,
    /// Whether the visitor may end the account's other login.
    offers_take_over: bool,
}

pub fn login_page(visit: &Visit, form: &Credentials, result: Outcome, offers_take_over: bool) -> Page {
    let mut visit = visit.clone();
    visit.path = "/login".into();
    let fields = html! {
        label { "Address" input name="name" value=(form.name) autocomplete="username" autocapitalize="off" required autofocus; }
        (secret("Password", "password", "current-password")) (hidden("next", &form.next))
        @if offers_take_over { button name="take_over" value="yes" { "End the other login, and log in" } } @else { button { "Log in" } }
    };
    let content = html! {
        (outcome(&result)) (visit.form("/login", fields))
        // A browser sends no login cookie when it follows a link from another site, and does send it from this page.
        @if let Some(next) = own_page(&form.next) { p { a href=(next) { "Logged in already? Go on to the page" } } }
        @if visit.policy.config.console_url().is_some() && visit.may_enter(Area::User) {
            p { a href="/recover" { "Forgot your password?" } }
        }
    };
    visit.plain_page("Log in", content)
}

pub async fn form(visit: Visit) -> Page {
    login_page(
        &visit,
        &Credentials { next: visit.parameter("next"), ..Credentials::default() },
        Ok(String::new()),
        false,
    )
}

/// Gives a new token for the cookie, so that a token which somebody has planted in the browser is of no use.
pub async fn begin_login(visit: &Visit, account: &Account) -> Result<String, Trouble> {
    let life = visit.settings.idle_timeout.0;
    Ok(visit.accounts().issue(Purpose::Login, &account.mailbox, visit.client.address, life).await?)
}

pub async fn log_in(visit: Visit, Posted(form): Posted<Credentials>) -> Page {
    let account = match admit(&visit, &form).await? {
        Ok(account) => account,
        Err(refusal) => return login_page(&visit, &form, Err(refusal.why), refusal.offers_take_over),
    };
    let token = begin_login(&visit, &account).await?;
    let user = User::of(visit, account).await?;
    let next = own_page(&form.next).filter(|next| user.is_manager() || !next.starts_with("/admin"));
    Ok(user.with_cookie("login", &token, Redirect::to(next.unwrap_or(user.start()))))
}

pub async fn admit(visit: &Visit, form: &Credentials) -> Result<Result<Account, Refusal>, Trouble> {
    let (accounts, client) = (visit.accounts(), visit.client.address);
    let refuse = |why: &str, offers_take_over| Ok(Err(Refusal { why: why.into(), offers_take_over }));
    let account = match accounts.log_in(&form.name, &form.password, client, "console").await {
        Ok(account) => account,
        Err(denial) => return refuse(&sentence(denial), false),
    };
    if !visit.settings.concurrent_logins {
        let others = accounts.logins(&account.mailbox).await?;
        if others.iter().any(|address| *address != client.to_string()) {
            return refuse("Someone is logged in with this account from another address.", false);
        } else if !others.is_empty() && form.take_over.is_empty() {
            return refuse(
                "This account is logged in from your address already. Give the password again to end that login.",
                true,
            );
        }
        accounts.end_logins(&account.mailbox).await?;
    }
    Ok(Ok(account))
}

pub async fn start(user: User) -> Redirect {
    Redirect::to(user.start())
}

pub async fn log_out(user: User) -> Page {
    user.accounts().revoke(&user.token).await?;
    tracing::info!(account = %user.account.mailbox, client = %user.client.address, "logged out");
    Ok(Redirect::to("/login").into_response())
}
