//! How a table can fail: when it is read, and when it runs.

pub(super) const MAX_PASSES: u32 = 2000;
pub(super) const MAX_DEPTH: usize = 16;
pub(super) const MAX_LENGTH: usize = 64 << 10;
pub(super) const MAX_LOOKUPS: u32 = 200;

/// A fault in a pattern or a template.
#[derive(Debug)]
pub struct SyntaxError {
    /// A byte offset into the column's text.
    pub at: usize,
    pub cause: String,
    pub cure: String,
}

impl SyntaxError {
    pub(super) fn new(at: usize, cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { at, cause: cause.into(), cure: cure.into() }
    }
}

/// A construct of Messaging Server or PMDF that we do not implement.
#[derive(Clone, Debug)]
pub struct Unsupported {
    pub cause: String,
    pub cure: String,
}

/// The hard limits on one probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Overrun {
    #[error("matching took too many steps")]
    Steps,
    #[error("the table restarted over {} times", MAX_PASSES)]
    Passes,
    #[error("calls and look-ups nest deeper than {}", MAX_DEPTH)]
    Depth,
    #[error("the output grew over {} bytes", MAX_LENGTH)]
    Length,
    #[error("the table made over {} callouts", MAX_LOOKUPS)]
    Lookups,
}
