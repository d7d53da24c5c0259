//! Majordomo's three kinds of pattern: `/regular expression/`, `%wildcard%` and `"substring"`.
//!
//! All run in time linear in the text, so there are no back-references and no look-around.

use regex_automata::meta::Regex;
use regex_automata::util::syntax;

use super::syntax::{Cursor, Parsed, fault, unescape};

const SIZE_LIMIT: usize = 1 << 20;

#[derive(Debug)]
pub struct Pattern(Regex);

impl Pattern {
    pub fn starts(text: &str) -> bool {
        text.starts_with(['/', '%', '"'])
    }

    pub fn parse<'a>(cursor: &mut Cursor<'a>) -> Parsed<'a, Self> {
        let start = cursor.rest();
        let source = match start.chars().next() {
            Some('/') => cursor.delimited()?.to_owned(),
            Some('%') => wildcard(cursor.delimited()?),
            Some('"') => unescape(cursor.delimited()?).chars().map(literal).collect(),
            _ if cursor.eat_word("ALL") => String::new(),
            _ => return fault(start, "a pattern is missing", "write one such as /example\\.net$/i"),
        };
        let flags = cursor.take_while(|c| c.is_ascii_alphabetic());
        if flags.contains(|c| !"imsx".contains(c)) {
            return fault(flags, format!("`{flags}` is not a pattern's flag"), "use i, m, s or x");
        }
        let options = syntax::Config::new()
            .unicode(false)
            .utf8(false)
            .case_insensitive(flags.contains('i'))
            .multi_line(flags.contains('m'))
            .dot_matches_new_line(flags.contains('s'))
            .ignore_whitespace(flags.contains('x'));
        let limits = Regex::config().utf8_empty(false).nfa_size_limit(Some(SIZE_LIMIT));
        Regex::builder().syntax(options).configure(limits).build(&source).map(Self).or_else(|error| {
            let why = error.syntax_error().map_or("it is too large".into(), ToString::to_string);
            let why = why.lines().last().unwrap_or_default().trim_start_matches("error: ");
            fault(start, format!("this is not a usable pattern: {why}"), "correct or simplify it")
        })
    }

    /// For a setting that holds a pattern and nothing else.
    pub fn parse_whole(text: &str) -> Parsed<'_, Self> {
        let mut cursor = Cursor(text);
        let pattern = Self::parse(&mut cursor)?;
        match cursor.rest() {
            "" => Ok(pattern),
            rest => fault(rest, format!("`{rest}` follows the pattern"), "remove it"),
        }
    }

    pub fn matches(&self, text: impl AsRef<[u8]>) -> bool {
        self.0.is_match(text.as_ref())
    }
}

fn literal(c: char) -> String {
    c.encode_utf8(&mut [0; 4]).bytes().map(|byte| format!("\\x{byte:02X}")).collect()
}

/// As in a shell, it covers the whole text.
fn wildcard(text: &str) -> String {
    let (mut source, mut in_class) = (String::from("^"), false);
    for c in unescape(text).chars() {
        in_class = (in_class || c == '[') && c != ']';
        match c {
            _ if in_class || c == ']' => source.push(c),
            '*' => source.push_str(".*"),
            '?' => source.push('.'),
            _ => source.push_str(&literal(c)),
        }
    }
    source + "$"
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
            assert_eq!(Pattern::parse_whole(pattern).unwrap().matches(text), matches, "{pattern}");
        }
        assert!(Pattern::parse_whole(r"/(a)\1/").unwrap_err().cause.contains("backreferences"));
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_substring_matches_itself(text in r"[a1é.*+?(){}\[\]|^$/% ]{0,10}") {
            let (substring, expression) = (format!("\"{text}\""), format!("/{text}/"));
            prop_assert!(Pattern::parse_whole(&substring).unwrap().matches(&text));
            prop_assert!(Pattern::parse_whole(&expression).err().is_none_or(|fault| !fault.cure.is_empty()));
        }
    }
}
