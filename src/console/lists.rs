//! The queue of moderators and approvers, and the page behind the link in a notice.

use axum::extract::Path;
use axum::http::StatusCode;
use maud::{Markup, html};
use serde::Deserialize;

use super::document::{Page, Posted, Trouble};
use super::fate::{fate, wait_for_copy};
use super::message::{authorship, contents, forgery_warning};
use super::page::{Outcome, filled, hidden, moment, outcome, table, text};
use super::roles::User;
use super::visit::{Visit, link};
use super::wording::{author_of, subject};
use crate::service::Waiting;
use crate::service::audit::Act;
use crate::spool::{Answered, Choice, Progress, Ticket, Token, Voter};
use crate::system::clock::Time;
use crate::text::escape::Escaped;

const PAGE: usize = 50;

#[derive(Deserialize)]
pub struct Vote {
    #[serde(default)]
    id: String,
    choice: Choice,
}

fn gone() -> Trouble {
    Trouble::new(StatusCode::NOT_FOUND, "Nothing waits here. It has been answered already, or has expired.")
}

fn buttons(id: &str) -> Markup {
    html! {
        (hidden("id", id))
        button name="choice" value="accept" { "Accept" }
        button.danger name="choice" value="reject" { "Reject" }
    }
}

async fn facts(visit: &Visit, Waiting { ticket, copy }: &Waiting) -> Result<Markup, Trouble> {
    Ok(html! {
        (forgery_warning(visit, copy).await?)
        dl {
            @if ticket.for_script.is_none() { dt { "List" } dd { (ticket.list) } }
            dt { "Request" } dd { (ticket.request) }
            (authorship(copy))
            dt { "Subject" } dd { (subject(&copy.subject)) }
            @if !ticket.reason.is_empty() { dt { "Reason" } dd { (ticket.reason) } }
            dt { "Waits for" } dd { (ticket.awaits()) ", until " (moment(ticket.expires())) }
        }
    })
}

async fn result_of(visit: &Visit, Answered { ticket, progress, .. }: Answered) -> Result<Outcome, Trouble> {
    Ok(match progress {
        Progress::Released => {
            wait_for_copy(visit, ticket.id.as_str()).await;
            fate(visit, ticket.id.as_str(), |_| true).await?.unwrap_or(Ok("Accepted.".into()))
        }
        Progress::Waiting => Ok(format!("Accepted. It now waits for {}.", ticket.awaits())),
        Progress::Rejected => Ok("Rejected.".into()),
        Progress::Expired => Err("It has expired.".into()),
    })
}

/// In which role the user may answer for this ticket. `None` if they may not see it.
fn as_voter(user: &User, ticket: &Ticket) -> Option<Voter> {
    if user.is_admin() {
        return Some(Voter::Administrator);
    }
    // Somebody may moderate both by name and through an alias, and still gives only one approval.
    let own = ticket.moderators.iter().find(|name| **name == user.name());
    let name = own.or_else(|| ticket.moderators.iter().find(|name| user.names_as_moderator.contains(name)));
    name.cloned().map(Voter::Moderator)
}

pub async fn queue(user: User) -> Page {
    if let Some(id) = filled(&user.parameter("id")) {
        return one(&user, &id).await;
    }
    let moderators = (!user.is_admin()).then_some(&*user.names_as_moderator);
    let before = filled(&user.parameter("before"));
    let all = user.stores().moderation().waiting(moderators, before.as_deref(), PAGE as i64).await?;
    let rows = all.iter().map(|Waiting { ticket, copy }| {
        let list = if ticket.for_script.is_some() { text("(for approval)") } else { text(&ticket.list) };
        [
            html! { a href={ "/lists?id=" (ticket.id) } { (subject(&copy.subject)) } },
            author_of(copy),
            list,
            text(ticket.awaits()),
            user.form(&user.here(), buttons(ticket.id.as_str())),
        ]
    });
    let content = html! {
        (table(["Subject", "From", "List", "Waits for", ""], rows, "Nothing is waiting."))
        @if let Some(last) = all.get(PAGE - 1) { p { a href={ "/lists?before=" (last.ticket.id) } { "Older" } } }
    };
    user.page("Waiting for an answer", content)
}

