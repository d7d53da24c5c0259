//! The strings and input flags that the tables are given.

use std::fmt::{Display, Write};
use std::ops::Range;

use super::flags::InputFlag;
use crate::config::{AccessSection, Dialect};
use crate::mapping::Flags;
use crate::smtp::address::Address;
use crate::smtp::envelope::{Channel, Client, MailFrom, Origin, RcptTo};
use crate::smtp::site::Mailbox;
use crate::trace::AccessTable;

#[derive(Debug)]
pub struct Probe {
    pub text: String,
    pub flags: Flags,
    has_fields: bool,
    /// Where `text` has an application field of the form `SMTP/name/TLS-`.
    tls_application: Option<Range<usize>>,
}

impl Default for Probe {
    fn default() -> Self {
        Self {
            text: String::with_capacity(128),
            flags: Flags::default(),
            has_fields: false,
            tls_application: None,
        }
    }
}

/// Who is sending: the part that FROM_ACCESS and the recipient tables share.
#[derive(Clone, Copy)]
pub struct Submission<'a> {
    /// `None` for mail that did not come by SMTP.
    pub client: Option<&'a Client>,
    pub helo: &'a str,
    pub mail: &'a MailFrom,
    pub channel: &'a Channel,
    pub sender: &'a Address,
    pub has_read_first: bool,
    pub counts: RecipientCounts,
}

/// What `access.counts` adds to a probe.
#[derive(Clone, Copy, Debug, Default)]
pub struct RecipientCounts {
    /// The RCPT commands before the present one.
    pub commands: usize,
    /// The valid recipients that those have led to.
    pub valid: usize,
}

/// The recipient's part of a probe.
#[derive(Clone, Copy)]
pub struct Destination<'a> {
    pub rcpt: &'a RcptTo,
    pub channel: &'a Channel,
    pub mailbox: &'a Mailbox,
    pub is_aliased: bool,
}

impl Probe {
    /// Appends a field. A `|` or a control character in `text` becomes `?`, so that it cannot forge another field.
    pub fn field(mut self, text: &str) -> Self {
        if std::mem::replace(&mut self.has_fields, true) {
            self.text.push('|');
        }
        if text.bytes().all(|byte| byte != b'|' && matches!(byte, b' '..=b'~')) {
            self.text.push_str(text);
        } else {
            self = self.flag_if(InputFlag::HadBar, text.contains('|'));
            self.text.extend(text.chars().map(|c| if c == '|' || c.is_control() { '?' } else { c }));
        }
        self
    }

    pub(super) fn flag_if(mut self, flag: InputFlag, condition: bool) -> Self {
        if condition {
            self.flags = self.flags.with(flag.letter());
        }
        self
    }

    pub fn connection(self, client: &Client) -> Self {
        let port = if let Origin::Network(address) = client.origin { Some(address.port()) } else { None };
        self.field("TCP")
            .plain_field(client.server_address)
            .plain_field(client.server_port)
            .plain_field(client.ip())
            .plain_field(port)
    }

    /// Appends a field whose value cannot contain `|`, such as an IP address or a port. `None` gives an empty field.
    fn plain_field(mut self, value: Option<impl Display>) -> Self {
        self.text.push('|');
        if let Some(value) = value {
            // Writing to a string cannot fail.
            let _ = write!(self.text, "{value}");
        }
        self
    }

    fn session(self, submission: &Submission<'_>, dialect: Option<Dialect>) -> Self {
        let Some(client) = submission.client else { return self.field("").field("").field("MAIL") };
        let shows_tls = dialect == Some(Dialect::Oracle) && submission.mail.tls;
        let application = match dialect {
            Some(Dialect::Pmdf) => ["SMTP", "", ""],
            _ => ["SMTP/", submission.helo, if shows_tls { "/TLS-" } else { "" }],
        };
        let probe = self.connection(client);
        let start = probe.text.len() + 1;
        let probe = probe.field(&application.concat());
        Self { tls_application: shows_tls.then_some(start..probe.text.len()), ..probe }.field("MAIL")
    }

    /// The same probe with `SMTP/TLS-/name` for `SMTP/name/TLS-`. Messaging Server's manuals give both orders.
    pub(super) fn with_helo_last(&self) -> Option<Self> {
        let field = self.tls_application.clone()?;
        let name = self.text[field.clone()].strip_prefix("SMTP/")?.strip_suffix("/TLS-")?;
        let mut text = self.text.clone();
        text.replace_range(field, &format!("SMTP/TLS-/{name}"));
        Some(Self { text, tls_application: None, ..*self })
    }

    fn sender(self, submission: &Submission<'_>) -> Self {
        let Submission { mail, client, .. } = submission;
        self.field(submission.channel.name())
            .field(&submission.sender.plain())
            .flag_if(InputFlag::Authenticated, mail.login.is_some())
            .flag_if(InputFlag::Tls, mail.tls)
            .flag_if(InputFlag::Ehlo, client.is_some() && mail.extended != Some(false))
            .flag_if(InputFlag::ReadFirst, submission.has_read_first)
    }

    pub fn for_sender(
        submission: &Submission<'_>,
        author: Option<&Address>,
        settings: &AccessSection,
    ) -> Self {
        Self::default()
            .session(submission, settings.dialect)
            .sender(submission)
            .field(&author.map(Address::plain).unwrap_or_default())
    }

    /// Builds the probe for a recipient table. `address` is the spelling of the recipient to put in it.
    pub fn for_recipient(
        table: AccessTable,
        tag: Option<&str>,
        submission: &Submission<'_>,
        to: &Destination<'_>,
        address: &Address,
        settings: &AccessSection,
    ) -> Self {
        let mut probe = Self::default();
        if let Some(tag) = tag {
            probe = probe.field(tag);
        }
        if matches!(table, AccessTable::OrigMail | AccessTable::Mail) {
            probe = probe.session(submission, settings.dialect);
        }
        let channel = match (settings.dialect, to.channel, table) {
            (Some(Dialect::Pmdf), Channel::Store, _)
            | (Some(Dialect::Oracle), Channel::Store, AccessTable::OrigSend | AccessTable::OrigMail) => {
                &Channel::Command
            }
            _ => to.channel,
        };
        let notifies = |condition| to.rcpt.notifies(condition) == Some(true);
        probe = probe
            .sender(submission)
            .field(channel.name())
            .field(&address.plain())
            .flag_if(InputFlag::Aliased, to.is_aliased)
            .flag_if(InputFlag::NotifyDelay, notifies("DELAY"))
            .flag_if(InputFlag::NotifyFailure, notifies("FAILURE"))
            .flag_if(InputFlag::NotifySuccess, notifies("SUCCESS"));
        if settings.orcpt.has(table.name()) {
            let kind = if settings.dialect == Some(Dialect::Oracle) { "rfc822;" } else { "" };
            probe =
                probe.field(&[kind, &to.rcpt.original().unwrap_or_else(|| to.rcpt.address.plain())].concat());
        }
        if settings.counts.has(table.name()) {
            let RecipientCounts { commands, valid } = submission.counts;
            probe = probe.field(&format!("{}/{valid}/", commands + 1));
        }
        probe
    }
}
