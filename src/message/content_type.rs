//! Content-Type and Content-Disposition (RFC 2045 §5.1 and RFC 2231).
//!
//! Mail programs differ on a damaged or repeated parameter, so every reading of it is kept. The
//! likeliest comes first.

use std::collections::{BTreeMap, HashSet};
use std::fmt;

use percent_encoding::percent_decode;

use super::charset::Charset;
use super::encoded_words;
use super::header::Field;
use crate::text::file::lenient_text;

/// How many bytes we look ahead for the end of a comment, in the places where the parser must know if it has one.
const LONGEST_COMMENT: usize = 200;

/// A value such as `text/plain; charset=utf-8` or `attachment; filename=a.pdf`.
#[derive(Clone, Debug, Default)]
pub struct ContentType {
    /// In lower case, as are `subtype` and the names of parameters.
    pub kind: String,
    pub subtype: String,
    parameters: Vec<(String, Vec<u8>)>,
}

impl ContentType {
    pub fn parse(field: &Field) -> Self {
        let line: Vec<u8> =
            field.raw_value().iter().copied().filter(|byte| !b"\r\n".contains(byte)).collect();
        let mut rest = &line[..];
        let mut kind = token(&mut rest);
        let mut subtype = String::new();
        if let Some(after) = rest.strip_prefix(b"/") {
            rest = after;
            subtype = token(&mut rest);
        } else if rest.starts_with(b"=") {
            (kind, rest) = (String::new(), &line[..]);
        }
        Self { kind, subtype, parameters: join_pieces(written_parameters(rest)) }
    }

    pub(super) fn of(kind: &str, subtype: &str) -> Self {
        Self { kind: kind.into(), subtype: subtype.into(), parameters: Vec::new() }
    }

    pub(super) fn retyped(self, kind: &str, subtype: &str) -> Self {
        Self { parameters: self.parameters, ..Self::of(kind, subtype) }
    }

    /// The likeliest value of a parameter, with any encoded words (RFC 2047) left undecoded.
    pub(super) fn raw_parameter(&self, name: &str) -> Option<&[u8]> {
        self.parameters.iter().find(|(other, _)| other == name).map(|(_, value)| &**value)
    }

    /// Every reading of a parameter, each once.
    pub fn parameters(&self, name: &str) -> impl Iterator<Item = String> + use<'_> {
        let (name, mut seen) = (name.to_ascii_lowercase(), HashSet::new());
        let named = self.parameters.iter().filter(move |(other, _)| *other == name);
        named
            .map(|(_, value)| encoded_words::decode(&lenient_text(value)))
            .filter(move |text| seen.insert(text.clone()))
    }

    pub fn is(&self, kind: &str, subtype: &str) -> bool {
        self.kind == kind && self.subtype == subtype
    }

    pub fn is_html(&self) -> bool {
        self.is("text", "html") || self.is_xhtml()
    }

    pub(super) fn is_xhtml(&self) -> bool {
        self.is("application", "xhtml+xml")
    }

    pub fn is_text(&self) -> bool {
        self.kind == "text" || self.is_xhtml()
    }

    pub(super) fn is_message(&self) -> bool {
        self.kind == "message" && matches!(&*self.subtype, "rfc822" | "global" | "news")
    }
}

impl fmt::Display for ContentType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.kind, if self.subtype.is_empty() { "" } else { "/" }, self.subtype)
    }
}

fn skip_blanks_and_comments(rest: &mut &[u8]) {
    let mut depth = 0_usize;
    while let Some(&byte) = rest.first() {
        match byte {
            b'(' => depth += 1,
            b')' if depth > 0 => depth -= 1,
            // A comment that is never closed does not hide the parameters after it.
            b';' if depth > 0 && !rest.iter().take(LONGEST_COMMENT).any(|&byte| byte == b')') => return,
            _ if depth > 0 || byte.is_ascii_whitespace() => {}
            _ => return,
        }
        *rest = &rest[1..];
    }
}

