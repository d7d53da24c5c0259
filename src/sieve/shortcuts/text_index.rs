//! Cuts a message's text into pieces, and lists where each trigram, which is a run of three bytes, stands in each.
//!
//! A trigram's bytes are read as 32 symbols, so that a pattern's classes give few trigrams: case is ignored, all digits
//! are alike, and so are many signs. Three bytes that are all outside ASCII are told apart, for other alphabets' sake.

use std::ops::Range;
use std::sync::OnceLock;

use crate::sieve::strings::Str;
use crate::sieve::transform::Transform;

/// Stands before and after each part of the text. Like the end of a text, it is no letter.
pub const SEPARATOR: u8 = 0;
/// The length at which a piece is cut off. An offset in it must fit in 16 bits.
pub const PIECE: usize = 60 << 10;
/// How much a piece has of the text on either side of its own bytes.
const MARGIN: usize = 512;
const TRIGRAMS: usize = 1 << 15;

/// The text that a body test searches.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct View {
    pub form: Form,
    /// For i;unicode-casemap.
    pub folds_unicode: bool,
}

/// The parts of a message that a body test looks at.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Form {
    Raw,
    Text,
    /// A `:content` test, with the index of its list of types in [`Self::TYPES`].
    Content(usize),
}

impl Form {
    /// The lists of `:content` types that get an index. Other lists get none, because each index copies the text.
    pub const TYPES: [&[&[u8]]; 5] =
        [&[b""], &[b"text"], &[b"text/plain"], &[b"text/html"], &[b"text/plain", b"text/html"]];

    pub fn of(transform: &Transform) -> Option<Self> {
        let types = match transform {
            Transform::Raw => return Some(Self::Raw),
            Transform::Text => return Some(Self::Text),
            Transform::Content(types) => types,
        };
        let has = |wanted: &&[u8]| {
            types.iter().filter_map(Str::constant).any(|own| own.eq_ignore_ascii_case(wanted))
        };
        Self::TYPES
            .iter()
            .position(|listed| listed.len() == types.len() && listed.iter().all(has))
            .map(Self::Content)
    }
}

/// The number of a trigram. Many runs of bytes have the same.
pub type Trigram = u16;

/// This is arithmetic and not a table, so that the processor can do it for many bytes at once.
pub fn symbol(byte: u8) -> u8 {
    let letter = (byte | 0x20).wrapping_sub(b'a');
    let sign = if byte <= b' ' {
        27
    } else if byte < b',' {
        28
    } else if byte < b'0' {
        29
    } else {
        26
    };
    let other = if byte >= 128 {
        31
    } else if byte > b'9' {
        30
    } else {
        sign
    };
    if letter < 26 { letter } else { other }
}

pub fn trigram(bytes: [u8; 3]) -> Trigram {
    if bytes.iter().any(u8::is_ascii) { of_symbols(bytes.map(symbol)) } else { of_high_bytes(bytes) }
}

fn of_high_bytes([a, b, c]: [u8; 3]) -> Trigram {
    (Trigram::from(a) << 9 ^ Trigram::from(b) << 5 ^ Trigram::from(c)) % TRIGRAMS as Trigram
}

fn of_symbols([a, b, c]: [u8; 3]) -> Trigram {
    Trigram::from(a) << 10 | Trigram::from(b) << 5 | Trigram::from(c)
}

/// The trigram at each offset that has two more bytes after it.
fn trigrams_of(text: &[u8]) -> Vec<Trigram> {
    const BLOCK: usize = 64;
    let symbols: Vec<u8> = text.iter().map(|&byte| symbol(byte)).collect();
    let runs = symbols.iter().zip(&symbols[1..]).zip(&symbols[2..]);
    let mut trigrams: Vec<_> = runs.map(|((&a, &b), &c)| of_symbols([a, b, c])).collect();
    // That is wrong only where three bytes are outside ASCII. There is no branch for each byte, so that the processor
    // can mend many at once.
    for (block, start) in trigrams.chunks_mut(BLOCK).zip((0..).step_by(BLOCK)) {
        let text = &text[start..start + block.len() + 2];
        if !text.is_ascii() {
            for (own, ((&a, &b), &c)) in block.iter_mut().zip(text.iter().zip(&text[1..]).zip(&text[2..])) {
                *own = if a & b & c >= 128 { of_high_bytes([a, b, c]) } else { *own };
            }
        }
    }
    trigrams
}

