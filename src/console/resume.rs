//! Keeps what somebody has typed when their form arrives after their login has ended, or after they have logged in anew
//! in another tab. They log in if need be, and then send the form again themselves.

use maud::{Markup, html};
use serde::Deserialize;

use super::document::{Page, Posted};
use super::login::{Credentials, admit, begin_login};
use super::page::{hidden, input, outcome, secret, textarea};
use super::roles::User;
use super::visit::{Visit, own_page};

pub const PATH: &str = "/login/resume";

/// These fields are not carried along. A password is asked for again by the page that the form goes to.
const LEFT_OUT: [&str; 5] = ["csrf", "once", "password", "new", "again"];
/// The fields that hold a long text, which is shown so that it can be copied.
const TEXTS: [&str; 3] = ["script", "text", "message"];

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Resumption {
    /// The page that the form was sent to, and its fields in their URL encoding.
    target: String,
    typed: String,
    #[serde(flatten)]
    credentials: Credentials,
}

pub async fn offer(visit: &Visit, form: &[u8]) -> Page {
    let kept = form_urlencoded::parse(form).filter(|(name, _)| !LEFT_OUT.contains(&&**name));
    let typed = form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).finish();
    let resumption = Resumption { target: visit.here(), typed, ..Resumption::default() };
    match User::logged_in(visit).await? {
        Some(user) => send_again_page(&user, &resumption),
        None => {
            login_page(visit, &resumption, "Your login has ended. Nothing that you typed is lost.".into())
        }
    }
}

fn is_long_text(name: &str, value: &str) -> bool {
    TEXTS.contains(&name) && value.contains([' ', '\n', ';'])
}

fn long_texts(typed: &str) -> Markup {
    let fields = form_urlencoded::parse(typed.as_bytes()).filter(|(name, value)| is_long_text(name, value));
    html! { @for (name, value) in fields { (textarea("What you typed", &name, &value)) } }
}

fn other_fields(typed: &str) -> Markup {
    let fields = form_urlencoded::parse(typed.as_bytes()).filter(|(name, value)| !is_long_text(name, value));
    html! { @for (name, value) in fields { (hidden(&name, &value)) } }
}

fn login_page(visit: &Visit, Resumption { target, typed, credentials }: &Resumption, why: String) -> Page {
    let mut visit = visit.clone();
    visit.path = PATH.into();
    let fields = html! {
        (input("Address", "name", &credentials.name)) (secret("Password", "password", "current-password"))
        (hidden("target", target)) (hidden("typed", typed)) (hidden("take_over", "yes"))
        button { "Log in, and go on" }
    };
    visit.plain_page("Log in", html! { (outcome(&Err(why))) (visit.form(PATH, fields)) (long_texts(typed)) })
}

fn send_again_page(user: &User, Resumption { target, typed, .. }: &Resumption) -> Page {
    let target = own_page(target).unwrap_or(user.start());
    let (texts, others) = (long_texts(typed), other_fields(typed));
    let mut user = user.clone();
    user.visit.path = target.split('?').next().unwrap_or_default().into();
    let content = html! {
        p { "You are logged in as " (user.name()) ". What you last asked for has not been done yet." }
        (user.form(target, html! { (others) (texts) button { "Do it now" } a href=(target) { "Leave it undone" } }))
    };
    user.page("Go on?", content)
}

pub async fn log_in(mut visit: Visit, Posted(resumption): Posted<Resumption>) -> Page {
    let account = match admit(&visit, &resumption.credentials).await? {
        Ok(account) => account,
        Err(refusal) => return login_page(&visit, &resumption, refusal.why),
    };
    visit.token = begin_login(&visit, &account).await?;
    let user = User::of(visit, account).await?;
    Ok(user.with_cookie("login", &user.token, send_again_page(&user, &resumption)?))
}
