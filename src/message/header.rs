//! Header fields, kept byte for byte.

use std::borrow::Cow;
use std::sync::OnceLock;

use super::body::{first_line_length, push_crlf, without_line_end};
use super::encoded_words;
use crate::text::escape::clip;
use crate::text::file::lenient_text;

/// The longest line that RFC 5322 §2.1.1 allows.
pub(super) const LINE_LIMIT: usize = 998;
/// The longest line that it recommends.
const LINE_GOAL: usize = 78;

/// The field that tells Dovecot of a folder.
pub const DELIVER_FIELD: &str = "X-Sievegate-Deliver";
pub const RETURN_PATH: &str = "Return-Path";
pub const DELIVERED_TO: &str = "Delivered-To";
/// The fields that an MTA adds as it puts a message into a mailbox.
pub const ADDED_AT_DELIVERY: [&str; 3] = [RETURN_PATH, DELIVERED_TO, "X-Original-To"];

pub fn is_added_at_delivery(name: &[u8]) -> bool {
    ADDED_AT_DELIVERY.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(name))
}

#[derive(Clone, Debug)]
pub struct Field {
    /// The name, the colon and the value with its CRLF folds, without the last line end.
    bytes: Box<[u8]>,
    /// The offset at which the name ends. Obsolete syntax allows blanks between there and the colon.
    name_end: usize,
    decoded: OnceLock<Box<str>>,
}

impl PartialEq for Field {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Field {}

impl std::hash::Hash for Field {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.bytes.hash(state);
    }
}

impl Field {
    /// A field as it came. `value` is all that follows the colon.
    pub fn verbatim(name: &[u8], value: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(name.len() + 1 + value.len());
        bytes.extend_from_slice(name);
        bytes.push(b':');
        push_crlf(&mut bytes, value);
        Self { bytes: bytes.into(), name_end: name.trim_ascii_end().len(), decoded: OnceLock::new() }
    }

    /// A field of ours that holds free text: folded, and encoded (RFC 2047) if it must be. Line breaks in `text` become
    /// spaces, so it cannot inject another field. `name` must pass [`is_field_name`].
    pub fn text(name: &str, text: &str) -> Self {
        let text = one_line(text);
        let room = LINE_LIMIT.saturating_sub(name.len() + 2);
        if text.is_ascii() && words(&text).all(|word| word.len() <= room) {
            return Self::folded(name, &text);
        }
        Self::folded(name, &encoded_words::encode(&text))
    }

    /// A field of ours with a syntax of its own, such as addresses: folded, never encoded. A word
    /// too long for any line is cut.
    pub fn structured(name: &str, value: &str) -> Self {
        let room = LINE_LIMIT.saturating_sub(name.len() + 2);
        let value = one_line(value);
        Self::folded(name, &words(&value).map(|word| clip(word, room)).collect::<String>())
    }

    fn folded(name: &str, value: &str) -> Self {
        let (mut folded, mut column) = (String::from(" "), name.len() + 2);
        for (index, word) in words(value).enumerate() {
            if index > 0 && column + word.len() > LINE_GOAL {
                folded.push_str("\r\n");
                column = 0;
            }
            folded.push_str(word);
            column += word.len();
        }
        Self::verbatim(name.as_bytes(), folded.as_bytes())
    }

    /// Its length in the message, with its line end.
    pub fn size(&self) -> u64 {
        self.bytes().len() as u64 + 2
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn name(&self) -> &[u8] {
        &self.bytes[..self.name_end]
    }

    pub fn is(&self, name: impl AsRef<[u8]>) -> bool {
        self.name_end == name.as_ref().len() && self.name().eq_ignore_ascii_case(name.as_ref())
    }

    /// All that follows the colon.
    pub fn raw_value(&self) -> &[u8] {
        &self.bytes[self.name_end..].trim_ascii_start()[1..]
    }

    /// The value on one line and trimmed, with its encoded words as they are.
    pub fn unfolded(&self) -> Cow<'_, str> {
        match lenient_text(self.raw_value().trim_ascii()) {
            text if text.contains('\n') => text.replace("\r\n\t", " ").replace("\r\n", "").into(),
            text => text,
        }
    }

    /// The value as a reader sees it (RFC 5228 §2.7.2).
    pub fn decoded(&self) -> &str {
        self.decoded.get_or_init(|| match self.unfolded() {
            text if text.contains("=?") => encoded_words::decode(&text).trim_end_matches([' ', '\t']).into(),
            text => text.into(),
        })
    }

