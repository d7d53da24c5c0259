//! The checks on what a message holds: banned lines and banned attachments.

use std::io;
use std::ops::ControlFlow;

use super::finding::Finding;
use super::guard::Guard;
use super::lists::Lists;
use crate::config::Check;
use crate::message::body::without_line_end;
use crate::message::{Message, attachments};
use crate::pattern::Wildcards;
use crate::smtp::reply::{Cause, Reply};
use crate::system::blocking;
use crate::text::escape::{Escaped, clip};

fn finding(check: Check, text: &str, detail: String) -> Finding {
    Finding { detail: Some(detail), ..Finding::new(check, Reply::new(554, Cause::NOT_AUTHORIZED, text)) }
}

impl Guard<'_> {
    pub fn reads_body(&self) -> bool {
        self.has_body_lines() || !self.protection.banned_attachments.is_empty()
    }

    /// Checks as much of the message as has arrived. It fails only if the message's scratch file cannot be read.
    pub fn content(&self, message: &Message) -> io::Result<Vec<Finding>> {
        Ok(self.banned_line(message)?.into_iter().chain(self.banned_attachments(message)?).collect())
    }

    fn banned_attachments(&self, message: &Message) -> io::Result<Vec<Finding>> {
        let patterns = &self.protection.banned_attachments;
        if patterns.is_empty() {
            return Ok(Vec::new());
        }
        // Even a small archive may take long to unpack.
        let search = || attachments::find(message, &|name| patterns.find(name).is_some());
        let found = blocking::run_if(message.body.len() > 2048, search)?;
        let banned = found.name.map(|name| {
            let name = Escaped(clip(&name, 200)).to_string();
            finding(
                Check::BannedAttachments,
                &format!("The message holds a file of a banned kind: {name}"),
                name,
            )
        });
        let unlisted = found.unlisted.map(|why| {
            finding(
                Check::UnlistedArchive,
                "The message holds an archive that cannot be checked",
                Escaped(&why).to_string(),
            )
        });
        Ok(banned.into_iter().chain(unlisted).collect())
    }

    fn has_body_lines(&self) -> bool {
        self.lists().any(|lists| !lists.banned_body_lines.is_empty())
    }

    fn banned_line(&self, message: &Message) -> io::Result<Option<Finding>> {
        let find = |pick: fn(&Lists) -> &Wildcards, line: &[u8]| {
            self.lists().find_map(|lists| pick(lists).find(line))
        };
        let mut found =
            message.fields.iter().find_map(|field| find(|lists| &lists.banned_headers, field.bytes()));
        if found.is_none() && self.has_body_lines() {
            let each = |_, line: &[u8]| {
                find(|lists| &lists.banned_body_lines, without_line_end(line))
                    .map_or(ControlFlow::Continue(()), ControlFlow::Break)
            };
            found = blocking::run_if(message.body.len() > 64 << 10, || {
                message.body.each_line(message.body.all(), each)
            })?;
        }
        let Some(pattern) = found else { return Ok(None) };
        let text = "The message holds a banned line";
        Ok(Some(finding(Check::Banned, text, format!("a line matches {pattern}"))))
    }
}
