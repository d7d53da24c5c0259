//! The files that a message carries: in its parts, and in the archives among those.
//!
//! An archive is known by its first bytes. Its files are unpacked to a scratch file, within the limits of
//! [`search`]. What cannot be listed is reported, and the search goes on.

mod closed;
mod compound;
mod names;
mod office;
mod rar;
mod recognise;
mod search;
mod seven_zip;
mod tar;
mod texts;
mod tnef;
mod uuencode;
mod zip;

use std::io;

pub use self::names::of_part;
pub use self::search::Goal;
use self::search::{Container, Found, Search, each_mark, may_hold_files};
use super::body::Body;
use super::charset::BYTE_ORDER_MARK;
use super::mime::MimeError;
use super::numbers::Scanner;
use super::stock::{Kind, Stock};
use super::{ContentType, Field, Message, header};
use crate::system::blocking;
use crate::system::limits::Limit;

/// How deeply archives and saved messages may nest within each other.
const MAX_DEPTH: usize = 4;
/// The longest header of a message that is attached as a file.
const LONGEST_HEAD: u64 = 256 << 10;
/// How much of a part's content is searched for parameters that have slipped out of its header.
const LONGEST_PARAMETERS: usize = 2000;

/// The first few names of a message's own parts, for people to search by.
pub fn names(message: &Message) -> Vec<String> {
    let parts = message.parts().unwrap_or_default().iter().enumerate();
    let names = parts.filter_map(|(index, part)| of_part(message.fields_of(index, part)).into_iter().next());
    names.take(20).map(|name| crate::text::escape::clip(&name, 200).into()).collect()
}

/// Searches a message for a file whose name `is_wanted`, which is given each name [as it would be saved](names::as_saved).
pub fn find(message: &Message, is_wanted: &dyn Fn(&str) -> bool) -> io::Result<Found> {
    let mut search = Search::new(is_wanted, None);
    in_message(&mut search, message, 0)?;
    Ok(search.found)
}

/// Takes stock of all the message's files. The search is made only the first time.
pub fn stock(message: &Message, goal: Goal) -> io::Result<&Stock> {
    let kept = if goal == Goal::Facts { &message.facts } else { &message.numbers };
    if let Some(stock) = kept.get() {
        return Ok(stock);
    }
    let mut search = Search::new(&|_| false, Some(goal));
    // Even a small archive may take long to unpack.
    blocking::run_if(message.body.len() > 2048, || in_message(&mut search, message, 0))?;
    let stock = kept.get_or_init(|| search.into_stock());
    if let (Goal::Facts, Some(limit)) = (goal, &stock.limit_reached) {
        Limit::ArchiveSize.reached(limit);
    }
    Ok(stock)
}

fn in_message(search: &mut Search<'_>, message: &Message, depth: usize) -> io::Result<()> {
    let parts = match message.parts() {
        Ok(parts) => parts,
        Err(error @ MimeError::Io(_)) => return Err(io::Error::other(error)),
        Err(error) => {
            search.reach_limit("the message", &error.to_string());
            return Ok(());
        }
    };
    for (index, part) in parts.iter().enumerate() {
        if depth == 0 {
            search.part = index;
        }
        let fields = message.fields_of(index, part);
        if search.seeks_numbers() {
            for subject in fields.iter().filter(|field| field.is("Subject")) {
                Scanner::new(&mut search.numbers).read(&format!("{}\n", subject.decoded()));
            }
        }
        let mut names = of_part(fields);
        if part.stray.end.saturating_sub(part.stray.start) > LONGEST_HEAD {
            search.give_up("the message", "a part's header holds too much stray text");
        }
        let stray = message.raw(part, part.stray.clone()).front(LONGEST_HEAD as usize)?;
        let content = message.raw(part, part.content.clone()).front(LONGEST_PARAMETERS)?;
        names.extend(names::unindented(fields, &stray, &content));
        names.iter().for_each(|name| search.see(name));
        if search.is_over() {
            search.note_kind(Kind::Unlisted);
        } else if part.after == index + 1 {
            let file = message.saved(part)?;
            let is_text = (part.content_type.is_text() || part.content_type.kind == "multipart")
                && recognise::is_text(&file.read(0..1024)?);
            if is_text && search.seeks_numbers() {
                texts::of_part(search, &message.text(part)?)?;
            } else if !is_text || !names.is_empty() || is_attachment(fields) {
                examine(search, &file)?;
            }
            let unnamed = part.content_type.to_string();
            let name = names.iter().find(|name| may_hold_files(name)).or(names.first()).unwrap_or(&unnamed);
            in_file(search, Container { name, file: &file, depth })?;
        }
    }
    Ok(())
}

/// Whether the fields of a part present it as a file, by its disposition or by giving it a name.
pub fn is_attachment(fields: &[Field]) -> bool {
    let disposition = header::find(fields, "Content-Disposition").map(ContentType::parse);
    disposition.is_some_and(|disposition| disposition.kind == "attachment") || !of_part(fields).is_empty()
}

