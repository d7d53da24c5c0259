//! Encoded words (RFC 2047), as mailers write them: without padding, or with a character split between two.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode;

use super::base64_digits;
use super::charset::Charset;
use crate::text::file::lenient_text;

/// Writes `text` as encoded words, with a space between each and the next.
pub fn encode(mut text: &str) -> String {
    let mut words = Vec::new();
    while !text.is_empty() {
        // 45 bytes make an encoded word of 72 characters; the limit is 75.
        let (piece, after) = text.split_at(text.floor_char_boundary(45));
        words.push(format!("=?utf-8?B?{}?=", BASE64_STANDARD.encode(piece)));
        text = after;
    }
    words.join(" ")
}

/// The encoded word that `text` starts with, if it looks like one.
pub(super) fn at_start(text: &str) -> Option<&str> {
    // A word holds exactly four question marks, which also keeps a search for words linear.
    let (end, _) = text.strip_prefix("=?")?.match_indices('?').nth(2)?;
    text.get(..end + "=??=".len()).filter(|word| word.ends_with('='))
}

/// The bytes of one or more adjacent encoded words, not yet converted from their character set.
#[derive(Default)]
struct Run {
    charset: Option<Charset>,
    bytes: Vec<u8>,
}

impl Run {
    fn of(word: &str) -> Option<Self> {
        let ["=", label, encoding, text, "="] = word.split('?').collect::<Vec<_>>()[..] else { return None };
        let bytes = match encoding {
            _ if label.is_empty() => return None,
            "b" | "B" => {
                text.split('=').flat_map(|digits| base64_digits::decode(digits.as_bytes())).collect()
            }
            "q" | "Q" => unquote(text),
            _ => return None,
        };
        Some(Self { charset: Charset::named(label), bytes })
    }

    fn write_to(&self, out: &mut String) {
        out.push_str(&to_text(self.charset, &self.bytes));
    }
}

pub(super) fn to_text(charset: Option<Charset>, bytes: &[u8]) -> String {
    charset.map_or_else(|| lenient_text(bytes).into_owned(), |charset| charset.decode(bytes))
}

/// Decodes the Q encoding (§4.2). A malformed escape stays as it is.
fn unquote(text: &str) -> Vec<u8> {
    let text = text.replace('_', " ");
    let mut pieces = text.split('=');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces.map(str::as_bytes) {
        match piece {
            [high, low, rest @ ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                bytes.extend(percent_decode(&[b'%', *high, *low]));
                bytes.extend_from_slice(rest);
            }
            _ => bytes.extend([b"=", piece].concat()),
        }
    }
    bytes
}

/// Decodes the encoded words in `text`, and leaves the rest as it is.
pub fn decode(text: &str) -> String {
    let (mut out, mut rest) = (String::with_capacity(text.len()), text);
    let mut run = None::<Run>;
    while let Some(start) = rest.find("=?") {
        let (before, candidate) = rest.split_at(start);
        let word = at_start(candidate).and_then(|word| Some((word.len(), Run::of(word)?)));
        // White space between two encoded words is not part of the text (§6.2).
        let is_adjacent = run.is_some() && word.is_some() && before.trim_ascii().is_empty();
        rest = &candidate[word.as_ref().map_or("=?".len(), |(length, _)| *length)..];
        match (&mut run, word) {
            (Some(run), Some((_, next)))
                if is_adjacent
                    && run.charset == next.charset
                    && !run.charset.is_some_and(Charset::has_shifts) =>
            {
                run.bytes.extend(next.bytes)
            }
            (_, word) => {
                if let Some(ended) = run.take() {
                    ended.write_to(&mut out);
                }
                if !is_adjacent {
                    out += before;
                }
                if word.is_none() {
                    out += "=?";
                }
                run = word.map(|(_, next)| next);
            }
        }
    }
    if let Some(last) = run {
        last.write_to(&mut out);
    }
    out + rest
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD_NO_PAD;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn text_may_be_split_at_any_byte(text in "\\PC{1,20}", size in 1..9_usize) {
            let words: Vec<_> = text.as_bytes().chunks(size).map(|piece| format!("=?UTF-8*en?b?{}?=", STANDARD_NO_PAD.encode(piece))).collect();
            prop_assert_eq!(decode(&format!("a {} b", words.join(" "))), format!("a {text} b"));
        }

        #[test]
        fn what_is_no_word_stays(text in "[=?aé_ ]{0,16}") {
            prop_assert_eq!(decode(&text), text);
        }
    }
}
