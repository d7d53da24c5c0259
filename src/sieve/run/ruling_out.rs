//! Settles a test without running it, where the message lacks what every key needs. That counts less work
//! than the test would, and none if the test must still be run.

use std::sync::Arc;

use super::body::{of_types, texts};
use super::{Machine, Step};
use crate::message::body::CHUNK;
use crate::message::{Content, Field, Message};
use crate::sieve::compare::Comparator;
use crate::sieve::field_index::{FieldTest, Pairs};
use crate::sieve::literals::{Need, Reading};
use crate::sieve::pattern_set::PatternSet;
use crate::sieve::program::{Depth, MatchType, Matching, Operation, Transform};
use crate::sieve::text_index::{self, Form, OfForm, TextIndex};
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
}

impl Machine<'_> {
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

    /// `number` is that of `operation` in its script.
    pub(super) fn text_rules_out(
        &mut self,
        number: usize,
        operation: &Operation,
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
        self.body_tests = BodyTests { any: true, of_unicode: earlier.of_unicode || folds_unicode };
        if folds_unicode && !earlier.of_unicode {
            // Folding the text is heavy, so the script pays for it once.
            return Ok(false);
        }
        let text = Text {
            message: self.inputs.message,
            form,
            indexes: self.inputs.indexes.texts.of(form),
            folds_unicode,
        };
        // For one test, neither a pass of a set nor a copy of a long text is worth making.
        if size > CHUNK && !earlier.any {
            // `:contains` is just this search.
            return Ok(matching.kind != MatchType::Contains
                && self.lacks_literals(matching, true, |need| text.scan(need))?);
        }
        let lacks_literals = || self.lacks_literals(matching, text.is_slow(), |need| text.look_up(need));
        let Some(set) = operation.pattern_set.as_ref().filter(|_| earlier.any) else {
            return lacks_literals();
        };
        if size > CHUNK || text.indexes.has_searched(set) {
            return Ok(text.lacks_fragments(set, number)? || lacks_literals()?);
        }
        // A text that holds the literal of `:contains` nearly always matches.
        Ok(lacks_literals()?
            || (matching.kind != MatchType::Contains && text.lacks_fragments(set, number)?))
    }

    /// Whether each key has a need that `search` does not find.
    fn lacks_literals(
        &self,
        matching: &Matching,
        is_slow: bool,
        search: impl Fn(&Need) -> Step<Option<Search>>,
    ) -> Step<bool> {
        let most = matching.literals().count().saturating_mul(self.inputs.message.body.len() as usize);
        let Some(by_key) = matching.needs.as_ref().filter(|_| most <= LONGEST_SEARCH) else {
            return Ok(false);
        };
        blocking::run_if((is_slow || most > SHORT_SEARCH) && !self.work.takes_turns(), || {
            let mut work = 0;
            'keys: for needs in by_key {
                for need in needs {
                    let Some(Search { is_found, length }) = search(need)? else { continue };
                    work += need.literals.len() * (length / 4);
                    if !is_found {
                        continue 'keys;
                    }
                }
                return Ok(false);
            }
            self.work.spend(work)?;
            Ok(true)
        })
    }
}

/// What one body test looks at.
struct Text<'a> {
    message: &'a Message,
    form: Form,
    indexes: &'a OfForm,
    folds_unicode: bool,
}

struct Search {
    is_found: bool,
    /// Of the text.
    length: usize,
}

impl<'a> Text<'a> {
    fn contents(&self) -> Step<Vec<Content<'a>>> {
        match self.form {
            Form::Raw => Ok(vec![self.message.raw_body()]),
            Form::Text => texts(self.message),
            Form::Content(place) => of_types(self.message, Form::TYPES[place]),
        }
    }

    fn is_long(&self) -> bool {
        self.message.body.len() > CHUNK as u64
    }

    /// Whether a look-up can take too long for a thread that serves connections.
    fn is_slow(&self) -> bool {
        self.is_long() || (self.folds_unicode && self.indexes.folded.get().is_none())
    }

    /// Reads the text where it lies. `None` if that cannot tell.
    fn scan(&self, need: &Need) -> Step<Option<Search>> {
        if need.reading != Reading::Whole {
            return Ok(None);
        }
        let (contents, mut is_found) = (self.contents()?, false);
        for content in &contents {
            is_found = is_found || text_index::holds_any(content, &need.literals)?;
        }
        Ok(Some(Search { is_found, length: contents.iter().map(|content| content.len() as usize).sum() }))
    }

    /// `None` if there is no index. Each is a copy, so a long text has only the usual ones.
    fn look_up(&self, need: &Need) -> Step<Option<Search>> {
        let is_usual =
            matches!(self.form, Form::Text) || (need.reading == Reading::Whole && !self.folds_unicode);
        let slot = match need.reading {
            _ if self.is_long() && !is_usual => return Ok(None),
            _ if self.folds_unicode => &self.indexes.folded,
            Reading::Whole => &self.indexes.whole,
            Reading::Joined => &self.indexes.joined,
        };
        if slot.get().is_none() {
            let (contents, copy) = (self.contents()?, self.message.body.sibling());
            let _ = slot.set(TextIndex::new(&contents, need.reading, self.folds_unicode, copy)?);
        }
        let Some(Some(index)) = slot.get() else { return Ok(None) };
        Ok(Some(Search { is_found: index.holds_any(&need.literals)?, length: index.len() }))
    }

    fn lacks_fragments(&self, set: &Arc<PatternSet>, operation: usize) -> Step<bool> {
        let search = || blocking::run(|| Ok(set.search(&self.contents()?)?));
        self.indexes.is_ruled_out_by(set, operation, search)
    }
}
