//! The many constant keys of one test, made into one matcher when its script is compiled.

use std::collections::HashSet;

use aho_corasick::{AhoCorasick, AhoCorasickKind};

use super::compare::Comparator;
use crate::system::work::{Halt, Work};

/// A test with fewer keys gets no key set, because trying them one by one is as quick.
const MANY_KEYS: usize = 16;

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
