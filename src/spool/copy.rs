//! One recipient's copy, going into the spool and coming out.

use std::str::FromStr;
use std::sync::Arc;

use super::id::{CopyId, MailId};
use super::origin::CopyOrigin;
use super::ticket::Token;
use crate::database::{Error, Param, Result, Row, Sql, params};
use crate::message::Mail;
use crate::smtp::address::Address;
use crate::smtp::envelope::Parameters;
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;
use crate::text::named_enum;
use crate::trace::Step;
use crate::tracking::{About, Record};

pub(super) const DAMAGED: &str =
    "its row in the spool is damaged; `held show --raw` may still give the message";

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, clap::ValueEnum)]
    #[serde(rename_all = "lowercase")]
    pub enum CopyState {
        /// Retained for a time. Its recipient may release it.
        Discarded = "discarded",
        /// Retained for a time. Only an administrator may release it.
        Jettisoned = "jettisoned",
        /// Rejected by this recipient while others took the message.
        Rejected = "rejected",
        /// Kept until someone releases or deletes it.
        Held = "held",
        /// At a list's gate, or waiting for approval. Only an answer to its notice moves it on.
        Waiting = "waiting",
        /// A ticket's notice whose turn has not come. No listing shows it.
        #[value(skip)]
        Parked = "parked",
        /// In the outbox, on its way to the MTA.
        Outgoing = "outgoing",
    }
}

impl CopyState {
    /// Every state but `Parked`.
    pub const LISTED: [Self; 6] =
        [Self::Discarded, Self::Jettisoned, Self::Rejected, Self::Held, Self::Waiting, Self::Outgoing];

    /// The states of the copies that an administrator can release or delete.
    pub const AT_REST: [Self; 4] = [Self::Held, Self::Jettisoned, Self::Rejected, Self::Discarded];

    pub fn is_retained(self) -> bool {
        matches!(self, Self::Discarded | Self::Jettisoned | Self::Rejected)
    }
}

impl FromStr for CopyState {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Self::named(name).ok_or(Error::DamagedRow)
    }
}

named_enum! {
    /// Whose mail a copy is. That decides which return port it leaves by.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum CopyKind {
        /// Somebody else's message, or a capture of one. It must never be signed as ours.
        Copy = "copy",
        /// A message of our own users that is still to be signed.
        Unsigned = "unsigned",
        /// Mail that we wrote.
        Notice = "notice",
        /// A notice of failures, whose own failure is not reported.
        Report = "report",
    }
}

impl CopyKind {
    pub fn is_written_by_us(self) -> bool {
        matches!(self, Self::Notice | Self::Report)
    }
}

/// How a copy is to be sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Envelope {
    pub sender: Address,
    pub mail_parameters: Parameters,
    pub recipient: Address,
    pub rcpt_parameters: Parameters,
}

#[derive(Clone, Debug)]
pub struct NewCopy {
    pub id: CopyId,
    pub mail: Arc<Mail>,
    pub state: CopyState,
    pub kind: CopyKind,
    pub origin: CopyOrigin,
    /// The key of the mailbox that the copy belongs to.
    pub owner: MailboxKey,
    /// Whose turn the copy takes in the outbox: the user whose script sent it, or else its owner.
    pub share: MailboxKey,
    pub envelope: Envelope,
    /// If the recipient is a folder's address and the MTA refuses it permanently, the copy goes to this address.
    pub fallback: Option<Address>,
    pub queue_id: String,
    /// When the copy expires or, if it is outgoing, when the outbox first tries to send it.
    pub due: Time,
    /// The rule that put the copy in the spool.
    pub rule: String,
    /// The name that a comment gives to that rule, if any.
    pub rule_name: String,
    pub note: String,
    pub trace: Vec<Step>,
}

impl NewCopy {
    /// Mail to be sent at once. `note` says what it is.
    pub fn outgoing(mail: Arc<Mail>, envelope: Envelope, note: &str) -> Self {
        Self {
            id: CopyId::generate(),
            mail,
            state: CopyState::Outgoing,
            kind: CopyKind::Copy,
            origin: CopyOrigin::Unknown,
            owner: MailboxKey::of_address(&envelope.recipient),
            share: MailboxKey::of_address(&envelope.recipient),
            envelope,
            fallback: None,
            queue_id: String::new(),
            due: Time(0),
            rule: String::new(),
            rule_name: String::new(),
            note: note.into(),
            trace: Vec::new(),
        }
    }

    /// A notice that we wrote, to be sent at once. `note` says what it is.
    pub fn notice(mail: Arc<Mail>, envelope: Envelope, note: &str) -> Self {
        Self { kind: CopyKind::Notice, origin: CopyOrigin::ThisHost, ..Self::outgoing(mail, envelope, note) }
    }

    pub(super) fn insert(&self, sql: &mut dyn Sql, mail: &MailId, now: Time) -> Result<u64> {
        let Envelope { sender, mail_parameters, recipient, rcpt_parameters } = &self.envelope;
        let trace = serde_json::to_string(&self.trace).map_err(|error| Error::Internal(error.to_string()))?;
        let fallback = self.fallback.as_ref().and_then(|address| str::from_utf8(address.spelling()).ok());
        let turn = if self.state == CopyState::Outgoing { next_turn(sql, &self.share)? } else { 0 };
        sql.execute(
            "INSERT INTO copies VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $11, $12, 0, 0, $13, $14, $15, $16, $17, 0, $18, $19, $20, $21)",
            params![
                &self.id,
                mail,
                self.state.name(),
                &self.owner,
                sender.spelling(),
                &sender.key(),
                recipient.spelling(),
                &mail_parameters.to_string(),
                &rcpt_parameters.to_string(),
                &self.queue_id,
                now,
                self.due,
                &self.rule,
                &self.note,
                &trace,
                self.kind.name(),
                fallback.unwrap_or_default(),
                &self.origin.to_string(),
                &self.share,
                turn,
                &self.rule_name
            ],
        )
    }
}

