//! What a script asks for. A run only collects this, and changes nothing outside itself.

use std::sync::Arc;

use super::action::Action;
use crate::message::Version;
use crate::smtp::address::Address;
use crate::state::Pending;
use crate::text::diagnostic::Location;

/// What scripts have changed so far. Each level starts from the edits of those before it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Edits {
    pub version: Version,
    /// Whether `strip` has taken an attachment out, so that the original is to be retained.
    pub is_stripped: bool,
    pub spam_score: Option<f64>,
    pub settings: Settings,
}

/// What Messaging Server's commands have set. The values stay in force for this copy in later scripts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub sender: Option<Box<Address>>,
    pub(super) virus_score: Option<u8>,
    /// What has been added to the usual importance.
    pub(super) importance: f64,
    pub(super) bars_vacation: bool,
    pub(super) bars_notify: bool,
}

/// Identifies one test or command by its script and its offset there.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Statement {
    pub(super) script: Arc<str>,
    pub(super) offset: usize,
}

/// What a `trial` block would have done. There is no record of a block that would have done nothing.
#[derive(Clone, Debug)]
pub struct Trial {
    pub name: String,
    pub at: Location,
    /// Such as `fileinto Junk, edit`.
    pub would: String,
}

#[derive(Clone, Debug, Default)]
pub struct Effects {
    pub actions: Vec<(Action, Location)>,
    pub edits: Edits,
    /// The IMAP flags at the end of the script, which are those of the implicit keep (RFC 5232 §3).
    pub flags: Vec<String>,
    /// The ids that `duplicate` has seen. They are recorded once the message has been accepted.
    pub marks: Vec<Pending>,
    /// Changes to meters, made once the message has been accepted. If the runs for several recipients reach the same
    /// statement with the same key, the change is made only once.
    pub counts: Vec<(Statement, Pending)>,
    /// Whether the script ran `override`, which makes its verdict stand against more specific scripts.
    pub overrides: bool,
    /// Whether the script's reject was written as `ereject`.
    pub is_ereject: bool,
    pub trials: Vec<Trial>,
    /// Texts for the trace.
    pub notes: Vec<String>,
    /// Texts for the log.
    pub log: Vec<String>,
}
