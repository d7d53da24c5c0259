//! A `trial` block under way. What the block does is described, and then taken back.

use super::action::Action;
use super::effects::{Effects, Trial};
use super::machine::{Machine, OpenLoop};
use super::share::Kept;
use super::step::{Break, Stop};
use super::strings::Scope;
use crate::message::Version;
use crate::text::diagnostic::Location;

/// All that a block can change, as it was before the block.
pub struct OpenTrial {
    name: String,
    at: Location,
    /// The number of the operation that ends the block.
    pub end: usize,
    effects: Effects,
    scope: Scope,
    before_enclosing: Option<Version>,
    loops: Vec<OpenLoop>,
    outer_loops: usize,
    kept: Kept,
    head_size: usize,
    work: u64,
}

impl OpenTrial {
    /// The block starts with no actions, so that none of its own can conflict with the script's real ones.
    pub fn begin(name: &str, at: Location, end: usize, machine: &mut Machine<'_>) -> Self {
        let fresh = Effects { edits: machine.effects.edits.clone(), ..Effects::default() };
        Self {
            name: name.into(),
            at,
            end,
            effects: std::mem::replace(&mut machine.effects, fresh),
            scope: machine.scope.clone(),
            before_enclosing: machine.before_enclosing.clone(),
            loops: machine.loops.clone(),
            outer_loops: machine.outer_loops,
            kept: machine.kept,
            head_size: machine.head_size,
            work: machine.work.done(),
        }
    }

    /// Puts the machine back, and notes what the block would have done. `broken_off` is why it did not reach its end.
    pub fn end(self, broken_off: Option<Break>, machine: &mut Machine<'_>) {
        let tried = std::mem::replace(&mut machine.effects, self.effects);
        let mut would: Vec<_> = tried.actions.iter().map(|(action, _)| describe(action)).collect();
        if tried.edits != machine.effects.edits {
            would.push("edit".into());
        }
        if tried.overrides {
            would.push("override".into());
        }
        match broken_off {
            Some(Break::Error(cause) | Break::AtLimit(cause) | Break::CouldNotTell(cause))
            | Some(Break::Stop(Stop::Failed { cause, .. } | Stop::CouldNotTell { cause, .. })) => {
                would = vec![format!("fail: {cause}")]
            }
            Some(Break::OutOfWork) => would = vec!["fail: it takes too long".into()],
            Some(Break::Finish | Break::Return) if would.is_empty() => would.push("stop".into()),
            _ => {}
        }
        machine.effects.trials.extend(tried.trials);
        if !would.is_empty() {
            machine.effects.trials.push(Trial { name: self.name, at: self.at, would: would.join(", ") });
        }
        machine.scope = self.scope;
        machine.before_enclosing = self.before_enclosing;
        machine.loops = self.loops;
        machine.outer_loops = self.outer_loops;
        machine.kept = self.kept;
        machine.head_size = self.head_size;
        machine.work.go_back_to(self.work);
    }
}

fn describe(action: &Action) -> String {
    match action {
        Action::Keep(_) => "keep".into(),
        Action::FileInto(file) => format!("fileinto {}", file.folder),
        Action::Redirect(redirect) => format!("redirect {}", redirect.target),
        Action::Discard => "discard".into(),
        Action::Jettison => "jettison".into(),
        Action::Reject(_) | Action::Refuse(_) => "reject".into(),
        Action::Hold => "hold".into(),
        Action::Approve(_) => "approve".into(),
        Action::Capture(to, _) => format!("capture {to}"),
        Action::Vacation(_) => "vacation".into(),
        Action::Notify(_) => "notify".into(),
    }
}
