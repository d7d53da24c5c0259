//! A message's header fields, parts and decoded content.

use std::borrow::Cow;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::body::Body;
use super::charset::Charset;
use super::decode::Transfer;
use super::header::Field;
use super::mime::{MimeError, Part, Structure};
use super::stock::Stock;
use super::{body, decode, header, html, mime};

#[derive(Debug)]
pub struct Message {
    pub fields: Vec<Field>,
    pub body: Arc<Body>,
    structure: OnceLock<Result<Structure, MimeError>>,
    /// The decoded content of parts, end to end, so that many parts need one file.
    decoded: Mutex<Body>,
    /// The text extracted from HTML parts, end to end as in `decoded`.
    text: Mutex<Body>,
    /// The result of the search for the files' properties.
    pub(super) facts: OnceLock<Stock>,
    /// The result of the search for card numbers and IBANs.
    pub(super) numbers: OnceLock<Stock>,
}

impl Message {
    pub fn new(fields: Vec<Field>, body: Body) -> Self {
        Self::with_shared_body(fields, Arc::new(body))
    }

    pub(super) fn with_shared_body(fields: Vec<Field>, body: Arc<Body>) -> Self {
        let (decoded, text) = (Mutex::new(body.sibling()), Mutex::new(body.sibling()));
        Self {
            fields,
            body,
            structure: OnceLock::new(),
            decoded,
            text,
            facts: OnceLock::new(),
            numbers: OnceLock::new(),
        }
    }

    /// Reads a whole message with LF or CRLF line ends.
    pub fn parse(bytes: &[u8]) -> Self {
        let (fields, body_start) = header::parse_fields(bytes);
        Self::new(fields, Body::from_bytes(body::crlf(&bytes[body_start..])))
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        header::find(&self.fields, name)
    }

    /// The parts depth first. Part 0 is the message itself.
    pub fn parts(&self) -> Result<&[Part], MimeError> {
        let structure = self.structure.get_or_init(|| mime::scan(&self.fields, &self.body));
        structure.as_ref().map(|structure| &*structure.parts).map_err(Clone::clone)
    }

    /// The fields of the part at `index` of [`Self::parts`].
    pub fn fields_of<'a>(&'a self, index: usize, part: &'a Part) -> &'a [Field] {
        if index == 0 { &self.fields } else { &part.fields }
    }

    /// The bytes that `part`'s ranges point into: the message's body, or the decoded attached messages.
    fn source(&self, part: &Part) -> &Body {
        match self.structure.get() {
            Some(Ok(structure)) if part.is_unpacked => &structure.unpacked,
            _ => &self.body,
        }
    }

    pub fn raw_body(&self) -> Content<'_> {
        Content { store: Store::Raw(&self.body), range: self.body.all(), is_one_line: false }
    }

    /// The undecoded bytes at `range`, which must be one of `part`'s ranges.
    pub fn raw(&self, part: &Part, range: Range<u64>) -> Content<'_> {
        Content { store: Store::Raw(self.source(part)), range, is_one_line: false }
    }

    /// A part's content as a file saved from it would have it.
    pub fn saved(&self, part: &Part) -> io::Result<Body> {
        let mut file = self.body.sibling();
        decode::content(self.source(part), part.content.clone(), part.transfer, None, &mut file)?;
        Ok(file)
    }

    /// A part's content, decoded and in UTF-8.
    pub fn decoded(&self, part: &Part) -> io::Result<Content<'_>> {
        let content = part.content.clone();
        let charset = match part.content_type.raw_parameter("charset") {
            None if part.content_type.is_html() => self.declared_charset(part)?,
            _ => part.charset(),
        };
        if part.transfer == Transfer::Identity && charset.is_none() {
            return Ok(self.raw(part, content));
        }
        derive(&self.decoded, &part.decoded, |out| {
            decode::content(self.source(part), content, part.transfer, charset, out)
        })
    }

    /// The character set that an HTML part names in a `meta` tag near its start.
    fn declared_charset(&self, part: &Part) -> io::Result<Option<Charset>> {
        let (mut front, start) = (self.body.sibling(), part.content.start);
        let range = start..part.content.end.min(start + 2048);
        decode::content(self.source(part), range, part.transfer, None, &mut front)?;
        Ok(html::declared_label(&front.read(front.all())?).and_then(|label| Charset::named(&label)))
    }

    /// As [`Self::decoded`], with HTML as the lines that a browser shows.
    pub fn text(&self, part: &Part) -> io::Result<Content<'_>> {
        let decoded = self.decoded(part)?;
        if !part.content_type.is_html() {
            return Ok(decoded);
        }
        derive(&self.text, &part.text, |out| {
            decoded.with(|source| {
                html::write_text(&mut source.reader(decoded.range.clone()), part.content_type.is_xhtml(), out)
            })
        })
    }

    /// As [`Self::text`], with the lines of HTML joined, so that a phrase is found across a break.
    pub fn words(&self, part: &Part) -> io::Result<Content<'_>> {
        Ok(Content { is_one_line: part.content_type.is_html(), ..self.text(part)? })
    }
}

/// Appends derived content to `store` the first time, and remembers where in `range`.
fn derive<'a>(
    store: &'a Mutex<Body>,
    range: &OnceLock<Range<u64>>,
    write: impl FnOnce(&mut Body) -> io::Result<()>,
) -> io::Result<Content<'a>> {
    let mut out = store.lock();
    let start = out.len();
    if range.get().is_none() {
        write(&mut out)?;
    }
    Ok(Content {
        range: range.get_or_init(|| start..out.len()).clone(),
        store: Store::Derived(store),
        is_one_line: false,
    })
}

enum Store<'a> {
    Raw(&'a Body),
    Derived(&'a Mutex<Body>),
}

/// A stretch of a message's raw or decoded bytes, which may be on disk.
pub struct Content<'a> {
    store: Store<'a>,
    range: Range<u64>,
    /// Whether each LF is read as a space.
    is_one_line: bool,
}

impl Content<'_> {
    fn with<T>(&self, read: impl FnOnce(&Body) -> T) -> T {
        match self.store {
            Store::Raw(body) => read(body),
            Store::Derived(body) => read(&body.lock()),
        }
    }

    fn shaped<'b>(&self, bytes: Cow<'b, [u8]>) -> Cow<'b, [u8]> {
        if self.is_one_line {
            bytes.iter().map(|&byte| if byte == b'\n' { b' ' } else { byte }).collect()
        } else {
            bytes
        }
    }

    pub fn len(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    /// Its first `limit` bytes.
    pub fn front(&self, limit: usize) -> io::Result<Vec<u8>> {
        let end = self.range.start + self.len().min(limit as u64);
        self.with(|body| Ok(self.shaped(body.read(self.range.start..end)?).into_owned()))
    }

    pub fn each_chunk<B>(&self, mut visit: impl FnMut(&[u8]) -> ControlFlow<B>) -> io::Result<Option<B>> {
        self.with(|body| {
            for chunk in body.chunks(self.range.clone()) {
                if let ControlFlow::Break(found) = visit(&self.shaped(chunk?)) {
                    return Ok(Some(found));
                }
            }
            Ok(None)
        })
    }
}
