//! Releases or deletes the messages that are ticked, or all that a search finds.
//!
//! The user is asked first. The work then goes on in the background, and the list shows how far it has come. All that
//! the list needs for that is in its address, so it works on any node of a cluster, and after a restart.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::document::{Page, Posted, Trouble, incomplete};
use super::fate::wait_for_the_outbox;
use super::navigation::Question;
use super::page::{badge, hidden, moment, outcome, table, text};
use super::roles::User;
use super::search::{PAGE, Search};
use super::shelf::found_by;
use super::wording::{author_of, reason, subject};
use crate::service::handling::{Disposal, Summary};
use crate::spool::{CopyState, Filter};
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::wording::count;

/// Work that ends within this time needs no page that shows its progress.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_GROUPS: usize = 10;
const SAMPLES: i64 = 5;

/// What the user has agreed to. It is carried by the question's form, and then by the list's address.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// `release` or `delete`.
    doing: String,
    /// The ids of the ticked copies. If there are none, all that the search finds is meant.
    shown: String,
    /// When the question was asked. Mail that has come since is left alone.
    asked: String,
    total: String,
    /// How many were left when the list was last shown.
    left: String,
}

#[derive(Deserialize)]
pub struct Order {
    #[serde(default)]
    action: String,
    #[serde(flatten)]
    progress: Progress,
    #[serde(flatten)]
    search: Search,
    /// `id-ID` for each message that is ticked.
    #[serde(flatten)]
    ticked: BTreeMap<String, String>,
}

