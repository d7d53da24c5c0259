//! Rules out `body` tests. The first such test that a run reaches makes one pass over the text for all of its script.

use std::ops::ControlFlow;
use std::sync::Arc;

use regex_syntax::hir::Hir;

use super::patterns::{Pass, Patterns};
use super::text_index::{Cutter, Form, Piece, View};
use crate::message::Content;
use crate::message::body::CHUNK;
use crate::pattern::{Glob, push_literal};
use crate::sieve::casemap;
use crate::sieve::compare::Comparator;
use crate::sieve::machine::Machine;
use crate::sieve::matching::{MatchType, Matching};
use crate::sieve::step::Step;
use crate::sieve::transform::{Transform, of_types, texts};
use crate::system::work;

/// A longer `:matches` pattern is never used to rule out a body test. It may be too complex to run, and only running
/// the test reports that error.
const LONGEST_GLOB: usize = 1000;
/// Only the start of a longer key of `:contains` is looked for.
const LONGEST_LITERAL: usize = 100;
/// Running a pattern, or making an index, takes as long as this many searches for a fixed text.
const WEIGHT_OF_PATTERN: usize = 8;
/// The index of a short text serves all scripts, so it pays for this many searches.
const WEIGHT_OF_SHARED_INDEX: usize = 3;
/// A pass that needs more work than this must not run on a thread that serves connections.
const SHORT_PASS: u64 = 1 << 20;

pub struct TextTest {
    view: View,
    /// Its number in the script's [`Patterns`].
    number: usize,
}

/// The passes that a run has paid for, each with the id of its patterns.
#[derive(Default)]
pub struct Passes(Vec<(u64, View, Arc<Pass>)>);

impl TextTest {
    pub fn new(transform: &Transform, matching: &Matching, patterns: &mut Patterns) -> Option<Self> {
        let view =
            View { form: Form::of(transform)?, folds_unicode: matching.comparator == Comparator::Unicode };
        let is_quick = matching.kind == MatchType::Contains && !view.folds_unicode;
        let weight = matching.keys.len() * if is_quick { 1 } else { WEIGHT_OF_PATTERN };
        let keys = (0..matching.keys.len()).map(|index| tree(matching, index));
        Some(Self { view, number: patterns.add(view, keys, weight)? })
    }

    pub fn is_ruled_out(
        &self,
        patterns: &Patterns,
        machine: &Machine<'_>,
        passes: &mut Passes,
    ) -> Step<bool> {
        if let Some((.., pass)) =
            passes.0.iter().rfind(|(id, view, _)| (*id, *view) == (patterns.id, self.view))
        {
            return Ok(pass.rules_out[self.number]);
        }
        if patterns.weight < if is_long(machine) { WEIGHT_OF_PATTERN } else { WEIGHT_OF_SHARED_INDEX } {
            return Ok(false);
        }
        // Each run pays the same, whether or not another has made the pass, so that no script changes another's result.
        let (made, work) = (&machine.inputs.indexes.passes, &machine.work);
        let earlier = made.lock().get(&(patterns.id, self.view)).cloned();
        let pass = match earlier {
            Some((pass, units)) => work.spend(units).map(|()| pass)?,
            None => {
                let before = work.done();
                let pass = Arc::new(make_pass(patterns, self.view, machine)?);
                made.lock().insert((patterns.id, self.view), (pass.clone(), (work.done() - before) as usize));
                pass
            }
        };
        let is_ruled_out = pass.rules_out[self.number];
        passes.0.push((patterns.id, self.view, pass));
        Ok(is_ruled_out)
    }
}

/// A key as a regular expression on the text of its test's view. `None` if it holds a variable.
fn tree(matching: &Matching, index: usize) -> Option<Hir> {
    let (key, folds_unicode) = (matching.keys[index].constant()?, matching.comparator == Comparator::Unicode);
    let key = if folds_unicode { &casemap::fold(key) } else { key };
    let mut translated = String::new();
    match matching.kind {
        MatchType::Regex => return matching.regexes[index].as_ref()?.tree(),
        MatchType::Contains => {
            key.iter().take(LONGEST_LITERAL).for_each(|&byte| push_literal(&mut translated, byte))
        }
        MatchType::Matches if key.len() <= LONGEST_GLOB => {
            translated = Glob::new(key).translated(if folds_unicode { casemap::CHARACTER } else { "." });
        }
        _ => return None,
    }
    matching.comparator.flags().tree(&translated)
}

fn is_long(machine: &Machine<'_>) -> bool {
    machine.inputs.message.body.len() > CHUNK as u64
}

/// A pass also does the work of tests that the run may never reach. So it gives up at a quarter of the time limit, and
/// a sender cannot use a later rule to stop a script before an earlier one has acted.
fn make_pass(patterns: &Patterns, view: View, machine: &Machine<'_>) -> Step<Pass> {
    let limit = work::units(machine.inputs.definitions.settings.time_limit.0) / 4;
    let search = |limit| {
        let mut search = patterns.search(view, limit, !is_long(machine));
        each_piece(view, machine, |piece| Ok(search.read(piece, &machine.work)?))?;
        Step::Ok(search.finish())
    };
    if !is_long(machine) && !view.folds_unicode {
        let pass = search(limit.min(SHORT_PASS))?;
        if pass.is_complete || limit <= SHORT_PASS {
            return Ok(pass);
        }
    }
    machine.work.pace().step(true, || search(limit))
}

/// Visits the pieces of the text, and charges the work of making them. Those of a short text are kept for other scripts.
fn each_piece(
    view: View,
    machine: &Machine<'_>,
    mut visit: impl FnMut(&Piece) -> Step<ControlFlow<()>>,
) -> Step<()> {
    let (message, kept) = (machine.inputs.message, &machine.inputs.indexes.texts);
    let contents = match view.form {
        Form::Raw => vec![message.raw_body()],
        Form::Text => texts(message)?,
        Form::Content(list) => of_types(message, Form::TYPES[list])?,
    };
    let length = contents.iter().map(Content::len).sum::<u64>() as usize;
    let cost_of_byte = if view.folds_unicode { Comparator::Unicode.cost(1) / 2 } else { 1 };
    if length > CHUNK {
        return cut(&contents, view, |piece| {
            machine.work.spend(cost_of_byte * piece.bytes.len())?;
            visit(&piece)
        });
    }
    machine.work.spend(cost_of_byte * length + 50 * contents.len())?;
    let earlier = kept.lock().get(&view).cloned();
    let pieces = match earlier {
        Some(pieces) => pieces,
        None => {
            let mut pieces = Vec::new();
            cut(&contents, view, |piece| {
                pieces.push(piece);
                Ok(ControlFlow::Continue(()))
            })?;
            kept.lock().entry(view).or_insert(pieces.into()).clone()
        }
    };
    for piece in pieces.iter() {
        if visit(piece)?.is_break() {
            break;
        }
    }
    Ok(())
}

fn cut(
    contents: &[Content<'_>],
    view: View,
    mut visit: impl FnMut(Piece) -> Step<ControlFlow<()>>,
) -> Step<()> {
    let mut cutter = Cutter::default();
    for content in contents {
        let ended = casemap::each_chunk(content, view.folds_unicode, |chunk| {
            let mut results = cutter.feed(chunk).map(&mut visit);
            let end = results.find(|result| !matches!(result, Ok(ControlFlow::Continue(()))));
            end.map_or(ControlFlow::Continue(()), ControlFlow::Break)
        })?;
        if let Some(result) = ended {
            return result.map(drop);
        }
        cutter.end_part();
    }
    visit(cutter.finish()).map(drop)
}
