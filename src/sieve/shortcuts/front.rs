//! Finds where a match may start by its first three bytes, in a plain scan that needs no index.

use std::ops::Range;

use super::fragment::Step;

/// How many offsets are tested at once.
const BLOCK: usize = 64;
/// The bit in which an ASCII capital differs from its small letter.
const CASE: u8 = 0x20;

/// What the first three bytes from some point of a fragment can be.
#[derive(Clone, Copy)]
pub struct Front([Span; 3]);

/// The bytes that lie from `low` to `low + width`, once the bits of `ignored` are set in them.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Span {
    ignored: u8,
    low: u8,
    width: u8,
}

impl Span {
    const ANY: Self = Self::between(0, 255);

    const fn between(low: u8, high: u8) -> Self {
        Self { ignored: 0, low, width: high - low }
    }

    fn of_pair([one, other]: [u8; 2]) -> Self {
        if one ^ other == CASE {
            Self { ignored: CASE, low: one | CASE, width: 0 }
        } else {
            Self::between(one.min(other), one.max(other))
        }
    }

    fn has(self, byte: u8) -> bool {
        (byte | self.ignored).wrapping_sub(self.low) <= self.width
    }
}

impl Front {
    pub fn of(steps: &[Step]) -> Self {
        let mut spans = Vec::new();
        for step in steps.iter().filter(|step| !matches!(step, Step::Look(_))).take(3) {
            match step {
                Step::Byte(pair) => spans.push(Span::of_pair(*pair)),
                Step::Run { class, min, max } => {
                    let span = class.bounds().map_or(Span::ANY, |(low, high)| Span::between(low, high));
                    spans.extend(std::iter::repeat_n(span, usize::from(*min).min(3)));
                    // What follows a run of unknown length is at an unknown offset.
                    if max > min {
                        break;
                    }
                }
                Step::Look(_) | Step::Fork { .. } => break,
            }
        }
        Self(std::array::from_fn(|index| spans.get(index).copied().unwrap_or(Span::ANY)))
    }

    /// Whether it fits few offsets of prose: two of its bytes are fixed, or one is of a rare kind, such as a digit.
    pub fn is_rare(&self) -> bool {
        self.0.iter().filter(|span| span.width == 0).count() >= 2
            || self.0.iter().any(|span| span.width > 0 && !span.has(b'e') && !span.has(b' '))
    }

    /// Those of `offsets` at which the front fits. `text` must go on for two bytes after them.
    pub fn find(self, text: &[u8], offsets: Range<usize>) -> impl Iterator<Item = usize> {
        let [first, second, third] = self.0;
        let fits = move |bytes: &[u8], at: usize| {
            first.has(bytes[at]) & second.has(bytes[at + 1]) & third.has(bytes[at + 2])
        };
        // With no branch inside, the compiler tests many offsets at once.
        let may_fit = move |block: &[u8; BLOCK + 2]| (0..BLOCK).fold(false, |any, at| any | fits(block, at));
        let end = offsets.end;
        let blocks =
            offsets.step_by(BLOCK).filter(move |&start| text[start..].first_chunk().is_none_or(may_fit));
        blocks.flat_map(move |start| (start..end.min(start + BLOCK)).filter(move |&at| fits(text, at)))
    }
}
