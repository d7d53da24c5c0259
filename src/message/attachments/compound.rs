//! Microsoft's compound files (MS-CFB): older Office documents, encrypted newer ones, macros, installers and .msg files.

use std::io;

use cfb::CompoundFile;

use super::office;
use super::search::{Container, Inner, Search};
use crate::message::stock::{Kind, Property};

const MAX_ENTRIES: usize = 5000;
/// The class of a Windows Installer package.
const INSTALLER: u128 = 0x000C1084_0000_0000_C000_000000000046;

pub fn list(search: &mut Search<'_>, container: Container<'_>, inner: &mut Inner<'_>) -> io::Result<()> {
    let Container { name, file, .. } = container;
    let Ok(mut compound) = CompoundFile::open(file.cursor()) else {
        search.give_up(name, "it is damaged");
        return Ok(());
    };
    let mut media_type = "application/x-ole-storage";
    if compound.root_entry().clsid().as_u128() == INSTALLER {
        media_type = "application/x-msi";
        search.note_kind(Kind::Executable);
    }
    let entries: Vec<_> = compound.walk().take(MAX_ENTRIES + 1).collect();
    if entries.len() > MAX_ENTRIES {
        search.give_up(name, "it holds too many files");
    }
    for entry in entries {
        let mut extract = |search: &mut Search<'_>| match compound.open_stream(entry.path()) {
            Ok(mut stream) => search.extract(name, file, &mut stream),
            Err(_) => {
                search.give_up(name, "it is damaged");
                Ok(None)
            }
        };
        match &*entry.name().to_ascii_lowercase() {
            "_vba_project" | "_vba_project_cur" => search.note_kind(Kind::Macro),
            "encryptedpackage" | "encryptedsummary" => search.note_encrypted(name),
            "workbook" | "book" if !search.seeks_numbers() => {
                media_type = "application/vnd.ms-excel";
                if let Some(stream) = extract(search)? {
                    office::excel(search, name, &stream)?;
                }
            }
            "powerpoint document" if !search.seeks_numbers() => {
                media_type = "application/vnd.ms-powerpoint";
                if let Some(stream) = extract(search)? {
                    office::powerpoint(search, name, &stream)?;
                }
            }
            "worddocument" => {
                media_type = "application/msword";
                match extract(search)? {
                    Some(stream) if search.seeks_numbers() => super::texts::plain(search, &stream)?,
                    Some(stream) => office::word(search, name, &stream)?,
                    None => {}
                }
            }
            // A file that has been dropped into a document, under a wrapper that we do not read.
            "\u{1}ole10native" => search.give_up(name, "it holds an embedded object"),
            // An embedded document, and an attachment of a .msg file.
            "package" | "__substg1.0_37010102" => {
                if let Some(content) = extract(search)? {
                    inner(search, name, &content)?;
                }
            }
            _ => {}
        }
    }
    search.note(Property::Type, media_type);
    Ok(())
}
