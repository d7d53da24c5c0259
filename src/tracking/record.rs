//! One thing that happened to one recipient's mail.

use serde::{Deserialize, Serialize};

use crate::message::{Field, header};
use crate::system::clock::Time;
use crate::text::escape::clip;
use crate::text::named_enum;
use crate::text::names::{fold_case, fold_words};

const LONGEST_TEXT: usize = 300;

/// A record is stored as JSON, under field names that never change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub time: Time,
    /// A verdict, or `release`, `delete`, `sent`, `retry` or `failed`.
    pub event: String,
    pub stage: String,
    pub client: String,
    pub queue_id: String,
    pub sender: String,
    /// The SMTP login, as the MTA gave it.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub login: String,
    /// The recipient as the sender wrote it.
    pub recipient: String,
    /// The key of the mailbox that the record belongs to.
    pub mailbox: String,
    #[serde(flatten)]
    pub about: About,
    pub rule: String,
    /// The name that a comment gives to the rule, or the name of a trial.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub rule_name: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub comment: String,
    /// The SMTP reply, the folders, or the address that the mail went to instead.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub detail: String,
    /// The id of its copy in the spool.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub copy: String,
    /// Who released, deleted, accepted or rejected it.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub by: String,
    /// Whether the verdict was given in observe mode, and so was not carried out.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub observed: bool,
}

/// What a person remembers of a message.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct About {
    pub from: String,
    pub subject: String,
    pub message_id: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub attachments: Vec<String>,
}

impl About {
    pub fn of(fields: &[Field]) -> Self {
        let text =
            |name| clip(header::find(fields, name).map_or("", Field::decoded), LONGEST_TEXT).to_owned();
        Self {
            from: text("From"),
            subject: text("Subject"),
            message_id: text("Message-ID"),
            attachments: Vec::new(),
        }
    }
}

named_enum! {
    /// Events as a person groups them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
    pub enum Band {
        /// keep, fileinto and redirect
        Delivered = "delivered",
        /// discard, jettison and drop
        Discarded = "discarded",
        /// hold
        Held = "held",
        /// defer
        Deferred = "deferred",
        /// reject
        Rejected = "rejected",
        /// release
        Released = "released",
        /// delete
        Deleted = "deleted",
        /// What became of a copy in the outbox
        Outbox = "outbox",
        /// What a `trial` block would have done
        Trial = "trial",
    }
}

impl Band {
    pub fn of(event: &str) -> Self {
        match event {
            "keep" | "fileinto" | "redirect" => Self::Delivered,
            "discard" | "jettison" | "drop" => Self::Discarded,
            "hold" => Self::Held,
            "defer" => Self::Deferred,
            "reject" => Self::Rejected,
            "release" => Self::Released,
            "delete" => Self::Deleted,
            "trial" => Self::Trial,
            _ => Self::Outbox,
        }
    }
}

/// Starts the stored `detail` of a record whose mail went to some address.
const DESTINATION: &str = "to ";

impl Record {
    /// The `detail` which says that mail went to `address`.
    pub fn destination(address: impl std::fmt::Display) -> String {
        format!("{DESTINATION}{address}")
    }

    pub fn has_destination(&self) -> bool {
        self.detail.starts_with(DESTINATION)
    }

    /// The name that the site has given to the rule. In the records of release 0.2.0, that is the comment.
    pub fn name_of_rule(&self) -> &str {
        if self.rule_name.is_empty() { &self.comment } else { &self.rule_name }
    }

    /// Writes its line for searches: the band, the mailbox, the recipient, the senders, and the rest, separated by
    /// tabs.
    pub(super) fn write_words(&self, out: &mut String) {
        let About { from, subject, message_id, attachments } = &self.about;
        let mut add = |texts: &[&str], fold: fn(&str) -> String, end: char| {
            for (index, text) in texts.iter().enumerate() {
                if index > 0 {
                    out.push(' ');
                }
                let folded = fold(text);
                *out +=
                    &if folded.contains(['\t', '\n']) { folded.replace(['\t', '\n'], " ") } else { folded };
            }
            out.push(end);
        };
        for key in [Band::of(&self.event).name(), &self.mailbox, &self.recipient] {
            add(&[key], fold_case, '\t');
        }
        add(&[&self.sender, from], fold_words, '\t');
        add(
            &[
                subject,
                message_id,
                &self.queue_id,
                &self.client,
                &self.login,
                &self.copy,
                &attachments.join(" "),
            ],
            fold_words,
            '\n',
        );
    }
}
