//! The three outcomes of asking DNS, a directory or a store.

use super::metrics::{LookupKind, lookup_failed};

/// The result of a look-up. A failure is kept apart from "not found", so that a caller must handle each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lookup<T> {
    Found(T),
    Missing,
    /// The look-up could not tell, for this reason. The failure is already logged and counted.
    CouldNotTell(String),
}

/// A failed look-up as an error, for code that passes it on with `?`. It is already logged and counted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CouldNotTell(pub String);

impl<T> Lookup<T> {
    /// Gives `None` for `Missing`.
    pub fn known(self) -> Result<Option<T>, CouldNotTell> {
        match self {
            Self::Found(found) => Ok(Some(found)),
            Self::Missing => Ok(None),
            Self::CouldNotTell(why) => Err(CouldNotTell(why)),
        }
    }

    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Lookup<U> {
        self.and_then(|found| Lookup::Found(change(found)))
    }

    pub fn and_then<U>(self, next: impl FnOnce(T) -> Lookup<U>) -> Lookup<U> {
        match self {
            Self::Found(found) => next(found),
            Self::Missing => Lookup::Missing,
            Self::CouldNotTell(why) => Lookup::CouldNotTell(why),
        }
    }

    /// Describes the result for the trace. `found` describes a value that was found.
    pub fn describe(&self, found: impl FnOnce(&T) -> String) -> String {
        match self {
            Self::Found(value) => found(value),
            Self::Missing => "nothing".into(),
            Self::CouldNotTell(why) => format!("could not tell: {why}"),
        }
    }

    /// Logs and counts the failure.
    pub fn failed(kind: LookupKind, subject: &str, why: impl std::fmt::Display) -> Self {
        lookup_failed(kind, subject, &why);
        Self::CouldNotTell(why.to_string())
    }
}

impl<T> From<Option<T>> for Lookup<T> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Missing, Self::Found)
    }
}

impl<T> From<Result<Option<T>, CouldNotTell>> for Lookup<T> {
    fn from(result: Result<Option<T>, CouldNotTell>) -> Self {
        result.map_or_else(|CouldNotTell(why)| Self::CouldNotTell(why), Self::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_stays_a_failure_in_either_form() {
        for (lookup, result) in [
            (Lookup::Found(1), Ok(Some(1))),
            (Lookup::Missing, Ok(None)),
            (Lookup::CouldNotTell("no answer".into()), Err(CouldNotTell("no answer".into()))),
        ] {
            assert_eq!(lookup.clone().known(), result);
            assert_eq!(Lookup::from(result), lookup);
        }
    }
}
