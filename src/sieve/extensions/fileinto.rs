//! `fileinto` (RFC 5228 §4.1), and `:fcc` (RFC 8580), by which `vacation` and `notify` file a copy of what they send.

use super::flags;
use super::prelude::*;
use crate::config::Folders;
use crate::sieve::action::{Fcc, FileInto, fits_address};

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("fcc"), capability("fileinto")],
    words: &[command("fileinto", file_into).needing("fileinto")],
};

pub const COPY: &[TagGroup] = &[tags(Takes::Nothing, &["copy"]).needing("copy")];
pub const FCC: &[TagGroup] = &[tags(Takes::String, &["fcc"]).needing("fcc")];
pub const FOLDER: &[TagGroup] = &[
    tags(Takes::List, &["flags"]).needing("imap4flags"),
    tags(Takes::Nothing, &["create"]).needing("mailbox"),
    tags(Takes::String, &["specialuse"]).needing("special-use"),
    tags(Takes::String, &["mailboxid"]).needing("mailboxid"),
];

fn file_into(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[COPY, FOLDER])?;
    let (at, written) = call.raw_string("a folder")?;
    let name = call.checked(at, written, action::folder)?;
    if call.script.reading.folders == Folders::Subaddress {
        let cure = "set folders = \"header\" under [sieve], or let the delivery agent create it";
        call.warn_of_tag("create", "a subaddress cannot create a folder", cure);
        if name.constant().is_some_and(|name| !fits_address(&String::from_utf8_lossy(name))) {
            call.warn(
                "this folder's name cannot be part of an address, so the mail goes to the inbox",
                "set folders = \"header\" under [sieve], or use ASCII letters, digits, spaces and - _ . / & + = # ' ~",
            );
        }
    }
    call.refer_to(Reference::Folder);
    let (folder, copy) = (Folder::read(call, name)?, call.tags.has("copy"));
    let creates = folder.creates || call.script.folders_to_create.contains(written);
    Ok(Operation::action(ActionKind::Delivery, move |machine| {
        let (name, stored) = (folder.name(machine)?, machine.stored(folder.flags.as_deref())?);
        machine.collect(Action::FileInto(FileInto { folder: name, copy, creates, stored }))
    }))
}

/// A folder as a script names it, with the tags of [`FOLDER`].
pub struct Folder {
    name: Str,
    creates: bool,
    flags: Option<List>,
}

impl Folder {
    fn read(call: &mut Call<'_>, name: Str) -> Result<Self, Fault> {
        // RFC 8579 §4 and RFC 9042 §4 require the named folder to be used when such a look-up finds none.
        for tag in ["specialuse", "mailboxid"] {
            let cause =
                format!("a milter cannot find a folder by `:{tag}`, so the one that is named is used");
            call.warn_of_tag(tag, cause, "make sure that the name is the folder's");
        }
        // RFC 5228 §4.1 lets us create a missing folder. A name that is made from variables may be the sender's choice,
        // so such a folder is created only if the script says `:create`.
        let creates = call.tags.has("create") || name.constant().is_some();
        Ok(Self { name, creates, flags: flags::given(call)? })
    }

    pub fn read_fcc(call: &mut Call<'_>) -> Result<Option<Self>, Fault> {
        for tag in FOLDER.iter().flat_map(|group| group.names) {
            call.tags.only_with(tag, "fcc")?;
        }
        if call.script.reading.folders == Folders::Subaddress {
            let cause = "`:fcc` needs folders by header, so no copy is kept";
            call.warn_of_tag("fcc", cause, "set folders = \"header\" under [sieve]");
        }
        call.tag_string("fcc", action::folder)?.map(|name| Self::read(call, name)).transpose()
    }

    fn name(&self, machine: &Machine<'_>) -> Step<String> {
        Ok(action::folder(&machine.scope.expand(&self.name)?)?)
    }

    pub fn to_fcc(&self, machine: &Machine<'_>) -> Step<Fcc> {
        let flags = machine.stored(Some(self.flags.as_deref().unwrap_or_default()))?.flags;
        Ok(Fcc { folder: self.name(machine)?, creates: self.creates, flags })
    }
}
