//! The lists of retained and held mail.

use axum::extract::Query;
use maud::{Markup, html};

use super::document::Page;
use super::many::{Progress, with_refresh};
use super::page::{badge, moment, no_default_button, outcome, table, text};
use super::roles::User;
use super::search::Search;
use super::shelf::{found_by, page_of, states};
use super::wording::{author_of, link_to_copy, reason};
use crate::spool::{CopyState, StoredCopy};
use crate::text::wording::count;

fn sender(copy: &StoredCopy) -> Markup {
    html! {
        label.check {
            @if copy.state != CopyState::Waiting { input type="checkbox" name={ "id-" (copy.id) }; }
            span { (author_of(copy)) }
        }
    }
}

/// The copy's state, and a link to all that the same rule has stopped.
fn state_and_rule(user: &User, copy: &StoredCopy) -> Markup {
    let rule = copy.rule_or_its_name();
    html! {
        (badge(copy.state.name()))
        @if user.is_admin() || !copy.rule_name.is_empty() {
            small { a href=(Search { rule: rule.into(), ..Search::default() }.link(&user.path, &[])) { (rule) } }
        } @else {
            small { (reason(&copy.rule, "", false)) }
        }
    }
}

fn list(user: &User, copies: &[StoredCopy], back: &str) -> Markup {
    let link = |copy: &StoredCopy| link_to_copy(copy.id.as_str(), &copy.subject, back);
    if !user.is_under_admin() {
        let rows =
            copies.iter().map(|copy| [sender(copy), link(copy), moment(copy.received), moment(copy.due)]);
        return table(["From", "Subject", "Received", "Kept until"], rows, "No discarded mail here.");
    }
    let row = |copy| {
        [
            sender(copy),
            link(copy),
            text(&copy.envelope.recipient),
            state_and_rule(user, copy),
            moment(copy.received),
        ]
    };
    table(
        ["From", "Subject", "To", "State", "Received"],
        copies.iter().map(row),
        "No retained or held mail here.",
    )
}

pub async fn show(user: User, Query(search): Query<Search>, Query(progress): Query<Progress>) -> Page {
    let filter = found_by(&user, &search)?;
    let (report, refresh) = progress.report(&user, &search).await?;
    let groups = user.stores().spool.groups(&filter).await?;
    let found = groups.iter().map(|group| group.count).sum();
    let at_rest: usize =
        groups.iter().filter(|group| group.state != CopyState::Waiting).map(|group| group.count).sum();
    let (copies, pager) = page_of(&user, filter, &search).await?;
    let for_all = html! {
        (search.hidden())
        p.found {
            (count(found, "message")) " "
            @if search.narrows() && at_rest > 0 {
                button.quiet name="action" value="release-all" { "Release all " (at_rest) }
                button.danger name="action" value="delete-all" { "Delete all " (at_rest) }
            }
        }
    };
    let for_ticked = html! {
        (no_default_button()) (search.hidden())
        (list(&user, &copies, &search.link(&user.path, &[])))
        @if at_rest > 0 { div.actions {
            button name="action" value="release" { "Release ticked" }
            button.danger name="action" value="ask-delete" { "Delete ticked" }
        } }
    };
    let is_for_admin = user.is_under_admin();
    let state_names =
        if is_for_admin { states(&user).into_iter().map(CopyState::name).collect() } else { Vec::new() };
    let content = html! {
        (outcome(&user.last_action().await?)) (report)
        (search.mail_form(is_for_admin, &state_names))
        (user.form(&user.path, for_all)) (user.form(&user.path, for_ticked)) (pager)
        @if user.policy.config.tracking.is_some() {
            @let history = if is_for_admin { "/admin/history" } else { "/history" };
            @let same_search = Search { before: String::new(), state: String::new(), ..search.clone() };
            p.hint { "Not here? " a href=(same_search.link(history, &[])) { "See what was delivered or refused" } "." }
        }
    };
    let title = if is_for_admin { "All mail" } else { "My discarded mail" };
    Ok(with_refresh(refresh, user.page(title, content)?))
}
