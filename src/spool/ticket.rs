//! Tickets, which say what a message at a list's gate waits for, and the tokens with which people answer.
//!
//! A ticket is stored as JSON. Each field states its stored name, which never changes.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::id::CopyId;
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;
use crate::text::hex::{digest, random_token};

/// 128 random bits. Whoever has one may answer one notice, once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token(String);

impl Token {
    const PREFIX: &str = "sg-";
    const DIGITS: usize = 32;

    pub fn random() -> Self {
        Self(random_token())
    }

    /// The first token in `text`, in any letter case.
    pub fn find(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let mut candidates = text.split(Self::PREFIX).skip(1).filter_map(|rest| rest.get(..Self::DIGITS));
        candidates
            .find(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .map(|digits| Self(digits.into()))
    }

    /// A subject as it may be recorded. Whoever reads a token can answer the notice, so the subject is cut at a token.
    pub fn left_out_of(subject: &str) -> String {
        match Self::find(subject).and_then(|token| subject.to_ascii_lowercase().find(&token.0)) {
            Some(start) => format!("{}…", &subject[..start]),
            None => subject.into(),
        }
    }

    /// The digest is stored instead of the token, so that the time that a look-up takes reveals nothing about
    /// the token.
    pub fn digest(&self) -> TokenDigest {
        TokenDigest(digest(&self.0))
    }
}

/// The SHA-256 digest of a [`Token`], in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct TokenDigest(String);

impl TokenDigest {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Self::PREFIX, self.0)
    }
}

/// An answer to a notice from a list.
#[derive(Clone, Debug)]
pub struct Vote {
    pub token: Token,
    pub choice: Choice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Choice {
    Accept,
    Reject,
}

/// Someone who was sent a token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holder {
    #[serde(rename = "key")]
    pub key: MailboxKey,
    #[serde(rename = "digest")]
    pub digest: TokenDigest,
    /// The parked copy that is sent to the holder as a reminder.
    #[serde(rename = "reminder")]
    pub reminder: Option<CopyId>,
}

/// The approvals wanted from one person, or from one group of moderators.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Approval {
    #[serde(rename = "missing")]
    pub missing: usize,
    /// The moderators of the group who have not yet approved, whether or not they were sent a notice. Empty if one
    /// person is asked.
    #[serde(rename = "moderators")]
    pub moderators: Vec<MailboxKey>,
    #[serde(rename = "is_moderation")]
    pub is_moderation: bool,
    #[serde(rename = "holders")]
    pub holders: Vec<Holder>,
}

/// The approvals that are awaited at one time.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Turn {
    #[serde(rename = "approvals")]
    pub approvals: Vec<Approval>,
    /// The parked notices that are sent when the turn begins.
    #[serde(rename = "notices")]
    pub notices: Vec<CopyId>,
    #[serde(rename = "lifetime")]
    pub lifetime: Duration,
    /// Whether running out of time counts as approval.
    #[serde(rename = "fulfills")]
    pub fulfills: bool,
    /// How long after the turn begins the reminders are sent. Zero for no reminder.
    #[serde(rename = "remind")]
    pub remind: Duration,
}

impl Turn {
    /// Whether all approvals have been given. A plain delay asks for none, so it is never complete and ends only when
    /// its time is up.
    pub(super) fn is_complete(&self) -> bool {
        !self.approvals.is_empty() && self.approvals.iter().all(|approval| approval.missing == 0)
    }

    pub(super) fn holders(&self) -> impl Iterator<Item = &Holder> {
        self.approvals.iter().flat_map(|approval| &approval.holders)
    }
}