/// The outbox turn for a new copy: one after the share's last turn. A share with nothing in the outbox gets the lowest
/// turn that is there, so its copy is among the next to be sent.
fn next_turn(sql: &mut dyn Sql, share: &MailboxKey) -> Result<i64> {
    let statement =
        "SELECT COALESCE((SELECT MAX(turn) FROM copies WHERE state = 'outgoing' AND share = $1) + 1,
                                     (SELECT MIN(turn) FROM copies WHERE state = 'outgoing'), 0)";
    Ok(sql.query_one(statement, params![share])?.and_then(|mut row| row.int().ok()).unwrap_or(0))
}

#[derive(Clone, Debug)]
pub struct StoredCopy {
    pub id: CopyId,
    /// Equal for copies with the same bytes.
    pub mail: MailId,
    pub state: CopyState,
    pub owner: MailboxKey,
    pub envelope: Envelope,
    pub fallback: Option<Address>,
    pub queue_id: String,
    pub received: Time,
    /// When it entered the outbox.
    pub queued: Time,
    pub due: Time,
    pub attempts: i64,
    pub rule: String,
    pub rule_name: String,
    pub note: String,
    /// The subject, cut short before any token in it.
    pub subject: String,
    /// Its From field.
    pub author: String,
    pub size: i64,
    pub origin: CopyOrigin,
    /// See [`NewCopy::share`].
    pub share: MailboxKey,
    pub turn: i64,
    /// Whether some columns of the row cannot be read. Those show as empty, and the copy must not be sent.
    pub is_damaged: bool,
}

impl StoredCopy {
    /// The address that the sender wrote, which may be an alias.
    pub fn written_to(&self) -> String {
        self.envelope.rcpt_parameters.original_recipient().unwrap_or_else(|| self.envelope.recipient.plain())
    }

    /// The name that a comment gives to the rule, or else the rule itself.
    pub fn rule_or_its_name(&self) -> &str {
        if self.rule_name.is_empty() { &self.rule } else { &self.rule_name }
    }

    /// Makes the tracking record of an `event` that happened to this copy.
    pub fn record(&self, event: &str) -> Record {
        Record {
            time: Time::now(),
            event: event.into(),
            queue_id: self.queue_id.clone(),
            sender: self.envelope.sender.plain(),
            recipient: self.written_to(),
            mailbox: self.owner.to_string(),
            about: About { from: self.author.clone(), subject: self.subject.clone(), ..About::default() },
            rule: self.rule.clone(),
            rule_name: self.rule_name.clone(),
            copy: self.id.to_string(),
            ..Record::default()
        }
    }

    /// Reads the copies that match `rest`, which is the text of the statement after `WHERE`.
    pub(super) fn select(sql: &mut dyn Sql, rest: &str, params: &[Param<'_>]) -> Result<Vec<Self>> {
        let statement = format!(
            "SELECT copies.id, mail, state, owner, sender, mail_parameters, recipient, rcpt_parameters, fallback, queue_id,
                    received, queued, due, attempts, rule, rule_name, note, subject, author, size, origin, share, turn
             FROM copies LEFT JOIN mails ON mails.id = mail WHERE {rest}"
        );
        Ok(sql.query(&statement, params)?.into_iter().map(Self::from_row).collect())
    }

    fn from_row(row: Row) -> Self {
        let mut row = Salvage { row, is_damaged: false };
        let mut copy = Self {
            id: CopyId(row.take(Row::text)),
            mail: MailId(row.take(Row::text)),
            state: row.take(|row| row.text()?.parse().map(Some)).unwrap_or(CopyState::Held),
            owner: MailboxKey::from_stored(row.take(Row::text)),
            envelope: Envelope {
                sender: Address::from_path(&row.take(Row::bytes)),
                mail_parameters: Parameters::parse(row.take(Row::text).split(' ')),
                recipient: Address::from_path(&row.take(Row::bytes)),
                rcpt_parameters: Parameters::parse(row.take(Row::text).split(' ')),
            },
            fallback: match row.take(Row::text).as_str() {
                "" => None,
                spelling => Some(Address::from_path(spelling.as_bytes())),
            },
            queue_id: row.take(Row::text),
            received: row.take(Row::time),
            queued: row.take(Row::time),
            due: row.take(Row::time),
            attempts: row.take(Row::int),
            rule: row.take(Row::text),
            rule_name: row.take(Row::text),
            note: row.take(Row::text),
            subject: Token::left_out_of(&row.take(Row::text)),
            author: row.take(Row::text),
            size: row.take(Row::int),
            origin: CopyOrigin::from_stored(&row.take(Row::text)),
            share: MailboxKey::from_stored(row.take(Row::text)),
            turn: row.take(Row::int),
            is_damaged: row.is_damaged,
        };
        if copy.is_damaged {
            copy.note = DAMAGED.into();
        }
        copy
    }
}

/// Reads what can be read of a row.
struct Salvage {
    row: Row,
    is_damaged: bool,
}

impl Salvage {
    fn take<T: Default>(&mut self, read: impl FnOnce(&mut Row) -> Result<T>) -> T {
        let value = read(&mut self.row);
        self.is_damaged |= value.is_err();
        value.unwrap_or_default()
    }
}
