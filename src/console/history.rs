//! What became of mail: a user's own, or all that an administrator looks after.

use std::collections::HashSet;

use axum::extract::Query;
use axum::http::StatusCode;
use maud::{Markup, html};

use super::document::{Page, Trouble};
use super::page::{badge, filled, moment, outcome, table, text};
use super::roles::User;
use super::search::{PAGE, Search};
use super::visit::link;
use super::wording::{actor, author, author_address, link_to_copy, may_know, reason, subject};
use crate::spool::{CopyState, Filter};
use crate::system::clock::Time;
use crate::text::escape::Escaped;
use crate::text::wording::count;
use crate::trace::{Level, Rule, Source};
use crate::tracking::{self, Band, Record};

/// Counting stops at this number, because each record must be read to be counted.
const MOST_COUNTED: usize = 10_000;
/// The choice of state that finds the verdicts of observe mode.
pub const ONLY_OBSERVED: &str = "observed";

struct Found {
    records: Vec<Record>,
    /// The ids of their copies that are still in the spool, and that the user may open.
    openable: HashSet<String>,
    /// The address of this page of the list.
    here: String,
    amount: Markup,
    pager: Markup,
}

async fn find(user: &User, search: &Search, wanted: tracking::Search) -> Result<Found, Trouble> {
    if user.policy.config.tracking.is_none() {
        return Err(Trouble::new(StatusCode::NOT_FOUND, "This site keeps no record of delivered mail."));
    }
    let (after, until) = search.times()?;
    let is_first_page = search.before.is_empty();
    let wanted = tracking::Search {
        words: search.words.clone(),
        band: Band::named(&search.state),
        only_observed: search.state == ONLY_OBSERVED,
        after,
        before: search.before.parse().ok().map(Time).or(until),
        limit: if is_first_page && search.narrows() { MOST_COUNTED } else { PAGE + 1 },
        ..wanted
    };
    let mut records = user.stores().records.search(&user.policy.config, wanted).await?;
    let found = records.len();
    // The next page starts before the time of the last record, so all records of that time belong on this one.
    let last_time = records.get(PAGE - 1).map_or(Time(0), |record| record.time);
    records.retain(|record| record.time >= last_time);
    let ids = records
        .iter()
        .filter(|record| !record.copy.is_empty())
        .take(1000)
        .map(|record| record.copy.clone())
        .collect();
    let copies =
        Filter { states: CopyState::LISTED.into(), ids: Some(ids), limit: 1000, ..Filter::default() };
    let copies = user.stores().spool.list(copies).await?;
    Ok(Found {
        openable: copies.iter().filter(|copy| user.may_see(copy)).map(|copy| copy.id.to_string()).collect(),
        here: search.link(&user.path, &[]),
        amount: html! { @if is_first_page && search.narrows() { @if found >= MOST_COUNTED { "At least " } (count(found, "record")) " " } },
        pager: search.pager((found > PAGE).then(|| last_time.0.to_string())),
        records,
    })
}

impl Found {
    fn message(&self, record: &Record) -> Markup {
        if matches!(&*record.stage, "connect" | "mail" | "rcpt") {
            text("(refused before it was sent)")
        } else if self.openable.contains(&record.copy) {
            link_to_copy(&record.copy, &record.about.subject, &self.here)
        } else {
            text(subject(&record.about.subject))
        }
    }
}

fn what_happened(user: &User, record: &Record, is_own_history: bool) -> Markup {
    let (band, sees_all) = (Band::of(&record.event), user.is_admin() && !is_own_history);
    let is_by_user =
        matches!(Source::of_stored(&record.rule), Some(Source::Script(Level::User | Level::UserRules)));
    // Only the site's administrators see an address that the site's own rules sent mail to.
    let shows_detail = sees_all || is_by_user || !record.has_destination();
    let name = record.name_of_rule();
    html! {
        (badge(match &*record.event {
            "redirect" => "redirected",
            "jettison" => "jettisoned",
            event if band == Band::Outbox => event,
            _ => band.name(),
        }))
        @if record.event == "jettison" && is_own_history { " Only an administrator can release it." }
        @if record.observed { " (only observed)" }
        @if shows_detail { " " (Escaped(&record.detail)) }
        @if !record.by.is_empty() { " by " (actor(user, &record.by)) }
        @if !record.stage.is_empty() {
            small {
                @if !sees_all { (reason(&record.rule, name, is_own_history)) }
                @else if record.rule != Rule::DEFAULT.name() { (Escaped(name)) " " code { (record.rule) } }
            }
        }
    }
}

pub async fn own(user: User, Query(search): Query<Search>) -> Page {
    let found =
        find(&user, &search, tracking::Search { owner: Some(user.name()), ..Default::default() }).await?;
    let rows = found.records.iter().map(|record| {
        let address = author_address(&record.about.from, &record.sender);
        let rule = html! { @if address.contains('@') { a href=(link("/rules", &[("sender", &address)])) { "Make a rule" } } };
        let from = author(&record.about.from, &record.sender);
        [from, found.message(record), what_happened(&user, record, true), moment(record.time), rule]
    });
    let states: Vec<_> = Band::ALL.into_iter().filter(|&band| band != Band::Trial).map(Band::name).collect();
    let content = html! {
        (outcome(&user.last_action().await?)) (search.mail_form(false, &states)) p.found { (found.amount) }
        (table(["From", "Subject", "What happened", "When", ""], rows, "Nothing is on record.")) (found.pager)
        p.hint {
            "Mail that was refused before its sender had said whom it is for cannot be shown here. That happens if the \
             sender's address or server is blocked. An administrator can find it, by the sender's address and the time."
        }
    };
    user.page("My mail's history", content)
}

pub async fn all(user: User, Query(search): Query<Search>) -> Page {
    let to = filled(&search.to).map(|to| user.policy.site.as_searched(&to)).unwrap_or_default();
    let wanted = tracking::Search {
        to,
        rule: search.rule.trim().into(),
        domains: user.domains(),
        ..Default::default()
    };
    let found = find(&user, &search, wanted).await?;
    let rows = found.records.iter().map(|record| {
        let from = html! {
            (author(&record.about.from, &record.sender))
            @if !record.login.is_empty() && may_know(&user, &record.login) { small { "login " (Escaped(&record.login)) } }
            small { (record.client) " " (Escaped(&record.queue_id)) }
        };
        let to = html! {
            @if !record.mailbox.eq_ignore_ascii_case(&record.recipient) && may_know(&user, &record.recipient.to_lowercase()) {
                (Escaped(&record.recipient)) small { (Escaped(&record.mailbox)) }
            } @else { (Escaped(&record.mailbox)) }
        };
        [from, found.message(record), to, what_happened(&user, record, false), moment(record.time)]
    });
    let states: Vec<_> = Band::ALL.map(Band::name).into_iter().chain([ONLY_OBSERVED]).collect();
    let still_kept = Search { before: String::new(), ..search.clone() }.link("/admin/mail", &[]);
    let content = html! {
        (outcome(&user.last_action().await?)) (search.mail_form(true, &states))
        p.found { (found.amount) @if search.narrows() { a href=(still_kept) { "Show what is kept of this mail, to release it" } } }
        (table(["From", "Subject", "To", "What happened", "When"], rows, "Nothing is on record.")) (found.pager)
    };
    user.page("Tracking", content)
}
