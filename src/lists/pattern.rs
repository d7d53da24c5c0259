//! Majordomo's three kinds of pattern: `/regular expression/`, `%wildcard%` and `"substring"`.
//!
//! All run in time linear in the text, so there are no back-references and no look-around.

use super::syntax::{Cursor, Parsed, fault, unescape};
use crate::config::ListDialect::{self, Majordomo, Sievegate};
use crate::pattern::majordomo::{literals, translate_perl, wildcard};
use crate::pattern::{Flags, Regex};

/// The most bytes of states that a pattern keeps from one message to the next.
const CACHE: usize = 2 << 20;

#[derive(Debug)]
pub struct Pattern {
    regex: Regex,
    /// The expression and its flags.
    source: (String, String),
    is_negated: bool,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.source, self.is_negated) == (&other.source, other.is_negated)
    }
}

impl Pattern {
    pub fn starts(text: &str) -> bool {
        text.starts_with(['/', '%', '"'])
    }

    pub fn parse<'a>(cursor: &mut Cursor<'a>, dialect: ListDialect) -> Parsed<'a, Self> {
        let start = cursor.rest();
        let source = match (start.chars().next(), dialect) {
            (Some('/'), Sievegate) => cursor.delimited()?.to_owned(),
            (Some('/'), Majordomo) => translate_perl(cursor.delimited()?),
            (Some('%'), Sievegate) => format!("^{}$", wildcard(&unescape(cursor.delimited()?), dialect)),
            (Some('%'), Majordomo) => wildcard(cursor.delimited()?, dialect),
            (Some('"'), Sievegate) => literals(&unescape(cursor.delimited()?)),
            (Some('"'), Majordomo) => literals(cursor.delimited()?),
            _ if cursor.eat_word("ALL") => String::new(),
            _ => return fault(start, "a pattern is missing", "write one such as /example\\.net$/i"),
        };
        let flags = cursor.take_while(|c| c.is_ascii_alphabetic());
        if flags.contains(|c| !"imsx".contains(c)) {
            return fault(flags, format!("`{flags}` is not a pattern's flag"), "use i, m, s or x");
        }
        Self::build(start, source, flags)
    }

    /// Compiles the regular expression `source`. An error points to the text `at`.
    pub fn build<'a>(at: &'a str, source: String, flags: &str) -> Parsed<'a, Self> {
        match Regex::new(&source, Flags::of(flags)) {
            Ok(regex) => {
                Ok(Self { regex: regex.with_cache(CACHE), source: (source, flags.into()), is_negated: false })
            }
            Err(why) => fault(at, format!("this is not a usable pattern: {why}"), "correct or simplify it"),
        }
    }

    /// For a setting that holds a pattern and nothing else.
    pub fn parse_whole(text: &str, dialect: ListDialect) -> Parsed<'_, Self> {
        let mut cursor = Cursor(text);
        let is_negated = cursor.eat("!");
        let pattern = Self::parse(&mut cursor, dialect)?.negated_if(is_negated);
        match cursor.rest() {
            "" => Ok(pattern),
            rest => fault(rest, format!("`{rest}` follows the pattern"), "remove it"),
        }
    }

    pub fn negated_if(self, is_negated: bool) -> Self {
        Self { is_negated, ..self }
    }

    pub fn matches(&self, text: impl AsRef<[u8]>) -> bool {
        // The search has no budget, so it always finishes.
        (self.regex.is_match(text.as_ref()) == Ok(true)) != self.is_negated
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn each_kind_matches_in_its_own_way() {
        for (pattern, text, matches) in [
            (r"/\@example\.net$/i", "Ann@EXAMPLE.net", true),
            (r"/a\/b/", "a/b", true),
            ("/café/", "un café", true),
            ("/ann/", "ANN", false),
            ("%*@example.???%", "ann@example.org", true),
            ("%[a-c]nn%", "ann@example.org", false),
            ("\"a.n\"", "ann", false),
            ("ALL", "", true),
        ] {
            assert_eq!(Pattern::parse_whole(pattern, Sievegate).unwrap().matches(text), matches, "{pattern}");
        }
        let tag = Pattern::parse_whole(r"/\<html\>/", Majordomo).unwrap();
        assert!(tag.matches("<html>") && !tag.matches("I like html"));
        assert!(Pattern::parse_whole(r"/(a)\1/", Sievegate).unwrap_err().cause.contains("backreferences"));
    }

    #[test]
    fn majordomos_patterns_are_perls() {
        for (pattern, text) in [
            (r"/net\Z/", "a.net"),
            ("/^[[]ADV]/", "[ADV]"),
            ("/^[[:digit:]&&]+$/", "1&"),
            ("/[]a]$1/", "]$1"),
        ] {
            let pattern = Pattern::parse_whole(pattern, Majordomo).ok().unwrap();
            assert!(pattern.matches(text) && !pattern.matches("other"), "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_substring_matches_itself(text in r"[a1é.*+?(){}\[\]|^$/% ]{0,10}") {
            let (substring, expression) = (format!("\"{text}\""), format!("/{text}/"));
            prop_assert!(Pattern::parse_whole(&substring, Sievegate).unwrap().matches(&text));
            prop_assert!(Pattern::parse_whole(&expression, Sievegate).err().is_none_or(|fault| !fault.cure.is_empty()));
        }
    }
}
