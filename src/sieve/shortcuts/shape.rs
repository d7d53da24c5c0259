//! Finds where a row of classes, such as `[a-z]{8,} [a-z]{8,}`, may start, and skips most of the text.
//!
//! A window as long as the row's shortest match is read from its end. Once the bytes read so far fit nowhere in the
//! row, the window moves on to the first of them that could start a match. This is the algorithm BNDM.

use std::ops::Range;

use super::fragment::{Step, Walker};

/// Each position of a shape is one bit of a word.
const MAX_POSITIONS: u32 = u64::BITS;
/// The work of making a shape from one step, in steps of a [`Walker`].
const WORK_OF_STEP: usize = 16;

/// The steps from some point of a fragment up to its next choice, as a row of positions that each read one byte.
/// It takes 2 kB, so it is made for one search and not kept.
pub struct Shape {
    /// For each byte, the positions that can read it.
    readers: [u64; 256],
    /// The positions that may read more than one byte.
    repeating: u64,
    length: u32,
}

/// The steps that make up the shape at the start of `steps`, each with its number of positions.
fn row(steps: &[Step]) -> impl Iterator<Item = (&Step, u32)> {
    let mut room = MAX_POSITIONS;
    steps.iter().filter(|step| !matches!(step, Step::Look(_))).map_while(move |step| {
        let count = match step {
            Step::Byte(_) => room.min(1),
            Step::Run { min, .. } => room.min(u32::from(*min)),
            Step::Look(_) | Step::Fork { .. } => 0,
        };
        room -= count;
        (count > 0).then_some((step, count))
    })
}

impl Shape {
    pub fn length_of(steps: &[Step]) -> usize {
        row(steps).map(|(_, count)| count as usize).sum()
    }

    /// The length of `steps` as a shape must not be 0.
    pub fn new(steps: &[Step], walker: &mut Walker<'_>) -> Self {
        let mut shape = Self { readers: [0; 256], repeating: 0, length: 0 };
        for (step, count) in row(steps) {
            let positions = u64::MAX >> (MAX_POSITIONS - count) << shape.length;
            shape.length += count;
            let add = |byte: u8| shape.readers[usize::from(byte)] |= positions;
            match step {
                Step::Byte(pair) => pair.iter().copied().for_each(add),
                Step::Run { class, min, max } => {
                    (0..=255).filter(|&byte| class.has(byte)).for_each(add);
                    shape.repeating |= u64::from(max > min) << (shape.length - 1);
                    walker.spend(WORK_OF_STEP);
                }
                Step::Look(_) | Step::Fork { .. } => {}
            }
        }
        shape
    }

    /// The first of `offsets` at which the shape may start. When the walker's allowance is spent, any offset may.
    pub fn find(&self, text: &[u8], offsets: Range<usize>, walker: &mut Walker<'_>) -> Option<usize> {
        let (length, mut at) = (self.length as usize, offsets.start);
        while at < offsets.end {
            let lasts = text.iter().skip(at + length - 1).step_by(length);
            at += length * lasts.take_while(|&&last| self.readers[usize::from(last)] == 0).count();
            let window = &text[at..text.len().min(at + length)];
            let (start, read) = self.first_start(window);
            walker.spend(1 + read / 8);
            if start == 0 || walker.allowance == 0 {
                return (at < offsets.end).then_some(at);
            }
            at += start;
        }
        None
    }

    /// The first offset from which the rest of `window` is the start of a match, or else the window's length. Also
    /// gives how many bytes had to be read.
    fn first_start(&self, window: &[u8]) -> (usize, usize) {
        let (mut possible, mut start) = (u64::MAX, window.len());
        for (at, &byte) in window.iter().enumerate().rev() {
            let fitting = possible & self.readers[usize::from(byte)];
            if fitting == 0 {
                return (start, window.len() - at);
            } else if fitting & 1 == 1 {
                start = at;
            }
            possible = fitting >> 1 | fitting & self.repeating;
        }
        (start, window.len())
    }
}
