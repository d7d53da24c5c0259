//! The syntax of RFC 5804 §4.

use std::io;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

const MAX_LINE: u64 = 16 << 10;
const MAX_WORDS: usize = 8;
/// A literal that is too large is read and dropped, so that the session can go on, up to this size.
const MAX_SKIPPED: u64 = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Word {
    Atom(String),
    Text(Vec<u8>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    Words(Vec<Word>),
    TooLarge,
    Malformed(&'static str),
}

/// Cuts `{12+}` off the end of a line, and gives the size.
fn split_literal(line: &[u8]) -> Option<(&[u8], u64)> {
    let start = memchr::memrchr(b'{', line)?;
    let size = std::str::from_utf8(line[start + 1..].strip_suffix(b"}")?).ok()?;
    let digits = size.strip_suffix('+').unwrap_or(size);
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| (&line[..start], digits.parse().unwrap_or(u64::MAX)))
}

fn split_words(mut line: &[u8], words: &mut Vec<Word>) -> Result<(), &'static str> {
    loop {
        line = line.trim_ascii_start();
        let Some(quoted) = line.strip_prefix(b"\"") else {
            let (atom, rest) =
                line.split_at(line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len()));
            if atom.is_empty() {
                return Ok(());
            }
            words.push(Word::Atom(String::from_utf8_lossy(atom).to_ascii_uppercase()));
            line = rest;
            continue;
        };
        let (mut text, mut bytes) = (Vec::new(), quoted.iter());
        loop {
            match bytes.next().ok_or("A string has no closing quote")? {
                b'"' => break,
                b'\\' => match bytes.next() {
                    Some(&byte @ (b'"' | b'\\')) => text.push(byte),
                    _ => return Err("Only \" and \\ follow a \\"),
                },
                &byte => text.push(byte),
            }
        }
        words.push(Word::Text(text));
        line = bytes.as_slice();
    }
}

/// Reads one command, whose literals may hold `room` bytes in all. After an error the stream is out of step.
pub async fn read(stream: &mut (impl AsyncBufRead + Unpin), mut room: u64) -> io::Result<Request> {
    let too_much = |what| io::Error::new(io::ErrorKind::InvalidData, what);
    let (mut words, mut fault) = (Vec::new(), None);
    for _ in 0..MAX_WORDS {
        let mut line = Vec::new();
        let length = (&mut *stream).take(MAX_LINE).read_until(b'\n', &mut line).await?;
        if !line.ends_with(b"\n") {
            return Err(if length as u64 == MAX_LINE {
                too_much("The line is too long")
            } else {
                io::ErrorKind::UnexpectedEof.into()
            });
        }
        let literal = split_literal(line.trim_ascii_end());
        if let Err(cause) = split_words(literal.map_or(&line, |(before, _)| before), &mut words) {
            fault = Some(Request::Malformed(cause));
        }
        match literal {
            None => return Ok(fault.unwrap_or(Request::Words(words))),
            Some((_, size)) if size > MAX_SKIPPED => return Err(too_much("The literal is far too large")),
            Some((_, size)) if size > room => {
                tokio::io::copy_buf(&mut (&mut *stream).take(size), &mut tokio::io::sink()).await?;
                fault = Some(Request::TooLarge);
            }
            Some((_, size)) => {
                let mut text = Vec::new();
                (&mut *stream).take(size).read_to_end(&mut text).await?;
                words.push(Word::Text(text));
                room -= size;
            }
        }
    }
    Err(too_much("The command has too many literals"))
}

pub fn literal(text: &[u8]) -> Vec<u8> {
    [format!("{{{}}}\r\n", text.len()).as_bytes(), text].concat()
}

/// Encodes text as a quoted string where that is possible, and otherwise as a literal.
pub fn string(text: impl AsRef<[u8]>) -> Vec<u8> {
    match std::str::from_utf8(text.as_ref()) {
        Ok(text) if text.len() <= 500 && !text.contains(['\r', '\n', '\0']) => {
            crate::smtp::address::quote(text).into()
        }
        _ => literal(text.as_ref()),
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn text() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof!["[a\"\\\\{}1+ é\r\n]{0,8}".prop_map(String::into_bytes), vec(any::<u8>(), 0..8)]
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(1000))]

        #[test]
        fn what_is_written_is_read_back_and_no_more(texts in vec(text(), 0..4), room in 0..40_u64) {
            let mut wire = b"putscript".to_vec();
            texts.iter().for_each(|text| wire.extend([vec![b' '], string(text)].concat()));
            wire.extend(b"\r\nNEXT");
            let mut rest = &wire[..];
            let request = read(&mut rest, room).now_or_never().unwrap().unwrap();
            prop_assert_eq!(rest, b"NEXT");
            let in_literals: usize = texts.iter().filter(|text| string(text)[0] == b'{').map(Vec::len).sum();
            let words = [Word::Atom("PUTSCRIPT".into())].into_iter().chain(texts.into_iter().map(Word::Text));
            prop_assert_eq!(request, if in_literals as u64 > room { Request::TooLarge } else { Request::Words(words.collect()) });
        }

        #[test]
        fn any_input_ends_in_a_request_at_a_line_end_or_an_error(pieces in vec(text(), 0..12)) {
            let wire = pieces.concat();
            let mut rest = &wire[..];
            if read(&mut rest, 5).now_or_never().unwrap().is_ok() {
                prop_assert!(wire[..wire.len() - rest.len()].ends_with(b"\n"));
            }
        }
    }
}
