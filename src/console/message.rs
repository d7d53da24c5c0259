//! One message: its text, why it is here, and what can be done about it and its sender.

use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::document::{Page, Posted, Trouble, incomplete};
use super::fate::wait_for_copy;
use super::navigation::Question;
use super::page::{badge, hidden, moment, sentence, steps};
use super::rehearsal::{as_it_came, rehearse};
use super::roles::User;
use super::search::Search;
use super::visit::{Visit, link, own_page};
use super::wording::{author, author_address, reason, subject};
use crate::message::shown::shown;
use crate::message::{Message, addresses};
use crate::policy::Verdict;
use crate::protection::dmarc;
use crate::service::handling::Disposal;
use crate::service::rules::{Change, Treatment};
use crate::spool::{CopyState, StoredCopy, Token};
use crate::text::escape::Escaped;
use crate::text::file::lenient_text;

/// How much of a message is read to show it, and how much text is shown.
const READ: usize = 32 << 20;
const SHOWN: usize = 200_000;

pub async fn contents(visit: &Visit, copy: &StoredCopy) -> Result<Markup, Trouble> {
    let message = Message::parse(&visit.stores().spool.bytes(copy, READ).await?);
    let shown = crate::system::blocking::run(|| shown(&message, SHOWN));
    let header =
        message.fields.iter().take(500).map(|field| {
            format!("{}: {}\n", lenient_text(field.name()), Token::left_out_of(field.decoded()))
        });
    Ok(html! {
        pre.message { (Token::left_out_of(shown.text.trim())) }
        @if shown.is_cut || copy.size as usize > READ { p.bad { "The message goes on. Only its start is shown here." } }
        @if !shown.attachments.is_empty() { p.hint { "Attachments, not shown: " (Escaped(shown.attachments.join(", "))) } }
        details { summary { "Header" } pre { (header.collect::<String>()) } }
    })
}

/// The warning for a message that has failed DMARC.
pub async fn forgery_warning(visit: &Visit, copy: &StoredCopy) -> Result<Markup, Trouble> {
    let is_forged = dmarc::shows_failure(&visit.stores().spool.trace(copy).await?);
    Ok(html! { @if is_forged { p.bad { (dmarc::WARNING) } } })
}

/// The terms of a description list that say who wrote a message. The envelope's sender is given too, if it differs.
pub fn authorship(copy: &StoredCopy) -> Markup {
    let sender = copy.envelope.sender.plain();
    html! {
        dt { "From" } dd { (author(&copy.author, &sender)) }
        @if author_address(&copy.author, &sender) != sender { dt { "Sent by" } dd { (copy.envelope.sender) } }
    }
}

/// A copy that the user may see. If it has gone, the refusal says what became of it.
pub async fn find(user: &User, id: &str) -> Result<StoredCopy, Trouble> {
    let spool = &user.stores().spool;
    if let Some(copy) = spool.find(id).await?.filter(|copy| user.may_see(copy)) {
        return Ok(spool.described(&copy).await);
    }
    let why = match user.fate_of(id).await? {
        Some(Ok(fate) | Err(fate)) => format!("This message is no longer here. {fate}"),
        None => "There is no such message. It may have expired.".into(),
    };
    Err(Trouble::new(StatusCode::NOT_FOUND, why))
}

/// The address of the list from which the user came. A form of release 0.2.0 has no `back`, and carries the list's search
/// instead.
fn way_back(user: &User, back: &str, search: &Search) -> String {
    let list = if user.is_manager() { "/admin/mail" } else { "/" };
    own_page(back).map_or_else(|| search.link(list, &[]), String::from)
}

