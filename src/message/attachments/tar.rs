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
/// The types of links, devices and pipes.
const WITHOUT_CONTENT: &[u8] = b"12346";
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
    let (mut long_name, mut pax_size) = (None, None);
    while at + BLOCK <= file.len() && !search.is_over() {
        let head = file.read(at..at + BLOCK)?;
        at += BLOCK;
        if head.iter().all(|&byte| byte == 0) {
            continue;
        }
        let Some(mut size) = octal(&head[124..136]) else {
            search.give_up(container.name, "it is damaged");
            break;
        };
        let kind = head[TYPE_FLAG];
        let name: String = long_name.take().unwrap_or_else(|| lenient_text(up_to_nul(&head[..100])).into());
        if pax_size.take().is_some_and(|given: u64| given != size) {
            search.give_up(container.name, "a file in it has two sizes");
        }
        if kind == DIRECTORY {
            continue;
        }
        let is_folder_by_name = name.ends_with('/') && !kind.is_ascii_alphabetic();
        if size > 0 && (WITHOUT_CONTENT.contains(&kind) || is_folder_by_name) {
            // Some programs skip so many bytes, and others take them for the next record.
            search.give_up(container.name, "a link, device or folder in it has a size");
            size = 0;
        }
        if at + size > file.len() {
            search.give_up(container.name, "it is cut short");
        }
        let value = || file.read(at..at + size.min(LONGEST_HEAD));
        match kind {
            GNU_LONG_NAME => long_name = Some(lenient_text(up_to_nul(&value()?)).into_owned()),
            PAX_HEADER => {
                let records = value()?;
                long_name = pax_value(&records, "path");
                pax_size = pax_value(&records, "size").and_then(|size| size.parse().ok());
            }
            _ => {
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

/// The last value of `key` in a pax header. Each record there is its own length, a space, `key=value` and a line end.
/// A value can hold line ends too.
fn pax_value(mut records: &[u8], key: &str) -> Option<String> {
    let mut found = None;
    while let Some(space) = memchr::memchr(b' ', records)
        && let Ok(length) = lenient_text(&records[..space]).parse::<usize>()
        && let Some([pair @ .., _]) = records.get(space + 1..length)
    {
        if let Some([b'=', value @ ..]) = pair.strip_prefix(key.as_bytes()) {
            found = Some(lenient_text(value).into_owned());
        }
        records = &records[length..];
    }
    found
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

#[cfg(test)]
mod tests {
    use crate::message::attachments::find;
    use crate::message::{Body, Message};

    fn record(name: &str, kind: u8, size: usize, content: &[u8]) -> Vec<u8> {
        let mut head = vec![0; 512];
        for (at, field) in [(0, name), (124, &format!("{size:011o}")), (257, "ustar")] {
            head[at..at + field.len()].copy_from_slice(field.as_bytes());
        }
        head[super::TYPE_FLAG] = kind;
        head.extend(content);
        head.resize(head.len().next_multiple_of(512), 0);
        head
    }

    /// Whether `a.exe` is seen after the records `before`, and whether the archive counts as unlisted.
    fn search(before: &[Vec<u8>]) -> (bool, bool) {
        let archive = [before.concat(), record("a.exe", b'0', 0, b"")].concat();
        let fields = Message::parse(b"Content-Type: application/x-tar; name=a.tar\n\n").fields;
        let message = Message::new(fields, Body::from_bytes(archive));
        let is_seen = find(&message, &|name| name == "a.exe").unwrap().name.is_some();
        (is_seen, find(&message, &|_| false).unwrap().unlisted.is_some())
    }

    #[test]
    fn a_false_size_hides_no_file() {
        assert_eq!(search(&[record("folder", b'5', 512, b"")]), (true, false));
        for (name, kind) in [("link", b'1'), ("link", b'2'), ("pipe", b'6'), ("folder/", b'0')] {
            assert_eq!(search(&[record(name, kind, 0, b"")]), (true, false), "{name}");
            assert_eq!(search(&[record(name, kind, 512, b"")]), (true, true), "{name}");
        }
        let with_pax_size = |size| [record("", b'x', 9, b"9 size=0\n"), record("a.txt", b'0', size, b"")];
        assert_eq!(search(&with_pax_size(0)), (true, false));
        assert_eq!(search(&with_pax_size(512)), (false, true));
    }

    #[test]
    fn a_pax_value_cannot_pass_for_another_record() {
        let records = b"14 path=a.exe\n27 comment=x\n14 path=a.txt\n";
        assert_eq!(super::pax_value(records, "path").as_deref(), Some("a.exe"));
        assert_eq!(super::pax_value(b"0 path=a\n", "path"), None);
    }
}
