//! Translates the patterns of mailing lists for the linear engine: regular expressions, wildcards and substrings.

use crate::config::ListDialect::{self, Sievegate};

fn literal(c: char) -> String {
    c.encode_utf8(&mut [0; 4]).bytes().map(|byte| format!("\\x{byte:02X}")).collect()
}

/// Translates a substring into a regular expression.
pub fn literals(text: &str) -> String {
    text.chars().map(literal).collect()
}

/// Translates a Perl regular expression, as Majordomo reads it, into the syntax of the linear engine. To Majordomo a `$`
/// is an anchor only at the end, or before a space.
pub fn translate_perl(text: &str) -> String {
    let (mut source, mut chars, mut class_start) = (String::new(), text.chars().peekable(), None);
    while let Some(c) = chars.next() {
        let next = chars.peek().copied();
        match (c, class_start) {
            ('\\', _) => match chars.next() {
                Some(bracket @ ('<' | '>')) => source.push(bracket),
                Some('Z') => source += r"\n?\z",
                escaped => source.extend([c].into_iter().chain(escaped)),
            },
            ('$', _) if next.is_some_and(|next| !next.is_whitespace()) => source += r"\$",
            ('[', None) => {
                source.extend([c].into_iter().chain(chars.next_if_eq(&'^')));
                class_start = Some(source.len());
            }
            ('[', Some(_)) if next == Some(':') => {
                source.extend([c].into_iter().chain(chars.by_ref().take_while(|&c| c != ']')).chain([']']))
            }
            ('[' | '&' | '~', Some(_)) => source.extend(['\\', c]),
            (']', Some(start)) if source.len() > start => {
                source.push(c);
                class_start = None;
            }
            _ => source.push(c),
        }
    }
    source
}

/// Translates a wildcard pattern into a regular expression. In Majordomo's dialect, brackets hold only single
/// characters, with no range and no negation.
pub fn wildcard(text: &str, dialect: ListDialect) -> String {
    let (mut source, mut in_class) = (String::new(), false);
    for c in text.chars() {
        in_class = (in_class || c == '[') && c != ']';
        match c {
            '[' | ']' => source.push(c),
            _ if in_class && dialect == Sievegate => source.push(c),
            '*' if !in_class => source.push_str(".*"),
            '?' if !in_class => source.push('.'),
            _ => source.push_str(&literal(c)),
        }
    }
    source
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::config::ListDialect::Majordomo;
    use crate::pattern::{Flags, Glob, Regex};
    use crate::testing::{endless_work, seeded};

    fn matches(source: &str, text: &str) -> bool {
        Regex::new(source, Flags::of("")).unwrap().is_match(text.as_bytes()).unwrap()
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_wildcard_without_brackets_agrees_with_a_glob(pattern in "[a.é*?]{0,5}", text in "[a.é]{0,5}") {
            let expected = Glob::new(pattern.as_bytes()).captures(text.as_bytes(), &endless_work()).unwrap().is_some();
            for dialect in [Sievegate, Majordomo] {
                prop_assert_eq!(matches(&format!("^{}$", wildcard(&pattern, dialect)), &text), expected);
            }
        }

        #[test]
        fn perls_escaped_punctuation_matches_itself(text in r"[a<>$&~\[\]\\.^]{0,8}") {
            let escaped: String = text.chars().map(|c| if c == 'a' { c.to_string() } else { format!("\\{c}") }).collect();
            let source = translate_perl(&format!("^{escaped}$"));
            prop_assert!(matches(&source, &text));
        }
    }
}
