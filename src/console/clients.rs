//! The address tester, temporary blocks and suspended logins.

use axum::extract::Query;
use axum::response::{IntoResponse, Redirect};
use maud::html;
use serde::Deserialize;

use super::document::{Page, Posted};
use super::page::{input, moment, outcome, table, text};
use super::rehearsal::surroundings;
use super::roles::Admin;
use super::visit::link;
use crate::policy::Session;
use crate::protection::{blocks, lift_suspension, suspensions};
use crate::service::audit::Act;
use crate::smtp::address::parse_ip;
use crate::smtp::site::MailboxKey;
use crate::state::client_key;
use crate::system::clock::Time;
use crate::text::escape::Escaped;

const MAX_ROWS: usize = 500;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Client {
    ip: String,
}

pub async fn show(Admin(user): Admin, Query(Client { ip }): Query<Client>) -> Page {
    let address = parse_ip(ip.trim());
    let standing = match address {
        Some(ip) => {
            let standing = Session::new(user.policy.clone(), surroundings(&user)).standing_of(ip).await;
            let at = standing.at.as_ref().map(|at| format!(" ({at})")).unwrap_or_default();
            Ok(format!("{ip} is {standing}{at}"))
        }
        None if ip.is_empty() => Ok(String::new()),
        None => Err("That is not an IP address.".into()),
    };
    let mut blocked = user.service.state.list(&blocks(&user.policy.config.protection), Time::now()).await;
    match address {
        Some(ip) => blocked.retain(|(key, _)| *key == client_key(ip.to_canonical())),
        None => blocked.retain(|(key, _)| key.starts_with(ip.trim())),
    }
    blocked.sort_by_key(|(_, fact)| std::cmp::Reverse(fact.expires));
    let rows = blocked.iter().take(MAX_ROWS).map(|(key, fact)| {
        [
            text(key),
            text(&fact.text),
            moment(fact.expires),
            user.form("", html! { button.quiet name="ip" value=(key) { "Lift" } }),
        ]
    });
    let mut suspended = user.service.state.list(&suspensions(), Time::now()).await;
    suspended.sort_by_key(|(_, fact)| std::cmp::Reverse(fact.since));
    let logins = suspended.iter().take(MAX_ROWS).map(|(login, fact)| {
        let button = html! { button.quiet name="login" value=(login) { "Lift" } };
        [
            text(Escaped(login)),
            text(&fact.text),
            moment(fact.since),
            user.form("/admin/clients/resume", button),
        ]
    });
    let content = html! {
        @if !suspended.is_empty() {
            h2 { "Suspended logins" }
            p.hint { "Change a login's password before you let it send again." }
            (table(["Login", "Why", "Since", ""], logins, ""))
        }
        form.row { (input("How is this address classed?", "ip", &ip)) button.quiet { "Test" } }
        (outcome(&standing))
        h2 { "Temporary blocks" }
        (table(["Client", "Why", "Until", ""], rows, "None."))
        @if blocked.len() > MAX_ROWS { p.hint { "These are the newest of " (blocked.len()) "." } }
    };
    user.page("Clients", content)
}

pub async fn unblock(Admin(user): Admin, Posted(Client { ip }): Posted<Client>) -> Page {
    user.service.state.remove(&blocks(&user.policy.config.protection), &ip, Time::now()).await;
    tracing::info!(client = %Escaped(&ip), by = %user.account.mailbox, "block lifted");
    user.stores()
        .audit()
        .record(&user.actor(), Act::Block, &MailboxKey::default(), &format!("lifted the block on {ip}"))
        .await;
    Ok(Redirect::to(&link("/admin/clients", &[("ip", &user.parameter("ip")), ("done", "lifted")]))
        .into_response())
}

#[derive(Deserialize)]
pub struct Login {
    login: String,
}

pub async fn resume(Admin(user): Admin, Posted(Login { login }): Posted<Login>) -> Page {
    let login = MailboxKey::from_stored(login);
    if !lift_suspension(&user.policy.config.protection, &user.service.state, &login).await {
        let why = "The suspension was not lifted. It may have been lifted already, or Redis takes no change.";
        return user.outcome_page("Clients", &Err(why.into()), "/admin/clients");
    }
    tracing::info!(login = %Escaped(login.as_str()), by = %user.account.mailbox, "suspension lifted");
    user.stores().audit().record(&user.actor(), Act::Block, &login, "lifted the suspension").await;
    Ok(Redirect::to("/admin/clients?done=resumed").into_response())
}
