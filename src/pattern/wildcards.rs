//! Many patterns in which `*` is the only wildcard, matched in one pass.

use std::collections::HashMap;

use aho_corasick::AhoCorasick;
use memchr::memmem;

use crate::text::names::other_spelling;

#[derive(Debug, Default)]
pub struct Wildcards {
    patterns: Vec<String>,
    /// Finds each pattern's longest stretch of plain text.
    stretches: Option<AhoCorasick>,
    by_stretch: Vec<Vec<usize>>,
    /// The patterns without any plain text, such as `*`, which are tried on every input.
    always: Vec<usize>,
}

impl Wildcards {
    /// Builds a set whose patterns are case-sensitive.
    pub fn new(patterns: impl IntoIterator<Item = String>) -> Self {
        let patterns: Vec<_> = patterns.into_iter().collect();
        let mut filed = HashMap::<&str, Vec<usize>>::new();
        for (index, pattern) in patterns.iter().enumerate() {
            let longest = pattern.split('*').max_by_key(|stretch| stretch.len()).unwrap_or_default();
            filed.entry(longest).or_default().push(index);
        }
        let mut always = filed.remove("").unwrap_or_default();
        let (stretches, by_stretch): (Vec<_>, Vec<_>) = filed.into_iter().unzip();
        let stretches = if stretches.is_empty() { None } else { AhoCorasick::new(stretches).ok() };
        if stretches.is_none() {
            always.extend(by_stretch.iter().flatten());
        }
        Self { patterns, stretches, by_stretch, always }
    }

    /// Builds a set for domain names and addresses, with both spellings of an international domain. The text that is
    /// looked up in it must be in lower case.
    pub fn of_names<'a>(patterns: impl IntoIterator<Item = &'a String>) -> Self {
        let names = patterns.into_iter().map(|pattern| pattern.trim_end_matches('.').to_lowercase());
        Self::new(names.flat_map(|name| other_spelling(&name).into_iter().chain([name])))
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    /// A pattern that covers all of `text`.
    pub fn find(&self, text: impl AsRef<[u8]>) -> Option<&str> {
        self.covering(text.as_ref()).next()
    }

    pub fn covering<'a>(&'a self, text: &[u8]) -> impl Iterator<Item = &'a str> {
        let hits = self.stretches.iter().flat_map(|stretches| stretches.find_overlapping_iter(text));
        let mut hits: Vec<_> = hits.map(|hit| hit.pattern().as_usize()).collect();
        hits.sort_unstable();
        hits.dedup();
        let candidates = self.always.iter().chain(hits.into_iter().flat_map(|hit| &self.by_stretch[hit]));
        candidates.map(|&index| &*self.patterns[index]).filter(move |pattern| covers(pattern, text))
    }
}

/// Whether `pattern`, in which `*` is the only wildcard, covers all of `text`. Unlike a `Glob`, which must count its
/// work and keep captures, this takes linear time and no memory.
pub fn covers(pattern: &str, text: &[u8]) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern.as_bytes() == text };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(first.as_bytes()).and_then(|text| text.strip_suffix(last.as_bytes()));
    let Some(mut rest) = between else { return false };
    for stretch in middle.split('*') {
        let Some(at) = memmem::find(rest, stretch.as_bytes()) else { return false };
        rest = &rest[at + stretch.len()..];
    }
    true
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn the_set_agrees_with_a_regular_expression(patterns in prop::collection::vec("[abA*]{0,5}", 1..4), text in "[abA]{0,6}") {
            let either = format!("^({})$", patterns.join("|").replace('*', ".*"));
            let expected = regex_automata::meta::Regex::new(&either).unwrap().is_match(&text);
            prop_assert_eq!(Wildcards::new(patterns).find(&text).is_some(), expected);
        }
    }
}