async fn one(user: &User, id: &str) -> Page {
    let waiting = user.stores().moderation().waiting_by_id(id).await?;
    let waiting = waiting.filter(|waiting| as_voter(user, &waiting.ticket).is_some()).ok_or_else(gone)?;
    user.record_reading(&waiting.copy).await;
    let content = html! {
        p { a href="/lists" { "Back to the list" } }
        (facts(user, &waiting).await?) (user.form("/lists", buttons(waiting.ticket.id.as_str())))
        (contents(user, &waiting.copy).await?)
    };
    user.page(&subject(&waiting.copy.subject), content)
}

async fn vote_as(user: &User, vote: &Vote) -> Result<Outcome, Trouble> {
    let stores = user.stores();
    let Some(Waiting { ticket, .. }) = stores.moderation().waiting_by_id(&vote.id).await? else {
        let last = stores.audit().last_handling(&vote.id).await?;
        let was_theirs = last.is_some_and(|last| last.who == user.name().as_str());
        return fate(user, &vote.id, |_| was_theirs || user.is_admin()).await?.ok_or_else(gone);
    };
    let voter = as_voter(user, &ticket).ok_or_else(gone)?;
    if vote.choice == Choice::Accept && ticket.is_by(&user.name()) {
        return Err(Trouble::new(
            StatusCode::FORBIDDEN,
            "This is your own message, so somebody else must approve it.",
        ));
    }
    match stores.moderation().answer_by_id(&vote.id, voter, vote.choice, &user.actor()).await? {
        Some(answered) => result_of(user, answered).await,
        None => Ok(Err(format!("It needs no approval from you now. It waits for {}.", ticket.awaits()))),
    }
}

/// The answer gets a page of its own. On the queue, the second half of a double click would hit the next post's button.
pub async fn moderate(user: User, Posted(vote): Posted<Vote>) -> Page {
    let result = vote_as(&user, &vote).await?;
    user.outcome_page("Your answer", &result, &link("/lists", &[("before", &user.parameter("before"))]))
}

pub async fn question(visit: Visit, Path(token): Path<String>) -> Page {
    let token = Token::find(&token).ok_or_else(gone)?;
    let waiting = visit.stores().moderation().waiting_by_token(&token).await?.ok_or_else(gone)?;
    let Waiting { ticket, copy } = &waiting;
    // Whoever is only asked to confirm may be the victim of a forger, and is not shown the forger's text.
    let holder = ticket.holder(&token, Time::now()).map(|holder| &holder.key);
    let moderator = holder.filter(|holder| ticket.moderators.contains(holder));
    if !visit.is_scanner() {
        tracing::info!(id = ticket.id.as_str(), list = %Escaped(ticket.list.as_str()), client = %visit.client.address, "notice opened");
    }
    if let Some(moderator) = moderator {
        let actor = visit.actor_by_link(moderator.as_str());
        visit.stores().audit().record_mail(&actor, Act::Read, std::slice::from_ref(copy)).await;
    }
    let content = html! {
        (facts(&visit, &waiting).await?) (visit.form("", buttons("")))
        @if moderator.is_some() { (contents(&visit, copy).await?) }
    };
    visit.plain_page("Do you accept this?", content)
}

pub async fn answer(visit: Visit, Path(token): Path<String>, Posted(vote): Posted<Vote>) -> Page {
    let token = Token::find(&token).ok_or_else(gone)?;
    let answered = visit.service.answer_by_token(&token, vote.choice, &visit.actor_by_link("")).await?;
    visit.plain_page("Thank you", outcome(&result_of(&visit, answered.ok_or_else(gone)?).await?))
}
