//! Settles a test without running it, where the message lacks what every key needs. That counts less work
//! than the test would, and none if the test must still be run.

use super::body::{of_types, texts};
use super::{Machine, Step};
use crate::message::body::CHUNK;
use crate::message::{Content, Field};
use crate::sieve::compare::Comparator;
use crate::sieve::field_index::{FieldTest, Pairs};
use crate::sieve::program::{Depth, MatchType, Matching, Script, Transform};
use crate::sieve::text_index::{self, Form, TextIndex};
use crate::system::blocking;

/// Reading all of a larger one would keep the connections waiting.
const SHORT_HEADER: usize = 64 << 10;
/// Literals times bytes. A larger search is left to the test itself, which can be interrupted.
const LONGEST_SEARCH: usize = 1 << 30;
/// Likewise, for a search that shares its thread with the connections.
const SHORT_SEARCH: usize = 16 << 20;

/// What a run's earlier body tests have done.
#[derive(Clone, Copy, Default)]
pub(super) struct BodyTests {
    any: bool,
    of_unicode: bool,
    /// It has then made its pass, and answers more quickly than a search.
    asked_the_set: bool,
}

impl<'a> Machine<'a> {
    pub(super) fn fields_rule_out(&self, test: &FieldTest) -> Step<bool> {
        let version = self.version();
        if self.inputs.depth < Depth::Header
            || self.head_size > SHORT_HEADER
            || version.is_rewritten()
            || version.prepended.iter().chain(&version.appended).any(|added| test.may_read(added))
        {
            return Ok(false);
        }
        let read = |field: &Field| match test.part {
            None => Pairs::of(field.decoded().as_bytes()),
            Some(part) => {
                let (_, values) = self.view().read_addresses(field, part, MatchType::Is);
                values.iter().map(|value| Pairs::of(value)).fold(Pairs::default(), Pairs::with)
            }
        };
        let is_ruled_out = self.inputs.indexes.fields.rules_out(test, &self.inputs.message.fields, read);
        if is_ruled_out {
            self.spend_on_fields(3 * test.name_count())?;
        }
        Ok(is_ruled_out)
    }

    /// `operation` is the test's number in `script`.
    pub(super) fn is_ruled_out(
        &mut self,
        script: &Script,
        operation: usize,
        transform: &Transform,
        matching: &Matching,
    ) -> Step<bool> {
        let size = self.inputs.message.body.len() as usize;
        if self.inputs.depth < Depth::Body || self.version().is_rewritten() || size == 0 {
            return Ok(false);
        }
        let Some(form) = transform.form() else { return Ok(false) };
        let earlier = self.body_tests;
        let folds_unicode = matching.comparator == Comparator::Unicode;
        self.body_tests = BodyTests { any: true, of_unicode: earlier.of_unicode || folds_unicode, ..earlier };
        if folds_unicode && !earlier.of_unicode {
            // Folding the text is heavy, so the script pays for it once.
            return Ok(false);
        }
        // For one test, neither a pass of the set nor a copy of a long text is worth making.
        if size > CHUNK && !earlier.any {
            return self.lacks_literals_once(form, matching);
        }
        if size > CHUNK || earlier.asked_the_set {
            return Ok(self.lacks_fragments(form, script, operation)? || self.lacks_literals(form, matching)?);
        }
        if self.lacks_literals(form, matching)? {
            return Ok(true);
        }
        // A text that holds the literal of `:contains` nearly always matches.
        if !earlier.any || matching.kind == MatchType::Contains {
            return Ok(false);
        }
        self.body_tests.asked_the_set = true;
        self.lacks_fragments(form, script, operation)
    }

    fn contents(&self, form: Form) -> Step<Vec<Content<'a>>> {
        let message = self.inputs.message;
        match form {
            Form::Raw => Ok(vec![message.raw_body()]),
            Form::Text => texts(message),
            Form::Content(place) => of_types(message, Form::TYPES[place]),
        }
    }

    /// Reads the text where it lies.
    fn lacks_literals_once(&self, form: Form, matching: &Matching) -> Step<bool> {
        let literals: Vec<&[u8]> = matching.literals.iter().flatten().flatten().map(|text| &**text).collect();
        let search = literals.len().saturating_mul(self.inputs.message.body.len() as usize);
        // `:contains` is just this search.
        if matching.kind == MatchType::Contains || literals.is_empty() || search > LONGEST_SEARCH {
            return Ok(false);
        }
        blocking::run_if(!self.work.takes_turns(), || {
            let contents = self.contents(form)?;
            for content in &contents {
                if text_index::holds_any(content, &literals)? {
                    return Ok(false);
                }
            }
            let length: u64 = contents.iter().map(Content::len).sum();
            self.work.spend(literals.len() * (length as usize / 4))?;
            Ok(true)
        })
    }

    fn lacks_fragments(&self, form: Form, script: &Script, operation: usize) -> Step<bool> {
        let Some(set) = script.pattern_set.as_ref().filter(|set| set.has(operation)) else {
            return Ok(false);
        };
        let search = || blocking::run(|| Ok(set.search(&self.contents(form)?)?));
        self.inputs.indexes.texts.of(form).is_ruled_out_by(set, operation, search)
    }

    fn lacks_literals(&self, form: Form, matching: &Matching) -> Step<bool> {
        let (Some(by_key), body) = (&matching.literals, &self.inputs.message.body) else { return Ok(false) };
        let count: usize = by_key.iter().map(|literals| literals.len()).sum();
        let search = count.saturating_mul(body.len() as usize);
        if search > LONGEST_SEARCH {
            return Ok(false);
        }
        let (indexes, folds_unicode) =
            (self.inputs.indexes.texts.of(form), matching.comparator == Comparator::Unicode);
        let slot = if folds_unicode { &indexes.folded } else { &indexes.plain };
        let is_long =
            body.len() > CHUNK as u64 || search > SHORT_SEARCH || (folds_unicode && slot.get().is_none());
        blocking::run_if(is_long && !self.work.takes_turns(), || {
            let index = match slot.get() {
                Some(index) => index,
                None => {
                    let index = TextIndex::new(&self.contents(form)?, folds_unicode, body.sibling())?;
                    slot.get_or_init(|| index)
                }
            };
            let Some(index) = index else { return Ok(false) };
            for literals in by_key {
                if index.holds_any(literals)? {
                    return Ok(false);
                }
            }
            self.work.spend(count * (index.len() / 4))?;
            Ok(true)
        })
    }
}
