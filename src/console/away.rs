//! The out-of-office reply: a user's own, or one that an administrator sets for somebody.

use axum::http::StatusCode;
use maud::html;

use super::document::{Page, Trouble};
use super::page::{Outcome, day, input, outcome};
use super::roles::User;
use crate::service::rules::{Away, Rules};
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;

/// Whose rules a page is about. Under `/admin` the query's field `for` names a mailbox or an `@domain`.
pub async fn owner(user: &User) -> Result<MailboxKey, Trouble> {
    if !user.is_under_admin() {
        return Ok(user.name());
    }
    let (accounts, name) = (user.accounts(), user.parameter("for"));
    let owner = match name.trim().strip_prefix('@') {
        Some(domain) => accounts.own_domain(domain).await.ok().map(|domain| MailboxKey::of_domain(&domain)),
        None => match accounts.known_mailbox(&name).await {
            Ok(mailbox) if accounts.own_domain(&mailbox.domain).await.is_ok() => {
                user.may_change(&accounts.find(&mailbox).await?).then(|| mailbox.key())
            }
            _ => None,
        },
    };
    let refusal = || Trouble::new(StatusCode::NOT_FOUND, "That is no address or domain that you look after.");
    owner.filter(|owner| user.manages(owner.as_str())).ok_or_else(refusal)
}

pub fn state(rules: &Rules) -> String {
    rules.away.as_ref().map_or("It is off.".into(), |away| away.state(Time::now()))
}

/// `typed` is a reply that could not be saved.
pub async fn page(user: &User, owner: &MailboxKey, typed: Option<&Away>, result: Outcome) -> Page {
    let (rules, blank) = (user.stores().rules().of(owner.clone()).await?, Away::default());
    let away = typed.or(rules.away.as_ref()).or(rules.earlier_away.as_ref()).unwrap_or(&blank);
    let fields = html! {
        div.row { (day("First day", "first", &away.first)) (day("Last day", "last", &away.last)) (input("Subject", "subject", &away.subject)) }
        label { "Reply" textarea.prose name="text" rows="8" { "\n" (away.text) } }
        button name="action" value="away" { @if rules.away.is_some() { "Save the reply" } @else { "Save the reply, and turn it on" } }
        @if rules.away.is_some() { button.quiet name="action" value="back" { "Turn it off" } }
    };
    let content = html! {
        (outcome(&result))
        p { strong { (state(&rules)) } }
        p.hint { "Each person who writes on these days gets the reply once a week. An edit does not send it to them again." }
        (user.form("", fields))
    };
    user.page(
        &if *owner == user.name() { "Out of office".into() } else { format!("Out of office for {owner}") },
        content,
    )
}

pub async fn show(user: User) -> Page {
    let owner = owner(&user).await?;
    if owner.whole_domain().is_some() {
        return Err(Trouble::new(StatusCode::NOT_FOUND, "An out-of-office reply is for one person."));
    }
    page(&user, &owner, None, Ok(String::new())).await
}
