//! Takes the tokenizer's events, and writes their text. It keeps only the start of names and values.

use std::io::{self, Write};

use html5gum::{Emitter, Error, State};

use super::elements::{BLOCKS, block, is_cell, is_table_part, is_void, raw_content};
use super::hiding::Hiding;
use super::style::{Display, Restyled, display};
use super::words::{Gap, Words};

const LONGEST_NAME: usize = 32;
const LONGEST_STYLE: usize = 4096;
/// Text is written out once there is this much of it.
const PIECE: usize = 32 << 10;

#[derive(Default)]
struct Tag {
    name: Vec<u8>,
    is_end: bool,
    closes_itself: bool,
    has_hidden: bool,
    /// Whether the tag's first `style` attribute has been read, whose value is in `style`.
    has_style: bool,
    style: Vec<u8>,
    /// The name of the attribute in hand.
    attribute: Vec<u8>,
}

impl Tag {
    /// Starts the next tag, in the same memory.
    fn clear(&mut self) {
        self.name.clear();
        self.style.clear();
        self.attribute.clear();
        self.is_end = false;
        self.closes_itself = false;
        self.has_hidden = false;
        self.has_style = false;
    }

    fn end_attribute(&mut self) {
        self.has_hidden |= self.attribute == b"hidden";
        self.has_style |= self.attribute == b"style";
        self.attribute.clear();
    }

    fn display(&self) -> Option<Display> {
        if !self.has_style {
            return self.has_hidden.then_some(Display::None);
        }
        if self.style.len() < LONGEST_STYLE { display(&self.style) } else { None }
    }
}

/// An open element whose content holds no tags.
struct Raw {
    name: String,
    is_shown: bool,
}

pub struct Tokens<'a> {
    is_xhtml: bool,
    tag: Tag,
    raw: Option<Raw>,
    /// How many of each block are open, since an end tag without a start does nothing.
    open: [u32; BLOCKS.len()],
    /// How many `svg` and `math` elements are open.
    open_drawings: u32,
    hiding: Hiding,
    restyled: Restyled,
    /// Set once a style sheet has a rule that could overrule an element's own `style`.
    may_show_all: bool,
    words: Words,
    out: &'a mut dyn Write,
    failure: Option<io::Error>,
}

fn push_up_to(limit: usize, kept: &mut Vec<u8>, more: &[u8]) {
    kept.extend_from_slice(&more[..more.len().min(limit - kept.len())]);
}

impl<'a> Tokens<'a> {
    pub fn new(is_xhtml: bool, out: &'a mut dyn Write) -> Self {
        Self {
            is_xhtml,
            tag: Tag::default(),
            raw: None,
            open: [0; _],
            open_drawings: 0,
            hiding: Hiding::default(),
            restyled: Restyled::default(),
            may_show_all: false,
            words: Words::default(),
            out,
            failure: None,
        }
    }

    /// Writes the text gathered so far to `out`. Handing it on as a token would keep it in memory until the next tag,
    /// which may be megabytes away.
    fn write_out(&mut self) {
        if self.failure.is_none() {
            self.failure = self.out.write_all(&self.words.text).err();
        }
        self.words.text.clear();
    }

    fn is_in(&self, name: &str) -> bool {
        block(name).is_some_and(|index| self.open[index] > 0)
    }

    fn start(&mut self, name: &str) -> Option<State> {
        if is_table_part(name) && !self.is_in("table") {
            // A browser ignores a table tag outside a table. We still let it end a word and a hidden element, because a
            // mail program may show the message inside a table of its own.
            self.hiding.end(name);
            self.words.separate(gap_at(name));
            return None;
        }
        let is_drawing = matches!(name, "svg" | "math");
        let is_empty = self.tag.closes_itself && (self.is_xhtml || is_drawing || self.open_drawings > 0);
        let display = self.tag.display();
        let own_gap = if let Some(Display::Shown(gap)) = display { Some(gap) } else { None };
        if !is_empty && !is_void(name) {
            self.restyled.start(name, own_gap);
        }
        if !is_empty {
            self.hiding
                .start(name, name == "template" || (display == Some(Display::None) && !self.may_show_all));
            self.open_drawings += u32::from(is_drawing);
        }
        if let Some(index) = block(name) {
            self.open[index] = self.open[index].saturating_add(1);
        }
        if !self.hiding.is_active() {
            self.words.separate(own_gap.unwrap_or_else(|| gap_at(name)));
            // The NUL stands for the element, and adds no text. It parts a line break on one side from a zero-width
            // space on the other, so that the break still leaves a gap.
            match name {
                "wbr" => self.words.push("\0\u{200B}".as_bytes(), false),
                "img" => self.words.push(b"\0", false),
                _ => {}
            }
        }
        let (state, is_shown) = raw_content(name).filter(|_| !is_empty)?;
        self.raw = Some(Raw { name: name.into(), is_shown });
        Some(state)
    }

