//! `/pattern/flags`, as regexp_table(5) and pcre_table(5) write it.

use super::backtracking::{Backtracking, Haystack};
use super::bytes::{character, push_character, widened};
use super::posix::{self, Dialect};
use crate::text::file::lenient_text;

/// Reads `\xD0`, `\x{D0}` or `\320` from the text after the backslash. Returns the byte and the length that was read.
fn escaped_byte(text: &str) -> Option<(u8, usize)> {
    let number =
        |digits: &str, radix| u8::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
    if let Some((digits, _)) = text.strip_prefix("x{").and_then(|rest| rest.split_once('}')) {
        Some((number(digits, 16)?, digits.len() + 3))
    } else if let Some(rest) = text.strip_prefix('x') {
        Some((number(rest.get(..2)?, 16)?, 3))
    } else {
        Some((number(text.get(..3)?, 8)?, 3))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Posix,
    Perl,
}

/// Splits `text` into the pattern, its flags and the rest. Any character can be the delimiter.
pub fn split(text: &str) -> Option<(&str, &str, &str)> {
    let mut chars = text.char_indices();
    let (_, delimiter) = chars.next().filter(|(_, c)| !c.is_alphanumeric())?;
    while let Some((at, c)) = chars.next() {
        if c == '\\' {
            chars.next();
        } else if c == delimiter {
            let rest = &text[at + c.len_utf8()..];
            let (flags, rest) =
                rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
            return Some((&text[c.len_utf8()..at], flags, rest));
        }
    }
    None
}

/// Translates a Perl pattern, which has been [`widened`], for the backtracking engine.
fn translate_perl(pattern: &str) -> String {
    let (mut out, mut rest, mut bracket_start) = (String::new(), pattern, None);
    while let Some(c) = rest.chars().next() {
        let mut taken = c.len_utf8();
        let next = rest[taken..].chars().next();
        match (c, bracket_start) {
            ('[', _) if rest.starts_with("[[:<:]]") || rest.starts_with("[[:>:]]") => {
                (out, taken) = (out + r"\b", 7);
            }
            ('[', None) => {
                taken += usize::from(next == Some('^'));
                out += &rest[..taken];
                bracket_start = Some(out.len());
            }
            ('[', Some(_))
                if next == Some(':')
                    && let Some(end) = rest.find(":]") =>
            {
                taken = end + 2;
                out += &rest[..taken];
            }
            (']', Some(start)) if out.len() > start => {
                out.push(c);
                bracket_start = None;
            }
            ('[' | ']' | '&' | '~', Some(_)) => out.extend(['\\', c]),
            ('\\', _) if let Some((byte, length)) = escaped_byte(&rest[1..]) => {
                taken += length;
                push_character(&mut out, character(byte));
            }
            ('\\', _) if let Some(next) = next => {
                taken += next.len_utf8();
                if next.is_ascii_alphanumeric() {
                    out += &rest[..taken];
                } else {
                    push_character(&mut out, next);
                }
            }
            _ => out.push(c),
        }
        rest = &rest[taken..];
    }
    out
}

/// Compiles a pattern. As in Postfix, each flag toggles its setting, so `i` makes the pattern case-sensitive.
pub fn compile(pattern: &str, flags: &str, syntax: Syntax) -> Result<Backtracking, String> {
    let known = if syntax == Syntax::Perl { "imsxAEUX" } else { "im" };
    if let Some(flag) = flags.chars().find(|&flag| !known.contains(flag)) {
        return Err(format!("the flag `{flag}` is not supported"));
    }
    let has = |flag| flags.matches(flag).count() % 2 == 1;
    let has_dot_all = if syntax == Syntax::Perl { !has('s') } else { !has('m') };
    let settings = [('i', !has('i')), ('s', has_dot_all), ('m', has('m')), ('x', has('x')), ('U', has('U'))];
    let settings: String =
        settings.iter().filter(|(_, is_on)| *is_on).map(|(flag, _)| format!("(?{flag})")).collect();
    let anchor = if has('A') { r"\A" } else { "" };
    let source = match syntax {
        Syntax::Posix => posix::translate(pattern.as_bytes(), Dialect::Postfix)?,
        Syntax::Perl => translate_perl(&widened(pattern.as_bytes())),
    };
    Backtracking::new(&format!("{settings}{anchor}{source}"))
}

/// Fills in `$1`, `${1}`, `$(1)` and `$$`. If the search for the groups cannot finish, they are all empty.
pub fn fill(template: &str, expression: &Backtracking, haystack: &Haystack<'_>) -> String {
    let groups = if template.contains('$') { expression.groups(haystack) } else { Vec::new() };
    let (mut out, mut rest) = (String::new(), template);
    while let Some((before, after)) = rest.split_once('$') {
        let inner = after.strip_prefix(['{', '(']);
        let name = inner.unwrap_or(after);
        let (digits, tail) = name.split_at(name.find(|c: char| !c.is_ascii_digit()).unwrap_or(name.len()));
        out += before;
        if let Ok(number) = digits.parse::<usize>() {
            out += &groups.get(number).map(|group| lenient_text(group)).unwrap_or_default();
            rest = if inner.is_some() { tail.strip_prefix(['}', ')']).unwrap_or(tail) } else { tail };
        } else {
            out.push('$');
            rest = after.strip_prefix('$').unwrap_or(after);
        }
    }
    out + rest
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn each_syntax_has_its_own_escapes() {
        assert!(compile(r"\d", "", Syntax::Posix).unwrap_err().contains("pcre"));
        for (pattern, text, by_posix, by_perl) in [
            (r"^[\d]$", "\\", true, false),
            (r"^[]a[:digit:]]+\@", "]A1@", true, true),
            (r"\<b", "a b", true, false),
            (r"^\+44", "+44", true, true),
        ] {
            let haystack = Haystack::new(text.as_bytes());
            let matches = |syntax| compile(pattern, "", syntax).unwrap().is_match(&haystack).unwrap();
            assert_eq!([matches(Syntax::Posix), matches(Syntax::Perl)], [by_posix, by_perl], "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn an_escaped_text_matches_itself(text in r"[a\[\]\\/.$(é^:&]{1,8}", noise in r"[a\[\]\\/$({1é^:]{0,10}") {
            let escaped: String = text.chars().map(|c| if c.is_alphabetic() { c.to_string() } else { format!("\\{c}") }).collect();
            let line = format!("/^({escaped})$/ x");
            let (pattern, flags, rest) = split(&line).unwrap();
            let regex = compile(pattern, flags, Syntax::Posix).unwrap();
            let haystack = Haystack::new(text.as_bytes());
            prop_assert_eq!((fill("$$ ${1}", &regex, &haystack), rest), (format!("$ {text}"), " x"));
            let _ = (compile(&noise, "", Syntax::Perl), fill(&noise, &regex, &haystack), split(&noise));
        }

        #[test]
        fn perls_numeric_escapes_match_bytes(bytes in prop::collection::vec(any::<u8>(), 1..6)) {
            let hexadecimal: String = bytes.iter().map(|byte| format!(r"\x{byte:02x}")).collect();
            let octal: String = bytes.iter().map(|byte| format!(r"[\{byte:03o}]")).collect();
            for pattern in [hexadecimal, octal] {
                let expression = compile(&pattern, "A", Syntax::Perl).unwrap();
                prop_assert_eq!(expression.is_match(&Haystack::new(&bytes)), Ok(true));
            }
        }
    }
}
