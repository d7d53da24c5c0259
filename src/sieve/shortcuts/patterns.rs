//! The keys of all the `body` tests of one script, and the one pass over a text that finds which tests cannot match.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use regex_syntax::hir::Hir;

use super::anchors::{Anchors, Fragment};
use super::fragment::{Walker, between_gaps};
use super::text_index::{Piece, View};
use crate::system::work::{Halt, Work};

/// The most memory for one script's fragments. The tests that come after that are always run.
const MAX_SIZE: usize = 24 << 20;
/// The work of one step of a [`Walker`].
const STEP: usize = 6;
/// Making the index of a piece takes longer than scanning it this many times.
const MOST_SCANS: usize = 8;

pub struct Patterns {
    /// No other script has the same, so a message can remember the passes that it has had.
    pub id: u64,
    tests: Vec<Test>,
    fragments: Vec<Fragment>,
    /// Roughly what it takes to run all the tests, in searches for a fixed text.
    pub weight: usize,
    /// Roughly the memory that it takes.
    pub size: usize,
}

struct Test {
    view: View,
    /// For each key, its range in `fragments`.
    keys: Vec<Range<usize>>,
}

/// What a pass has found.
pub struct Pass {
    /// By the number of the test. It is false for the tests of other views.
    pub rules_out: Vec<bool>,
    /// False if the pass reached its limit, and so rules nothing out.
    pub is_complete: bool,
}

impl Default for Patterns {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT.fetch_add(1, Relaxed), tests: Vec::new(), fragments: Vec::new(), weight: 0, size: 0 }
    }
}

impl Patterns {
    /// Adds a test, and gives its number. `None` if some key is missing or has no fragment that can be looked for.
    pub fn add(
        &mut self,
        view: View,
        keys: impl Iterator<Item = Option<Hir>>,
        weight: usize,
    ) -> Option<usize> {
        let (mut fragments, mut ranges, mut size) = (Vec::new(), Vec::new(), self.size);
        for key in keys {
            let start = fragments.len();
            fragments.extend(between_gaps(&key?).into_iter().filter_map(Fragment::new));
            size += 32 + fragments[start..].iter().map(Fragment::size).sum::<usize>();
            if fragments.len() == start || size > MAX_SIZE {
                return None;
            }
            ranges.push(self.fragments.len() + start..self.fragments.len() + fragments.len());
        }
        self.fragments.append(&mut fragments);
        self.tests.push(Test { view, keys: ranges });
        (self.size, self.weight) = (size, self.weight + weight);
        Some(self.tests.len() - 1)
    }

    /// Starts a pass, which may do `limit` units of work on the fragments. `is_shared` says that the text's pieces are
    /// kept for other scripts, so that an index pays even if this script has few patterns.
    pub fn search(&self, view: View, limit: u64, is_shared: bool) -> Search<'_> {
        let (may_match, missing) = (vec![false; self.fragments.len()], None);
        Search { patterns: self, view, is_shared, left: Some(limit), may_match, missing, anchors: Vec::new() }
    }
}

/// A pass that is under way.
pub struct Search<'a> {
    patterns: &'a Patterns,
    view: View,
    is_shared: bool,
    /// The work that may still be done. `None` once the limit has been passed.
    left: Option<u64>,
    /// For each fragment, whether the pieces so far may hold it.
    may_match: Vec<bool>,
    /// The other fragments, each with its range in `anchors`. `None` before the first piece.
    missing: Option<Vec<(usize, Range<usize>)>>,
    anchors: Vec<&'a Anchors>,
}

