//! Explains what the policy would do with an envelope and a message.

use std::io::Cursor;

use maud::{Markup, html};
use serde::Deserialize;

use super::document::{Page, Posted};
use super::message::find;
use super::page::{badge, filled, input, outcome, sentence, steps, textarea};
use super::rehearsal::{as_it_came, rehearse};
use super::roles::{Admin, User};
use crate::message::Message;
use crate::message::saved::Messages;
use crate::policy::replay::{Fate, Given, Name, Report, split_recipients};
use crate::trace::Stage;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Question {
    client: String,
    helo: String,
    auth: String,
    from: String,
    to: String,
    message: String,
}

fn page(user: &User, question: &Question, answer: Markup) -> Page {
    let fields = html! {
        div.row { (input("Sender", "from", &question.from)) (input("Recipients", "to", &question.to)) }
        div.row {
            (input("Client address", "client", &question.client)) (input("HELO name", "helo", &question.helo))
            (input("Login", "auth", &question.auth))
        }
        (textarea("Message", "message", &question.message))
        p.hint { "What you leave empty is taken from the message's header. Nothing is sent or stored. This tries today's policy; Tracking shows what was decided at the time." }
        button { "Explain" }
    };
    user.page("Why?", html! { (answer) (user.form(&user.path, fields)) })
}

/// With `copy` in the query, that retained copy is explained at once.
pub async fn form(Admin(user): Admin) -> Page {
    let Some(id) = filled(&user.parameter("copy")) else {
        return page(&user, &Question::default(), html! {});
    };
    let copy = find(&user, &id).await?;
    let (given, message) = as_it_came(&user, &copy).await?;
    user.record_reading(&copy).await;
    page(&user, &Question::default(), answer(rehearse(&user, &given, &message, None).await))
}

fn answer(report: Result<Report, String>) -> Markup {
    report.map_or_else(|why| outcome(&Err(sentence(why))), |report| explanation(&report))
}

fn explanation(report: &Report) -> Markup {
    html! {
        @for recipient in &report.recipients {
            h2 { (Name(recipient)) " " (badge(recipient.verdict.name())) }
            p { (Fate(recipient)) ", by " code { (recipient.rule.name()) @if let Some(at) = &recipient.at { " at " (at) } } }
            (steps(&recipient.trace))
        }
        @for notice in &report.notices { p { "Sends " (notice.what) " to " (notice.to) } }
        @for error in &report.script_errors { p.bad { "A script failed: " (error) } }
        h2 { "Stage by stage" }
        @for stage in &report.stages {
            details open[stage.reply.is_some()] {
                summary {
                    (stage.stage.name()) @if let Some(recipient) = &stage.recipient { " " (recipient) }
                    // The MTA is told to discard every message of which it is to deliver no copy itself, even a held one.
                    @if stage.stage == Stage::Message && stage.action == "discard" { ": accepted, and taken out of the MTA's queue" }
                    @else { ": " (stage.reply.as_deref().unwrap_or(stage.action)) }
                }
                (steps(&stage.trace))
            }
        }
        h2 { "Ask again" }
    }
}

/// Reads what was pasted as `replay` reads a file. Of an mbox, that is the first message.
fn pasted(user: &User, text: &str) -> anyhow::Result<Message> {
    if text.trim().is_empty() {
        return Ok(Message::parse(b""));
    }
    let mut messages =
        Messages::new(Box::new(Cursor::new(text.to_owned())), user.policy.config.limits.largest_message())?;
    messages.next().unwrap_or_else(|| Ok(Message::parse(b"")))
}

pub async fn explain(Admin(user): Admin, Posted(question): Posted<Question>) -> Page {
    let report = async {
        let message = pasted(&user, &question.message).map_err(|why| why.to_string())?;
        let mut given = Given {
            client: filled(&question.client).map(|client| client.parse()).transpose()?,
            helo: filled(&question.helo),
            auth: filled(&question.auth),
            from: filled(&question.from),
            to: if question.to.contains(['<', '"']) {
                split_recipients(&question.to)
            } else {
                question.to.split([',', ' ']).filter(|to| !to.is_empty()).map(Into::into).collect()
            },
            ..Given::default()
        };
        if given.from.is_none() || given.to.is_empty() {
            given.fill_from(&user.stores().spool.envelopes_of(&message).await.unwrap_or_default());
        }
        rehearse(&user, &given, &message, None).await
    };
    page(&user, &question, answer(report.await))
}
