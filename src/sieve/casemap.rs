//! The comparator i;unicode-casemap (RFC 5051).

use std::io;
use std::ops::{ControlFlow, Range};

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::decompose_compatible;

use crate::message::Content;
use crate::text::file::lenient_text;

/// One character of folded text with the accents after it, as a regular expression over bytes.
pub const CHARACTER: &str = r"(?:[^\x80-\xBF][\x80-\xBF]*(?:[\xCC\xCD][\x80-\xBF])*)";

/// A character whose upper case is several, such as `ß`, stays as it is (§2).
fn upper(c: char) -> char {
    let mut upper = c.to_uppercase();
    if upper.len() == 1 { upper.next().unwrap_or(c) } else { c }
}

fn push_folded(c: char, out: &mut Vec<u8>) {
    decompose_compatible(upper(c), |part| {
        out.extend_from_slice(upper(part).encode_utf8(&mut [0; 4]).as_bytes())
    });
}

/// Converts `text` to the form in which this comparator compares it. Bytes that are not UTF-8 stay as they are.
pub fn fold(text: &[u8]) -> Vec<u8> {
    if text.is_ascii() {
        return text.to_ascii_uppercase();
    }
    let mut out = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        chunk.valid().chars().for_each(|c| push_folded(c, &mut out));
        out.extend_from_slice(chunk.invalid());
    }
    out
}

/// Visits the chunks of `content`, which are folded if `folds` is true.
pub fn each_chunk<B>(
    content: &Content<'_>,
    folds: bool,
    mut visit: impl FnMut(&[u8]) -> ControlFlow<B>,
) -> io::Result<Option<B>> {
    if !folds {
        return content.each_chunk(visit);
    }
    // The start of a character whose end is in the next chunk.
    let mut pending = Vec::new();
    let found = content.each_chunk(|chunk| {
        let mut text = [&pending, chunk].concat();
        let cut = text.utf8_chunks().last().map_or(0, |last| last.invalid().len());
        pending = text.split_off(text.len() - cut);
        visit(&fold(&text))
    })?;
    Ok(if found.is_none() && !pending.is_empty() { visit(&pending).break_value() } else { found })
}

/// A pattern and a value, recoded with one byte for each character. The bytewise matcher then takes a whole character
/// for `?`, and never captures half of one.
pub struct Coded {
    pub pattern: Vec<u8>,
    pub value: Vec<u8>,
    text: String,
    offsets: Vec<usize>,
}

impl Coded {
    pub fn new(pattern: &[u8], value: &[u8]) -> Result<Self, String> {
        const OTHER: u8 = 255;
        let folded = |c: char| fold(c.encode_utf8(&mut [0; 4]).as_bytes());
        let pattern: Vec<_> = lenient_text(pattern).nfc().collect();
        let mut alphabet: Vec<_> = pattern.iter().filter(|c| !c.is_ascii()).map(|&c| folded(c)).collect();
        alphabet.sort();
        alphabet.dedup();
        if alphabet.len() > usize::from(OTHER - 128) {
            return Err("this pattern has over 127 different characters beyond ASCII".into());
        }
        let code = |c: char| match &folded(c)[..] {
            [byte] if c.is_ascii() || byte.is_ascii_alphanumeric() => *byte,
            bytes => alphabet
                .binary_search_by(|known| known[..].cmp(bytes))
                .map_or(OTHER, |index| 128 + index as u8),
        };
        let text: String = lenient_text(value).nfc().collect();
        Ok(Self {
            pattern: pattern.into_iter().map(code).collect(),
            value: text.chars().map(code).collect(),
            offsets: text.char_indices().map(|(at, _)| at).chain([text.len()]).collect(),
            text,
        })
    }

    /// The text that a stretch of `value` stands for.
    pub fn text(&self, range: Range<usize>) -> &[u8] {
        &self.text.as_bytes()[self.offsets[range.start]..self.offsets[range.end]]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::Message;
    use crate::message::body::CHUNK;
    use crate::testing::seeded;

    /// Folds `text` as a message's body, which is read in chunks.
    fn fold_in_chunks(text: &[u8]) -> Vec<u8> {
        let (message, mut folded) = (Message::parse(&[b"\n", text].concat()), Vec::new());
        let add = |chunk: &[u8]| {
            folded.extend_from_slice(chunk);
            ControlFlow::<()>::Continue(())
        };
        each_chunk(&message.raw_body(), true, add).unwrap();
        folded
    }

    #[test]
    fn a_cut_character_and_a_broken_one_at_the_end_are_folded_as_in_one_piece() {
        for before in CHUNK - 3..=CHUNK {
            let text = ["a".repeat(before).as_bytes(), "€ä".as_bytes(), b"\xE9"].concat();
            assert!(fold_in_chunks(&text) == fold(&text), "after {before} bytes");
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn case_accents_and_cuts_make_no_difference(text in "[a-zäéсчёσ€]{0,12}", cut: prop::sample::Index) {
            let other: String = text.to_uppercase().nfd().collect();
            prop_assert_eq!(fold(other.as_bytes()), fold(text.as_bytes()));
            let padding = "A".repeat(CHUNK - cut.index(other.len() + 1));
            let in_chunks = fold_in_chunks([&padding[..], &other].concat().as_bytes());
            prop_assert_eq!(&in_chunks[padding.len()..], fold(text.as_bytes()));
            let coded = Coded::new(text.as_bytes(), other.as_bytes()).unwrap();
            prop_assert_eq!(coded.pattern, coded.value);
        }
    }
}
