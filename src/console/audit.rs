//! Who did what.

use axum::extract::Query;
use axum::http::StatusCode;
use maud::html;

use super::document::{Page, Trouble};
use super::page::{badge, filled, input, moment, table, text};
use super::roles::User;
use super::search::{PAGE, Search};
use super::wording::{actor, may_know};
use crate::service::audit::{Act, AuditSearch};
use crate::text::escape::Escaped;

pub async fn show(user: User, Query(search): Query<Search>) -> Page {
    let (after, before) = search.times()?;
    let person = filled(&search.to).map(|name| user.policy.site.mailbox_named(&name).key());
    if person.as_ref().is_some_and(|person| !may_know(&user, person.as_str())) {
        return Err(Trouble::new(StatusCode::NOT_FOUND, "That is no address that you look after."));
    }
    let wanted = AuditSearch {
        person,
        domains: user.domains(),
        act: Act::named(&search.state),
        words: search.words.clone(),
        after,
        before,
        before_id: filled(&search.before),
        limit: PAGE + 1,
    };
    let entries = user.stores().audit().search(&wanted).await?;
    let rows = entries.iter().take(PAGE).map(|entry| {
        let who = html! {
            (actor(&user, &entry.who))
            small { "by " (entry.via) @if may_know(&user, &entry.who) && !entry.client.is_empty() { " from " (Escaped(&entry.client)) } }
        };
        let what = html! { (badge(&entry.act)) " " (Escaped(&entry.detail)) small { (entry.copy) } };
        [moment(entry.time), who, what, text(Escaped(&entry.owner))]
    });
    let fields = html! {
        div.wide { (input("Name, address or subject", "words", &search.words)) }
        (input("Person", "to", &search.to)) (search.state_choice("Act", &Act::ALL.map(Act::name)))
    };
    let next = (entries.len() > PAGE).then(|| entries[PAGE - 1].id.clone());
    let list = table(["When", "Who", "What", "Whose"], rows, "Nothing is on record.");
    user.page("Who did what", html! { (search.form(fields)) (list) (search.pager(next)) })
}
