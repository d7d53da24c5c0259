//! The MIME structure of a message (RFC 2045 and 2046), found in one pass in bounded memory.
//!
//! The parts are those that Dovecot finds, and those of encoded attached messages besides. mail-parser needs
//! the whole message in memory and ends a part at a boundary in mid-line, so it is not used.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::OnceLock;

use super::body::{Body, first_line_length, without_line_end};
use super::charset::Charset;
use super::content_type::{ContentType, token};
use super::decode::{self, Transfer};
use super::header::{self, Field};

pub const MAX_DEPTH: usize = 100;
pub const MAX_PARTS: usize = 20_000;
/// The most bytes in the headers of all parts together.
const MAX_HEAD_BYTES: usize = 8 << 20;
/// Decoding of attached messages stops with an error once they exceed this many times the body's size, plus 1 MiB.
const MAX_UNPACKING: u64 = 4;

#[derive(Clone, Debug, thiserror::Error)]
pub enum MimeError {
    #[error("the message's MIME parts nest deeper than {MAX_DEPTH}, or it is encoded many times over")]
    TooDeep,
    #[error("the message has more than {MAX_PARTS} MIME parts, or over 8 MiB of their headers")]
    TooMany,
    #[error("cannot use the scratch file of a large message: {0}")]
    Io(String),
}

impl From<io::Error> for MimeError {
    fn from(error: io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

/// One MIME part. Its ranges are offsets into the message's body, or into [`Structure::unpacked`] if `is_unpacked`.
#[derive(Debug, Default)]
pub struct Part {
    /// Empty for part 0, whose fields are the message's.
    pub fields: Vec<Field>,
    pub content_type: ContentType,
    pub transfer: Transfer,
    /// Whether it lies within an encoded attached message.
    pub is_unpacked: bool,
    /// Where its fields start.
    pub start: u64,
    pub content: Range<u64>,
    /// The index after its last descendant. Parts are numbered depth first.
    pub after: usize,
    /// What a multipart holds before its first part and after its last.
    pub preamble: Range<u64>,
    pub epilogue: Range<u64>,
    /// Text after its boundary and among its fields, which some mail programs show.
    pub stray: Range<u64>,
    pub(super) decoded: OnceLock<Range<u64>>,
    pub(super) text: OnceLock<Range<u64>>,
}

impl Part {
    /// The indexes of the parts that lie directly within the part at `index`.
    pub(super) fn children(parts: &[Self], index: usize) -> impl Iterator<Item = usize> {
        let next = move |&child: &usize| parts.get(child).map(|part| part.after);
        std::iter::successors(Some(index + 1), next).take_while(move |&child| child < parts[index].after)
    }

    pub(super) fn charset(&self) -> Option<Charset> {
        Charset::named(str::from_utf8(self.content_type.raw_parameter("charset")?).ok()?)
    }
}

#[derive(Debug)]
pub(super) struct Structure {
    pub parts: Vec<Part>,
    /// The decoded content of encoded attached messages, end to end.
    pub unpacked: Body,
}

pub(super) fn scan(fields: &[Field], body: &Body) -> Result<Structure, MimeError> {
    let mut used = Used::default();
    let parts = Scanner::new(&mut used, body, 0).run(Some(fields), body.all())?;
    let mut structure = Structure { parts: Vec::with_capacity(parts.len()), unpacked: body.sibling() };
    structure.add(parts, 0, body, &mut used)?;
    Ok(structure)
}

impl Structure {
    /// Appends `parts`. An encoded attached message among them is decoded, and its own parts are added right after it.
    fn add(&mut self, parts: Vec<Part>, depth: usize, body: &Body, used: &mut Used) -> Result<(), MimeError> {
        // The parts whose descendants are still being added, each with its new index and its old `after`.
        let mut open = Vec::<(usize, usize)>::new();
        for (index, part) in parts.into_iter().enumerate() {
            let inner = if part.content_type.is_message() && part.transfer != Transfer::Identity {
                self.unpack(&part, depth + open.len() + 1, body, used)?
            } else {
                Vec::new()
            };
            open.push((self.parts.len(), part.after));
            self.parts.push(part);
            self.add(inner, depth + open.len(), body, used)?;
            while let Some((done, _)) = open.pop_if(|(_, after)| *after == index + 1) {
                self.parts[done].after = self.parts.len();
            }
        }
        Ok(())
    }

    fn unpack(
        &mut self,
        part: &Part,
        depth: usize,
        body: &Body,
        used: &mut Used,
    ) -> Result<Vec<Part>, MimeError> {
        let start = self.unpacked.len();
        if start > MAX_UNPACKING * body.len() + (1 << 20) {
            return Err(MimeError::TooDeep);
        }
        let mut decoded = body.sibling();
        let source = if part.is_unpacked { &self.unpacked } else { body };
        decode::content(source, part.content.clone(), part.transfer, None, &mut decoded)?;
        decoded.copy_to(decoded.all(), &mut self.unpacked)?;
        let mut parts = Scanner::new(used, &self.unpacked, depth).run(None, start..self.unpacked.len())?;
        parts.iter_mut().for_each(|part| part.is_unpacked = true);
        Ok(parts)
    }
}

/// How much of the limits a message has used.
#[derive(Default)]
struct Used {
    parts: usize,
    head_bytes: usize,
}

/// A part whose end has not been seen.
struct Open {
    index: usize,
    /// Set while a multipart's closing boundary is still to come.
    boundary: Option<Vec<u8>>,
}

/// The header of the innermost open part, while it is still being read.
#[derive(Default)]
struct Head {
    bytes: Vec<u8>,
    is_in_field: bool,
    /// Where the lines after the last field start, if any of them is not a field.
    text_start: Option<u64>,
}

struct Boundary {
    /// The index of its multipart among the open parts.
    depth: usize,
    closes: bool,
    /// The length of any other text on its line.
    trailing: usize,
}

struct Scanner<'a> {
    used: &'a mut Used,
    source: &'a Body,
    /// How many parts enclose the first part that this scanner reads.
    depth: usize,
    parts: Vec<Part>,
    open: Vec<Open>,
    head: Option<Head>,
    /// The length of the last line end, which belongs to a boundary that follows it.
    line_end: u64,
    at_line_start: bool,
}

impl<'a> Scanner<'a> {
    fn new(used: &'a mut Used, source: &'a Body, depth: usize) -> Self {
        Self {
            used,
            source,
            depth,
            parts: Vec::new(),
            open: Vec::new(),
            head: None,
            line_end: 0,
            at_line_start: true,
        }
    }

