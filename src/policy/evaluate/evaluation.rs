//! The result of evaluating a message.

use std::collections::BTreeSet;
use std::time::Duration;

use super::levels::Levels;
use crate::message::{CaptureFormat, Field, Mail};
use crate::policy::lists::Gates;
use crate::policy::outcome::{Outcome, ScriptFailure};
use crate::sieve::Notify;
use crate::smtp::address::Address;
use crate::smtp::site::MailboxKey;
use crate::state::Pending;
use crate::trace::{Refusal, Rule, Trace};

/// How many of the latest notifications a new one is compared with, in order to find a duplicate.
const RECENT_NOTIFICATIONS: usize = 64;

#[derive(Default)]
pub struct Evaluation {
    /// If it is set, the whole message is refused, and only `failures` and `trace` count.
    pub refusal: Option<Refusal>,
    pub outcomes: Vec<Outcome>,
    pub captures: Vec<Capture>,
    pub vacation_replies: Vec<VacationReply>,
    pub notifications: Vec<Notification>,
    pub gates: Gates,
    /// What `duplicate` is to remember, and the counts of redirects.
    pub marks: Vec<Pending>,
    pub failures: Vec<ScriptFailure>,
    /// The steps that concern the whole message. Each outcome has the steps for its own target.
    pub trace: Trace,
    /// The first steps of `trace`, which are the checks on the content. They are also stored with a retained copy.
    pub checks: Trace,
}

pub struct Capture {
    pub to: Address,
    pub format: CaptureFormat,
    /// The indexes of the accepted recipients whose mail is captured.
    pub recipients: BTreeSet<usize>,
}

/// A vacation reply or a notification, ready to be sent.
pub struct Letter {
    pub owner: Address,
    pub to: Address,
    pub mail: Mail,
    pub hold: Option<Rule>,
    /// The header fields that file a copy of the letter in the owner's mailbox (`:fcc`). If empty, no copy is filed.
    pub fcc: Vec<Field>,
}

pub struct VacationReply {
    pub letter: Letter,
    pub from: MailboxKey,
    pub handle: String,
    pub period: Duration,
}

pub struct Notification {
    pub letter: Letter,
    pub notify: Notify,
}

impl Evaluation {
    /// An address gets one capture in each format, however many recipients ask for it.
    pub(super) fn add_capture(&mut self, to: &Address, format: CaptureFormat, recipient: usize) {
        match self.captures.iter_mut().find(|capture| capture.to == *to && capture.format == format) {
            Some(capture) => {
                capture.recipients.insert(recipient);
            }
            None => self.captures.push(Capture { to: to.clone(), format, recipients: [recipient].into() }),
        }
    }

    /// Whether an equal notification is already queued. A system script asks for the same notification once for
    /// each recipient, and only one is to be sent.
    pub(super) fn has_notification(&self, owner: &Address, to: &Address, notify: &Notify) -> bool {
        let mut recent = self.notifications.iter().rev().take(RECENT_NOTIFICATIONS);
        recent.any(|old| old.letter.owner == *owner && old.letter.to == *to && old.notify == *notify)
    }

    /// Records the failures of scripts, and skips one that equals the last recorded. A system script fails in the
    /// same way for every recipient, and one log line is enough.
    pub(super) fn add_failures(&mut self, levels: &Levels) {
        for failure in levels.failures() {
            if self.failures.last() != Some(&failure) {
                self.failures.push(failure);
            }
        }
    }
}

/// Why an evaluation stops before its end.
pub enum Interrupt {
    /// The evaluation must be done again when the whole message has arrived.
    NeedsBody,
    /// The whole message is refused, nearly always with a 451.
    Refused(Refusal),
}

impl From<Refusal> for Interrupt {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
