//! What a search through all of a message's files has found. The message keeps it for the next script that asks.

use std::collections::{BTreeSet, HashSet};

use crate::text::named_enum;

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Property {
        Name = "name",
        /// The number of bytes, after decoding and unpacking.
        Size = "size",
        /// The media type that the content has, whatever the name says.
        Type = "type",
        Kind = "kind",
    }
}

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Kind {
        Executable = "executable",
        Macro = "macro",
        Encrypted = "encrypted",
        Archive = "archive",
        /// The file may hold others that we cannot see.
        Unlisted = "unlisted",
    }
}

/// One property of an attachment, or of a file within it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fact {
    /// The attachment's index among the message's parts.
    pub part: usize,
    pub property: Property,
    pub value: String,
}

/// The distinct card numbers and IBANs in a message, without their spaces. They must never be logged.
#[derive(Default)]
pub struct Numbers {
    pub cards: HashSet<String>,
    pub ibans: HashSet<String>,
}

#[derive(Debug, Default)]
pub struct Stock {
    pub facts: BTreeSet<Fact>,
    pub cards: usize,
    pub ibans: usize,
    /// How many bytes had to be unpacked.
    pub unpacked: u64,
    /// The first of our limits that has kept the search from some file, in words.
    pub limit_reached: Option<String>,
}