    /// Finds the parts in `range`. If `fields` is `None`, the header is read from the start of `range`.
    fn run(mut self, fields: Option<&[Field]>, range: Range<u64>) -> Result<Vec<Part>, MimeError> {
        self.begin(range.start)?;
        if let Some(fields) = fields {
            self.begin_content(fields, range.start)?;
        }
        if self.head.is_some() || self.open[0].boundary.is_some() {
            let source = self.source;
            let step = |at, lines: &[u8]| {
                self.lines(at, lines).map_or_else(ControlFlow::Break, ControlFlow::Continue)
            };
            source.each_run_of_lines(range.clone(), step)?.map_or(Ok(()), Err)?;
        }
        self.close_down_to(0, range.end)?;
        Ok(self.parts)
    }

    fn lines(&mut self, mut at: u64, mut rest: &[u8]) -> Result<(), MimeError> {
        while !rest.is_empty() {
            let length = if self.head.is_some() || rest.starts_with(b"--") {
                first_line_length(rest)
            } else {
                // In content only a boundary matters, so all lines up to the next that may be one are taken together.
                memchr::memmem::find(rest, b"\n--").map_or(rest.len(), |at| at + 1)
            };
            self.line(at, &rest[..length])?;
            (at, rest) = (at + length as u64, &rest[length..]);
        }
        Ok(())
    }

    fn line(&mut self, at: u64, line: &[u8]) -> Result<(), MimeError> {
        let (text, next) = (without_line_end(line), at + line.len() as u64);
        if let Some(Boundary { depth, closes, trailing }) = self.boundary(text) {
            let end = at - self.line_end;
            self.close_down_to(depth + 1, end)?;
            let index = self.open[depth].index;
            if self.parts.len() == index + 1 {
                self.parts[index].preamble.end = end.max(self.parts[index].preamble.start);
            }
            if closes {
                self.open[depth].boundary = None;
                self.parts[index].epilogue = next..u64::MAX;
            } else {
                let text_end = at + text.trim_ascii_end().len() as u64;
                self.begin(next)?.stray = text_end - trailing as u64..text_end;
            }
        } else if self.head.is_some() && self.at_line_start && text.is_empty() {
            self.end_head(next, true)?;
        } else {
            self.head_line(at, line);
        }
        self.line_end = (line.len() - text.len()) as u64;
        self.at_line_start = line.ends_with(b"\n");
        if self.used.head_bytes > MAX_HEAD_BYTES { Err(MimeError::TooMany) } else { Ok(()) }
    }

