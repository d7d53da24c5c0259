//! A regular expression that may have back-references and look-around, as Postfix's tables allow.

use std::borrow::Cow;
use std::cell::OnceCell;

use super::bytes::{narrowed, widened};
use super::unfinished::Unfinished;

/// The budget of one search, in steps of backtracking.
const MAX_STEPS: usize = 2_000_000;

/// The bytes to search. They are converted at most once, however many expressions search them.
pub struct Haystack<'a> {
    bytes: &'a [u8],
    widened: OnceCell<Cow<'a, str>>,
}

impl<'a> Haystack<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, widened: OnceCell::new() }
    }

    /// The bytes as text, in which a private-use character stands for each byte beyond ASCII.
    pub fn text(&self) -> &str {
        self.widened.get_or_init(|| widened(self.bytes))
    }
}

#[derive(Debug)]
pub struct Backtracking(fancy_regex::Regex);

impl Backtracking {
    /// `source` has been [`widened`].
    pub(super) fn new(source: &str) -> Result<Self, String> {
        let built = fancy_regex::RegexBuilder::new(source).backtrack_limit(MAX_STEPS).build();
        built.map(Self).map_err(|error| error.to_string())
    }

    pub fn is_match(&self, haystack: &Haystack<'_>) -> Result<bool, Unfinished> {
        self.0.is_match(haystack.text()).map_err(Unfinished::too_complex)
    }

    /// Returns the whole match and then what each group matched. The list is empty if the search finds no match or
    /// cannot finish.
    pub(super) fn groups(&self, haystack: &Haystack<'_>) -> Vec<Vec<u8>> {
        let Ok(Some(groups)) = self.0.captures(haystack.text()) else { return Vec::new() };
        groups.iter().map(|group| narrowed(group.map_or("", |group| group.as_str()))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_has_three_results() {
        let pattern = Backtracking::new(r"^(a|aa)+\1$").unwrap();
        let search = |text: &str| pattern.is_match(&Haystack::new(text.as_bytes())).ok();
        assert_eq!(search("aa"), Some(true));
        assert_eq!(search("ab"), Some(false));
        assert_eq!(search(&("a".repeat(100) + "b")), None);
    }

    #[test]
    fn groups_are_given_as_bytes() {
        let groups = Backtracking::new("(a)(b)?(.)").unwrap().groups(&Haystack::new(b"\xE9a\xFF"));
        assert_eq!(groups, [&b"a\xFF"[..], b"a", b"", b"\xFF"]);
    }
}
