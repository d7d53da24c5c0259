//! `header_checks` and `body_checks`. As in Postfix, patterns see the text without MIME decoding.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use super::action::Action;
use super::load::Restrictions;
use super::originals::Use;
use super::outcome::{Outcome, TOO_MANY_STEPS, reply};
use super::table::{Found, Unknown};
use crate::message::mime::MimeError;
use crate::message::{Field, Message};
use crate::text::diagnostic::Location;

/// Postfix's `body_checks_size_limit`, which applies to each part.
const BODY_LIMIT: usize = 51_200;
/// Postfix's `header_size_limit`.
const FIELD_LIMIT: usize = 102_400;
/// How long the checks of one message may take. Each search has a limit of its own, but a message has many lines.
const PATIENCE: Duration = Duration::from_secs(60);
const MIME_FIELDS: [&str; 6] = [
    "MIME-Version",
    "Content-Type",
    "Content-Transfer-Encoding",
    "Content-Disposition",
    "Content-Description",
    "Content-ID",
];

/// The state of the content checks on one message.
struct Run<'a> {
    restrictions: &'a Restrictions,
    /// Whether Postfix has already applied its own checks. In a rehearsal it has not.
    is_after_postfix: bool,
    deadline: Instant,
    outcome: Outcome,
}

impl Run<'_> {
    fn has_postfix_applied(&self, used: Use, table: &str) -> bool {
        self.is_after_postfix && self.restrictions.originals.has_table(used, table)
    }

    /// Defers the message, unless Postfix has itself applied all of these tables.
    fn give_up(&mut self, used: Use, tables: &[String], why: &str) -> ControlFlow<()> {
        let Some(table) = tables.iter().find(|table| !self.has_postfix_applied(used.clone(), table)) else {
            return Continue(());
        };
        self.outcome.could_not_finish(Location::whole(table.as_str()), why);
        Break(())
    }

    fn check_line(&mut self, used: Use, tables: &[String], line: &[u8]) -> ControlFlow<()> {
        if !tables.is_empty() && Instant::now() > self.deadline {
            return self.give_up(used, tables, "the patterns take too long on this message; simplify them");
        }
        let all = &self.restrictions.tables;
        let found = tables.iter().find_map(|name| Some((name, all.get(name)?.find(line, [])?)));
        let Some((table, Found { action, at })) = found else { return Continue(()) };
        let (is_applied, outcome) = (self.has_postfix_applied(used, table), &mut self.outcome);
        if action == Err(Unknown::Unfinished) && !is_applied {
            outcome.could_not_finish(at, TOO_MANY_STEPS);
            return Break(());
        }
        let Ok(action) = action else { return Continue(()) };
        match Action::parse(&action) {
            Action::Reject(_) | Action::Discard | Action::Hold | Action::Log(_) if is_applied => {
                return Continue(());
            }
            Action::Reject(text) => {
                let code = if text.starts_with("4.") { 451 } else { 550 };
                outcome.refusal =
                    Some((reply(code, "5.7.1", "", text, "message content rejected"), at.clone()));
            }
            Action::Discard => outcome.discard = Some(at.clone()),
            Action::Hold => _ = outcome.hold.get_or_insert(at.clone()),
            Action::Log(text) if outcome.log.len() < 20 => outcome.log.push(text.into()),
            Action::Pass => return Break(()),
            Action::LeftToPostfix(name) if name.eq_ignore_ascii_case("REDIRECT") => return Break(()),
            _ => return Continue(()),
        }
        if outcome.steps.len() < 100 {
            outcome.steps.push((at, action));
        }
        if outcome.refusal.is_some() || outcome.discard.is_some() { Break(()) } else { Continue(()) }
    }

    /// Checks MIME fields against `mime_header_checks`, and all other fields against the tables in `others`.
    fn check_fields(&mut self, fields: &[Field], others: &[String]) -> ControlFlow<()> {
        let settings = &self.restrictions.settings;
        let for_mime = settings.mime_header_checks.as_ref().unwrap_or(&settings.header_checks);
        fields.iter().try_for_each(|field| {
            let mut line = [field.name(), b":", field.raw_value().trim_ascii_end()].concat();
            line.retain(|&byte| byte != b'\r');
            line.truncate(FIELD_LIMIT);
            let tables = if MIME_FIELDS.iter().any(|name| field.is(name)) { for_mime } else { others };
            self.check_line(Use::Header, tables, &line)
        })
    }

    fn check_message(&mut self, message: &Message) -> std::io::Result<()> {
        let settings = &self.restrictions.settings;
        let [for_mime, for_nested] = [&settings.mime_header_checks, &settings.nested_header_checks]
            .map(|own| own.as_ref().unwrap_or(&settings.header_checks));
        if self.check_fields(&message.fields, &settings.header_checks).is_break() {
            return Ok(());
        }
        let parts = match message.parts() {
            Err(error @ MimeError::Io(_)) => return Err(std::io::Error::other(error)),
            Err(over_limit) => {
                let why = over_limit.to_string();
                let uses =
                    [(Use::Body, &settings.body_checks), (Use::Header, for_mime), (Use::Header, for_nested)];
                let _ = uses.into_iter().try_for_each(|(used, tables)| self.give_up(used, tables, &why));
                return Ok(());
            }
            Ok(parts) => parts,
        };
        for (index, part) in parts.iter().enumerate().filter(|(_, part)| !part.is_unpacked) {
            let is_nested = index > 0
                && parts[index - 1].after > index
                && parts[index - 1].content_type.kind == "message";
            if self.check_fields(&part.fields, if is_nested { for_nested } else { for_mime }).is_break() {
                break;
            }
            let own = if part.after == index + 1 {
                [&part.content, &(0..0)]
            } else {
                [&part.preamble, &part.epilogue]
            };
            if settings.body_checks.is_empty() {
                continue;
            }
            for range in own {
                let text = message.raw(part, range.clone()).front(BODY_LIMIT)?;
                for line in text.split(|&byte| byte == b'\n') {
                    let line = line.strip_suffix(b"\r").unwrap_or(line);
                    if !line.is_empty() && self.check_line(Use::Body, &settings.body_checks, line).is_break()
                    {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }
}

impl Restrictions {
    /// Runs the header and body checks. `mta_port` is 0 for the `sendmail` command. It fails only if the message's
    /// scratch file cannot be read.
    pub fn message(
        &self,
        message: &Message,
        mta_port: Option<u16>,
        is_after_postfix: bool,
    ) -> std::io::Result<Outcome> {
        let deadline = Instant::now() + PATIENCE;
        let mut run = Run { restrictions: self, is_after_postfix, deadline, outcome: Outcome::default() };
        if !mta_port.is_some_and(|port| self.settings.checks_except_ports.contains(&port)) {
            run.check_message(message)?;
        }
        Ok(run.outcome)
    }
}