impl Search<'_> {
    /// Looks for the missing fragments in the next piece. Breaks if there is no point in going on.
    pub fn read(&mut self, piece: &Piece, work: &Work) -> Result<ControlFlow<()>, Halt> {
        let mut missing = match self.missing.take() {
            Some(missing) => missing,
            None => self.choose_anchors(piece, work)?,
        };
        // A fragment that takes more steps than this costs more than its test does.
        let allowance = 200 + piece.bytes.len() / 4;
        let mut walker = Walker::new(&piece.bytes);
        let scans = !self.is_shared && self.anchors.len() <= MOST_SCANS;
        for (number, anchors) in &missing {
            let fragment = &self.patterns.fragments[*number];
            walker.allowance = allowance;
            self.may_match[*number] = self.anchors[anchors.clone()].iter().any(|anchor| {
                let scanned = if scans { fragment.without_index(anchor) } else { None };
                fragment.may_pass(scanned.as_ref().unwrap_or(anchor), piece, &mut walker)
            });
            let done = STEP * (1 + allowance - walker.allowance);
            work.spend(done)?;
            self.left = self.left.and_then(|left| left.checked_sub(done as u64));
            if self.left.is_none() {
                return Ok(ControlFlow::Break(()));
            }
        }
        missing.retain(|(number, _)| !self.may_match[*number]);
        Ok(if self.missing.insert(missing).is_empty() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    }

    fn choose_anchors(&mut self, piece: &Piece, work: &Work) -> Result<Vec<(usize, Range<usize>)>, Halt> {
        work.spend(self.patterns.size / 20)?;
        let tests = self.patterns.tests.iter().filter(|test| test.view == self.view);
        let with_anchors = |number: usize| {
            let start = self.anchors.len();
            self.patterns.fragments[number].choose(piece, &mut self.anchors);
            (number, start..self.anchors.len())
        };
        Ok(tests.flat_map(|test| test.keys.iter().cloned().flatten()).map(with_anchors).collect())
    }

    /// Call this after the last piece, or after a break.
    pub fn finish(self) -> Pass {
        let is_complete = self.left.is_some();
        let lacks_a_fragment = |key: &Range<usize>| self.may_match[key.clone()].contains(&false);
        let is_ruled_out =
            |test: &Test| is_complete && test.view == self.view && test.keys.iter().all(lacks_a_fragment);
        Pass { rules_out: self.patterns.tests.iter().map(is_ruled_out).collect(), is_complete }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::pattern::Regex;
    use crate::sieve::compare::Comparator;
    use crate::sieve::shortcuts::text_index::{Cutter, Form, PIECE};
    use crate::testing::{endless_work, seeded};

    /// Whether the pattern matches the text, and whether a pass rules it out. If the passes with an index and without
    /// one differ, this gives the worse answer.
    fn judge(regex: &Regex, text: &str) -> (bool, bool) {
        let (view, mut patterns) = (View { form: Form::Raw, folds_unicode: false }, Patterns::default());
        let work = endless_work();
        let Ok(groups) = regex.captures(text.as_bytes(), &work) else { return (false, false) };
        patterns.add(view, [regex.tree()].into_iter(), 1);
        let mut cutter = Cutter::default();
        let mut pieces: Vec<_> = cutter.feed(text.as_bytes()).collect();
        cutter.end_part();
        pieces.push(cutter.finish());
        let [by_index, by_scan] = [true, false].map(|is_shared| {
            let mut search = patterns.search(view, u64::MAX, is_shared);
            pieces.iter().find(|piece| search.read(piece, &work).unwrap().is_break());
            search.finish().rules_out == [true]
        });
        let matches = groups.is_some();
        (matches, if matches { by_index || by_scan } else { by_index && by_scan })
    }

    #[test]
    fn a_pattern_is_ruled_out_though_the_text_has_its_words() {
        let text =
            format!("{0}Your contact has the money of the late king, für 5 €. Привет!{0}", " ".repeat(1000));
        for (pattern, matches) in [
            (r"\bof the (late|dead) (king|queen)\b", true),
            (r"\bthe money of the king\b", false),
            (r"\bcontact\b[^.]{0,30}\byour\b", false),
            (r"\bm[_\W]{0,3}[o0][_\W]{0,3}n[_\W]{0,3}[e3][_\W]{0,3}y\b", true),
            (r"\bm[_\W]{0,3}[o0][_\W]{0,3}n[_\W]{0,3}[e3]\b", false),
            ("^your", false),
            ("[a-z ]{26},", true),
            (r"\b[a-z]{12}\b", false),
            (r"\b([a-z]{3,} +){5}", true),
            (r"\b([a-z]{3,} +){6}", false),
            ("money.*queen", false),
            ("[0-9].{0,2}[^ ]{3}[.]", true),
            ("[0-9]{2}.", false),
            ("f(ü|Ü)r [0-9]+ €", true),
            ("(п|П)ривет", true),
            ("(п|П)риве!", false),
        ] {
            let regex = Comparator::Casemap.regex(pattern.as_bytes()).unwrap();
            assert_eq!(judge(&regex, &text), (matches, !matches), "{pattern}");
        }
    }

    #[test]
    fn a_match_is_found_wherever_the_text_is_cut() {
        let regex = Comparator::Casemap.regex(br"\bact +now\b").unwrap();
        for (front, gap) in
            (PIECE - 520..PIECE - 505).map(|front| (front, 1)).chain([(10, PIECE), (PIECE - 900, 2000)])
        {
            let text = format!("{}act{}now{}", "-".repeat(front), " ".repeat(gap), "-".repeat(2000));
            assert_eq!(judge(&regex, &text), (true, false), "{front} and {gap}");
        }
    }

    #[test]
    fn a_row_of_classes_is_found_across_a_cut_and_beyond_its_64th_byte() {
        let regex = Comparator::Casemap.regex(br"\b([a-z]{8,} +){9}").unwrap();
        for front in (PIECE - 620..PIECE - 500).step_by(7) {
            for (words, matches) in [(9, true), (8, false)] {
                let text = format!("{}{}{}", "-".repeat(front), "something ".repeat(words), "-".repeat(2000));
                assert_eq!(judge(&regex, &text), (matches, !matches), "{words} words after {front}");
            }
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn what_matches_is_never_ruled_out(
            pattern in r"(([abAB. é€-]{1,3}|\((a|Ba|b b||a\*b)\|(ab|A| \+|\^|\(b\|-a\)\+)\)|\((é|-|a)\|(€| |B)\)|\[\^?[ab -]{1,2}\]|\\[sWbB<>])([*+?]|\{2\}|\{1,3\}|\{9\}|\{12,\})?|\||\$|\^){1,4}",
            texts in prop::collection::vec("[abAB é€-]{0,8}|[ab]{20}", 12),
        ) {
            for comparator in [Comparator::Octet, Comparator::Casemap] {
                let Ok(regex) = comparator.regex(pattern.as_bytes()) else { continue };
                for text in &texts {
                    prop_assert_ne!(judge(&regex, text), (true, true), "{}", text);
                }
            }
        }
    }
}