/// What a waiting message waits for. It holds all that is needed to finish, so a change of the rules cannot
/// strand a message.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ticket {
    /// The id of its first copy.
    #[serde(rename = "id")]
    pub id: CopyId,
    #[serde(rename = "copies")]
    pub copies: Vec<CopyId>,
    #[serde(rename = "list")]
    pub list: MailboxKey,
    #[serde(rename = "moderators")]
    pub moderators: Vec<MailboxKey>,
    #[serde(rename = "request")]
    pub request: String,
    #[serde(rename = "reason")]
    pub reason: String,
    /// The turns that are left. The first of them is in progress.
    #[serde(rename = "turns")]
    pub turns: Vec<Turn>,
    /// When the current turn began.
    #[serde(rename = "since")]
    pub since: Time,
    /// How long its copies are retained if it is rejected or expires.
    #[serde(rename = "retain")]
    pub retain: Duration,
    #[serde(rename = "for_script", default, skip_serializing_if = "Option::is_none")]
    pub for_script: Option<ScriptsTicket>,
}

/// What only a ticket for a script's `approve` has. If such a ticket lapses, its copies are held.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScriptsTicket {
    /// The people whose mail it is.
    #[serde(rename = "authors")]
    pub authors: Vec<MailboxKey>,
    /// The parked notices for the sender.
    #[serde(rename = "if_rejected")]
    pub if_rejected: Option<CopyId>,
    #[serde(rename = "if_lapsed")]
    pub if_lapsed: Option<CopyId>,
}

impl Ticket {
    /// Whether it is this person's own mail that waits for approval.
    pub fn is_by(&self, person: &MailboxKey) -> bool {
        self.for_script.as_ref().is_some_and(|script| script.authors.contains(person))
    }

    pub fn expires(&self) -> Time {
        self.turns.first().map_or(self.since, |turn| self.since + turn.lifetime)
    }

    /// The approvals of the turn that is in progress.
    pub(super) fn current_approvals(&mut self) -> &mut [Approval] {
        self.turns.first_mut().map_or(&mut [], |turn| &mut turn.approvals)
    }

    /// When the current turn's reminders are due. `None` if it has none left to send.
    pub(super) fn reminds(&self) -> Option<Time> {
        let turn =
            self.turns.first().filter(|turn| turn.holders().any(|holder| holder.reminder.is_some()))?;
        Some(self.since + turn.remind)
    }

    /// Who holds this token, if it can be used now.
    pub fn holder(&self, token: &Token, now: Time) -> Option<&Holder> {
        if now >= self.expires() {
            return None;
        }
        let digest = token.digest();
        self.turns.first()?.holders().find(|holder| holder.digest == digest)
    }

    /// Says in words what the ticket waits for, such as `ann@example.org to confirm`.
    pub fn awaits(&self) -> String {
        let Some(turn) = self.turns.first() else { return "nothing".into() };
        let describe = |approval: &Approval| match (approval.missing, approval.holders.first()) {
            _ if self.for_script.is_some() => "an approver".into(),
            (1, _) if approval.is_moderation => "a moderator".into(),
            (missing, _) if approval.is_moderation => format!("{missing} moderators"),
            (_, Some(holder)) => format!("{} to confirm", holder.key),
            (_, None) => "an administrator".into(),
        };
        let open: Vec<String> =
            turn.approvals.iter().filter(|approval| approval.missing > 0).map(describe).collect();
        if turn.fulfills { "the end of a delay".into() } else { open.join(" and ") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_has_the_released_form() {
        let stored = concat!(
            r#"{"id":"a","copies":["a"],"list":"dev@example.org","moderators":["mod@example.org"],"#,
            r#""request":"post","reason":"why","turns":[{"approvals":[{"missing":1,"moderators":[],"#,
            r#""is_moderation":true,"holders":[{"key":"mod@example.org","digest":"00","reminder":"b"}]}],"#,
            r#""notices":["c"],"lifetime":{"secs":60,"nanos":0},"fulfills":false,"#,
            r#""remind":{"secs":30,"nanos":0}}],"since":1000,"retain":{"secs":5,"nanos":0}}"#,
        );
        let ticket: Ticket = serde_json::from_str(stored).unwrap();
        assert_eq!((ticket.expires(), ticket.awaits()), (Time(61_000), "a moderator".into()));
        assert_eq!(serde_json::to_string(&ticket).unwrap(), stored);
    }
}
