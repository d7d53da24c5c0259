//! `track`: what became of mail.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::Value;

use super::output::{Form, print_json};
use super::setup::{become_owner, load_config};
use super::times::Times;
use crate::service::Stores;
use crate::text::escape::Escaped;
use crate::trace::Rule;
use crate::tracking::{Band, Record, Search};

/// Rejects a list of addresses in `--to`, because the search takes one address and would find nothing.
pub fn one_recipient(text: &str) -> Result<String, &'static str> {
    if text.matches('@').count() > 1 && text.contains(',') {
        Err("search for one address at a time")
    } else {
        Ok(text.into())
    }
}

#[derive(Args)]
pub struct Track {
    /// The mailbox or the alias; a part will do, such as `carl` or `@example.org`
    #[arg(long, value_name = "ADDR", value_parser = one_recipient)]
    to: Option<String>,
    /// A part of the envelope's sender, or of From
    #[arg(long, value_name = "ADDR")]
    from: Option<String>,
    /// The SMTP login that sent the mail
    #[arg(long, value_name = "USER")]
    login: Option<String>,
    /// Words or "quoted phrases" of the sender, the login, the subject, the Message-ID, the queue id or the client's address
    #[arg(long, value_name = "WORDS")]
    text: Option<String>,
    /// Only by this rule: its name, a trial's or a check's name, or FILE or FILE:LINE as the log prints it
    #[arg(long, value_name = "RULE")]
    rule: Option<String>,
    /// Only this group of events
    #[arg(long)]
    state: Option<Band>,
    #[command(flatten)]
    times: Times,
    /// About how many to show, newest first
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    limit: u32,
}

pub fn record_as_json(record: &Record) -> Result<Value> {
    let mut value = serde_json::to_value(record)?;
    value["time"] = record.time.to_string().into();
    Ok(value)
}

fn print(record: &Record) -> Result<()> {
    let Record { time, event, sender, recipient, mailbox, about, .. } = record;
    let sender = if sender.is_empty() { "<>" } else { sender };
    let mailbox = if mailbox.is_empty() || mailbox.eq_ignore_ascii_case(recipient) {
        String::new()
    } else {
        format!(" ({mailbox})")
    };
    let event = format!("{event}{}", if record.observed { " (observed)" } else { "" });
    say!("{time}  {event:<8}  {}", Escaped(format!("{sender} -> {recipient}{mailbox}")))?;
    let rule = if record.rule == Rule::DEFAULT.name() { "" } else { &record.rule };
    let rule_name = if record.rule_name == record.comment { "" } else { &record.rule_name };
    print_details(&[("", &about.from), ("Subject: ", &about.subject)])?;
    print_details(&[
        ("", &record.detail),
        ("rule ", rule),
        ("named ", rule_name),
        ("", &record.comment),
        ("by ", &record.by),
        ("copy ", &record.copy),
    ])?;
    print_details(&[
        ("login ", &record.login),
        ("client ", &record.client),
        ("queue id ", &record.queue_id),
        ("", &about.message_id),
    ])
}

/// Prints one indented line of texts, each after its label. Empty texts are left out.
fn print_details(details: &[(&str, &str)]) -> Result<()> {
    let known = details.iter().filter(|(_, text)| !text.is_empty());
    let known: Vec<_> = known.map(|(label, text)| format!("{label}{text}")).collect();
    if !known.is_empty() {
        say!("    {}", Escaped(known.join("; ")))?;
    }
    Ok(())
}

pub async fn run(config: &Path, track: Track, form: Form) -> Result<()> {
    let config = load_config(config)?;
    ensure!(config.tracking.is_some(), "nothing is on record; add a [tracking] section, and reload");
    become_owner(&config)?;
    let search = Search {
        to: track.to.map(|to| config.to_site().as_searched(&to)).unwrap_or_default(),
        from: track.from.unwrap_or_default(),
        login: track.login.unwrap_or_default(),
        words: track.text.unwrap_or_default(),
        rule: track.rule.unwrap_or_default(),
        band: track.state,
        after: track.times.after(),
        before: track.times.before(),
        limit: track.limit as usize,
        ..Search::default()
    };
    let records = Stores::open(&config)?.records.search(&config, search).await?;
    if records.len() >= track.limit as usize {
        eprintln!("there may be more; narrow the search, or raise --limit");
    }
    if form == Form::Json {
        return Ok(print_json(&records.iter().map(record_as_json).collect::<Result<Vec<Value>>>()?)?);
    } else if records.is_empty() {
        eprintln!("nothing is on record");
    }
    records.iter().try_for_each(print)
}
