//! Writes one text part anew, with a banner in it. Its character set and transfer encoding change only if they cannot
//! hold the banner.

use std::io::{self, Write};
use std::ops::{ControlFlow, Range};

use base64::Engine;

use super::markup::{self, Insertion};
use super::wording::{Banner, Side};
use crate::message::charset::{BYTE_ORDER_MARK, Charset};
use crate::message::decode::{self, Transfer};
use crate::message::mime::Part;
use crate::message::{Body, Field, Message, header, html};

pub struct NewPart {
    /// `None` if the part's fields stay as they are.
    pub fields: Option<Vec<Field>>,
    pub content: Body,
}

/// Whether the part already shows the banner, perhaps quoted or with other line breaks.
pub fn shows(message: &Message, part: &Part, banner: &Banner) -> io::Result<bool> {
    let bare = |text: &[u8]| -> Vec<u8> {
        text.iter().copied().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'>').collect()
    };
    let mut of_markup = Vec::new();
    html::write_text(&mut markup::of(banner).as_bytes(), false, &mut of_markup)?;
    let wordings: Vec<_> =
        [banner.text.as_bytes(), &of_markup].map(bare).into_iter().filter(|one| !one.is_empty()).collect();
    let (mut window, longest) = (Vec::new(), wordings.iter().map(Vec::len).max().unwrap_or(0));
    let found = message.text(part)?.each_chunk(|chunk| {
        window.drain(..window.len().saturating_sub(longest));
        window.extend(bare(chunk));
        let is_there = wordings.iter().any(|wording| memchr::memmem::find(&window, wording).is_some());
        if is_there { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(found.is_some())
}

fn is_html(part: &Part) -> bool {
    part.content_type.subtype.ends_with("html")
}

/// Whether the part must be converted to UTF-8. A banner's markup is in ASCII, which any character set without shifts
/// can hold.
fn needs_utf8(part: &Part, banner: &Banner) -> bool {
    part.charset().is_some_and(Charset::has_shifts) || (!is_html(part) && !banner.text.is_ascii())
}

/// Whether the part can be written anew without harm. It cannot if we would have to guess what its bytes mean.
pub fn can_take(message: &Message, part: &Part, banner: &Banner) -> io::Result<bool> {
    let is_base64 = |line: &[u8]| {
        line.trim_ascii().iter().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(byte))
    };
    if part.transfer == Transfer::Base64 && !all_lines(&message.body, part.content.clone(), is_base64)? {
        return Ok(false);
    } else if part.charset().is_some() {
        return Ok(true);
    }
    let label = part.content_type.parameters("charset").next().unwrap_or_default().to_ascii_lowercase();
    let is_known = ["", "us-ascii", "ascii", "utf-8", "utf8"].contains(&label.trim());
    if is_known && !needs_utf8(part, banner) {
        return Ok(true);
    }
    // A very long line comes in pieces, which may part a character. Such a text also gets a part of its own.
    let is_clear = |line: &[u8]| {
        if is_known { str::from_utf8(line).is_ok() } else { line.is_ascii() && !line.contains(&0) }
    };
    let text = message.saved(part)?;
    all_lines(&text, text.all(), is_clear)
}

fn all_lines(body: &Body, range: Range<u64>, test: impl Fn(&[u8]) -> bool) -> io::Result<bool> {
    let visit = |_, line: &[u8]| if test(line) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
    Ok(body.each_line(range, visit)?.is_none())
}

pub fn with_banner(message: &Message, part: &Part, fields: &[Field], banner: &Banner) -> io::Result<NewPart> {
    let (mut text, needs_utf8) = (message.saved(part)?, needs_utf8(part, banner));
    if needs_utf8 {
        let mut converted = text.sibling();
        decode::content(&text, text.all(), Transfer::Identity, part.charset(), &mut converted)?;
        text = converted;
    }
    let insertions = if is_html(part) {
        markup::insertions(banner, &text)?
    } else {
        vec![lines_for(banner, part, &text)?]
    };
    let is_safe = |(_, new): &Insertion| new.lines().all(is_safe_unencoded);
    let transfer = match part.transfer {
        Transfer::Identity if needs_utf8 || !insertions.iter().all(is_safe) => Transfer::QuotedPrintable,
        own => own,
    };

    let (mut whole, mut done) = (text.sibling(), 0);
    for (at, new) in insertions {
        text.copy_to(done..at, &mut whole)?;
        whole.write_all(new.as_bytes())?;
        done = at;
    }
    text.copy_to(done..text.len(), &mut whole)?;
    Ok(NewPart { fields: new_fields(fields, part, needs_utf8, transfer), content: encode(whole, transfer)? })
}

/// Whether a line can stand in a part that has no transfer encoding. One that starts with two dashes might be a boundary.
fn is_safe_unencoded(line: &str) -> bool {
    line.is_ascii() && line.len() <= header::LINE_LIMIT && (!line.starts_with("--") || line == "-- ")
}

fn lines_for(banner: &Banner, part: &Part, text: &Body) -> io::Result<Insertion> {
    let is_flowed =
        part.content_type.parameters("format").any(|format| format.eq_ignore_ascii_case("flowed"));
    let mut lines = banner.lines(is_flowed);
    if part.content_type.subtype == "enriched" {
        lines = lines.replace('<', "<<");
    }
    let gap = if banner.is_set_off && text.len() > 0 { "\r\n" } else { "" };
    Ok(match banner.side {
        Side::Top if text.has_at(0, BYTE_ORDER_MARK)? => (BYTE_ORDER_MARK.len() as u64, lines + gap),
        Side::Top => (0, lines + gap),
        Side::Bottom => {
            let is_ended = matches!(*text.read(text.len().saturating_sub(1)..text.len())?, [] | [b'\n']);
            (text.len(), format!("{}{gap}{lines}", if is_ended { "" } else { "\r\n" }))
        }
    })
}

fn new_fields(old: &[Field], part: &Part, is_utf8: bool, transfer: Transfer) -> Option<Vec<Field>> {
    let mut fields = old.to_vec();
    fields.retain(|field| !field.is("Content-MD5") && !field.is("Content-Length"));
    let mut replace = |name: &str, value: &str| {
        fields.retain(|field| !field.is(name));
        fields.push(Field::structured(name, value));
    };
    if is_utf8 {
        let written = header::find(old, "Content-Type").map(Field::unfolded).unwrap_or_default();
        let is_kept =
            |item: &&str| item.contains('=') && !item.trim().to_ascii_lowercase().starts_with("charset");
        let others: String =
            written.split(';').skip(1).filter(is_kept).map(|item| format!(";{item}")).collect();
        replace("Content-Type", &format!("{}; charset=utf-8{others}", part.content_type));
    }
    if transfer != part.transfer {
        replace("Content-Transfer-Encoding", "quoted-printable");
    }
    (fields != old).then_some(fields)
}

fn encode(text: Body, transfer: Transfer) -> io::Result<Body> {
    let mut out = text.sibling();
    match transfer {
        Transfer::Identity => return Ok(text),
        Transfer::QuotedPrintable => write_quoted_printable(&text, &mut out)?,
        Transfer::Base64 => {
            // 57 bytes make a line of 76 digits (RFC 2045 §6.8).
            for start in (0..text.len()).step_by(57) {
                let line = base64::prelude::BASE64_STANDARD.encode(text.read(start..start + 57)?);
                write!(out, "{line}\r\n")?;
            }
        }
    }
    Ok(out)
}

/// RFC 2045 §6.7. Unlike the crate's encoder this one streams, and starts no line with a dash, which might be a boundary.
fn write_quoted_printable(text: &Body, out: &mut Body) -> io::Result<()> {
    let mut column = 0;
    let failure = text.each_line(text.all(), |_, line| {
        let (content, is_ended) = line
            .strip_suffix(b"\r\n")
            .or(line.strip_suffix(b"\n"))
            .map_or((line, false), |content| (content, true));
        let mut encoded = Vec::with_capacity(line.len() + 8);
        for (index, &byte) in content.iter().enumerate() {
            if column > 72 {
                encoded.extend(b"=\r\n");
                column = 0;
            }
            let is_plain = match byte {
                b'-' => column > 0,
                b' ' | b'\t' => index + 1 < content.len(),
                _ => byte.is_ascii_graphic() && byte != b'=',
            };
            if is_plain {
                encoded.push(byte);
            } else {
                encoded.extend(format!("={byte:02X}").bytes());
            }
            column += if is_plain { 1 } else { 3 };
        }
        if is_ended {
            encoded.extend(b"\r\n");
            column = 0;
        }
        out.write_all(&encoded).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    })?;
    failure.map_or(Ok(()), Err)
}
