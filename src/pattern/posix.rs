//! Translates POSIX extended regular expressions (IEEE 1003.1 §9.4), with the GNU escapes, into an engine's syntax.
//!
//! Where the standard leaves a choice, the GNU C library is the model.

use super::bytes::{character, push_character, push_literal};
use super::glob::MAX_CAPTURES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Sieve's `:regex`, for the linear engine. It has no back-references, and `\d` is the letter d.
    Sieve,
    /// A regexp table, for the backtracking engine. It has back-references, and `\d` is an error.
    Postfix,
}

use Dialect::{Postfix, Sieve};

pub fn translate(mut pattern: &[u8], dialect: Dialect) -> Result<String, String> {
    let (mut out, mut groups) = (String::new(), 0);
    while let [byte, rest @ ..] = pattern {
        pattern = rest;
        match (byte, rest) {
            (b'\\', []) => return Err("it ends in a backslash".into()),
            (b'\\', [escaped, rest @ ..]) => {
                escape(*escaped, dialect, &mut out)?;
                pattern = rest;
            }
            (b'(', [b'?', ..]) => return Err("`(?` is not POSIX".into()),
            (b'(', _) => {
                groups += 1;
                // Groups beyond the last match variable do not capture. No script could read them, and a search needs
                // memory for states times groups.
                out += if dialect == Sieve && groups >= MAX_CAPTURES { "(?:" } else { "(" };
            }
            // `[[:<:]]` and `[[:>:]]` are BSD's word boundaries. In a table, each matches at either end of a word.
            (b'[', [b'[', b':', side @ (b'<' | b'>'), b':', b']', b']', rest @ ..]) => {
                out.extend(['\\', if dialect == Sieve { char::from(*side) } else { 'b' }]);
                pattern = rest;
            }
            (b'[', _) => match bracket(rest, dialect, &mut out) {
                Some(rest) => pattern = rest,
                None if dialect == Sieve => return Err("a `[` is never closed".into()),
                // The backtracking engine reports the open bracket in its own words.
                None => break,
            },
            (b'{', [b'0'..=b'9' | b',', ..]) => {
                let end = memchr::memchr(b'}', rest).ok_or("a `{` is never closed")?;
                out.push('{');
                if dialect == Sieve {
                    // The linear engine needs a lower bound, and must get the comma and the brace unescaped.
                    out += if rest[0] == b',' { "0" } else { "" };
                    out += &String::from_utf8_lossy(&rest[..=end]);
                    pattern = &rest[end + 1..];
                }
            }
            (b'.' | b'*' | b'+' | b'?' | b')' | b'|' | b'^' | b'$', _) => out.push(char::from(*byte)),
            _ => push_ordinary(*byte, dialect, &mut out),
        }
    }
    Ok(out)
}

/// Appends a byte that has no special meaning where it stands.
fn push_ordinary(byte: u8, dialect: Dialect, out: &mut String) {
    match dialect {
        Sieve => push_literal(out, byte),
        Postfix => out.push(character(byte)),
    }
}

/// Appends a byte that the engine might otherwise take for syntax.
fn push_quoted(byte: u8, dialect: Dialect, out: &mut String) {
    match dialect {
        Sieve => push_literal(out, byte),
        Postfix => push_character(out, character(byte)),
    }
}

/// Translates the byte after a backslash.
fn escape(byte: u8, dialect: Dialect, out: &mut String) -> Result<(), String> {
    match (char::from(byte), dialect) {
        ('1'..='9', Sieve) => return Err("back references are not allowed".into()),
        (c @ ('1'..='9' | 'w' | 'W' | 's' | 'S' | 'b' | 'B' | '<' | '>'), _) => out.extend(['\\', c]),
        (c, Postfix) if c.is_ascii_alphabetic() => {
            return Err(format!("`\\{c}` is not POSIX, and belongs in a pcre table"));
        }
        _ => push_quoted(byte, dialect, out),
    }
    Ok(())
}

