//! What is worked out from a test's constant keys when its script is compiled, so that many cost little.

use std::collections::HashSet;

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use regex_syntax::hir::{Hir, HirKind};

use super::compare::{Comparator, Glob, push_literal};
use super::field_index::Pairs;
use super::regex::{self, Regex};
use super::work::{Halt, Work};

/// Fewer keys are as quickly tried one by one.
const MANY_KEYS: usize = 16;
/// Searching for more literals than this is no quicker than running their pattern.
const MAX_ALTERNATIVES: usize = 8;
/// A longer pattern may be too complex to run, and that must still be reported.
const LONGEST_GLOB: usize = 1000;

/// The keys of `:is` or `:contains`, as one matcher.
#[derive(Debug)]
pub enum KeySet {
    Whole(HashSet<Box<[u8]>>, Comparator),
    Parts(AhoCorasick),
}

impl KeySet {
    pub fn whole(keys: &[&[u8]], comparator: Comparator) -> Option<Self> {
        let folded = || keys.iter().map(|key| comparator.fold(key).into()).collect();
        (keys.len() >= MANY_KEYS).then(|| Self::Whole(folded(), comparator))
    }

    pub fn parts(keys: &[&[u8]], comparator: Comparator) -> Option<Self> {
        if keys.len() < MANY_KEYS {
            return None;
        }
        // The other kinds of automaton can take a thousand times the memory of their keys.
        AhoCorasick::builder()
            .kind(Some(AhoCorasickKind::ContiguousNFA))
            .dense_depth(1)
            .ascii_case_insensitive(comparator == Comparator::Casemap)
            .build(keys)
            .ok()
            .map(Self::Parts)
    }

    pub fn matches(&self, value: &[u8], work: &Work) -> Result<bool, Halt> {
        work.spend(15)?;
        match self {
            Self::Whole(keys, comparator) => Ok(keys.contains(&*comparator.fold(value))),
            Self::Parts(automaton) => {
                let is_found = automaton.is_match(value);
                work.spend(if is_found { value.len() / 4 } else { 2 * value.len() }).map(|()| is_found)
            }
        }
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        match self {
            Self::Whole(keys, _) => keys.iter().map(|key| 48 + key.len()).sum(),
            Self::Parts(automaton) => automaton.memory_usage(),
        }
    }
}

/// Texts in lower case, none of them empty. What holds none of them cannot match.
pub type Literals = Box<[Box<[u8]>]>;

fn literals(texts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Option<Literals> {
    let lower = |text: &[u8]| (!text.is_empty()).then(|| text.to_ascii_lowercase().into());
    texts.into_iter().map(|text| lower(text.as_ref())).collect()
}

pub fn literals_of_parts(keys: &[&[u8]]) -> Option<Literals> {
    literals(keys)
}

/// `None` for a pattern that is tied to the start. Running it is quicker than any search.
pub fn literals_of_glob(key: &[u8]) -> Option<Literals> {
    let is_worth_it = key.starts_with(b"*") && key.len() <= LONGEST_GLOB;
    literals([is_worth_it.then(|| Glob::new(key).longest_literal())?])
}

/// Likewise.
pub fn literals_of_regex(regex: &Regex) -> Option<Literals> {
    let tree = regex.tree(Comparator::Octet)?;
    if tree.properties().look_set_prefix().contains(regex_syntax::hir::Look::Start) {
        return None;
    }
    literals(required(&tree)?)
}

/// As [`literals_of_regex`], for a value so short that being tied to the start gains nothing.
pub fn pairs_of_regex(regex: &Regex) -> Option<Vec<Pairs>> {
    Some(required(&regex.tree(Comparator::Octet)?)?.into_iter().map(Pairs::of).collect())
}

pub fn syntax_of_part(key: &[u8], comparator: Comparator) -> Option<Hir> {
    let mut translated = String::new();
    key.iter().for_each(|&byte| push_literal(&mut translated, byte));
    (key.len() <= LONGEST_GLOB).then(|| regex::tree(&translated, comparator))?
}

pub fn syntax_of_glob(key: &[u8], comparator: Comparator) -> Option<Hir> {
    (key.len() <= LONGEST_GLOB).then(|| regex::tree(&Glob::new(key).translated("."), comparator))?
}

/// Texts of which every match holds one.
fn required(tree: &Hir) -> Option<Vec<&[u8]>> {
    let shortest = |texts: &Vec<&[u8]>| texts.iter().map(|text| text.len()).min();
    match tree.kind() {
        HirKind::Literal(literal) => Some(vec![&literal.0]),
        HirKind::Capture(group) => required(&group.sub),
        HirKind::Repetition(repeated) if repeated.min > 0 => required(&repeated.sub),
        HirKind::Concat(parts) => parts.iter().filter_map(required).max_by_key(shortest),
        HirKind::Alternation(choices) => {
            let texts = choices.iter().map(required).collect::<Option<Vec<_>>>()?.concat();
            (texts.len() <= MAX_ALTERNATIVES).then_some(texts)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn what_an_expression_matches_holds_one_of_its_literals(
            pattern in r"([abAB.]{1,3}[*+?]?|\((a|Ba|bb|)\|(ab|A)\)[*+?]?|\[\^?[ab]\]|\||\$){1,4}",
            value in "[abAB]{0,8}",
        ) {
            for comparator in [Comparator::Octet, Comparator::Casemap] {
                let regex = Regex::new(pattern.as_bytes(), comparator).unwrap();
                let work = Work::new(u64::MAX, std::time::Instant::now());
                if let (Ok(Some(_)), Some(literals)) = (regex.captures(value.as_bytes(), &work), literals_of_regex(&regex)) {
                    prop_assert!(literals.iter().any(|text| Comparator::Casemap.short_contains(value.as_bytes(), text)));
                }
            }
        }
    }
}
