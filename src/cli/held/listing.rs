//! Prints copies: a list of them, or one in full.

use std::io::Write;

use anyhow::Result;
use serde::Serialize;

use crate::cli::output::{Form, json, print_json};
use crate::config::values::Period;
use crate::message::header::parse_fields;
use crate::service::{Stores, Waiting};
use crate::smtp::address::Address;
use crate::smtp::site::MailboxKey;
use crate::spool::{CopyState, Filter, Spool, StoredCopy};
use crate::system::clock::Time;
use crate::text::escape::{Escaped, clip};

const PAGE: i64 = 500;

#[derive(Serialize)]
pub struct Listed<'a> {
    id: &'a str,
    state: CopyState,
    received: String,
    /// When a retained copy is deleted, or an outgoing one is next tried.
    due: Option<String>,
    sender: &'a Address,
    recipient: &'a Address,
    /// The recipient's address as the sender wrote it. `from`, below, is the From field.
    written_to: String,
    from: &'a str,
    subject: &'a str,
    size: i64,
    queue_id: &'a str,
    rule: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    rule_name: &'a str,
    note: &'a str,
    attempts: i64,
}

impl<'a> From<&'a StoredCopy> for Listed<'a> {
    fn from(copy: &'a StoredCopy) -> Self {
        let StoredCopy { id, envelope, subject, queue_id, rule, note, .. } = copy;
        Self {
            id: id.as_str(),
            state: copy.state,
            received: copy.received.to_string(),
            due: (copy.due != Time::NEVER).then(|| copy.due.max(copy.queued).to_string()),
            sender: &envelope.sender,
            recipient: &envelope.recipient,
            written_to: copy.written_to(),
            from: &copy.author,
            subject,
            size: copy.size,
            queue_id,
            rule,
            rule_name: &copy.rule_name,
            note,
            attempts: copy.attempts,
        }
    }
}

/// Prints the copies that match `filter`. They are read a page at a time, since there may be millions.
pub async fn list(spool: &Spool, mut filter: Filter, form: Form) -> Result<()> {
    let (mut out, mut listed) = (std::io::BufWriter::new(std::io::stdout()), 0);
    filter.limit = PAGE;
    loop {
        let page = spool.list(filter.clone()).await?;
        for copy in &page {
            let copy = &spool.described(copy).await;
            if form == Form::Json {
                write!(out, "{}{}", if listed == 0 { "[\n" } else { ",\n" }, json(&Listed::from(copy))?)?;
            } else {
                if listed == 0 {
                    writeln!(
                        out,
                        "{:<15}  {:>4}  {:<10}  {:<26}  {:<26}  SUBJECT",
                        "ID", "AGE", "STATE", "RECIPIENT", "SENDER"
                    )?;
                }
                write_row(&mut out, copy)?;
            }
            listed += 1;
        }
        let Some(last) = page.last() else { break };
        filter.before_id = Some(last.id.to_string());
    }
    match (form, listed) {
        (Form::Json, 0) => writeln!(out, "[]")?,
        (Form::Json, _) => writeln!(out, "\n]")?,
        (Form::Text, 0) => eprintln!("nothing here"),
        (Form::Text, _) => {}
    }
    Ok(out.flush()?)
}

fn write_row(out: &mut impl Write, copy: &StoredCopy) -> Result<()> {
    let age = Period::seconds(Time::now().since(copy.received).as_secs()).to_string();
    let [recipient, sender] = [&copy.envelope.recipient, &copy.envelope.sender].map(Address::to_string);
    writeln!(
        out,
        "{}  {age:>4}  {:<10}  {recipient:<26}  {sender:<26}  {}",
        copy.id,
        copy.state.name(),
        Escaped(clip(&copy.subject, 60))
    )?;
    if !copy.author.is_empty() && !copy.author.contains(&sender) {
        writeln!(out, "{:<17}From: {}", "", Escaped(clip(&copy.author, 100)))?;
    }
    if copy.attempts > 0 || copy.is_damaged || copy.state == CopyState::Waiting {
        writeln!(out, "{:<17}{}", "", Escaped(&copy.note))?;
    }
    Ok(())
}

pub async fn waiting(stores: &Stores, moderator: Option<MailboxKey>, form: Form) -> Result<()> {
    let (mut before_id, mut all) = (None, Vec::new());
    loop {
        let page = stores
            .moderation()
            .waiting(moderator.as_ref().map(std::slice::from_ref), before_id.as_deref(), PAGE)
            .await?;
        for Waiting { ticket, copy } in &page {
            if form == Form::Json {
                let (id, list, expires) =
                    (ticket.id.as_str(), ticket.list.as_str(), ticket.expires().to_string());
                all.push(serde_json::json!({ "id": id, "list": list, "sender": copy.envelope.sender, "request": ticket.request, "expires": expires, "note": copy.note }));
                continue;
            }
            say!(
                "{}  {}  from {}: {}",
                ticket.id,
                Escaped(ticket.list.as_str()),
                copy.envelope.sender,
                ticket.request
            )?;
            say!("{:<17}until {}, it {}", "", ticket.expires(), Escaped(&copy.note))?;
        }
        match page.last() {
            Some(last) => before_id = Some(last.ticket.id.to_string()),
            None if form == Form::Json => return Ok(print_json(&all)?),
            None => return Ok(()),
        }
    }
}

pub async fn show(stores: &Stores, copy: &StoredCopy, form: Form) -> Result<()> {
    let (spool, listed) = (&stores.spool, Listed::from(copy));
    if form == Form::Json {
        let mut value = serde_json::to_value(listed)?;
        value["trace"] = serde_json::to_value(spool.trace(copy).await?)?;
        return Ok(print_json(&value)?);
    }
    if let Some(waiting) = stores.moderation().waiting_by_id(copy.id.as_str()).await? {
        say!("{:<10} {}", "List", Escaped(waiting.ticket.list.as_str()))?;
        let moderators: Vec<_> = waiting.ticket.moderators.iter().map(MailboxKey::as_str).collect();
        say!("{:<10} {}", "Moderators", Escaped(moderators.join(", ")))?;
    }
    for (name, value) in [
        ("Id", listed.id),
        ("State", copy.state.name()),
        ("Received", &listed.received),
        (
            if copy.state == CopyState::Outgoing { "Next try" } else { "Expires" },
            listed.due.as_deref().unwrap_or("never"),
        ),
        ("Sender", &listed.sender.to_string()),
        ("Recipient", &listed.recipient.to_string()),
        ("Queue id", listed.queue_id),
        ("Size", &listed.size.to_string()),
        ("Rule", listed.rule),
        ("Rule name", listed.rule_name),
        ("Note", listed.note),
    ] {
        if !value.is_empty() {
            say!("{name:<10} {}", Escaped(value))?;
        }
    }
    let steps = spool.trace(copy).await?;
    for stage in steps.chunk_by(|a, b| a.stage == b.stage) {
        say!("\nAt {}:", stage[0].stage.name())?;
        stage.iter().try_for_each(|step| say!("  {step}"))?;
    }
    say!("")?;
    let (fields, _) = parse_fields(&spool.mail(copy).await?.head);
    Ok(fields.iter().try_for_each(|field| say!("{}: {}", Escaped(field.name()), Escaped(field.decoded())))?)
}
