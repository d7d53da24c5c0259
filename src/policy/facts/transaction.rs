//! What is known of one message, from MAIL on.

use std::collections::HashMap;

use super::connection::{Connection, Context};
use super::recipient::Recipient;
use crate::access::{Limits, RecipientCounts, SenderResult, Submission};
use crate::config::{AuthRewrite, Config};
use crate::message::Message;
use crate::message::received::Hop;
use crate::protection::dmarc::{Authentication, Verdict};
use crate::protection::{Arrival, Assessment, Class, Passage};
use crate::sieve::Depth;
use crate::smtp::address::Address;
use crate::smtp::envelope::{Channel, MailFrom};
use crate::smtp::site::Site;
use crate::trace::Trace;

pub struct Transaction {
    pub mail: MailFrom,
    pub channel: Channel,
    /// Whether the mail is the site's own.
    pub is_internal: bool,
    /// The authenticated address.
    pub author: Option<Address>,
    /// The header field that is to name the authenticated address, if any.
    pub author_field: Option<AuthRewrite>,
    /// Whether the channel's `default_host` has completed `mail.sender`, which the MTA still has without a domain.
    pub is_sender_completed: bool,
    pub assessment: Assessment,
    /// What FROM_ACCESS and the checks said about the whole message. A refusal here applies to all recipients.
    pub result: SenderResult,
    pub trace: Trace,
    /// The recipients that have been accepted so far.
    pub recipients: Vec<Recipient>,
    /// Each accepted address, in lower case, with its index in `recipients`.
    pub indexes: HashMap<String, usize>,
    pub counts: RecipientCounts,
    /// Whether the message has been counted against the rates.
    pub is_counted: bool,
    /// The results of DKIM and DMARC. They are set only once the whole message has arrived.
    pub authentication: Option<Box<Authentication>>,
}

impl Transaction {
    /// Whether the mail comes from a login or from one of our own hosts.
    pub fn is_from_inside(&self) -> bool {
        self.mail.login.is_some() || self.is_internal
    }

    /// The envelope sender that the message leaves with.
    pub fn sender(&self) -> &Address {
        self.result.sender.as_ref().unwrap_or(&self.mail.sender)
    }

    /// The limits of FROM_ACCESS, if they may be higher than the site's.
    fn raised_limits(&self, config: &Config) -> Limits {
        match &self.result.limits {
            Some(set) if config.access.raise_limits => set.limits,
            _ => Limits::default(),
        }
    }

    /// The size of the largest body that is taken. A lower limit of FROM_ACCESS is checked apart, under its own rule.
    pub fn largest_body(&self, config: &Config) -> u64 {
        config.limits.message_size.0.max(self.raised_limits(config).bytes.unwrap_or(0))
    }

    /// The most recipients that are taken. Here too, a lower limit of FROM_ACCESS is checked apart.
    pub fn most_recipients(&self, config: &Config) -> usize {
        config.limits.recipients.max(self.raised_limits(config).recipients.unwrap_or(0) as usize)
    }

    /// The postmaster address for mail that we write about this message. FROM_ACCESS can replace the site's own.
    pub fn postmaster(&self, site: &Site) -> Address {
        self.result.postmaster.clone().unwrap_or_else(|| site.postmaster())
    }

    /// The facts that the `[protection]` checks need. `None` if those checks are off, or the client has no IP address.
    pub fn arrival<'a>(&'a self, context: Context<'a>) -> Option<Arrival<'a>> {
        if !context.policy.protection.is_active {
            return None;
        }
        let (ip, helo) = match self.hop() {
            Some(Hop { ip, helo }) => (*ip, helo),
            None => (context.connection.ip()?, &context.connection.helo),
        };
        Some(Arrival {
            ip,
            helo,
            mail: &self.mail,
            assessment: &self.assessment,
            is_internal: self.is_internal,
        })
    }

    pub fn is_by_gateway(&self) -> bool {
        self.assessment.passage != Passage::Direct
    }

    /// The client behind a gateway, once the header has shown it.
    pub fn hop(&self) -> Option<&Hop> {
        if let Passage::Behind(hop) = &self.assessment.passage { Some(hop) } else { None }
    }

    pub fn fails_dmarc(&self) -> bool {
        self.authentication.as_ref().is_some_and(|results| results.dmarc.verdict == Verdict::Fail)
    }

    /// The facts that the access tables' probes are built from.
    pub fn submission<'a>(&'a self, connection: &'a Connection) -> Submission<'a> {
        Submission {
            client: if connection.is_sendmail_command() { None } else { Some(&connection.client) },
            helo: &connection.helo,
            mail: &self.mail,
            channel: &self.channel,
            sender: &self.mail.sender,
            has_read_first: self.assessment.standing.class == Class::TempTrusted,
            counts: self.counts,
        }
    }
}

/// All the facts together: the session, the envelope, and as much of the message as has come.
#[derive(Clone, Copy)]
pub struct MessageFacts<'a> {
    pub context: Context<'a>,
    pub transaction: &'a Transaction,
    pub message: &'a Message,
    pub depth: Depth,
}
