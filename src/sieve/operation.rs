//! One compiled test or command: what it does, and what the compiler and the interpreter must know about that.

use std::ops::Range;

use futures_util::future::BoxFuture;

use super::action::ActionKind;
use super::facts::{Inclusion, Reads};
use super::machine::Machine;
use super::shortcuts::Shortcut;
use super::step::Step;
use crate::trace::Kind;

pub struct Operation {
    pub perform: Perform,
    pub reads: Reads,
    pub action: Option<ActionKind>,
    pub exit: Option<Exit>,
    pub shortcut: Option<Shortcut>,
    /// `None` for an operation that the trace does not show.
    pub traced_as: Option<Kind>,
    /// An estimate of the most work for each byte that the operation looks at. The compiler sets this, `span` and
    /// `line`.
    pub weight: usize,
    pub span: Range<usize>,
    pub line: u32,
}

type Function = dyn Fn(&mut Machine<'_>) -> Step<bool> + Send + Sync;

pub enum Perform {
    AtOnce(Box<Function>),
    LookUp(Box<dyn LookUp>),
    Include(Inclusion),
    /// `end` is the number of the matching `EndTrial`.
    BeginTrial {
        name: String,
        end: usize,
    },
    EndTrial,
}

/// A test that must wait for the state, which may be on another host.
pub trait LookUp: Send + Sync {
    fn perform<'a>(&'a self, machine: &'a mut Machine<'_>) -> BoxFuture<'a, Step<bool>>;
}

/// What an operation may leave, so that the commands after it do not run.
#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Loop,
    Script,
}

impl Operation {
    pub fn new(perform: Perform, traced_as: Option<Kind>) -> Self {
        Self {
            perform,
            reads: Reads::Envelope,
            action: None,
            exit: None,
            shortcut: None,
            traced_as,
            weight: 0,
            span: 0..0,
            line: 0,
        }
    }

    pub fn test(test: impl Fn(&mut Machine<'_>) -> Step<bool> + Send + Sync + 'static) -> Self {
        Self::new(Perform::AtOnce(Box::new(test)), Some(Kind::Test))
    }

    pub fn look_up(test: impl LookUp + 'static) -> Self {
        Self::new(Perform::LookUp(Box::new(test)), Some(Kind::Test))
    }

    pub fn command(command: impl Fn(&mut Machine<'_>) -> Step<()> + Send + Sync + 'static) -> Self {
        Self::new(
            Perform::AtOnce(Box::new(move |machine| command(machine).map(|()| true))),
            Some(Kind::Action),
        )
    }

    /// A command that passes actions of this `kind` to [`Machine::collect`].
    pub fn action(
        kind: ActionKind,
        command: impl Fn(&mut Machine<'_>) -> Step<()> + Send + Sync + 'static,
    ) -> Self {
        Self { action: Some(kind), ..Self::command(command) }
    }

    pub fn reading(self, reads: Reads) -> Self {
        Self { reads, ..self }
    }

    pub fn leaving(self, exit: Exit) -> Self {
        Self { exit: Some(exit), ..self }
    }

    pub fn with_shortcut(self, shortcut: Option<Shortcut>) -> Self {
        Self { shortcut, ..self }
    }
}

/// A command with a block. `start` runs first, and the block then runs for as long as `next` is true. `end` runs last,
/// and is true if the loop around this one must be left too.
pub struct Loop {
    pub name: Option<Vec<u8>>,
    pub start: Operation,
    pub next: Operation,
    pub end: Operation,
}
