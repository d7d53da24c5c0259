//! Finds, while a script is compiled, two actions that exclude each other and so make it fail.
//!
//! It names a pair only if every run that takes one of them takes the other too. Actions under two separate conditions
//! may never meet, so they are left alone.

use super::action::ActionKind;

/// An action in the script.
#[derive(Clone, Copy)]
struct Taken {
    kind: ActionKind,
    line: u32,
}

/// How often a block runs when the commands around it do.
#[derive(Clone, Copy, PartialEq)]
pub enum Runs {
    Always,
    Sometimes,
    Never,
}

#[derive(Default)]
struct Block {
    /// The actions that every run of the block has taken so far.
    certain: Vec<Taken>,
    /// The actions that a run may have taken in an inner block on its way to this point.
    possible: Vec<Taken>,
    may_be_left: bool,
    is_dead: bool,
}

/// The block that is being compiled, and those around it.
#[derive(Default)]
pub struct Conflicts {
    current: Block,
    outer: Vec<Block>,
}

impl Conflicts {
    pub fn enter(&mut self, runs: Runs) {
        let inner = Block { is_dead: self.current.is_dead || runs == Runs::Never, ..Block::default() };
        self.outer.push(std::mem::replace(&mut self.current, inner));
    }

    pub fn leave(&mut self, runs: Runs) {
        let inner = std::mem::replace(&mut self.current, self.outer.pop().unwrap_or_default());
        if inner.may_be_left {
            return self.note_exit();
        }
        let Block { certain, possible, .. } = &mut self.current;
        add(if runs == Runs::Always { certain } else { possible }, inner.certain);
        add(&mut self.current.possible, inner.possible);
    }

    /// Notes a command, such as `stop`, after which the rest of the block may not run.
    pub fn note_exit(&mut self) {
        self.current.may_be_left = true;
        self.current.possible.clear();
    }

    /// Notes an action, and returns the line of an earlier one that excludes it.
    pub fn note_action(&mut self, kind: ActionKind, line: u32) -> Option<u32> {
        if self.current.is_dead {
            return None;
        }
        let certain = self.outer.iter().chain([&self.current]).flat_map(|block| &block.certain);
        let found =
            certain.chain(&self.current.possible).find(|earlier| earlier.kind.excludes(kind)).copied();
        add(&mut self.current.certain, [Taken { kind, line }]);
        found.map(|earlier| earlier.line)
    }
}

/// Keeps only the first action of each kind, so that a long script takes linear time.
fn add(known: &mut Vec<Taken>, new: impl IntoIterator<Item = Taken>) {
    for taken in new {
        if known.iter().all(|earlier| earlier.kind != taken.kind) {
            known.push(taken);
        }
    }
}
