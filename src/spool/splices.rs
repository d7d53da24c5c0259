//! The stored form of splices, by which a mail's head takes runs of fields from a header that it shares with others.
//!
//! Each splice is written as `OFFSET:START-END`, with spaces between them. The shared header is piece 0 of the body.

use crate::database::{Error, Result};
use crate::message::Splice;

pub const SHARED_HEADER_PIECE: i64 = 0;

pub fn to_text(splices: &[Splice]) -> String {
    let each = |Splice { at, run }: &Splice| format!("{at}:{}-{}", run.start, run.end);
    splices.iter().map(each).collect::<Vec<_>>().join(" ")
}

pub fn parse(text: &str) -> Result<Vec<Splice>> {
    let each = |word: &str| {
        let (at, run) = word.split_once(':')?;
        let (start, end) = run.split_once('-')?;
        Some(Splice { at: at.parse().ok()?, run: start.parse().ok()?..end.parse().ok()? })
    };
    text.split_ascii_whitespace().map(|word| each(word).ok_or(Error::DamagedRow)).collect()
}
