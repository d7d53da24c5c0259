//! The cluster-wide lists.

use axum::http::StatusCode;
use maud::html;
use serde::Deserialize;

use super::document::{Page, Posted, Trouble};
use super::page::{Outcome, choice, hidden, input, outcome, sentence, table, text};
use super::roles::{Admin, User};
use crate::protection::shared::SharedList;

const MAX_ROWS: usize = 500;

#[derive(Deserialize)]
pub struct Edit {
    list: String,
    entry: Option<String>,
    remove: Option<String>,
}

/// `typed` is an entry that could not be added.
async fn page(user: &User, typed: Option<&Edit>, result: Outcome) -> Page {
    if !user.stores().is_shared {
        return Err(Trouble::new(StatusCode::NOT_FOUND, "This node is in no cluster."));
    }
    let entries = user.stores().shared_lists().all().await?;
    let rows = entries.iter().take(MAX_ROWS).map(|(list, entry)| {
        let button =
            html! { (hidden("list", list.name())) button.quiet name="remove" value=(entry) { "Remove" } };
        [text(list.name()), html! { code { (entry) } }, user.form("", button)]
    });
    let fields = html! { div.row {
        (choice("List", "list", typed.map_or("", |typed| &typed.list), SharedList::ALL.map(|list| (list.name(), list.name()))))
        (input("Entry", "entry", typed.and_then(|typed| typed.entry.as_deref()).unwrap_or_default())) button { "Add" }
    } };
    let content = html! {
        (outcome(&result)) (user.form("", fields)) (table(["List", "Entry", ""], rows, "The lists are empty."))
        @if entries.len() > MAX_ROWS { p.hint { "There are " (entries.len()) "; " code { "sievegate cluster list" } " shows all." } }
    };
    user.page("Cluster-wide lists", content)
}

pub async fn show(Admin(user): Admin) -> Page {
    page(&user, None, Ok(String::new())).await
}

pub async fn edit(Admin(user): Admin, Posted(edit): Posted<Edit>) -> Page {
    let change = async {
        let entry = edit.remove.as_ref().or(edit.entry.as_ref()).map_or("", String::as_str);
        let list = edit.list.parse().map_err(sentence)?;
        user.stores()
            .shared_lists()
            .set(list, entry, edit.remove.is_none(), &user.actor())
            .await
            .map_err(sentence)?;
        Ok("Done. Every node has it within seconds.".into())
    };
    let result: Outcome = change.await;
    page(&user, result.is_err().then_some(&edit), result).await
}