fn is_token_byte(byte: &u8) -> bool {
    !byte.is_ascii_whitespace() && !b"()/;=,".contains(byte)
}

/// The next word in lower case, with the blanks and comments round it taken too.
pub(super) fn token(rest: &mut &[u8]) -> String {
    skip_blanks_and_comments(rest);
    let (word, after) = rest.split_at(rest.iter().take_while(|byte| is_token_byte(byte)).count());
    *rest = after;
    skip_blanks_and_comments(rest);
    lenient_text(word).trim_matches('"').to_ascii_lowercase()
}

/// Returns each parameter's name, with all the ways in which mail programs might read its value.
fn written_parameters(mut rest: &[u8]) -> Vec<(String, Vec<Vec<u8>>)> {
    let mut parameters = Vec::new();
    while !rest.is_empty() {
        let name = token(&mut rest);
        if let Some(after) = rest.strip_prefix(b"=") {
            rest = after.trim_ascii_start();
            let start = &rest[..rest.len().min(LONGEST_COMMENT)];
            let mut past_comment = start;
            skip_blanks_and_comments(&mut past_comment);
            let readings = if past_comment.starts_with(b"\"") {
                rest = &rest[start.len() - past_comment.len() + 1..];
                quoted_value(&mut rest)
            } else {
                bare_value(&mut rest)
            };
            parameters.push((name, readings));
        } else if name.is_empty() {
            rest = rest.get(1..).unwrap_or_default();
        }
    }
    parameters
}

/// Returns the possible readings of a quoted value. `rest` starts after the opening quote.
fn quoted_value(rest: &mut &[u8]) -> Vec<Vec<u8>> {
    let all = *rest;
    let (mut value, mut is_closed) = (Vec::new(), false);
    while !is_closed && let Some(&byte) = rest.split_off_first() {
        match byte {
            b'"' => is_closed = true,
            b'\\' => value.extend(rest.split_off_first()),
            _ => value.push(byte),
        }
    }
    let written = &all[..all.len() - rest.len()];
    let up_to = |end: u8| written.split(|&byte| byte == end).next().unwrap_or_default().to_vec();
    let mut readings = vec![value.clone()];
    // Outlook treats a backslash as an ordinary character, not as an escape.
    if written.contains(&b'\\') {
        readings.push(up_to(b'"'));
    }
    if !is_closed {
        readings.insert(0, up_to(b';'));
    }
    let tail = &rest[..rest.iter().take_while(|byte| !b";=".contains(byte)).count()];
    if !tail.trim_ascii().is_empty()
        && !tail.trim_ascii().starts_with(b"(")
        && rest.get(tail.len()) != Some(&b'=')
    {
        readings.push([&value, tail.trim_ascii_end()].concat());
        *rest = &rest[tail.len()..];
    }
    readings
}

/// Returns the possible readings of an unquoted value, which ends at a `;` or at what looks like another parameter.
fn bare_value(rest: &mut &[u8]) -> Vec<Vec<u8>> {
    let starts_parameter = |text: &[u8]| {
        let length =
            text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"-*".contains(byte)).count();
        length > 0 && text.get(length) == Some(&b'=')
    };
    let is_end = |&at: &usize| {
        rest[at] == b';' || (rest[at].is_ascii_whitespace() && starts_parameter(&rest[at + 1..]))
    };
    let (value, after) = rest.split_at((0..rest.len()).find(is_end).unwrap_or(rest.len()));
    *rest = after;
    let value = value.trim_ascii_end();
    let mut readings = vec![value.to_vec()];
    if let Some(at) = value.iter().rposition(|&byte| byte == b'(').filter(|_| value.ends_with(b")")) {
        let is_surely_comment = value[..at].ends_with(b" ") || value[..at].ends_with(b"\t");
        readings.insert(usize::from(!is_surely_comment), value[..at].trim_ascii_end().to_vec());
    }
    readings
}