    fn end(&mut self, name: &str) {
        self.raw = None;
        self.open_drawings = self.open_drawings.saturating_sub(matches!(name, "svg" | "math").into());
        let counts = matches!(name, "p" | "br") || is_table_part(name) || self.is_in(name);
        if let Some(index) = block(name) {
            self.open[index] = self.open[index].saturating_sub(1);
        }
        let gap = self.restyled.end(name).or(counts.then(|| gap_at(name)));
        if !self.hiding.end(name) {
            self.words.separate(gap.unwrap_or_default());
        }
    }
}

fn gap_at(name: &str) -> Gap {
    match name {
        "br" | "hr" => Gap::Line,
        _ if block(name).is_some() => Gap::Line,
        _ if is_cell(name) || name == "textarea" => Gap::Space,
        _ => Gap::None,
    }
}

impl Emitter for Tokens<'_> {
    type Token = io::Error;

    fn pop_token(&mut self) -> Option<io::Error> {
        self.failure.take()
    }

    fn emit_eof(&mut self) {
        self.words.separate(Gap::None);
        self.write_out();
    }

    fn emit_string(&mut self, text: &[u8]) {
        match &self.raw {
            Some(raw) if !raw.is_shown => self.may_show_all |= raw.name == "style" && text.contains(&b'!'),
            _ if self.hiding.hides_text() => {}
            raw => self.words.push(text, raw.is_some() || self.is_in("pre")),
        }
        if self.words.text.len() >= PIECE {
            self.write_out();
        }
    }

    fn init_comment(&mut self) {
        self.words.end_text();
    }

    fn init_start_tag(&mut self) {
        self.words.end_text();
        self.tag.clear();
    }

    fn init_end_tag(&mut self) {
        self.init_start_tag();
        self.tag.is_end = true;
    }

    fn push_tag_name(&mut self, name: &[u8]) {
        push_up_to(LONGEST_NAME, &mut self.tag.name, name);
    }

    fn init_attribute(&mut self) {
        self.tag.end_attribute();
    }

    fn push_attribute_name(&mut self, name: &[u8]) {
        push_up_to(LONGEST_NAME, &mut self.tag.attribute, name);
    }

    fn push_attribute_value(&mut self, value: &[u8]) {
        if self.tag.attribute == b"style" && !self.tag.has_style {
            push_up_to(LONGEST_STYLE, &mut self.tag.style, value);
        }
    }

    fn set_self_closing(&mut self) {
        self.tag.closes_itself = true;
    }

    fn emit_current_tag(&mut self) -> Option<State> {
        self.tag.end_attribute();
        let bytes = std::mem::take(&mut self.tag.name);
        let name = str::from_utf8(&bytes).unwrap_or_default();
        let mut state = None;
        if self.tag.is_end {
            self.end(name);
        } else {
            state = self.start(name);
        }
        self.tag.name = bytes;
        state
    }

    fn current_is_appropriate_end_tag_token(&mut self) -> bool {
        self.tag.is_end && self.raw.as_ref().is_some_and(|raw| raw.name.as_bytes() == self.tag.name)
    }

    /// Returning true makes the tokenizer read CDATA sections as text.
    fn adjusted_current_node_present_but_not_in_html_namespace(&mut self) -> bool {
        self.is_xhtml || self.open_drawings > 0
    }

    fn should_emit_errors(&mut self) -> bool {
        false
    }

    fn set_last_start_tag(&mut self, _: Option<&[u8]>) {}
    fn emit_error(&mut self, _: Error) {}
    fn push_comment(&mut self, _: &[u8]) {}
    fn emit_current_comment(&mut self) {}
    fn init_doctype(&mut self) {}
    fn push_doctype_name(&mut self, _: &[u8]) {}
    fn set_force_quirks(&mut self) {}
    fn set_doctype_public_identifier(&mut self, _: &[u8]) {}
    fn set_doctype_system_identifier(&mut self, _: &[u8]) {}
    fn push_doctype_public_identifier(&mut self, _: &[u8]) {}
    fn push_doctype_system_identifier(&mut self, _: &[u8]) {}
    fn emit_current_doctype(&mut self) {}
    fn init_processing_instruction(&mut self) {}
    fn push_processing_instruction_target(&mut self, _: &[u8]) {}
    fn push_processing_instruction_data(&mut self, _: &[u8]) {}
    fn emit_current_processing_instruction(&mut self) {}
}
