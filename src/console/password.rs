//! Changing a password, and recovering a forgotten one.

use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::Redirect;
use maud::html;
use serde::Deserialize;

use super::document::{Page, Posted, Trouble};
use super::login::{Credentials, begin_login, login_page};
use super::page::{Outcome, outcome, secret, sentence};
use super::roles::User;
use super::visit::Visit;
use crate::outbox::notice::Composer;
use crate::service::accounts::{Purpose, password_rules};
use crate::service::audit::Actor;
use crate::smtp::site::Mailbox;
use crate::state::{Quota, Space, client_key};
use crate::system::clock::{HOUR, Time};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Passwords {
    name: String,
    password: String,
    new: String,
    again: String,
}

fn new_password_fields(visit: &Visit) -> maud::Markup {
    html! {
        (secret("New password", "new", "new-password")) (secret("New password again", "again", "new-password"))
        p.hint { "It needs " (password_rules(&visit.policy.config.accounts)) "." }
        button { "Set the password" }
    }
}

async fn set_password(
    visit: &Visit,
    mailbox: &Mailbox,
    form: &Passwords,
    actor: &Actor,
) -> Result<(), String> {
    if form.new != form.again {
        return Err("The two new passwords differ.".into());
    }
    visit.accounts().set_password(mailbox, &form.new, actor).await.map_err(sentence)
}

fn password_page(user: &User, result: Outcome) -> Page {
    let fields =
        html! { (secret("Current password", "password", "current-password")) (new_password_fields(user)) };
    let content = html! {
        (outcome(&result))
        @if user.accounts().has_expired(&user.account) { p.bad { "Your password has expired. Choose a new one to go on." } }
        @if user.account.changed.is_some() { div.narrow { (user.form("/password", fields)) } }
        @else { p { "Your password is the one that you read mail with. Change it there." } }
    };
    user.page("Password", content)
}

pub async fn form(user: User) -> Page {
    password_page(&user, Ok(String::new()))
}

pub async fn change(user: User, Posted(form): Posted<Passwords>) -> Page {
    let change = async {
        user.accounts()
            .log_in(user.name().as_str(), &form.password, user.client.address, "console")
            .await
            .map_err(sentence)?;
        set_password(&user, &user.account.mailbox, &form, &user.actor()).await
    };
    match change.await {
        Ok(()) => Ok(user.with_cookie(
            "login",
            &begin_login(&user, &user.account).await?,
            Redirect::to("/password?done=password"),
        )),
        Err(why) => password_page(&user, Err(why)),
    }
}

fn recovery_url(visit: &Visit) -> Result<&str, Trouble> {
    visit
        .policy
        .config
        .console_url()
        .ok_or(Trouble::new(StatusCode::NOT_FOUND, "Ask an administrator for a new password."))
}

pub async fn recovery_form(visit: Visit) -> Page {
    recovery_url(&visit)?;
    let fields = html! {
        label { "Address" input name="name" autocomplete="username" autocapitalize="off" required autofocus; }
        button { "Mail me a link" }
    };
    visit.plain_page("Forgot your password?", visit.form("", fields))
}

async fn mail_link(visit: &Visit, name: &str) -> anyhow::Result<()> {
    let (accounts, site, now) = (visit.accounts(), &visit.policy.site, Time::now());
    let Ok(mailbox) = accounts.mailbox(name) else { return Ok(()) };
    let space = Space::new("recovery", 100_000, HOUR);
    for (key, most) in [(client_key(visit.client.address), 20), (mailbox.key().to_string(), 3)] {
        if visit.service.state.is_over(&space, &key, Quota::even(most, HOUR), now).await {
            return Ok(());
        }
    }
    if accounts.find(&mailbox).await?.changed.is_none() {
        return Ok(());
    }
    let token = accounts.issue(Purpose::Recovery, &mailbox, visit.client.address, HOUR).await?;
    let (to, url) = (mailbox.without_subaddress(), visit.policy.config.console_url().unwrap_or_default());
    let text = format!(
        "Someone at {} asked for a new password for {mailbox}.\nIf it was you, open this link within an hour:\n\n\
         {url}/recover/{token}\n\nIf it was not, you need do nothing.\n",
        visit.client.address
    );
    let copy = Composer { site, now }.of_postmaster(&to, "Your new password", &text, "a recovery link");
    visit.stores().spool.commit(vec![copy], now).await?;
    visit.stores().outbox.wake();
    tracing::info!(account = %mailbox, client = %visit.client.address, "recovery link sent");
    Ok(())
}

/// Mails a recovery link in the background. The page comes at once and is the same for every name, so it does not
/// reveal which accounts exist.
pub async fn send_link(visit: Visit, Posted(form): Posted<Passwords>) -> Page {
    recovery_url(&visit)?;
    let page = visit.plain_page(
        "Check your mail",
        html! { p { "If that address has an account, a link is on its way to it." } },
    );
    tokio::spawn(async move {
        if let Err(error) = mail_link(&visit, &form.name).await {
            tracing::error!(%error, "cannot send a recovery link");
        }
    });
    page
}

async fn recovering(visit: &Visit, token: &str) -> Result<Mailbox, Trouble> {
    let mailbox = visit.accounts().redeem(Purpose::Recovery, token, None).await?;
    mailbox.ok_or(Trouble::new(StatusCode::NOT_FOUND, "This link has been used, or has expired."))
}

fn reset_page(visit: &Visit, result: Outcome) -> Page {
    visit.plain_page(
        "Choose a password",
        html! { (outcome(&result)) (visit.form("", new_password_fields(visit))) },
    )
}

pub async fn reset_form(visit: Visit, Path(token): Path<String>) -> Page {
    let mailbox = recovering(&visit, &token).await?;
    if !visit.is_scanner() {
        tracing::info!(account = %mailbox, client = %visit.client.address, "recovery link opened");
    }
    reset_page(&visit, Ok(String::new()))
}

pub async fn reset(visit: Visit, Path(token): Path<String>, Posted(form): Posted<Passwords>) -> Page {
    let mailbox = recovering(&visit, &token).await?;
    match set_password(&visit, &mailbox, &form, &visit.actor_by_link(mailbox.key().as_str())).await {
        Ok(()) => {
            let credentials = Credentials { name: mailbox.key().to_string(), ..Credentials::default() };
            login_page(&visit, &credentials, Ok("Your password is set.".into()), false)
        }
        Err(why) => reset_page(&visit, Err(why)),
    }
}
