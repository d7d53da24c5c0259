//! What the small parsers of this module share: a cursor, and a fault that knows its place.

use crate::text::diagnostic::{Diagnostic, Place};
use crate::text::file::TextFile;

#[derive(Debug)]
pub struct Fault<'a> {
    /// A slice of the text that was being read.
    pub at: &'a str,
    pub cause: String,
    pub cure: String,
}

pub type Parsed<'a, T> = Result<T, Fault<'a>>;

pub fn fault<T>(at: &str, cause: impl Into<String>, cure: impl Into<String>) -> Parsed<'_, T> {
    Err(Fault { at, cause: cause.into(), cure: cure.into() })
}

impl Fault<'_> {
    pub fn in_file(self, file: &TextFile) -> Diagnostic {
        file.place_of(self.at).error(self.cause, self.cure)
    }
}

/// The warning for a list that sets no `dialect`, when Majordomo would read `what` differently than we do.
pub fn reads_otherwise(place: Place, what: &str) -> Diagnostic {
    let cure = "if it comes from there, set dialect = \"majordomo\" for the list; otherwise write it as a /regular expression/";
    place.warning(format!("Majordomo reads {what} in another way"), cure)
}

/// The text that is still to be read.
pub struct Cursor<'a>(pub &'a str);

impl<'a> Cursor<'a> {
    /// Skips white space and comments, and returns the text that is left.
    pub fn rest(&mut self) -> &'a str {
        self.0 = self.0.trim_start();
        while self.0.starts_with('#') {
            self.0 = self.0[self.0.find('\n').unwrap_or(self.0.len())..].trim_start();
        }
        self.0
    }

    pub fn eat(&mut self, sign: &str) -> bool {
        self.rest().strip_prefix(sign).map(|rest| self.0 = rest).is_some()
    }

    /// Takes `keyword`, in any letter case, if it is the whole of the next word.
    pub fn eat_word(&mut self, keyword: &str) -> bool {
        let mut ahead = Self(self.rest());
        let is_next = ahead.word().eq_ignore_ascii_case(keyword);
        if is_next {
            *self = ahead;
        }
        is_next
    }

    pub fn word(&mut self) -> &'a str {
        self.rest();
        self.take_while(|c| c.is_ascii_alphanumeric() || c == '_')
    }

    pub fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self.0.split_at(self.0.find(|c| !belongs(c)).unwrap_or(self.0.len()));
        self.0 = rest;
        taken
    }

    /// Takes the next character as a delimiter, and reads up to its next unescaped occurrence on the same line.
    pub fn delimited(&mut self) -> Parsed<'a, &'a str> {
        let start = self.rest();
        let mut chars = start.char_indices();
        let mark = chars.next().map_or('"', |(_, mark)| mark);
        while let Some((at, c)) = chars.next().filter(|&(_, c)| c != '\n') {
            if c == '\\' {
                chars.next();
            } else if c == mark {
                self.0 = &start[at + mark.len_utf8()..];
                return Ok(&start[mark.len_utf8()..at]);
            }
        }
        fault(start, format!("this `{mark}` is never closed"), format!("add a `{mark}` on the same line"))
    }

    /// A quoted string, or else the text up to one of `stops`.
    pub fn value(&mut self, stops: &[char]) -> Parsed<'a, String> {
        self.0 = self.0.trim_start_matches([' ', '\t']);
        if self.0.starts_with(['“', '”', '‘', '’']) {
            return fault(self.0, "this is a curly quote", "use straight quotes: \"");
        }
        if self.0.starts_with(['"', '\'']) {
            return self.delimited().map(unescape);
        }
        Ok(self.take_while(|c| c != '\n' && !stops.contains(&c)).trim_end().into())
    }
}

pub fn unescape(text: &str) -> String {
    let mut chars = text.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect()
}
