//! Comparators (RFC 4790) and relations (RFC 5231), on values in memory.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::casemap;
use crate::pattern::posix::{self, Dialect};
use crate::pattern::{Flags, Regex};
use crate::text::named_enum;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Comparator {
    Octet,
    #[default]
    Casemap,
    Numeric,
    Unicode,
}

impl Comparator {
    pub fn order(self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Octet => a.cmp(b),
            // §9.2 maps to upper case, which puts `_` after the letters.
            Self::Casemap => a.iter().map(u8::to_ascii_uppercase).cmp(b.iter().map(u8::to_ascii_uppercase)),
            Self::Numeric => number(a).cmp(&number(b)),
            Self::Unicode => casemap::fold(a).cmp(&casemap::fold(b)),
        }
    }

    /// How a pattern is read under this comparator. A dot matches a line end too.
    pub fn flags(self) -> Flags {
        Flags::of(if self == Self::Casemap { "is" } else { "s" })
    }

    /// Compiles a key of `:regex`.
    pub fn regex(self, key: &[u8]) -> Result<Regex, String> {
        let regex =
            posix::translate(key, Dialect::Sieve).and_then(|source| Regex::new(&source, self.flags()));
        regex.map_err(|why| format!("this is not a usable regular expression: {why}"))
    }

    /// Weights a length for counting work: folding Unicode counts as 200 times the work of folding ASCII.
    pub fn cost(self, length: usize) -> usize {
        if self == Self::Unicode { length.saturating_mul(200) } else { length }
    }

    /// Whether `text` contains `part`. It allocates nothing, but at worst takes time in proportion to the product of
    /// the two lengths. It does not handle [`Self::Unicode`].
    pub fn short_contains(self, text: &[u8], part: &[u8]) -> bool {
        let Some(first) = part.first() else { return true };
        // Setting this bit makes a letter's two cases the same.
        text.windows(part.len()).filter(|candidate| (candidate[0] | 0x20) == (first | 0x20)).any(
            |candidate| match self {
                Self::Casemap => candidate.eq_ignore_ascii_case(part),
                _ => candidate == part,
            },
        )
    }

    /// Converts `text` so that a plain search for bytes finds what this comparator takes for equal.
    pub fn fold(self, text: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Self::Casemap if text.iter().any(u8::is_ascii_uppercase) => text.to_ascii_lowercase().into(),
            Self::Unicode => casemap::fold(text).into(),
            _ => text.into(),
        }
    }
}

/// Returns a key that sorts by the number at the start of `text`, however many digits it has. Text that does not start
/// with a digit counts as infinity (RFC 4790 §9.1.1).
fn number(text: &[u8]) -> (bool, usize, &[u8]) {
    let digits = &text[..text.iter().take_while(|byte| byte.is_ascii_digit()).count()];
    let significant = &digits[digits.iter().take_while(|&&digit| digit == b'0').count()..];
    (digits.is_empty(), significant.len(), significant)
}

named_enum! {
    /// A relation of RFC 5231.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Relation {
        Less = "lt",
        LessOrEqual = "le",
        Equal = "eq",
        NotEqual = "ne",
        GreaterOrEqual = "ge",
        Greater = "gt",
    }
}

impl Relation {
    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::GreaterOrEqual => ordering.is_ge(),
            Self::Greater => ordering.is_gt(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sieve::strings::Modifier;
    use crate::testing::seeded;

    #[test]
    fn posix_forms_keep_their_meaning() {
        for (pattern, value, matches) in [
            (r"^[\d]+$", r"d\", true),
            (r"^[]a-c&&[:digit:]-]+$", "]B&7-", true),
            (r"^a{,2}\.b{2}$", "A.bb", true),
            (r"\<b", "ab", false),
            ("^.$", "é", false),
            ("a.b", "a\nb", true),
        ] {
            let regex = Comparator::Casemap.regex(pattern.as_bytes()).unwrap();
            assert_eq!(regex.is_match(value.as_bytes()), Ok(matches), "{pattern}");
        }
        for pattern in [r"(a)\1", "(?i)a", "[a", "(", "((a{999}){999}){999}"] {
            assert!(Comparator::Octet.regex(pattern.as_bytes()).is_err(), "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn quoted_text_matches_itself_and_unquoted_text_never_panics(text in r"[a1é.*+?(){}\[\]|^$\\:,-]{0,10}") {
            let quoted = [b"^", &*Modifier::QuoteRegex.apply(text.clone().into()), b"$"].concat();
            prop_assert_eq!(Comparator::Octet.regex(&quoted).unwrap().is_match(text.as_bytes()), Ok(true));
            let _ = Comparator::Octet.regex(text.as_bytes());
        }

        #[test]
        fn a_short_search_agrees_with_the_long_one(text in "[aAb_é]{0,8}", part in "[aAb_é]{0,3}") {
            for comparator in [Comparator::Octet, Comparator::Casemap] {
                let (text, part) = (text.as_bytes(), part.as_bytes());
                let found = memchr::memmem::find(&comparator.fold(text), &comparator.fold(part));
                prop_assert_eq!(comparator.short_contains(text, part), found.is_some());
            }
        }

        #[test]
        fn numbers_sort_by_value(a: u64, b: u64, zeros in "0{0,3}", tail in "[a. ]{0,3}") {
            let order = Comparator::Numeric.order(format!("{zeros}{a}{tail}").as_bytes(), b.to_string().as_bytes());
            prop_assert_eq!(order, a.cmp(&b));
        }
    }
}
