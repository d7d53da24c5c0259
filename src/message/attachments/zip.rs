//! Zip files (PKWARE's APPNOTE.TXT §4.3).
//!
//! Each file is named before its data and again in the directory, and programs differ on which name counts.
//! So both kinds of record are found by their marks, wherever they stand, and no offset is believed.

use std::io;

use super::recognise;
use super::search::{Container, Inner, Search, each_mark, may_hold_files, number};
use crate::message::body::Body;
use crate::message::stock::Kind;
use crate::text::file::lenient_text;

/// The offsets of the fields in one kind of record. The compression method comes right after `flags`, and the length of
/// the extra fields right after `name_length`.
struct Layout {
    mark: &'static [u8],
    flags: usize,
    name_length: usize,
    size: u64,
}

const LOCAL: Layout = Layout { mark: b"PK\x03\x04", flags: 6, name_length: 26, size: 30 };
const CENTRAL: Layout = Layout { mark: b"PK\x01\x02", flags: 8, name_length: 28, size: 46 };
const END: &[u8] = b"PK\x05\x06";
/// The first bytes of the file in which a Mac keeps another file's attributes (RFC 1740, appendix B).
const APPLE_DOUBLE: &[u8] = b"\0\x05\x16\x07";
/// The extra field with the name in UTF-8 (§4.6.9).
const UNICODE_PATH: u64 = 0x7075;
/// The compression methods that we read (§4.4.5).
const STORED: u64 = 0;
const DEFLATED: u64 = 8;

struct FileHeader {
    names: Vec<String>,
    is_encrypted: bool,
    method: u64,
    /// Where the record ends.
    end: u64,
}

impl FileHeader {
    fn read(search: &mut Search<'_>, file: &Body, at: u64, layout: &Layout) -> io::Result<Self> {
        let record = file.read(at..at + layout.size)?;
        let extras_start = at + layout.size + number(&record, layout.name_length, 2);
        let end = extras_start + number(&record, layout.name_length + 2, 2);
        let mut names = vec![lenient_text(&file.read(at + layout.size..extras_start)?).into_owned()];
        let extras = file.read(extras_start..end)?;
        search.count_name(extras.len());
        let mut rest = &extras[..];
        while let Some((extra, after)) = rest.split_at_checked(4 + number(rest, 2, 2) as usize) {
            if number(extra, 0, 2) == UNICODE_PATH {
                names.extend(extra.get(9..).map(|name| lenient_text(name).into_owned()));
            }
            rest = after;
        }
        names.iter().filter(|name| !name.ends_with('/')).for_each(|name| search.see(name));
        let is_encrypted = number(&record, layout.flags, 2) & 1 != 0;
        Ok(Self { names, is_encrypted, method: number(&record, layout.flags + 2, 2), end })
    }
}

pub fn list(search: &mut Search<'_>, container: Container<'_>, inner: &mut Inner<'_>) -> io::Result<()> {
    let file = container.file;
    let (mut has_directory, mut has_end, mut has_files) = (false, false, false);
    // The inner archives that the central directory names, but whose local records have not been found yet.
    let mut unmet = std::collections::HashSet::new();
    each_mark(search, file, file.all(), CENTRAL.mark, |search, at| {
        has_directory = true;
        let header = FileHeader::read(search, file, at, &CENTRAL)?;
        unmet.extend(header.names.into_iter().filter(|name| may_hold_files(name)));
        Ok(())
    })?;
    each_mark(search, file, file.all(), LOCAL.mark, |search, at| {
        has_files = true;
        let header = FileHeader::read(search, file, at, &LOCAL)?;
        for name in &header.names {
            unmet.remove(name);
        }
        if header.is_encrypted {
            search.note_kind(Kind::Encrypted);
        }
        if header.names.iter().any(|name| recognise::is_macro(name)) {
            search.note_kind(Kind::Macro);
        }
        let Some(name) = header.names.iter().find(|name| search.unpacks(name)) else { return Ok(()) };
        let content = match header.method {
            STORED if !header.is_encrypted => {
                // A program that streams the archive writes 0 for the size, so we then copy up to the end. A file that
                // is truly empty is followed at once by the next record.
                let size = number(&file.read(at + 18..at + 22)?, 0, 4);
                let is_streamed = size == 0 && (may_hold_files(name) || !file.has_at(header.end, b"PK")?);
                let end = if is_streamed { file.len() } else { header.end + size };
                search.copy(name, file, header.end..end)?
            }
            DEFLATED if !header.is_encrypted => {
                let mut content = file.sibling();
                search.inflate(name, file, header.end, &mut content)?;
                content
            }
            _ => {
                search.give_up(name, "it is encrypted, or packed by a rare method");
                return Ok(());
            }
        };
        inner(search, name, &content)
    })?;
    each_mark(search, file, file.all(), END, |_, _| {
        has_end = true;
        Ok(())
    })?;
    // A Mac names the file with a zip's attributes like the zip, and that file is no damaged archive. It has been
    // searched all the same, since a zip may follow any bytes.
    let is_attributes = !has_files && !has_directory && file.has_at(0, APPLE_DOUBLE)?;
    let is_damaged = !has_end || has_files != has_directory || !unmet.is_empty();
    if is_damaged && !is_attributes && !search.is_over() {
        search.give_up(container.name, "it is damaged, or its directory is encrypted");
    }
    Ok(())
}