/// Translates what follows a `[` (§9.3.5), and returns what follows its `]`. Inside brackets a backslash is an ordinary
/// character, and so is a leading `]`.
fn bracket<'a>(mut rest: &'a [u8], dialect: Dialect, out: &mut String) -> Option<&'a [u8]> {
    out.push('[');
    if let Some(after) = rest.strip_prefix(b"^") {
        out.push('^');
        rest = after;
    }
    let mut is_first = true;
    loop {
        rest = match rest {
            [b']', after @ ..] if !is_first => {
                out.push(']');
                return Some(after);
            }
            [b'[', b':', ..] => {
                let (class, after) = rest.split_at(memchr::memmem::find(rest, b":]")? + 2);
                out.push_str(&String::from_utf8_lossy(class));
                after
            }
            // An equivalence class holds one byte. It is written as a set, so that it cannot start a range.
            [b'[', b'=', byte, b'=', b']', after @ ..] => {
                out.push('[');
                push_quoted(*byte, dialect, out);
                out.push(']');
                after
            }
            _ => match element(rest, dialect, out)? {
                [b'-', high @ ..] if !high.starts_with(b"]") => {
                    out.push('-');
                    element(high, dialect, out)?
                }
                after => after,
            },
        };
        is_first = false;
    }
}

/// Translates one character in brackets, which may be the start or the end of a range, and returns what follows it.
fn element<'a>(rest: &'a [u8], dialect: Dialect, out: &mut String) -> Option<&'a [u8]> {
    if let [b'[', b'.', byte, b'.', b']', after @ ..] = rest {
        push_quoted(*byte, dialect, out);
        return Some(after);
    }
    let (&byte, after) = rest.split_first()?;
    match byte {
        // To the engines, `--` is the difference of two sets.
        b'-' if out.ends_with('-') || after.starts_with(b"-") => push_quoted(byte, dialect, out),
        b'\\' | b'[' | b']' | b'&' | b'~' if dialect == Postfix => out.extend(['\\', char::from(byte)]),
        _ => push_ordinary(byte, dialect, out),
    }
    Some(after)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::pattern::{Backtracking, Flags, Haystack, Regex};
    use crate::testing::seeded;

    /// Whether `text` matches in Sieve's dialect and in Postfix's. `None` stands for an error.
    fn matches(pattern: &str, text: &str) -> [Option<bool>; 2] {
        let source = |dialect| translate(pattern.as_bytes(), dialect);
        let in_sieve = source(Sieve).and_then(|source| Regex::new(&source, Flags::of("")));
        let in_postfix = source(Postfix).and_then(|source| Backtracking::new(&source));
        [
            in_sieve.ok().map(|regex| regex.is_match(text.as_bytes()).unwrap()),
            in_postfix.ok().map(|pattern| pattern.is_match(&Haystack::new(text.as_bytes())).unwrap()),
        ]
    }

    #[test]
    fn both_dialects_agree_with_the_c_library() {
        for (pattern, text, expected) in [
            ("^[[=a=]]$", "a", Some(true)),
            ("^[[=a=]]$", "=]", Some(false)),
            ("^[[.-.]]$", "-", Some(true)),
            ("^[[.^.]a]$", "^", Some(true)),
            ("^[[.a.]-c]$", "b", Some(true)),
            ("^[[.a.]-c]$", "-", Some(false)),
            ("^[a-[.c.]]$", "b", Some(true)),
            ("^[+--]$", ",", Some(true)),
            ("^[--/]$", ".", Some(true)),
            ("^[]-a]$", "_", Some(true)),
            ("^[a-]$", "-", Some(true)),
            ("^a{,2}$", "aa", Some(true)),
            ("[[:a]", "a", None),
            ("[a", "a", None),
            ("a{1", "a{1", None),
            ("(?i)a", "a", None),
        ] {
            assert_eq!(matches(pattern, text), [expected; 2], "{pattern} on {text}");
        }
    }

    #[test]
    fn each_dialect_keeps_its_own_rules() {
        assert_eq!(matches(r"(a)\1", "aa"), [None, Some(true)]);
        assert_eq!(matches(r"\d", "d"), [Some(true), None]);
        assert_eq!(matches("a[[:<:]]", "a"), [Some(false), Some(true)]);
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn brackets_mean_the_same_in_both_dialects(
            pattern in r"\[\^?\]?([ac&~^\\é+-]|\[:digit:\]|\[=a=\]|\[\.[a^-]\.\]){1,5}\]",
            text in r"[abc1&~^\\é+,\]-]",
        ) {
            let [in_sieve, in_postfix] = matches(&pattern, &text);
            prop_assert_eq!(in_sieve, in_postfix);
        }
    }
}
