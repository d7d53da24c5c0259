//! Tar files (POSIX.1, "pax") and gzip (RFC 1952).

use std::io;

use super::search::{Container, Inner, Search, number};
use crate::text::file::lenient_text;

pub const BLOCK: u64 = 512;
pub const GZIP_MARK: &[u8] = b"\x1F\x8B\x08";
/// The most bytes that are read of a gzip header, or of a tar record that holds a long name.
const LONGEST_HEAD: u64 = 128 << 10;

/// The offset of the byte that gives a record's type.
const TYPE_FLAG: usize = 156;
const DIRECTORY: u8 = b'5';
const GNU_LONG_NAME: u8 = b'L';
const PAX_HEADER: u8 = b'x';

fn up_to_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Whether `block` is a tar header. A right checksum is enough, because the oldest format has no `ustar` mark.
pub fn is_header(block: &[u8]) -> bool {
    if block.len() != BLOCK as usize {
        return false;
    }
    let written = &block[148..156];
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u64::from(byte)).sum::<u64>();
    octal(written) == Some(sum(block) - sum(written) + 8 * u64::from(b' '))
        || block[257..].starts_with(b"ustar")
}

fn octal(field: &[u8]) -> Option<u64> {
    u64::from_str_radix(lenient_text(up_to_nul(field)).trim(), 8).ok()
}

pub fn list(search: &mut Search<'_>, container: Container<'_>, inner: &mut Inner<'_>) -> io::Result<()> {
    let (file, mut at) = (container.file, 0);
    let mut long_name = None;
    while at + BLOCK <= file.len() && !search.is_over() {
        let head = file.read(at..at + BLOCK)?;
        at += BLOCK;
        if head.iter().all(|&byte| byte == 0) {
            continue;
        }
        let Some(size) = octal(&head[124..136]) else {
            search.give_up(container.name, "it is damaged");
            break;
        };
        if at + size > file.len() && head[TYPE_FLAG] != DIRECTORY {
            search.give_up(container.name, "it is cut short");
        }
        let value = || file.read(at..at + size.min(LONGEST_HEAD));
        match head[TYPE_FLAG] {
            GNU_LONG_NAME => long_name = Some(lenient_text(up_to_nul(&value()?)).into_owned()),
            PAX_HEADER => {
                long_name =
                    lenient_text(&value()?).lines().find_map(|line| Some(line.split_once(" path=")?.1.into()))
            }
            DIRECTORY => long_name = None,
            _ => {
                let name = long_name.take().unwrap_or_else(|| lenient_text(up_to_nul(&head[..100])).into());
                search.see(&name);
                if search.unpacks(&name) {
                    let content = search.copy(&name, file, at..at + size)?;
                    inner(search, &name, &content)?;
                }
            }
        }
        at += size.next_multiple_of(BLOCK);
    }
    Ok(())
}

/// Unpacks a gzip file. The file inside takes the name in the gzip header, or else the outer name less its extension.
pub fn unpack_gzip(
    search: &mut Search<'_>,
    container: Container<'_>,
    inner: &mut Inner<'_>,
) -> io::Result<()> {
    let Container { name, file, .. } = container;
    let mut inner_name = name.rsplit_once('.').map_or(name, |(stem, _)| stem).to_owned();
    search.see(&inner_name);
    let (mut content, mut at) = (file.sibling(), 0);
    // Several streams may follow each other, each with eight bytes after it.
    while file.has_at(at, GZIP_MARK)? {
        let (stored_name, length) = gzip_header(&file.read(at..at + LONGEST_HEAD)?);
        if let Some(stored_name) = stored_name {
            search.see(&stored_name);
            inner_name = stored_name;
        }
        let Some(end) = search.inflate(name, file, at + length as u64, &mut content)? else { break };
        at = end + 8;
    }
    inner(search, &inner_name, &content)
}

/// Returns the file name in a gzip header, if it has one, and the length of the header.
fn gzip_header(head: &[u8]) -> (Option<String>, usize) {
    let has = |flag: u64| number(head, 3, 1) & flag != 0;
    let (has_checksum, has_extra, has_name, has_comment) = (has(2), has(4), has(8), has(16));
    let mut at = 10 + if has_extra { 2 + number(head, 10, 2) as usize } else { 0 };
    let mut next_text = |is_there: bool| {
        let text = up_to_nul(head.get(at..).filter(|_| is_there)?);
        at += text.len() + 1;
        Some(lenient_text(text).into_owned())
    };
    let (name, _comment) = (next_text(has_name), next_text(has_comment));
    (name, at + if has_checksum { 2 } else { 0 })
}