    pub fn write_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.bytes);
        out.extend_from_slice(b"\r\n");
    }
}

/// Whether `name` is a valid field name (RFC 5322 §3.6.8), and short enough to leave room for a value.
pub fn is_field_name(name: &[u8]) -> bool {
    (1..=200).contains(&name.len()) && name.iter().all(|&byte| byte.is_ascii_graphic() && byte != b':')
}

fn one_line(text: &str) -> String {
    let joined = text.trim_ascii().replace("\r\n ", " ").replace("\r\n\t", " ").replace("\r\n", " ");
    joined.replace(|c: char| c.is_control() && c != '\t', " ").trim_ascii().to_owned()
}

/// Cuts `text` before each run of spaces, where a fold may go.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let start = rest.len() - rest.trim_start_matches([' ', '\t']).len();
        let (word, after) = rest.split_at(rest[start..].find(' ').map_or(rest.len(), |at| start + at));
        rest = after;
        (!word.is_empty()).then_some(word)
    })
}

/// The name of the field that `line` starts, if it starts one.
pub fn field_name(line: &[u8]) -> Option<&[u8]> {
    let name = &line[..memchr::memchr(b':', line)?];
    let trimmed = name.trim_ascii_end();
    (!trimmed.is_empty() && trimmed.iter().all(u8::is_ascii_graphic)).then_some(name)
}

/// Splits the fields off the front of a message, and says where its body starts. As in an MTA, a
/// line that is no field starts the body.
pub fn parse_fields(bytes: &[u8]) -> (Vec<Field>, usize) {
    let (mut fields, mut at) = (Vec::new(), 0);
    let line_end = |from: usize| from + first_line_length(&bytes[from..]);
    loop {
        let mut end = line_end(at);
        let Some(name) = field_name(&bytes[at..end]) else {
            return (fields, if without_line_end(&bytes[at..end]).is_empty() { end } else { at });
        };
        while matches!(bytes.get(end), Some(b' ' | b'\t')) {
            end = line_end(end);
        }
        fields.push(Field::verbatim(name, without_line_end(&bytes[at + name.len() + 1..end])));
        at = end;
    }
}

/// The first field called `name`.
pub fn find<'a>(fields: impl IntoIterator<Item = &'a Field>, name: &str) -> Option<&'a Field> {
    fields.into_iter().find(|field| field.is(name))
}

/// The fields and the empty line after them.
pub fn head_bytes<'a>(fields: impl IntoIterator<Item = &'a Field>) -> Vec<u8> {
    let mut out = Vec::new();
    fields.into_iter().for_each(|field| field.write_to(&mut out));
    out.extend_from_slice(b"\r\n");
    out
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn values_are_decoded_as_a_reader_sees_them() {
        for (raw, text) in [
            (&b" a\n\tb\n c  "[..], "a b c"),
            (b" caf\xE9 offer", "café offer"),
            (b" =?iso-8859-1?Q?caf=E9?=\n =?utf-8?B?IQ==?= x", "café! x"),
            (b"=?broken =?utf-8?q?a_b?= =?", "=?broken a b =?"),
        ] {
            assert_eq!(Field::verbatim(b"Subject", raw).decoded(), text);
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn our_fields_stay_one_field_with_short_lines(text in "(?s).{0,20}(x{0,1500}|[a-z ]{0,1500})[\r\n: a]{0,8}") {
            for field in [Field::text("X-Note", &text), Field::structured("References", &text)] {
                let head = head_bytes([&field]);
                prop_assert_eq!(parse_fields(&head), (vec![field], head.len()));
                prop_assert!(head.split(|&byte| byte == b'\n').all(|line| line.len() <= LINE_LIMIT + 1));
            }
            let field = Field::text("X-Note", &text);
            prop_assert!(field.bytes().is_ascii());
            prop_assert_eq!(field.decoded(), one_line(&text));
        }

        #[test]
        fn parsing_loses_no_byte(head in "([A-Za-z-]{1,5} ?:[ \t]{0,2}[a-z:é=?]{0,9}\r\n([ \t][a-z ]{0,5}\r\n){0,2}){0,5}\r\n") {
            let (fields, body) = parse_fields(format!("{head}body").as_bytes());
            prop_assert_eq!((head_bytes(&fields), body), (head.clone().into_bytes(), head.len()));
        }
    }
}
