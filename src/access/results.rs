//! What the tables and checks have said so far of a connection, a message or a recipient.

use super::arguments::{Delay, Limits};
use super::script_url::ScriptSource;
use crate::config::Check;
use crate::message::{CaptureFormat, Field};
use crate::smtp::address::Address;
use crate::smtp::envelope::Channel;
use crate::text::diagnostic::Location;
use crate::trace::{Refusal, Rule};

/// What the client is told at one stage, and what is logged with it.
#[derive(Clone, Debug, Default)]
pub struct Response {
    pub refusal: Option<Refusal>,
    /// Whether the refusal has words or a code of the operator's.
    pub has_text: bool,
    pub delay: Option<Delay>,
    pub log: Vec<String>,
    pub logs_trace: bool,
}

impl Response {
    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }
}

/// How mail that is not refused is to be handled: a whole message, or one recipient's copy.
#[derive(Clone, Debug, Default)]
pub struct Handling {
    /// A discard that applies to every recipient of the message.
    pub forced_for_all: Option<Forced>,
    pub hold: Option<Rule>,
    pub travels_alone: bool,
    pub headers: Vec<Field>,
    pub captures: Vec<TableCapture>,
    /// The text of `$T`, which becomes the first field of later probes.
    pub tag: Option<String>,
    /// What is added to the spam score.
    pub score: Option<f64>,
    pub conversion_tags: Vec<String>,
    /// Items for Sieve's `environment` test. A later item hides an earlier one of the same name.
    pub environment: Vec<EnvironmentItem>,
}

#[derive(Clone, Debug)]
pub struct TableCapture {
    pub to: Address,
    pub format: CaptureFormat,
}

/// For Sieve's `environment` test.
#[derive(Clone, Debug)]
pub struct EnvironmentItem {
    pub name: ItemName,
    pub value: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ItemName {
    /// `vnd.sievegate.check.NAME`, which says what that check has found. A table may set it too.
    Finding(Check),
    Other(String),
}

impl ItemName {
    /// `name` must be in lower case.
    pub fn new(name: &str) -> Self {
        match name.strip_prefix("vnd.sievegate.check.").and_then(Check::named) {
            Some(check) => Self::Finding(check),
            None => Self::Other(name.into()),
        }
    }
}

impl Handling {
    pub fn add_score(&mut self, score: f64) {
        *self.score.get_or_insert(0.0) += score;
    }

    /// Tells Sieve what a check has found.
    pub fn add_finding(&mut self, check: Check, detail: String) {
        self.environment.push(EnvironmentItem { name: ItemName::Finding(check), value: detail });
    }

    /// The checks that have found something.
    pub fn findings(&self) -> impl Iterator<Item = Check> {
        self.environment.iter().filter_map(|item| match item.name {
            ItemName::Finding(check) => Some(check),
            ItemName::Other(_) => None,
        })
    }

    pub fn has_finding(&self, check: Check) -> bool {
        self.findings().any(|found| found == check)
    }
}

/// A discard by a table.
#[derive(Clone, Debug)]
pub struct Forced {
    pub force: Force,
    pub rule: Rule,
}

/// The kinds of discard, from the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Force {
    /// A script's verdict overrides it.
    Discard,
    /// No script runs.
    Jettison,
    /// No script runs, and no copy is retained.
    Drop,
}

impl Forced {
    /// Returns the stronger of two discards, or `first` if they are equally strong.
    pub fn stronger(first: Option<Self>, second: Option<Self>) -> Option<Self> {
        let force = |forced: &Option<Self>| forced.as_ref().map(|forced| forced.force);
        if force(&second) > force(&first) { second } else { first }
    }
}

/// From PORT_ACCESS.
#[derive(Clone, Debug, Default)]
pub struct PortResult {
    pub response: Response,
    pub channel: Option<Channel>,
    /// The entry whose `$W` exempts the client from the checks of `[protection]`.
    pub spared_at: Option<Location>,
}

/// From FROM_ACCESS. It applies to all recipients of the message.
#[derive(Clone, Debug, Default)]
pub struct SenderResult {
    pub response: Response,
    pub handling: Handling,
    pub channel: Option<Channel>,
    /// The new envelope sender.
    pub sender: Option<Address>,
    /// The address for the Sender field.
    pub author: Option<Address>,
    /// Whether the entry is an exception to a later one with `$K`, so that `authrewrite` adds no field.
    pub bars_author_field: bool,
    pub limits: Option<SenderLimits>,
    pub postmaster: Option<Address>,
    pub bars_vacation: bool,
}

#[derive(Clone, Debug)]
pub struct SenderLimits {
    pub limits: Limits,
    pub rule: Rule,
}

/// From the four recipient tables.
#[derive(Clone, Debug, Default)]
pub struct RecipientResult {
    pub response: Response,
    pub handling: Handling,
    /// A discard that applies to this recipient alone.
    pub forced: Option<Forced>,
    pub scripts: Vec<AttachedScript>,
}

#[derive(Clone, Debug)]
pub struct AttachedScript {
    pub source: ScriptSource,
    pub rule: Rule,
}
