//! Reads the text of a file, in search of card numbers and IBANs.

use std::io;
use std::ops::ControlFlow;

use encoding_rs::UTF_8;

use super::recognise::is_text;
use super::search::Search;
use crate::message::Content;
use crate::message::body::Body;
use crate::message::charset::BYTE_ORDER_MARK;
use crate::message::numbers::Scanner;

/// The longest tag name, and the longest value of a cell, that is kept.
const LONGEST_WORD: usize = 40;

/// Reads a file if it is text. Office files are zips of XML, so their members come here one by one.
pub fn of_file(search: &mut Search<'_>, file: &Body) -> io::Result<()> {
    let front = file.read(0..1024)?;
    if front.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&front).starts_with(b"<?xml") {
        let mut xml = Xml { scanner: Scanner::new(&mut search.numbers), tag: None, cell: None };
        each_char(file, |c| xml.take(c))
    } else if is_text(&front) && !front.starts_with(b"%PDF-") {
        plain(search, file)
    } else {
        Ok(())
    }
}

pub fn plain(search: &mut Search<'_>, file: &Body) -> io::Result<()> {
    let mut scanner = Scanner::new(&mut search.numbers);
    each_char(file, |c| scanner.take(c))
}

/// Reads a part of the message as a mail program shows it.
pub fn of_part(search: &mut Search<'_>, text: &Content<'_>) -> io::Result<()> {
    let (mut scanner, mut decoder) = (Scanner::new(&mut search.numbers), UTF_8.new_decoder());
    text.each_chunk(|chunk| {
        scanner.read(&decoded(&mut decoder, chunk));
        ControlFlow::<()>::Continue(())
    })?;
    scanner.interrupt();
    Ok(())
}

/// Visits each character, and then a line end, which closes a number at the very end.
fn each_char(file: &Body, mut visit: impl FnMut(char)) -> io::Result<()> {
    let mut decoder = UTF_8.new_decoder();
    for chunk in file.chunks(file.all()) {
        decoded(&mut decoder, &chunk?).chars().for_each(&mut visit);
    }
    visit('\n');
    Ok(())
}

fn decoded(decoder: &mut encoding_rs::Decoder, chunk: &[u8]) -> String {
    let mut text = String::with_capacity(3 * chunk.len() + 16);
    let _ = decoder.decode_to_string(chunk, &mut text, false);
    text
}

/// The text of Office Open XML or OpenDocument. Most tags are passed over, since Word may start a new run at any digit.
struct Xml<'a> {
    scanner: Scanner<'a>,
    /// The start of the tag that is being read.
    tag: Option<String>,
    /// The value of a spreadsheet's cell, while it is being read.
    cell: Option<String>,
}

impl Xml<'_> {
    fn take(&mut self, c: char) {
        if c == '<' {
            self.tag = Some(String::new());
        } else if c == '>'
            && let Some(tag) = self.tag.take()
        {
            self.after_tag(&tag);
        } else if let Some(word) = self.tag.as_mut().or(self.cell.as_mut()) {
            if word.len() < LONGEST_WORD {
                word.push(c);
            }
        } else {
            self.scanner.take(c);
        }
    }

    fn after_tag(&mut self, tag: &str) {
        if let Some(value) = self.cell.take() {
            // Excel writes a long number as 4.111111111111111E+15.
            let number = value.parse::<f64>().ok().filter(|_| value.contains(['E', 'e']));
            self.scanner.read(&number.map_or(value, |number| format!("{number:.0}")));
        }
        let name = tag.trim_start_matches('/').split([' ', '/', '\r', '\n']).next().unwrap_or_default();
        match name.rsplit(':').next().unwrap_or(name) {
            "v" if !tag.contains('/') => self.cell = Some(String::new()),
            "br" | "line-break" | "noBreakHyphen" | "s" | "tab" => self.scanner.take(' '),
            _ if is_within_a_line(name) => {}
            _ => self.scanner.interrupt(),
        }
    }
}

/// Whether the element may stand in the middle of a word: a run, its properties, or a mark such as a bookmark.
fn is_within_a_line(name: &str) -> bool {
    match name.split_once(':') {
        Some(("w" | "w14" | "a", local)) => local != "p",
        Some(("text", local)) => !matches!(local, "p" | "h"),
        Some(_) => false,
        None => matches!(
            name,
            "r" | "t" | "rPr" | "rFont" | "b" | "i" | "u" | "sz" | "color" | "family" | "scheme" | "charset"
        ),
    }
}
