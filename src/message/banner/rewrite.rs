//! Puts a message together with a banner in it.

use std::io::{self, Write};

use super::finder::{Finder, Offer};
use super::text_part::{self, NewPart};
use super::wording::{Banner, Side};
use crate::message::compose::{Entity, is_content_field};
use crate::message::mime::{MimeError, Part};
use crate::message::{Field, Mail, Message, header};

/// The message with the banner. Of its header only the fields of MIME differ. `None` if it is to get no banner, because
/// it has one or is signed or encrypted.
pub fn add(message: &Message, banner: &Banner) -> Result<Option<Message>, MimeError> {
    let parts = message.parts()?;
    let own_fields = || message.fields.iter().filter(|field| is_content_field(field)).cloned().collect();
    let as_it_is = |head| Mail { head, body: Some(message.body.clone()), ..Mail::default() };
    let with_own_part = |side| {
        if parts[0].content_type.is("multipart", "mixed") && parts.len() > 1 {
            return as_part(message, banner, side);
        }
        let content = Entity { fields: own_fields(), content: as_it_is(Vec::new()) };
        match side {
            Side::Top => Ok(mixed(message, vec![own_part(banner)], content)?),
            Side::Bottom => as_part(&mixed(message, Vec::new(), content)?, banner, side),
        }
    };
    Ok(match (Finder { message, parts, side: banner.side }).offer_of(0)? {
        Offer::Texts(texts) => {
            let can_take = texts.iter().map(|&index| text_part::can_take(message, &parts[index], banner));
            if can_take.collect::<io::Result<Vec<_>>>()?.contains(&false) {
                Some(with_own_part(banner.side)?)
            } else {
                in_texts(message, parts, &texts, banner)?
            }
        }
        // A message with no text gets the banner as its text, and that comes first.
        Offer::NoText => Some(with_own_part(Side::Top)?),
        Offer::Sealed if banner.wraps => {
            let whole = Entity::message(as_it_is(header::head_bytes(&message.fields)));
            Some(mixed(message, vec![own_part(banner)], whole)?)
        }
        Offer::Sealed => None,
    })
}

fn in_texts(
    message: &Message,
    parts: &[Part],
    texts: &[usize],
    banner: &Banner,
) -> io::Result<Option<Message>> {
    let (old, mut header) = (&message.body, message.fields.clone());
    let (mut body, mut done) = (old.sibling(), None);
    for &index in texts {
        let part = &parts[index];
        if banner.once && text_part::shows(message, part, banner)? {
            continue;
        }
        let NewPart { fields, content } =
            text_part::with_banner(message, part, message.fields_of(index, part), banner)?;
        old.copy_to(done.unwrap_or(0)..part.start, &mut body)?;
        if index > 0 {
            body.write_all(&header::head_bytes(fields.as_ref().unwrap_or(&part.fields)))?;
        } else if let Some(fields) = fields {
            header = fields;
            if message.field("MIME-Version").is_none() {
                header.push(Field::structured("MIME-Version", "1.0"));
            }
        }
        content.copy_to(content.all(), &mut body)?;
        done = Some(part.content.end);
    }
    let Some(done) = done else { return Ok(None) };
    old.copy_to(done..old.len(), &mut body)?;
    Ok(Some(Message::new(header, body)))
}

/// A part that holds only the banner. A line that might be taken for a boundary is indented.
fn own_part(banner: &Banner) -> Entity {
    let indented = |line: &str| format!("{}{line}\r\n", if line.starts_with("--") { " " } else { "" });
    Entity::text(&banner.lines(false).lines().map(indented).collect::<String>())
}

/// Adds the banner to a multipart/mixed as its first part or its last.
fn as_part(message: &Message, banner: &Banner, side: Side) -> Result<Message, MimeError> {
    let (old, parts, Entity { fields, content }) = (&message.body, message.parts()?, own_part(banner));
    let boundary = parts[0].content_type.raw_parameter("boundary").unwrap_or_default().trim_ascii_end();
    let at = match Part::children(parts, 0).last() {
        Some(last) if side == Side::Bottom => parts[last].content.end,
        _ => parts[0].preamble.end,
    };
    let mut body = old.sibling();
    old.copy_to(0..at, &mut body)?;
    let line_end: &[u8] = if at == 0 { b"" } else { b"\r\n" };
    body.write_all(
        &[line_end, b"--", boundary, b"\r\n", &header::head_bytes(&fields), &content.head].concat(),
    )?;
    old.copy_to(at..old.len(), &mut body)?;
    Ok(Message::new(message.fields.clone(), body))
}

/// The message as a multipart/mixed of the small parts `first`, and then `content`.
fn mixed(message: &Message, first: Vec<Entity>, content: Entity) -> io::Result<Message> {
    let entity = Entity::multipart("multipart/mixed", first, content);
    let mut body = message.body.sibling();
    entity.content.write_to(&mut body)?;
    Ok(Message::new(entity.under(message.fields.clone()), body))
}
