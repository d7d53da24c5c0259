//! Files that are uuencoded within text (POSIX.1, "uuencode").

use std::io::{self, Write};
use std::ops::ControlFlow;

use super::search::{Container, Inner, Search, each_mark};
use crate::message::base64_digits;
use crate::message::body::{Body, CHUNK, without_line_end};
use crate::text::file::lenient_text;

const LONGEST_LINE: u64 = 2000;

/// A line such as `begin 644 a.txt`. Gives the name, and whether the data is in base64.
fn opening(line: &[u8]) -> Option<(String, bool)> {
    let line = lenient_text(line);
    let (word, rest) = line.split_once(' ')?;
    let (mode, name) = rest.trim_start().split_once(' ')?;
    let is_mode = mode.len() <= 6 && mode.bytes().all(|digit| matches!(digit, b'0'..=b'7'));
    (is_mode && matches!(word, "begin" | "begin-base64")).then(|| (name.trim_end().into(), word != "begin"))
}

/// Decodes one line, or returns `None` if it is not encoded data. A mailer may have cut the spaces from its end.
fn data(line: &[u8], is_base64: bool) -> Option<Vec<u8>> {
    if is_base64 {
        return (!line.contains(&b' ') && !line.starts_with(b"=")).then(|| base64_digits::decode(line));
    }
    if !line.iter().all(|byte| (b' '..=b'`').contains(byte)) {
        return None;
    }
    let (length, digits) = line.split_first()?;
    let value = |digit: &u8| u32::from((digit - b' ') & 63);
    let mut bytes = Vec::new();
    for group in digits.chunks(4) {
        let bits = (0..4).fold(0, |bits, index| bits << 6 | group.get(index).map_or(0, value));
        bytes.extend_from_slice(&u32::to_be_bytes(bits)[1..]);
    }
    bytes.resize(value(length) as usize, 0);
    Some(bytes)
}

pub fn list(search: &mut Search<'_>, container: Container<'_>, inner: &mut Inner<'_>) -> io::Result<()> {
    let file = container.file;
    each_mark(search, file, file.all(), b"begin", |search, at| {
        if at > 0 && !file.has_at(at - 1, b"\n")? {
            return Ok(());
        }
        let front = file.read(at..at + LONGEST_LINE)?;
        let mut lines = front.split_inclusive(|&byte| byte == b'\n');
        let first = lines.next().unwrap_or_default();
        let Some((name, is_base64)) = opening(first) else { return Ok(()) };
        // Ordinary text can also look like a `begin` line, so the next line must be encoded data.
        let next_line = lines.map(without_line_end).find(|line| !line.is_empty());
        if next_line.and_then(|line| data(line, is_base64)).is_none() {
            return Ok(());
        }
        search.see(&name);
        // Charge a whole chunk, because decoding reads that much however short the file is.
        if !search.may_unpack(&name, CHUNK as u64) {
            return Ok(());
        }
        let content = decode(file, at + first.len() as u64, is_base64)?;
        if search.may_unpack(&name, content.len()) { inner(search, &name, &content) } else { Ok(()) }
    })
}

fn decode(file: &Body, start: u64, is_base64: bool) -> io::Result<Body> {
    let mut content = file.sibling();
    let each = |_, line: &[u8]| match without_line_end(line) {
        [] => ControlFlow::Continue(()),
        line => match data(line, is_base64).map(|bytes| content.write_all(&bytes)) {
            Some(Ok(())) => ControlFlow::Continue(()),
            end => ControlFlow::Break(end.unwrap_or(Ok(()))),
        },
    };
    file.each_line(start..file.len(), each)?.unwrap_or(Ok(()))?;
    Ok(content)
}