pub async fn show(user: User, Path(id): Path<String>) -> Page {
    let copy = find(&user, &id).await?;
    let is_own = copy.owner == user.name();
    if !is_own {
        user.record_reading(&copy).await;
    }
    let trace = user.stores().spool.trace(&copy).await?;
    let comment = trace.iter().find_map(|step| step.comment.as_deref()).unwrap_or(&copy.rule_name);
    let back = way_back(&user, &user.parameter("back"), &Search::default());
    let buttons = html! {
        (hidden("back", &back))
        button name="action" value="release" { "Release" }
        @if is_own && copy.state == CopyState::Discarded && addresses::find_all(&copy.author).len() == 1 {
            @if !dmarc::shows_failure(&trace) { button.quiet name="action" value="allow" { "Release, and always allow this sender" } }
            button.quiet name="action" value="block" { "Block this sender" }
        }
        button.danger name="action" value="ask-delete" { "Delete" }
    };
    let content = html! {
        p { a href=(back) { "Back to the list" } }
        (forgery_warning(&user, &copy).await?)
        dl {
            (authorship(&copy))
            dt { "To" } dd { (Escaped(copy.written_to())) @if copy.written_to() != copy.envelope.recipient.plain() { ", for " (copy.envelope.recipient) } }
            dt { "Received" } dd { (moment(copy.received)) }
            dt { "State" } dd { (badge(copy.state.name())) @if copy.state.is_retained() { " until " (moment(copy.due)) } }
            @if !copy.rule.is_empty() {
                dt { "Why" } dd { (reason(&copy.rule, comment, is_own)) @if user.is_admin() { " " code { (copy.rule) } } }
            }
            @if !copy.note.is_empty() { dt { "Note" } dd { (copy.note) } }
        }
        @match copy.state {
            CopyState::Outgoing => {}
            CopyState::Waiting => p { a href={ "/lists?id=" (copy.id) } { "Accept or reject it" } },
            _ => (user.form(&user.path, buttons)),
        }
        // A notice of ours may hold a link or a token, which only its recipient may see.
        @if copy.rule.is_empty() { p.hint { "The text of a notice is not shown." } } @else { (contents(&user, &copy).await?) }
        // Only the site's administrators see the trace, which shows the site's tables and scripts, and who else is behind
        // an alias.
        @if user.is_admin() && !trace.is_empty() {
            h2 { "Step by step" } (steps(&trace))
            p { a href=(link("/admin/why", &[("copy", copy.id.as_str())])) { "What would today's policy do with it?" } }
        }
    };
    user.page(&subject(&copy.subject), content)
}

#[derive(Deserialize)]
pub struct Order {
    action: String,
    #[serde(default)]
    back: String,
    #[serde(flatten)]
    search: Search,
}

/// Makes a rule for the copy's author, and says whether the same message would now be treated as the rule asks.
async fn make_rule(
    user: &User,
    copy: &StoredCopy,
    treatment: Treatment,
) -> Result<anyhow::Result<bool>, Trouble> {
    let is_to_pass = treatment == Treatment::Allow;
    let change = Change::SetSender(author_address(&copy.author, &copy.envelope.sender.plain()), treatment);
    if let Err(why) =
        user.stores().rules().change(&user.policy.config, user.name(), change, &user.actor()).await
    {
        return Ok(Err(why));
    }
    let (given, message) = as_it_came(user, copy).await?;
    let recipients =
        rehearse(user, &given, &message, None).await.map(|report| report.recipients).unwrap_or_default();
    let mut verdicts = recipients.iter().filter(|one| one.mailbox == user.name()).map(|one| one.verdict);
    let passes =
        verdicts.any(|verdict| matches!(verdict, Verdict::Keep | Verdict::FileInto | Verdict::Redirect));
    Ok(Ok(passes == is_to_pass))
}

pub async fn act(
    user: User,
    Path(id): Path<String>,
    Posted(Order { action, back, search }): Posted<Order>,
) -> Page {
    let back = way_back(&user, &back, &search);
    let go_back = |done: &str| {
        let separator = if back.contains('?') { "&" } else { "?" };
        let query = link("", &[("done", done), ("copy", &id)]);
        Ok(Redirect::to(&format!("{back}{separator}{}", &query[1..])).into_response())
    };
    let copy = match find(&user, &id).await {
        // It has been handled already, perhaps by the first of two clicks.
        Err(_) if user.fate_of(&id).await?.is_some() => return go_back(""),
        found => found?,
    };
    let (treatment, disposal) = match &*action {
        "ask-delete" => {
            let here = link(&user.path, &[("back", &back)]);
            let question = Question::before_deleting("Delete this message?", &here);
            return user.confirm(question, &[("action", "delete"), ("back", &back)]);
        }
        "release" => (None, Some(Disposal::Release)),
        "delete" => (None, Some(Disposal::Delete)),
        "allow" if copy.owner == user.name() => (Some(Treatment::Allow), Some(Disposal::Release)),
        "block" if copy.owner == user.name() => (Some(Treatment::Block), None),
        _ => return Err(incomplete()),
    };
    if copy.is_damaged && disposal == Some(Disposal::Release) {
        return Err(Trouble::new(
            StatusCode::CONFLICT,
            format!("This message cannot be released: {}.", copy.note),
        ));
    }
    let mut done = action.clone();
    if let Some(treatment) = treatment {
        match make_rule(&user, &copy, treatment).await? {
            Ok(true) => {}
            Ok(false) => done += "-in-vain",
            Err(why) => return user.outcome_page("Rules", &Err(sentence(why)), &back),
        }
    }
    if let Some(disposal) = disposal {
        user.stores().retained().handle(vec![copy], disposal, &user.actor()).await?;
        wait_for_copy(&user, &id).await;
    }
    go_back(&done)
}
