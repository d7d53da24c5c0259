//! Puts the report of a replayed message into words, for a terminal and for the console.

use std::fmt::{self, Display};

use super::report::{RecipientReport, Report};
use crate::message::header::DELIVER_FIELD;
use crate::policy::outcome::Route;
use crate::spool::CopyState;
use crate::text::diagnostic::Location;
use crate::text::escape::{Escaped, clip};
use crate::trace::{Source, Stage, Step};

pub struct Explanation<'a>(pub &'a Report);

fn by(source: Source, at: Option<&Location>) -> String {
    match at {
        Some(at) => format!("  ({} at {at})", source.name()),
        None if source == Source::Default => String::new(),
        None => format!("  ({})", source.name()),
    }
}

fn steps(f: &mut fmt::Formatter<'_>, steps: &[Step]) -> fmt::Result {
    steps.iter().try_for_each(|step| writeln!(f, "      {step}"))
}

impl Display for Explanation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.0;
        for stage in &report.stages {
            let subject = match stage.stage {
                Stage::Connect => format!("{} (HELO {})", report.client, Escaped(&report.helo)),
                Stage::Mail => report.sender.to_string(),
                Stage::Rcpt => stage.recipient.as_ref().map(ToString::to_string).unwrap_or_default(),
                Stage::Message => "end of data".into(),
            };
            let unrefused = if stage.stage == Stage::Message { stage.action } else { "ok" };
            let answer = stage.reply.as_deref().unwrap_or(unrefused);
            let delay =
                if stage.delay_ms > 0 { format!(" after {} ms", stage.delay_ms) } else { String::new() };
            let rule = by(stage.rule.unwrap_or(Source::Default), stage.at.as_ref());
            writeln!(f, "  {:<8}{subject}: {answer}{delay}{rule}", stage.stage.name())?;
            for text in &stage.log {
                writeln!(f, "      logs: {}", Escaped(text))?;
            }
            steps(f, &stage.trace)?;
        }
        for recipient in &report.recipients {
            let rule = by(recipient.rule, recipient.at.as_ref());
            writeln!(f, "  {}: {}{rule}", Name(recipient), Fate(recipient))?;
            steps(f, &recipient.trace)?;
        }
        for notice in &report.notices {
            writeln!(f, "  sends {} to {}", notice.what, notice.to)?;
        }
        for error in &report.script_errors {
            writeln!(f, "  script error: {}", Escaped(error))?;
        }
        Ok(())
    }
}

/// Shows the recipient and, if it differs, the mailbox that the address leads to.
pub struct Name<'a>(pub &'a RecipientReport);

impl Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let RecipientReport { recipient, mailbox, .. } = self.0;
        if recipient.key() == mailbox.as_str() {
            recipient.fmt(f)
        } else {
            write!(f, "{recipient} -> {}", Escaped(mailbox.as_str()))
        }
    }
}

/// What becomes of one recipient's copy, without the rule behind it. With `{:#}`, the outbox is not mentioned.
pub struct Fate<'a>(pub &'a RecipientReport);

impl Display for Fate<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let RecipientReport { recipient, verdict, reply, deliveries, folders, retained, .. } = self.0;
        f.write_str(verdict.name())?;
        if let Some(reply) = reply {
            write!(f, ", {reply}")?;
        }
        for folder in folders.iter().filter(|folder| !folder.is_in_address) {
            write!(f, ", in {folder}")?;
        }
        for delivery in deliveries {
            if delivery.to != *recipient || deliveries.len() > 1 {
                write!(f, ", to {}", delivery.to)?;
            }
            if delivery.has_new_sender {
                write!(f, ", from {}", delivery.sender)?;
            }
            // The date is left out, because it would make two runs of the same redirect differ.
            let is_date = |field: &str| field.starts_with("Resent-Date:");
            for field in &delivery.added_headers {
                let is_shown_as_folder = !folders.is_empty() && field.starts_with(DELIVER_FIELD);
                if !is_date(field) && !is_shown_as_folder {
                    write!(f, ", adds \"{}\"", Escaped(clip(field, 100)))?;
                }
            }
            for field in delivery.deleted_headers.iter().filter(|field| !is_date(field)) {
                write!(f, ", deletes \"{}\"", Escaped(clip(field, 100)))?;
            }
            if delivery.rewritten {
                f.write_str(", rewritten")?;
            }
            if delivery.route == Route::Outbox && !f.alternate() {
                f.write_str(", by the outbox")?;
            }
        }
        f.write_str(match retained {
            Some(CopyState::Waiting) => ", waiting",
            Some(_) => ", retained",
            None => "",
        })
    }
}