fn examine(search: &mut Search<'_>, file: &Body) -> io::Result<()> {
    match search.goal {
        Some(Goal::Facts) => recognise::describe(search, file),
        Some(Goal::Numbers) => texts::of_file(search, file),
        None => Ok(()),
    }
}

fn in_file(search: &mut Search<'_>, container: Container<'_>) -> io::Result<()> {
    let Container { name, file, depth } = container;
    let is_named = |ending| names::ends_with_any(name, &[ending]);
    let inner = &mut |search: &mut Search<'_>, name: &str, file: &Body| {
        examine(search, file)?;
        if depth < MAX_DEPTH {
            return in_file(search, Container { name, file, depth: depth + 1 });
        }
        search.reach_limit(name, "it lies too deep within other archives");
        Ok(())
    };
    // `banned_attachments` is documented to take a 7z or a RAR for unlisted, so only a search with a goal opens one.
    if search.goal.is_some() && file.has_at(0, seven_zip::MARK)? {
        return seven_zip::list(search, container, inner);
    } else if search.goal.is_some() && file.has_at(0, rar::MARK)? {
        return rar::list(search, container, inner);
    } else if search.goal.is_some() && file.has_at(0, recognise::COMPOUND)? {
        return compound::list(search, container, inner);
    } else if let Some(why) = closed::reason(name, file)? {
        search.note_kind(Kind::Archive);
        search.give_up(name, why);
    }
    let is_zip = file.has_at(0, b"PK\x03\x04")? || (is_named(".zip") && file.len() > 0);
    if is_zip {
        zip::list(search, container, inner)?;
    }
    if file.has_at(0, tnef::MARK)? {
        tnef::list(search, container, inner)
    } else if file.has_at(0, tar::GZIP_MARK)? {
        tar::unpack_gzip(search, container, inner)
    } else if tar::is_header(&file.read(0..tar::BLOCK)?) {
        tar::list(search, container, inner)
    } else if is_named(".eml") && depth >= MAX_DEPTH {
        search.reach_limit(name, "it lies too deep within other archives");
        Ok(())
    } else if is_named(".eml") {
        in_message(search, &saved_message(file)?, depth + 1)
    } else {
        if !is_zip && (search.goal.is_some() || closed::is_named_like_one(name)) {
            look_behind_other_bytes(search, name, file)?;
        }
        uuencode::list(search, container, inner)
    }
}

/// Gives up on a file with a RAR or a 7z somewhere inside. Archivers open one after other bytes, because that is how an
/// archive that unpacks itself is made.
fn look_behind_other_bytes(search: &mut Search<'_>, name: &str, file: &Body) -> io::Result<()> {
    for mark in [rar::MARK, seven_zip::MARK] {
        each_mark(search, file, file.all(), mark, |search, _| {
            search.note_kind(Kind::Archive);
            search.give_up(name, "an archive starts after other bytes");
            Ok(())
        })?;
    }
    Ok(())
}

fn saved_message(file: &Body) -> io::Result<Message> {
    let front = file.read(0..LONGEST_HEAD)?;
    let mark = if front.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
    let skipped = if front[mark..].starts_with(b"From ") {
        memchr::memchr(b'\n', &front).map_or(0, |end| end + 1)
    } else {
        mark
    };
    let (fields, length) = header::parse_fields(&front[skipped..]);
    let mut body = file.sibling();
    file.copy_to((skipped + length) as u64..file.len(), &mut body)?;
    Ok(Message::new(fields, body))
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const PIECES: [&[u8]; 17] = [
        include_bytes!("../../../fixtures/archives/program.rar"),
        seven_zip::MARK,
        recognise::COMPOUND,
        b"<?xml><v>4E+400",
        b"%PDF-/Encrypt",
        b"PK\x03\x04",
        b"PK\x01\x02",
        b"PK\x05\x06",
        tnef::MARK,
        b"\x1F\x8B\x08",
        b"\x02\x05\x90\x06\0",
        b"\x1F\0\x07\x37\x01\0\0\0",
        b"\nbegin 644 a.zip\n#4$L#\n",
        b"\0\0\0\0\0\0\0\0",
        b"\x05\0",
        b"a.zip",
        b"\xFF\xFF\xFF\xFF",
    ];

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn no_damage_to_an_archive_hides_its_own_name(pieces in prop::collection::vec(prop::sample::select(&PIECES[..]), 0..30)) {
            let content = base64::engine::general_purpose::STANDARD.encode(pieces.concat());
            let head = "Content-Type: a/b; name=A.zip\nContent-Transfer-Encoding: base64";
            let message = Message::parse(format!("{head}\n\n{content}").as_bytes());
            prop_assert_eq!(find(&message, &|name| name == "a.zip").unwrap().name.unwrap(), "A.zip");
            prop_assert_eq!(find(&message, &|name| name == "other").unwrap().name, None);
            prop_assert!(stock(&message, Goal::Facts).unwrap().facts.iter().any(|fact| fact.value == "a.zip"));
            prop_assert_eq!(stock(&message, Goal::Numbers).unwrap().cards, 0);
        }
    }
}
