//! What the policy answers, as values for a front end to carry out.

use std::time::Duration;

use super::outcome::{Outcome, Route, ScriptFailure};
use crate::message::Version;
use crate::smtp::address::Address;
use crate::smtp::envelope::Parameters;
use crate::spool::{NewCopy, Ticket, Vote};
use crate::state::Pending;
use crate::trace::{Refusal, Trace};

/// The answer to a connection, MAIL or RCPT.
#[derive(Debug, Default)]
pub struct Answer {
    pub refusal: Option<Refusal>,
    /// Whether the operator wrote the refusal's text or code, which must then reach the client.
    pub has_text: bool,
    /// How long the client has to wait for this answer.
    pub delay: Duration,
    /// The lines that a table's `$<` and `$>` flags ask to have logged.
    pub log: Vec<String>,
    /// The trace is empty unless an explanation was asked for, or a table's `$U` flag asks to have it logged.
    pub trace: Trace,
    /// A mail to the postmaster, which the caller commits to the spool.
    pub report: Option<Box<NewCopy>>,
}

impl Answer {
    pub fn refuse(refusal: Refusal) -> Self {
        Self { refusal: Some(refusal), ..Self::default() }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Disposition {
    /// The MTA delivers the message, after making the decision's [`Changes`].
    #[default]
    Accept,
    /// The MTA tells the client that the message is accepted, and delivers nothing.
    Discard,
    Refuse(Refusal),
}

/// The answer to a message.
#[derive(Debug, Default)]
pub struct Decision {
    pub disposition: Disposition,
    pub changes: Changes,
    /// One for each recipient, each target of an alias and each target of a redirect.
    pub outcomes: Vec<Outcome>,
    /// The caller must commit these copies to the spool before it answers the MTA.
    pub copies: Vec<NewCopy>,
    /// One ticket for each post or command that has to wait at a list's gate.
    pub tickets: Vec<Ticket>,
    /// Set if the message answers a list's notice. The vote is counted before the copies are committed.
    pub vote: Option<Vote>,
    /// The caller records these marks only after it has answered the MTA. Otherwise a message that is sent again
    /// after a 451 would count as a duplicate.
    pub marks: Vec<Pending>,
    /// Recorded in place of `marks` if the decision cannot be carried out. They undo its claims on vacation replies.
    pub on_failure: Vec<Pending>,
    pub failures: Vec<ScriptFailure>,
    /// Whether a content filter has handed back mail that we judged before. Such a decision has no outcomes.
    pub is_second_pass: bool,
    /// The answers to MAIL and RCPT, where those checks waited for the message. They are only for the log.
    pub late_answers: Vec<Answer>,
    /// The steps that concern the whole message. Each outcome has the steps for its own target.
    pub trace: Trace,
}

impl Decision {
    pub fn refuse(refusal: Refusal) -> Self {
        Self { disposition: Disposition::Refuse(refusal), ..Self::default() }
    }

    /// Whether any delivery leaves by the outbox instead of staying with the MTA.
    pub fn splits(&self) -> bool {
        self.outcomes
            .iter()
            .flat_map(|outcome| &outcome.deliveries)
            .any(|delivery| delivery.route == Route::Outbox)
    }
}

/// What the MTA is to change in the message that it keeps.
#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub version: Version,
    pub sender: Option<Address>,
    /// The recipients to remove, each spelled as the MTA needs it in order to find the recipient.
    pub remove: Vec<Vec<u8>>,
    pub add: Vec<AddedRecipient>,
}

#[derive(Debug, PartialEq)]
pub struct AddedRecipient {
    pub address: Address,
    pub parameters: Parameters,
}
