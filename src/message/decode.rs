//! Undoes transfer encodings and character sets, a piece at a time.

use std::io::{self, Write};
use std::ops::{ControlFlow, Range};

use super::base64_digits;
use super::body::Body;
use super::charset::{Charset, Decoder};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transfer {
    #[default]
    Identity,
    Base64,
    QuotedPrintable,
}

/// Appends what stands at `range` to `out`, decoded. With `charset`, it is converted to UTF-8 too.
pub(super) fn content(
    body: &Body,
    range: Range<u64>,
    transfer: Transfer,
    charset: Option<Charset>,
    out: &mut Body,
) -> io::Result<()> {
    let mut sink = Utf8 { decoder: charset.map(Decoder::new), out };
    match transfer {
        Transfer::Identity => body.chunks(range).try_for_each(|chunk| sink.write(&chunk?))?,
        Transfer::Base64 => base64(body, range, &mut sink)?,
        Transfer::QuotedPrintable => quoted_printable(body, range, &mut sink)?,
    }
    sink.decoder.map_or(Ok(()), |mut decoder| out.write_all(decoder.feed(&[], true).as_bytes()))
}

struct Utf8<'a> {
    decoder: Option<Decoder>,
    out: &'a mut Body,
}

impl Utf8<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.decoder {
            Some(decoder) => self.out.write_all(decoder.feed(bytes, false).as_bytes()),
            None => self.out.write_all(bytes),
        }
    }
}

/// Skips what is not base64 (RFC 2045 §6.8) and goes on after padding, as mail programs do.
fn base64(body: &Body, range: Range<u64>, sink: &mut Utf8<'_>) -> io::Result<()> {
    let mut emit = |digits: &[u8]| sink.write(&base64_digits::decode(digits));
    let mut digits = Vec::new();
    for chunk in body.chunks(range) {
        for &byte in chunk?.iter() {
            if base64_digits::is_digit(&byte) {
                digits.push(byte);
            } else if byte == b'=' && !digits.is_empty() {
                emit(&digits)?;
                digits.clear();
            }
        }
        let whole = digits.len() / 4 * 4;
        emit(&digits[..whole])?;
        digits.drain(..whole);
    }
    emit(&digits)
}

fn quoted_printable(body: &Body, range: Range<u64>, sink: &mut Utf8<'_>) -> io::Result<()> {
    let failure = body.each_run_of_lines(range, |_, lines| {
        sink.write(&unquoted(lines)).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    })?;
    failure.map_or(Ok(()), Err)
}

/// Decodes whole lines of quoted-printable (RFC 2045 §6.7). A malformed escape stays as it is.
fn unquoted(lines: &[u8]) -> Vec<u8> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    // The text from `start` to `at` is plain, and has not been copied yet.
    let (mut decoded, mut start, mut at) = (Vec::with_capacity(lines.len()), 0, 0);
    while start < lines.len() {
        if lines.get(at) != Some(&b'=') {
            at = memchr::memchr2(b'=', b'\n', &lines[at..]).map_or(lines.len(), |found| at + found);
        }
        let text = &lines[start..at];
        match lines[at..] {
            [b'=', b'\r', b'\n', ..] => {
                decoded.extend_from_slice(text);
                start = at + 3;
            }
            [b'=', high, low, ..] if let Some((high, low)) = hex(high).zip(hex(low)) => {
                decoded.extend_from_slice(text);
                decoded.push(high << 4 | low);
                start = at + 3;
            }
            [b'=', ..] => {}
            // White space at the end of a line is dropped, also after the `=` of a soft break.
            _ => {
                let text = text.trim_ascii_end();
                let before_soft_break = text.strip_suffix(b"=");
                decoded.extend_from_slice(before_soft_break.unwrap_or(text));
                if before_soft_break.is_none() && at < lines.len() {
                    decoded.extend_from_slice(b"\r\n");
                }
                start = at + 1;
            }
        }
        at = start.max(at + 1);
    }
    decoded
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use proptest::prelude::*;

    use crate::message::Message;
    use crate::testing::seeded;

    fn decoded(head: &str, content: &[u8]) -> Vec<u8> {
        let message = Message::parse(&[head.as_bytes(), b"\n\n", content].concat());
        message.decoded(&message.parts().unwrap()[0]).unwrap().front(usize::MAX).unwrap()
    }

    #[test]
    fn character_sets_and_damaged_encodings_are_read() {
        let head =
            "Content-Type: text/plain; charset=iso-8859-1\nContent-Transfer-Encoding: Quoted-Printable";
        assert_eq!(decoded(head, b"caf=E9 =\nau =ZZ  \nlait"), "café au =ZZ\r\nlait".as_bytes());
        assert_eq!(decoded(head, b"a = \t\nb=20 \n==\n=4=\n1=3D\nc ="), b"a b \r\n==41=\r\nc ");
        assert_eq!(decoded("Content-Transfer-Encoding: base64", b"YQ==\n!Yg\n"), b"ab");
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn decoding_undoes_encoding(bytes: Vec<u8>) {
            let base64 = base64::engine::general_purpose::STANDARD.encode(&bytes);
            let wrapped = base64.as_bytes().chunks(7).collect::<Vec<_>>().join(&b'\n');
            prop_assert_eq!(&decoded("Content-Transfer-Encoding: base64", &wrapped), &bytes);
            let printable = quoted_printable::encode_binary(&bytes);
            prop_assert_eq!(&decoded("Content-Transfer-Encoding: quoted-printable", &printable), &bytes);
        }
    }
}
