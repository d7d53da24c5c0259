//! What the main stream of a .doc, .xls or .ppt file says of passwords, macros and embedded files.

use std::io;

use super::search::{Search, number};
use crate::message::body::Body;
use crate::message::stock::Kind;

/// The most records that are read of one stream.
const MAX_RECORDS: usize = 200_000;

/// MS-DOC §2.5.2: a flag in the stream's header.
pub fn word(search: &mut Search<'_>, name: &str, stream: &Body) -> io::Result<()> {
    const IS_ENCRYPTED: u64 = 0x0100;
    if number(&stream.read(10..12)?, 0, 2) & IS_ENCRYPTED != 0 {
        search.note_encrypted(name);
    }
    Ok(())
}

/// MS-XLS §2.1.4: each record starts with its type and its length. Those that describe the whole workbook come first.
pub fn excel(search: &mut Search<'_>, name: &str, stream: &Body) -> io::Result<()> {
    const END: u64 = 0x000A;
    const PASSWORD: u64 = 0x002F;
    const SHEET: u64 = 0x0085;
    const MACRO_SHEET: u64 = 1;
    let mut at = 0;
    for _ in 0..MAX_RECORDS {
        let record = stream.read(at..at + 10)?;
        match number(&record, 0, 2) {
            _ if record.is_empty() => return Ok(()),
            END => return Ok(()),
            PASSWORD => {
                search.note_encrypted(name);
                return Ok(());
            }
            SHEET if number(&record, 9, 1) == MACRO_SHEET => search.note_kind(Kind::Macro),
            _ => {}
        }
        at += 4 + number(&record, 2, 2);
    }
    search.give_up(name, "it has too many records");
    Ok(())
}

/// MS-PPT §2.3.1: each record starts with its version, its type and its length. Embedded files and macros are packed
/// into records of one type, which stand at the top level.
pub fn powerpoint(search: &mut Search<'_>, name: &str, stream: &Body) -> io::Result<()> {
    const PACKED_OBJECT: u64 = 0x1011;
    let mut at = 0;
    for _ in 0..MAX_RECORDS {
        let record = stream.read(at..at + 8)?;
        if record.is_empty() {
            return Ok(());
        } else if number(&record, 2, 2) == PACKED_OBJECT {
            break;
        }
        at += 8 + number(&record, 4, 4);
    }
    search.give_up(name, "it may hold an embedded object or macros");
    Ok(())
}
