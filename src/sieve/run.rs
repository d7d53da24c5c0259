//! What a run leaves behind: its effects or why it stopped, and its steps for the trace.

use std::sync::Arc;

use super::effects::Effects;
use super::script::Script;
use super::share::{Kept, Share};
use super::step::{LATE, Stop};
use crate::text::diagnostic::Location;
use crate::text::escape::clip;
use crate::trace::Trace;

#[derive(Debug)]
pub struct Run {
    pub result: Result<Effects, Stop>,
    /// Whether the run read nothing about its recipient, so that any other recipient would get the same result.
    pub is_shareable: bool,
    pub(super) scripts: Vec<Arc<Script>>,
    pub(super) visits: Vec<Visit>,
    pub(super) work: u64,
    pub(super) compiling: u64,
    pub is_out_of_work: bool,
    pub(super) kept: Kept,
}

/// One step of a run. It is cheap to keep, and is put into words only on demand.
#[derive(Clone, Copy, Debug)]
pub(super) struct Visit {
    pub(super) script: u8,
    pub(super) operation: u32,
    pub(super) result: bool,
}

impl Run {
    /// Adds what the run has used to the share that it started from.
    pub fn charge_to(&mut self, share: &mut Share) {
        // A failure may be due to the work of this share's earlier runs, so it does not hold for other recipients.
        self.is_shareable &= self.result.is_ok() || share.work == 0;
        share.work = share.work.saturating_add(self.work);
        share.compiling = share.compiling.max(self.compiling);
        share.steps += self.visits.len();
        if self.result.is_ok() {
            share.kept = self.kept;
        }
    }

    pub fn name(&self) -> &str {
        self.scripts[0].name()
    }

    fn script_at(&self, at: &Location) -> Option<&Arc<Script>> {
        self.scripts.iter().find(|script| *script.name() == at.file)
    }

    /// The name that a `# rule:[NAME]` comment gives to the rule that has this line.
    pub fn rule_name_at(&self, at: &Location) -> Option<Arc<str>> {
        self.script_at(at)?.rule_names.at(at.line)
    }

    /// The comment above the rule that has this line. Of a comment that names the rule, only the name is given.
    pub fn comment_at(&self, at: &Location) -> Option<String> {
        let file = &self.script_at(at)?.file;
        let ends_another =
            |line: &str| !line.starts_with([' ', '\t', '#']) && line.trim_end().ends_with([';', '}']);
        let above = file.lines_up_from(at.line).skip(1).take(30).take_while(|line| !ends_another(line));
        let comments = above
            .map(str::trim)
            .skip_while(|line| !line.starts_with('#'))
            .map_while(|line| line.strip_prefix('#'));
        let mut lines: Vec<_> = comments.map(str::trim).collect();
        lines.reverse();
        let name = lines.iter().find_map(|line| line.strip_prefix("rule:[")?.strip_suffix(']'));
        let comment = name.map_or_else(|| lines.join(" "), str::to_owned);
        (!comment.is_empty()).then(|| clip(&comment, 300).to_owned())
    }

    pub fn explain(&self, trace: &mut Trace) {
        for &Visit { script, operation, result } in &self.visits {
            let script = &self.scripts[usize::from(script)];
            let operation = &script.operations[operation as usize];
            if let Some(kind) = operation.traced_as {
                trace.note(kind, Some(&script.location(operation)), || script.describe(operation, result));
            }
        }
    }
}

impl Stop {
    /// For a script that could not be started in time.
    pub fn late(script: &Script) -> Self {
        Self::CouldNotTell { cause: LATE.into(), at: script.file.location(0) }
    }
}