    /// As in Dovecot, a line that is no field does not end the header.
    fn head_line(&mut self, at: u64, line: &[u8]) {
        let (Some(head), Some(part)) = (&mut self.head, self.parts.last_mut()) else { return };
        if self.at_line_start && !matches!(line[0], b' ' | b'\t') {
            head.is_in_field = header::field_name(line).is_some();
        }
        if head.is_in_field {
            head.bytes.extend_from_slice(line);
            head.text_start = None;
            self.used.head_bytes += line.len();
        } else if !(at == part.start && is_mbox_separator(line)) {
            head.text_start.get_or_insert(at);
            let start = if part.stray.is_empty() { at } else { part.stray.start };
            part.stray = start..at + without_line_end(line).len() as u64;
        }
    }

    /// Finds the longest boundary that the line starts with (RFC 2046 §5.1.1). A closing boundary counts only if
    /// nothing follows it on the line, since a mail program that does not accept it would show the text after it.
    fn boundary(&self, line: &[u8]) -> Option<Boundary> {
        let line = line.strip_prefix(b"--").filter(|_| self.at_line_start)?.trim_ascii_end();
        let found = self.open.iter().enumerate().rev().filter_map(|(depth, open)| {
            let rest = line.strip_prefix(open.boundary.as_deref()?)?;
            let closes = rest.starts_with(b"--");
            Some(Boundary { depth, closes, trailing: rest.len() - if closes { 2 } else { 0 } })
        });
        found
            .min_by_key(|boundary| boundary.trailing)
            .filter(|boundary| !boundary.closes || boundary.trailing == 0)
    }

    fn begin(&mut self, start: u64) -> Result<&mut Part, MimeError> {
        if self.depth + self.open.len() > MAX_DEPTH {
            return Err(MimeError::TooDeep);
        } else if self.used.parts > MAX_PARTS {
            return Err(MimeError::TooMany);
        }
        self.used.parts += 1;
        self.open.push(Open { index: self.parts.len(), boundary: None });
        self.head = Some(Head::default());
        Ok(self.parts.push_mut(Part { start, ..Part::default() }))
    }

    /// Ends a part's header. Lines after the last field that are not fields become the start of the content, if the
    /// part is unencoded text or no empty line ends the header.
    fn end_head(&mut self, content: u64, has_empty_line: bool) -> Result<(), MimeError> {
        let head = self.head.take().unwrap_or_default();
        let (fields, _) = header::parse_fields(&head.bytes);
        let index = self.parts.len() - 1;
        self.begin_content(&fields, content)?;
        let part = &mut self.parts[index];
        let is_plain = part.content_type.is_text() && part.transfer == Transfer::Identity;
        if let Some(start) = head.text_start.filter(|_| is_plain || !has_empty_line) {
            part.content.start = start;
            part.stray.end = part.stray.end.min(start);
        }
        part.fields = fields;
        Ok(())
    }

    fn begin_content(&mut self, fields: &[Field], start: u64) -> Result<(), MimeError> {
        self.head = None;
        let parent = self.open.iter().rev().nth(1).map(|open| &self.parts[open.index]);
        let content_type = match header::find(fields, "Content-Type").map(ContentType::parse) {
            Some(content_type) if !content_type.subtype.is_empty() => content_type,
            None if parent.is_some_and(|part| part.content_type.is("multipart", "digest")) => {
                ContentType::of("message", "rfc822")
            }
            given => given.unwrap_or_default().retyped("text", "plain"),
        };
        let encoding =
            header::find(fields, "Content-Transfer-Encoding").map(|field| token(&mut field.raw_value()));
        let mut transfer = match encoding.as_deref() {
            Some(name) if name.starts_with("base64") => Transfer::Base64,
            Some(name) if name.starts_with("quoted-printable") => Transfer::QuotedPrintable,
            _ => Transfer::Identity,
        };
        if content_type.is_message() && is_mislabelled(transfer, &self.source.read(start..start + 8192)?) {
            transfer = Transfer::Identity;
        }
        let is_plain_message = content_type.is_message() && transfer == Transfer::Identity;
        let (Some(open), Some(part)) = (self.open.last_mut(), self.parts.last_mut()) else { return Ok(()) };
        if content_type.kind == "multipart" {
            open.boundary =
                content_type.raw_parameter("boundary").map(|boundary| boundary.trim_ascii_end().into());
            part.preamble = start..u64::MAX;
        }
        (part.content_type, part.transfer, part.content) = (content_type, transfer, start..start);
        if is_plain_message { self.begin(start).map(drop) } else { Ok(()) }
    }

