//! The rule behind a decision.

use std::fmt::{self, Display};
use std::sync::Arc;

use serde::{Serialize, Serializer};

use crate::config::Check;
use crate::smtp::reply::Reply;
use crate::text::diagnostic::Location;
use crate::text::named_enum;

/// Why something was decided: the kind of rule, and the file and line where the rule is written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    pub source: Source,
    pub at: Option<Location>,
    /// The name that a comment `rule:[NAME]` gives it.
    pub given_name: Option<Arc<str>>,
}

impl Rule {
    pub const DEFAULT: Self = Self::of(Source::Default);

    /// Makes a rule without a location, for a decision that no line in the operator's files gave.
    pub const fn of(source: Source) -> Self {
        Self { source, at: None, given_name: None }
    }

    pub fn at(source: Source, at: impl Into<Option<Location>>) -> Self {
        Self { source, at: at.into(), given_name: None }
    }

    pub fn name(&self) -> &'static str {
        self.source.name()
    }

    /// The given name, if the rule is the operator's own and not a domain's or a user's.
    pub fn name_given_by_the_site(&self) -> Option<&Arc<str>> {
        match self.source {
            Source::Script(level) if !level.is_system() => None,
            _ => self.given_name.as_ref(),
        }
    }
}

/// Whether a search for `wanted` finds a rule that is `stored` in the form `system at /etc/sievegate/system.sieve:4`.
///
/// The rule is found by its given name, by its source, by its file or by its file and line. The start of the file's path
/// may be left out. Nothing else matches in part, so a search for line 4 never finds line 40.
pub fn is_rule_called(stored: &str, given_name: &str, wanted: &str) -> bool {
    let [stored, given_name, wanted] = [stored, given_name, wanted.trim()].map(str::to_lowercase);
    let with_colon = format!("{stored}:");
    given_name == wanted
        || format!("{stored} at ").starts_with(&format!("{wanted} at "))
        || with_colon.contains(&format!(" at {wanted}:"))
        || with_colon.contains(&format!("/{wanted}:"))
}

impl Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        if let Some(at) = &self.at {
            write!(f, " at {at}")?;
        }
        Ok(())
    }
}

/// A refusal, and the rule that gave it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reply: Reply,
    pub rule: Rule,
}

impl Refusal {
    /// A 451 for a failure of ours.
    pub fn local_problem(rule: Rule) -> Self {
        Self { reply: Reply::local_problem(), rule }
    }

    /// Whether this is the 451 for a failure of ours, and not a refusal that a rule has chosen.
    pub fn is_local_problem(&self) -> bool {
        self.reply == Reply::local_problem()
    }
}

/// The kinds of rule that can decide about mail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// Nothing gave a verdict, so the mail is kept.
    Default,
    Access(AccessTable),
    MailservAccess,
    /// A mapping table that is asked by name, such as INTERNAL_IP.
    OtherTable,
    /// One of Postfix's restriction lists or content checks.
    Restrictions,
    Script(Level),
    Check(Check),
    /// A mailing list's rules.
    List,
    /// The message answers a list's notice.
    ListReply,
    Alias,
    Limits,
    /// The MTA broke the milter protocol, or lacks a part of it.
    Protocol,
    /// We ran out of time, and had to answer before the MTA gives up on us.
    Deadline,
    Spool,
    RelayDown,
}

impl Source {
    /// All variants that carry no value, which leaves out `Access`, `Script` and `Check`.
    pub const PLAIN: [Self; 12] = [
        Self::Default,
        Self::MailservAccess,
        Self::OtherTable,
        Self::Restrictions,
        Self::List,
        Self::ListReply,
        Self::Alias,
        Self::Limits,
        Self::Protocol,
        Self::Deadline,
        Self::Spool,
        Self::RelayDown,
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        Self::PLAIN
            .into_iter()
            .chain(AccessTable::ALL.map(Self::Access))
            .chain(Level::ALL.map(Self::Script))
            .chain(Check::ALL.map(Self::Check))
    }

    /// Reads the source of a rule as the spool and the tracking records store it, such as `system at system.sieve:4`.
    pub fn of_stored(rule: &str) -> Option<Self> {
        let name = rule.split(' ').next()?;
        Self::all().find(|source| source.name() == name)
    }

    /// The name in logs, reports and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Access(table) => table.name(),
            Self::MailservAccess => "MAILSERV_ACCESS",
            Self::OtherTable => "table",
            Self::Restrictions => "restrictions",
            Self::Script(level) => level.name(),
            Self::Check(check) => check.name(),
            Self::List => "list",
            Self::ListReply => "list-reply",
            Self::Alias => "alias",
            Self::Limits => "limits",
            Self::Protocol => "protocol",
            Self::Deadline => "deadline",
            Self::Spool => "spool",
            Self::RelayDown => "relay-down",
        }
    }
}

impl Serialize for Source {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub enum AccessTable {
        Port = "PORT_ACCESS",
        From = "FROM_ACCESS",
        OrigSend = "ORIG_SEND_ACCESS",
        Send = "SEND_ACCESS",
        OrigMail = "ORIG_MAIL_ACCESS",
        Mail = "MAIL_ACCESS",
        Ip = "IP_ACCESS",
    }
}

impl AccessTable {
    /// The tables that are asked about a recipient, in the order in which they are probed.
    pub const RECIPIENT: [Self; 4] = [Self::OrigSend, Self::Send, Self::OrigMail, Self::Mail];

    /// Whether the table sees an alias as given in RCPT. The other recipient tables see each of the alias's targets.
    pub fn sees_original(self) -> bool {
        matches!(self, Self::OrigSend | Self::OrigMail)
    }
}

named_enum! {
    /// The levels of Sieve scripts, from general to specific.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub enum Level {
        System = "system",
        SourceChannel = "source-channel",
        DestinationChannel = "destination-channel",
        Attached = "attached",
        Domain = "domain",
        /// The rules for senders that a domain's administrator has set in the console.
        DomainRules = "domain-rules",
        Household = "household",
        User = "user",
        /// The rules that the user has set in the console, without writing Sieve.
        UserRules = "user-rules",
    }
}

impl Level {
    /// Whether this is one of the operator's system levels. By default, mail is deferred if such a script fails.
    pub fn is_system(self) -> bool {
        self <= Self::Attached
    }

    /// Whether a script at this level sends mail in the user's name. The other levels send in the postmaster's name.
    pub fn is_users(self) -> bool {
        self >= Self::Household
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_rule_gives_its_source_back() {
        for source in Source::all() {
            for rule in [Rule::of(source), Rule::at(source, Location::whole("my rules"))] {
                assert_eq!(Source::of_stored(&rule.to_string()), Some(source));
            }
        }
        assert_eq!(Source::of_stored(""), None);
    }
}
