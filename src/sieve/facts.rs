//! What is known of a script without running it.

use crate::config::MeterKind;

/// Whose script it is, which decides the commands that it may use. A later variant may use all that an earlier one may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Privilege {
    User,
    Domain,
    System,
}

/// What a script might do, judged without running it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Abilities {
    /// The script may give a verdict.
    pub decide: bool,
    pub jettison: bool,
    pub capture_or_hold: bool,
    /// The script may discard, jettison or hold, which can put a copy in the spool together with its trace.
    pub retain: bool,
    /// The script may reject before it has looked at anything but the envelope.
    pub reject_early: bool,
}

/// How much of a message something reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    Envelope,
    Header,
    Body,
}

/// What an operation reads. It is not performed until that has arrived. If there is much to read, it runs as a long
/// step, which does not hold up other connections.
#[derive(Clone, Copy, PartialEq)]
pub enum Reads {
    Envelope,
    Header,
    Size,
    /// The current part of a `foreverypart`, or the whole body outside one.
    Part,
    Body,
}

impl Reads {
    pub fn depth(self) -> Depth {
        match self {
            Self::Envelope => Depth::Envelope,
            Self::Header => Depth::Header,
            Self::Size | Self::Part | Self::Body => Depth::Body,
        }
    }
}

/// Something outside itself that a script names or relies on.
#[derive(PartialEq)]
pub enum Reference {
    Script(Inclusion),
    List(Box<[u8]>),
    /// A list of which the script asks `valid_ext_list` whether it exists.
    TestedList(Box<[u8]>),
    /// The name is `None` if it is made from variables.
    Meter(Option<Box<[u8]>>, MeterKind),
    /// A day with which the script compares `currentdate`.
    Date(jiff::civil::Date),
    /// A folder that the script files into.
    Folder,
    /// What a spam or virus scanner writes.
    Scanner,
}

/// The arguments of one `include` (RFC 6609 §3.2).
#[derive(Clone, PartialEq)]
pub struct Inclusion {
    pub name: Box<str>,
    pub is_global: bool,
    pub once: bool,
    pub is_optional: bool,
}

/// A name that `require` takes.
pub struct Capability {
    pub name: &'static str,
    /// Another capability that this one enables.
    pub implied: Option<&'static str>,
    pub privilege: Privilege,
}

pub const fn capability(name: &'static str) -> Capability {
    Capability { name, implied: None, privilege: Privilege::User }
}

impl Capability {
    pub const fn implying(self, other: &'static str) -> Self {
        Self { implied: Some(other), ..self }
    }

    pub const fn only_for(self, privilege: Privilege) -> Self {
        Self { privilege, ..self }
    }
}