/// One section of a value that RFC 2231 has split or encoded.
struct Piece {
    bytes: Vec<u8>,
    is_encoded: bool,
}

/// Joins and decodes the values that use RFC 2231. They are listed before the plain ones, since mail programs prefer
/// them.
fn join_pieces(written: Vec<(String, Vec<Vec<u8>>)>) -> Vec<(String, Vec<u8>)> {
    let (mut whole, mut plain) = (Vec::new(), Vec::new());
    let mut split = BTreeMap::<String, BTreeMap<u32, Vec<Piece>>>::new();
    for (name, readings) in written {
        let Some((base, section)) = name.split_once('*') else {
            plain.extend(readings.into_iter().map(|value| (name.clone(), value)));
            continue;
        };
        let pieces = readings.into_iter().map(|bytes| Piece { bytes, is_encoded: name.ends_with('*') });
        match section.trim_end_matches('*').parse() {
            Ok(number) => split.entry(base.into()).or_default().entry(number).or_default().extend(pieces),
            Err(_) => whole.extend(pieces.map(|piece| (base.to_owned(), join([&piece])))),
        }
    }
    for (name, sections) in split {
        whole.push((name.clone(), join(sections.values().filter_map(|pieces| pieces.first()))));
        whole.push((name, join(sections.values().filter_map(|pieces| pieces.last()))));
    }
    whole.extend(plain);
    whole
}

fn join<'a>(pieces: impl IntoIterator<Item = &'a Piece>) -> Vec<u8> {
    let (mut charset, mut bytes) = (None, Vec::new());
    for (index, piece) in pieces.into_iter().enumerate() {
        match piece.bytes.splitn(3, |&byte| byte == b'\'').collect::<Vec<_>>()[..] {
            _ if !piece.is_encoded => bytes.extend_from_slice(&piece.bytes),
            [label, _language, text] if index == 0 => {
                charset = Charset::named(&lenient_text(label));
                bytes.extend(percent_decode(text));
            }
            _ => bytes.extend(percent_decode(&piece.bytes)),
        }
    }
    encoded_words::to_text(charset, &bytes).into_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn names(value: &str) -> Vec<String> {
        ContentType::parse(&Field::verbatim(b"Content-Type", value.as_bytes())).parameters("Name").collect()
    }

    #[test]
    fn every_reading_of_a_parameter_is_kept() {
        for (value, readings) in [
            ("a/b; name=\"a.txt\"; name*=UTF-8''a.exe", &["a.exe", "a.txt"][..]),
            ("a/b; NAME=a.txt; name = a.exe", &["a.txt", "a.exe"]),
            ("; name=setup(1).exe", &["setup(1).exe"]),
            ("name=my file.exe size=3", &["my file.exe"]),
            ("a/b name=a.exe (a program)", &["a.exe", "a.exe (a program)"]),
            ("a/b (; name=\"a;b\"", &["a;b"]),
            ("a/b; name=\"=?utf-8?q?a.e?=\n =?utf-8?b?eGU?=\"", &["a.exe"]),
            ("a/b; name==?utf-8?q?a.e?= =?utf-8?q?xe?=", &["a.exe"]),
            ("a/b; name*1=.exe; name*0*=iso-8859-1'de'%E4", &["ä.exe"]),
            ("a/b; name=\"a.exe; size=3", &["a.exe", "a.exe; size=3"]),
            ("a/b; name=\"a\".exe; size=3", &["a", "a.exe"]),
            ("a/b; x=\"; name=no\"name=\"c:\\a.exe\"", &["c:a.exe", "c:\\a.exe"]),
        ] {
            assert_eq!(names(value), readings, "{value}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_quoted_value_is_read_back(name in "[ -<>-~é]{0,20}", noise in r#"[a*0=;"'%() \\/]{0,20}"#) {
            let quoted = crate::smtp::address::quote(&name);
            prop_assert_eq!(&names(&format!("a/b; name={quoted}; {noise}"))[0], &name);
        }
    }
}
