//! Why an operation gives no result, and why a run gives none.

use super::facts::Depth;
use crate::message::mime::MimeError;
use crate::pattern::Unfinished;
use crate::smtp::address::Address;
use crate::system::work::Halt;
use crate::text::diagnostic::Location;

pub const LATE: &str = "the server is too busy to finish the script before the MTA gives up";

pub type Step<T> = Result<T, Break>;

/// Why an operation gave no result.
pub enum Break {
    Stop(Stop),
    Error(String),
    /// The message is too large or too deep for the operation to finish.
    AtLimit(String),
    CouldNotTell(String),
    OutOfWork,
    /// The operation is to be performed again, once the people behind this address are known.
    LookUp(Address),
    /// `stop`, or an action that ends the run.
    Finish,
    Return,
}

impl From<String> for Break {
    fn from(cause: String) -> Self {
        Self::Error(cause)
    }
}

impl From<Halt> for Break {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::OverLimit => Self::OutOfWork,
            Halt::Late => Self::CouldNotTell(LATE.into()),
        }
    }
}

impl From<Unfinished> for Break {
    fn from(error: Unfinished) -> Self {
        match error {
            Unfinished::Halt(halt) => halt.into(),
            Unfinished::TooComplex(cause) => Self::AtLimit(cause),
        }
    }
}

impl From<std::io::Error> for Break {
    fn from(error: std::io::Error) -> Self {
        MimeError::from(error).into()
    }
}

impl From<MimeError> for Break {
    fn from(error: MimeError) -> Self {
        match error {
            MimeError::Io(_) => Self::CouldNotTell(error.to_string()),
            MimeError::TooDeep | MimeError::TooMany => Self::AtLimit(error.to_string()),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Stop {
    /// The script needs more of the message, and must be run again when that has arrived.
    Needs(Depth),
    /// The script has failed. With `is_at_limit` it has reached one of our limits, which may be the message's fault.
    Failed { cause: String, at: Location, is_at_limit: bool },
    /// Something that the script needs could not be fetched.
    CouldNotTell { cause: String, at: Location },
}

/// Limits on the number and total size of the values that one test looks at.
pub const MAX_VALUES: usize = 250_000;
pub const MAX_VALUE_BYTES: usize = 8 << 20;

pub fn too_many_values() -> Break {
    Break::AtLimit(format!(
        "this test looks at over {MAX_VALUES} values, or over {MAX_VALUE_BYTES} bytes of them"
    ))
}