/// Some of a text, with its index. The pieces of a text overlap, but each offset is the own of only one.
pub struct Piece {
    pub bytes: Vec<u8>,
    /// `bytes` go on for at least two bytes after these.
    pub own: Range<usize>,
    /// It is made when it is first asked.
    index: OnceLock<Index>,
}

struct Index {
    /// For each trigram, how often it occurs in the upper 16 bits, and its last offset in the lower.
    occurrences: Box<[u32]>,
    /// For each offset, the one before it that has the same trigram. These offsets count from the start of the
    /// piece's own bytes.
    earlier: Vec<u16>,
}

impl Index {
    fn of(text: &[u8]) -> Self {
        let mut earlier = trigrams_of(text);
        let (mut occurrences, mut at) = (Box::<[u32]>::from(vec![0; TRIGRAMS]), 0);
        let mut enter = |trigram: Trigram| {
            let entry = &mut occurrences[usize::from(trigram) % TRIGRAMS];
            let before = std::mem::replace(entry, (*entry | 0xFFFF) + 1 + at);
            at += 1;
            before as u16
        };
        // Taking four at a time saves a third of the time.
        let (fours, rest) = earlier.as_chunks_mut::<4>();
        for four in fours {
            let [a, b, c, d] = *four;
            *four = [enter(a), enter(b), enter(c), enter(d)];
        }
        rest.iter_mut().for_each(|one| *one = enter(*one));
        Self { occurrences, earlier }
    }
}

impl Piece {
    fn new(bytes: Vec<u8>, own: Range<usize>) -> Self {
        Self { bytes, own, index: OnceLock::new() }
    }

    fn index(&self) -> &Index {
        self.index.get_or_init(|| Index::of(&self.bytes[self.own.start..self.own.end + 2]))
    }

    pub fn count(&self, trigram: Trigram) -> usize {
        self.index().occurrences[usize::from(trigram)] as usize >> 16
    }

    pub fn offsets(&self, trigram: Trigram) -> impl Iterator<Item = usize> {
        let Index { occurrences, earlier } = self.index();
        let entry = occurrences[usize::from(trigram)];
        let mut next = entry as u16;
        (0..entry >> 16).map(move |_| {
            let at = usize::from(next);
            next = earlier[at];
            self.own.start + at
        })
    }

    pub fn offsets_of_either(&self, [one, other]: [u8; 2]) -> impl Iterator<Item = usize> {
        memchr::memchr2_iter(one, other, &self.bytes[self.own.clone()]).map(|at| self.own.start + at)
    }
}

/// Joins the parts of a text, and cuts the whole into pieces.
pub struct Cutter {
    /// The next piece so far, and the offset at which its own bytes start.
    bytes: Vec<u8>,
    start: usize,
}

impl Default for Cutter {
    fn default() -> Self {
        Self { bytes: vec![SEPARATOR], start: 0 }
    }
}

impl Cutter {
    /// Takes more of the current part, and gives the pieces that this completes.
    pub fn feed(&mut self, mut text: &[u8]) -> impl Iterator<Item = Piece> {
        std::iter::from_fn(move || {
            let (fitting, rest) = text.split_at(text.len().min(PIECE - self.bytes.len().min(PIECE)));
            self.bytes.reserve(fitting.len() + 3);
            self.bytes.extend_from_slice(fitting);
            text = rest;
            if text.is_empty() {
                return None;
            }
            let next = self.bytes[PIECE - 2 * MARGIN..].to_vec();
            let start = std::mem::replace(&mut self.start, MARGIN);
            Some(Piece::new(std::mem::replace(&mut self.bytes, next), start..PIECE - MARGIN))
        })
    }

    /// Empty parts in a row share their separators, so that they cannot make a piece too long.
    pub fn end_part(&mut self) {
        if !self.bytes.ends_with(&[SEPARATOR; 2]) || self.bytes.len() < PIECE + 2 {
            self.bytes.push(SEPARATOR);
        }
    }

    pub fn finish(mut self) -> Piece {
        let end = self.bytes.len();
        self.bytes.extend([SEPARATOR; 2]);
        Piece::new(self.bytes, self.start..end)
    }
}