impl Progress {
    fn fields(&self) -> [(&'static str, &str); 4] {
        [("doing", &self.doing), ("shown", &self.shown), ("asked", &self.asked), ("total", &self.total)]
    }

    /// Finds the copies that are still to be handled.
    fn remaining(&self, user: &User, search: &Search) -> Result<Filter, Trouble> {
        let ids: Vec<_> = self.shown.split_whitespace().take(PAGE).map(String::from).collect();
        if ids.is_empty() && !search.narrows() {
            return Err(incomplete());
        }
        let mut filter = found_by(user, search)?;
        filter.states.retain(|state| CopyState::AT_REST.contains(state));
        filter.queued_before = Some(Time(self.asked.parse().map_err(|_| incomplete())?));
        filter.ids = (!ids.is_empty()).then_some(ids);
        Ok(filter)
    }

    /// Says how far the work has come. While it goes on, also gives the address from which the list is to be shown anew.
    pub async fn report(&self, user: &User, search: &Search) -> Result<(Markup, Option<String>), Trouble> {
        let Some(disposal) = Disposal::named(&self.doing) else {
            let is_none_ticked = user.parameter("done") == "nothing";
            return Ok((
                html! { @if is_none_ticked { (outcome(&Err("Nothing was done. Tick the messages first.".into()))) } },
                None,
            ));
        };
        let (spool, remaining) = (&user.stores().spool, self.remaining(user, search)?);
        let (total, left) = (self.total.parse().unwrap_or(0_usize), spool.count(&remaining).await?);
        let verb = if disposal == Disposal::Release { "Released" } else { "Deleted" };
        if left > 0 {
            let (done, left) = (total.saturating_sub(left), left.to_string());
            let has_stopped = self.left == left;
            let again = html! { (search.hidden()) @for (name, value) in self.fields() { (hidden(name, value)) } button { "Go on" } };
            let report = html! {
                p class=(if has_stopped { "bad" } else { "good" }) role="status" {
                    (verb) " " (done) " of " (total) " so far. " progress max=(total) value=(done) {}
                    @if has_stopped { " The work has stopped, or what is left is damaged. Nothing will be done twice if you go on." }
                }
                @if has_stopped { (user.form(&user.path, again)) }
            };
            let next = search.link(&user.path, &[&self.fields()[..], &[("left", &left)]].concat());
            return Ok((report, (!has_stopped).then_some(next)));
        }
        let now_in = async |state| spool.count(&Filter { states: vec![state], ..released(&remaining) }).await;
        let (outgoing, refused) = match disposal {
            Disposal::Release => (now_in(CopyState::Outgoing).await?, now_in(CopyState::Held).await?),
            Disposal::Delete => (0, 0),
        };
        let mut words = format!("{verb} {}.", count(total, "message"));
        if outgoing > 0 {
            words += &format!(" Still in the outbox, for the mail server to take: {outgoing}.");
        }
        if refused > 0 {
            words += &format!(" Refused by the mail server, and now held for an administrator: {refused}.");
        }
        let has_trouble = refused > 0 || (outgoing > 0 && user.stores().outbox.relay_is_down());
        Ok((outcome(&if has_trouble { Err(words) } else { Ok(words) }), None))
    }
}

/// Finds the copies that `remaining` found at first, and that have been released since.
fn released(remaining: &Filter) -> Filter {
    let asked = remaining.queued_before;
    let received_before = remaining.received_before.into_iter().chain(asked).min();
    Filter { queued_before: None, queued_after: asked, received_before, ..remaining.clone() }
}

pub fn with_refresh(address: Option<String>, page: Response) -> Response {
    (address.map(|address| [("refresh", format!("3; url={address}"))]), page).into_response()
}

pub async fn act(user: User, Posted(Order { action, mut progress, search, ticked }): Posted<Order>) -> Page {
    if let Some(disposal) = Disposal::named(&progress.doing) {
        return carry_out(user, disposal, &progress, &search).await;
    }
    let disposal = if action.contains("delete") { Disposal::Delete } else { Disposal::Release };
    match &*action {
        "release-all" | "delete-all" => progress.shown.clear(),
        "release-shown" | "delete" => {}
        "release" | "ask-delete" => {
            progress.shown =
                ticked.keys().filter_map(|name| name.strip_prefix("id-")).collect::<Vec<_>>().join(" ")
        }
        _ => return Err(incomplete()),
    }
    if progress.shown.is_empty() && !action.ends_with("-all") {
        return Ok(Redirect::to(&search.link(&user.path, &[("done", "nothing")])).into_response());
    }
    (progress.doing, progress.asked) = (disposal.name().into(), Time::now().0.to_string());
    let filter = progress.remaining(&user, &search)?;
    let summary = user.stores().retained().summary(&filter).await?;
    progress.total = summary.count.to_string();
    // Release 0.2.0 sends `delete` from its own question.
    if action == "delete" || summary.count == 0 {
        return carry_out(user, disposal, &progress, &search).await;
    }
    let all = count(summary.count, "message");
    let (title, yes) = match disposal {
        Disposal::Release => (format!("Release {all}?"), format!("Yes, release {all}")),
        Disposal::Delete => (format!("Delete {all}?"), "Yes, for good".into()),
    };
    let details = what_is_among(&user, &summary, filter).await?;
    let question = Question { title: &title, details, yes: &yes, way_back: &search.link(&user.path, &[]) };
    user.confirm(question, &[&search.fields()[..], &progress.fields()].concat())
}

async fn what_is_among(user: &User, summary: &Summary, filter: Filter) -> Result<Markup, Trouble> {
    let groups = summary.groups.iter().take(MOST_GROUPS).map(|group| {
        let rule = html! {
            (reason(&group.rule, &group.rule_name, !user.is_under_admin()))
            @if user.is_admin() { small { code { (group.rule) } } }
        };
        [rule, badge(group.state.name()), text(group.count)]
    });
    let others: usize = summary.groups.iter().skip(MOST_GROUPS).map(|group| group.count).sum();
    let samples = user.stores().spool.list(Filter { limit: SAMPLES, ..filter }).await?;
    let rows = samples.iter().map(|copy| {
        [author_of(copy), text(subject(&copy.subject)), text(&copy.envelope.recipient), moment(copy.received)]
    });
    Ok(html! {
        @for warning in summary.warnings() { p.bad { (warning) } }
        (table(["Stopped by", "State", "Messages"], groups, ""))
        @if others > 0 { p.hint { "Other rules have stopped " (others) " more." } }
        @if summary.count > samples.len() { h2 { "The newest of them" } }
        (table(["From", "Subject", "To", "Received"], rows, ""))
    })
}

async fn carry_out(user: User, disposal: Disposal, progress: &Progress, search: &Search) -> Page {
    let filter = progress.remaining(&user, search)?;
    let (service, actor, remaining) = (user.service.clone(), user.actor(), filter.clone());
    let work = tokio::spawn(async move {
        let config = &service.policy().config;
        if let Err(error) =
            service.stores.retained().handle_all(config, remaining, disposal, &actor, |_| {}).await
        {
            lookup_failed(LookupKind::Spool, "console", error);
        }
    });
    if tokio::time::timeout(PATIENCE, work).await.is_ok() && disposal == Disposal::Release {
        wait_for_the_outbox(&user, released(&filter)).await;
    }
    Ok(Redirect::to(&search.link(&user.path, &progress.fields())).into_response())
}
