//! The kinds of archive that we recognise but cannot list.

use std::io;

use super::names::ends_with_any;
use crate::message::body::Body;

/// The offset of a format's magic bytes, the bytes, and the reason to give.
const MARKS: &[(u64, &[u8], &str)] = &[
    (0, b"Rar!\x1A\x07", "it is a RAR archive"),
    (0, b"7z\xBC\xAF\x27\x1C", "it is a 7z archive"),
    (0, b"PK\x07\x08PK\x03\x04", "it is one volume of several"),
    (0, b"MSCF\0\0\0\0", "it is a cabinet"),
    (7, b"**ACE**", "it is an ACE archive"),
    (0, b"ALZ\x01", "it is an ALZ archive"),
    (0, b"EGGA\0", "it is an EGG archive"),
    (0, b"\x60\xEA", "it is an ARJ archive"),
    (2, b"-lh0-", "it is an LHA archive"),
    (2, b"-lh5-", "it is an LHA archive"),
    (2, b"-lh6-", "it is an LHA archive"),
    (2, b"-lh7-", "it is an LHA archive"),
    (20, b"\xDC\xA7\xC4\xFD", "it is a zoo archive"),
    (0, b"xar!\0", "it is a xar archive"),
    (0, b"!<arch>\n", "it is an ar archive"),
    (0, b"\xED\xAB\xEE\xDB", "it is an RPM package"),
    (0, b"StuffIt (c)", "it is a StuffIt archive"),
    (0, b"\xFD7zXZ\0", "it is packed by xz"),
    (0, b"\x28\xB5\x2F\xFD", "it is packed by zstd"),
    (4, b"1AY&SY", "it is packed by bzip2"),
    (0, b"\x1F\x9D", "it is packed by compress"),
    (0, b"LZIP\x01", "it is packed by lzip"),
    (0, b"\x04\x22\x4D\x18", "it is packed by LZ4"),
    (0, b"\x89LZO\0", "it is packed by lzop"),
    (0, b"MSWIM\0\0\0", "it is a Windows image"),
    (0, b"WLPWM\0\0\0", "it is a Windows image"),
    (0, b"vhdxfile", "it is a disk image"),
    (0, b"conectix", "it is a disk image"),
    (0x8001, b"CD001\x01", "it is a disk image"),
    (0x8001, b"BEA01\x01", "it is a disk image"),
];

/// The endings that those formats have.
const MARKED: &[&str] = &[
    ".rar", ".7z", ".cab", ".ace", ".alz", ".egg", ".zoo", ".xar", ".pkg", ".deb", ".rpm", ".sit", ".xz",
    ".txz", ".zst", ".bz2", ".tbz", ".tbz2", ".z", ".taz", ".lz", ".tlz", ".lz4", ".lzo", ".wim", ".swm",
    ".esd", ".iso",
];

/// The endings of formats whose first bytes do not always tell, so that the name has to.
const UNMARKED: &[&str] = &[".img", ".vhd", ".vhdx", ".dmg", ".lzh", ".lha", ".arj", ".lzma", ".cpio"];

pub fn is_named_like_one(name: &str) -> bool {
    ends_with_any(name, MARKED) || ends_with_any(name, UNMARKED)
}

/// Why the file cannot be listed, if it is such an archive.
pub fn reason(name: &str, file: &Body) -> io::Result<Option<&'static str>> {
    for &(at, mark, why) in MARKS {
        if file.has_at(at, mark)? {
            return Ok(Some(why));
        }
    }
    Ok(ends_with_any(name, UNMARKED).then_some("it is named like a disk image or a rare kind of archive"))
}
