//! The third result of a search, beside a match and no match.

use crate::system::work::Halt;

/// Why a search could not finish. The text may or may not match.
#[derive(Debug, PartialEq, Eq)]
pub enum Unfinished {
    /// The work that the search is charged to may not go on.
    Halt(Halt),
    /// The pattern asks too much of its engine, for this reason.
    TooComplex(String),
}

impl Unfinished {
    pub(super) fn too_complex(error: impl std::fmt::Display) -> Self {
        Self::TooComplex(format!("the pattern is too complex: {error}"))
    }
}

impl From<Halt> for Unfinished {
    fn from(halt: Halt) -> Self {
        Self::Halt(halt)
    }
}