    fn close_down_to(&mut self, depth: usize, end: u64) -> Result<(), MimeError> {
        while self.head.is_some() {
            self.end_head(end, false)?;
        }
        let after = self.parts.len();
        for open in self.open.drain(depth..) {
            let part = &mut self.parts[open.index];
            part.after = after;
            part.start = part.start.min(end);
            part.content = part.content.start.min(end)..end;
            for range in [&mut part.preamble, &mut part.epilogue] {
                *range = range.start.min(end)..range.end.min(end);
            }
        }
        Ok(())
    }
}

/// Such as `From ann@example.org Mon Jan  5 09:00:00 2026`.
fn is_mbox_separator(line: &[u8]) -> bool {
    line.strip_prefix(b">").unwrap_or(line).starts_with(b"From ") && line.contains(&b':')
}

/// Whether an attached message that begins with `start` is really unencoded, despite its Content-Transfer-Encoding.
fn is_mislabelled(transfer: Transfer, start: &[u8]) -> bool {
    let mut head =
        start.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).take_while(|line| !line.is_empty());
    match transfer {
        Transfer::Identity => false,
        Transfer::Base64 => head.next().is_some_and(|line| line.contains(&b':')),
        Transfer::QuotedPrintable => head.any(|line| {
            let line = line.to_ascii_lowercase();
            memchr::memmem::find(&line, b"boundary=")
                .is_some_and(|at| !matches!(line[at + "boundary=".len()..], [] | [b'3', b'd', ..]))
        }),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::Message;
    use crate::testing::seeded;

    fn outline(text: &str) -> Vec<String> {
        let message = Message::parse(text.as_bytes());
        let show = |part: &Part| {
            let content = message.decoded(part).unwrap().front(usize::MAX).unwrap();
            let is_leaf = part.content_type.is_text();
            format!("{} {}", part.content_type, if is_leaf { str::from_utf8(&content).unwrap() } else { "" })
        };
        message.parts().unwrap().iter().map(show).collect()
    }

    #[test]
    fn parts_are_found_in_damaged_mail() {
        const MESSAGE: &str = "Content-Type: message/rfc822\n";
        for (parts, found) in [
            ("\nsee --b here\n--b--x".into(), "text/plain see --b here\r\n--b--x"),
            ("\na\n--b and more\nContent-Type: x/y\n\n".into(), "text/plain a|x/y "),
            ("X: 1\nstray\nContent-Type: x/y\n\n".into(), "x/y "),
            ("no header\n\nat all".into(), "text/plain no header\r\n\r\nat all"),
            (format!("{MESSAGE}\nFrom a Mon Jan 5 09:00:00 2026\nContent-Type: x/y\n\n"), "message/rfc822 |x/y "),
            (
                format!("{MESSAGE}Content-Transfer-Encoding: base64\n\nWDogMQoKaGk=\n--b\n\nz"),
                "message/rfc822 |text/plain hi|text/plain z",
            ),
            (format!("{MESSAGE}Content-Transfer-Encoding: base64\n\nX: 1\n\nhi"), "message/rfc822 |text/plain hi"),
            (
                "Content-Type: message/global\nContent-Transfer-Encoding: quoted-printable\n\nContent-=\nType: x/y\n\n".into(),
                "message/global |x/y ",
            ),
        ] {
            let parts: String = parts;
            let text = format!("Content-Type: multipart/mixed; boundary=b\n\n--b\n{parts}\n--b--\n");
            assert_eq!(outline(&text)[1..].join("|"), found, "{parts}");
        }
    }

    #[test]
    fn nesting_and_number_are_limited() {
        let deep = Message::parse("Content-Type: message/rfc822\n\n".repeat(10_000).as_bytes());
        assert!(matches!(deep.parts(), Err(MimeError::TooDeep)));
        let wide = format!("Content-Type: multipart/mixed; boundary=b\n\n{}", "--b\n".repeat(MAX_PARTS + 5));
        assert!(matches!(Message::parse(wide.as_bytes()).parts(), Err(MimeError::TooMany)));
    }

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn parts_nest_inside_their_parents(lines in prop::collection::vec(prop::sample::select(vec![
            "", "--a", "--a--", "--b", "--b--", "text", " fold", "Content-Type: multipart/digest; boundary=b",
            "Content-Type: message/rfc822", "Content-Transfer-Encoding: base64", "--a x",
            "Content-Transfer-Encoding: quoted-printable",
        ]), 0..30)) {
            let text = format!("Content-Type: multipart/mixed; boundary=a\n\n{}", lines.join("\n"));
            let message = Message::parse(text.as_bytes());
            let parts = message.parts().unwrap();
            for (index, part) in parts.iter().enumerate() {
                prop_assert!(part.start <= part.content.start && part.content.start <= part.content.end);
                prop_assert!(part.after > index && message.decoded(part).is_ok());
                for child in parts[index + 1..part.after].iter().filter(|child| !child.is_unpacked) {
                    prop_assert!(part.content.start <= child.start && child.content.end <= part.content.end);
                }
            }
        }
    }
}
