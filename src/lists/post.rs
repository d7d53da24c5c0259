//! The variables that follow from a post itself.

use std::io;

use sha2::{Digest, Sha256};

use super::condition::Group;
use super::content::Treatment;
use super::list::List;
use super::request::{Person, Request};
use super::variables::Variables;
use super::verbs;
use crate::config::ListDialect::{Majordomo, Sievegate};
use crate::message::body::without_line_end;
use crate::message::mime::{MimeError, Part};
use crate::message::{Field, Message, addresses};
use crate::smtp::site::Site;
use crate::system::clock::{DAY, Time};
use crate::text::escape::clip;
use crate::text::hex::hex;

/// The most text that is read. A post with more counts as too long, so that padding hides nothing.
const TEXT_LIMIT: usize = 16 << 20;
const PARTIAL_LINES: usize = 10;

/// The name of each `dup_` variable that could apply to a post, with the digest by which a duplicate is recognised.
pub type Fingerprints = Vec<(&'static str, String)>;

pub(super) fn header_line(field: &Field) -> Vec<u8> {
    [field.name(), b": ", field.decoded().as_bytes()].concat()
}

pub(super) fn digest(bytes: impl AsRef<[u8]>) -> String {
    hex(&Sha256::digest(bytes)[..12])
}

/// The parts that hold no others. `None` if the structure is beyond the scanner's limits.
fn leaves(message: &Message) -> io::Result<Option<Vec<&Part>>> {
    match message.parts() {
        Ok(parts) => Ok(Some(
            (1..).zip(parts).filter(|(next, part)| part.after <= *next).map(|(_, part)| part).collect(),
        )),
        Err(error @ MimeError::Io(_)) => Err(io::Error::other(error)),
        Err(_) => Ok(None),
    }
}

/// The start of what a person wrote: the first plain text, or else the first text of any kind.
pub fn first_text(message: &Message, limit: usize) -> io::Result<String> {
    let parts = leaves(message)?.unwrap_or_default();
    let texts = parts.iter().filter(|part| part.content_type.is_text());
    let Some(part) = texts.min_by_key(|part| part.content_type.subtype != "plain") else {
        return Ok(String::new());
    };
    let mut bytes = message.text(part)?.front(limit)?;
    if bytes.len() == limit {
        // A line that was cut off is dropped, because its first part could match a pattern that the whole
        // line does not.
        bytes.truncate(memchr::memrchr(b'\n', &bytes).unwrap_or(0));
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Who a post is from.
#[derive(Clone, Copy)]
pub struct Poster<'a> {
    /// The envelope's sender.
    pub sender: &'a Person,
    /// `None` if From is not one valid address.
    pub author: Option<&'a Person>,
    /// The result of DMARC, if that was evaluated.
    pub dmarc: Option<&'a str>,
    pub fails_dmarc: bool,
    /// The mailbox of the SMTP login.
    pub login: Option<&'a str>,
    /// Whether there is a login, and the author's address belongs to it.
    pub has_own_from: bool,
}

/// Makes the request for a post, and sets the variables that follow from the message. It fails if the message's
/// scratch file cannot be read, or if the list has rules on parts and those are beyond the limits of the MIME reader.
pub fn request<'a>(
    list: &'a List,
    message: &Message,
    poster: Poster<'_>,
    site: &Site,
    now: Time,
) -> io::Result<(Request<'a>, Fingerprints)> {
    let Poster { sender, author, dmarc, fails_dmarc, login, has_own_from } = poster;
    let victim = author.unwrap_or(sender);
    let requester = if sender.address.is_null() { victim } else { sender };
    let summary = format!("post \"{}\"", clip(message.field("Subject").map_or("", Field::decoded), 100));
    let mut request = Request::new(&verbs::POST, list, requester.clone(), victim.clone(), &summary);
    let variables = &mut request.variables;
    variables.set_flag("invalid_from", author.is_none());
    variables.set("dmarc", dmarc.unwrap_or_default());
    variables.set_flag("dmarc_fail", fails_dmarc);
    variables.set("login", login.unwrap_or_default());
    variables.set_flag("own_from", has_own_from);
    let joined = list.sublists.get(Group::MAIN).and_then(|members| members.joined(&victim.key));
    variables.set(
        "days_since_subscribe",
        joined.map_or(-1, |joined| (now.since(joined).as_secs() / DAY.as_secs()) as i64),
    );
    measure_header(list, message, site, variables);
    let mut fingerprints = measure_body(list, message, variables)?;
    fingerprints.extend(message.field("Message-ID").map(|id| ("dup_msg_id", digest(&*id.unfolded()))));
    Ok((request, fingerprints))
}

/// Sets the variable `name` to `length`, and `name_exceeded` to whether that is over `limit`. Zero means no limit.
fn set_length(variables: &mut Variables, name: &str, length: u64, limit: u64) {
    variables.set(name, length);
    variables.set_flag(&format!("{name}_exceeded"), limit > 0 && length > limit);
}

fn measure_header(list: &List, message: &Message, site: &Site, variables: &mut Variables) {
    let settings = &list.settings;
    let lengths = message.fields.iter().map(|field| field.bytes().len() as u64);
    let longest = lengths.clone().max().unwrap_or(0);
    set_length(variables, "max_header_length", longest, settings.max_header_line_length);
    set_length(variables, "total_header_length", lengths.sum(), settings.max_total_header_length);
    let addressed: Vec<_> = (message.fields.iter().filter(|field| field.is("To") || field.is("Cc")))
        .flat_map(|field| addresses::find_all(&field.unfolded()))
        .collect();
    variables.set("recipients", addressed.len());
    variables
        .set_flag("blind_copy", !addressed.iter().any(|address| site.mailbox(address).key() == list.key()));
    let lines = std::cell::LazyCell::new(|| {
        let parts = if settings.dialect == Majordomo { message.parts().unwrap_or_default() } else { &[] };
        message
            .fields
            .iter()
            .chain(parts.iter().flat_map(|part| &part.fields))
            .map(header_line)
            .collect::<Vec<_>>()
    });
    for pattern in list.content_patterns.iter().filter(|pattern| !pattern.reads_body) {
        pattern.apply([lines.iter().map(Vec::as_slice)], variables);
    }
}

fn measure_body(list: &List, message: &Message, variables: &mut Variables) -> io::Result<Fingerprints> {
    let parts = leaves(message)?;
    let reads_parts =
        !list.attachment_rules.is_empty() || list.content_patterns.iter().any(|pattern| pattern.reads_body);
    if parts.is_none() && reads_parts {
        // The rules would take the post for one that holds nothing forbidden.
        return Err(io::Error::other(
            "the post has too many parts, or is nested too deeply, for the list's patterns",
        ));
    }
    variables.set_flag("mime_consult", parts.is_none());
    let parts = parts.unwrap_or_default();
    let (mut texts, mut room) = (Vec::new(), TEXT_LIMIT);
    for part in parts.iter().filter(|part| part.content_type.is_text()) {
        let text = message.text(part)?.front(room)?;
        room -= text.len();
        texts.push(text);
    }
    set_length(variables, "body_length", message.body.len(), list.settings.maxlength.0);
    if room == 0 {
        variables.set_flag("body_length_exceeded", true);
    }
    measure_parts(list, message, &parts, variables);

    let all_lines = || texts.iter().flat_map(|text| lines(text));
    let is_quoted = |line: &&[u8]| list.quote.as_ref().is_some_and(|quote| quote.matches(line));
    let (count, quoted) = (all_lines().count(), all_lines().filter(is_quoted).count());
    variables.set("lines", count);
    variables.set("nonempty_lines", all_lines().filter(|line| !line.trim_ascii().is_empty()).count());
    variables.set("quoted_lines", quoted);
    variables.set("percent_quoted", 100 * quoted / count.max(1));
    for pattern in list.content_patterns.iter().filter(|pattern| pattern.reads_body) {
        // Majordomo counts the lines of each part by themselves.
        match list.settings.dialect {
            Majordomo => pattern.apply(texts.iter().map(|text| lines(text)), variables),
            Sievegate => pattern.apply([all_lines()], variables),
        }
    }

    let Some(first) = texts.first().filter(|text| !text.trim_ascii().is_empty()) else {
        return Ok(Vec::new());
    };
    let start: Vec<_> = lines(first.trim_ascii()).take(PARTIAL_LINES).collect();
    Ok(vec![
        ("dup_checksum", digest(first.trim_ascii())),
        ("dup_partial_checksum", digest(start.join(&b'\n'))),
    ])
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').map(without_line_end)
}

fn measure_parts(list: &List, message: &Message, leaves: &[&Part], variables: &mut Variables) {
    let all = message.parts().unwrap_or_default();
    let longest = all.iter().flat_map(|part| &part.fields).map(|field| field.bytes().len() as u64).max();
    set_length(variables, "mime_header_length", longest.unwrap_or(0), list.settings.max_mime_header_length);
    let name = |part: &Part| format!("{}/{}", part.content_type.kind, part.content_type.subtype);
    for name in all.iter().map(name) {
        match list.attachment_rules.iter().find(|rule| rule.types.matches(&name)).map(|rule| rule.treatment) {
            // A catch-all rule applies to content parts, and not to the multipart containers around them.
            _ if name.starts_with("multipart/") => {}
            Some(Treatment::Consult) => variables.set_flag("mime_consult", true),
            Some(Treatment::Deny) => variables.set_flag("mime_deny", true),
            Some(Treatment::Note) => variables.set_flag("mime_require", true),
            _ => {}
        }
    }
    let mut required = list.attachment_rules.iter().filter(|rule| rule.treatment == Treatment::Require);
    let is_lacking = required.any(|rule| !leaves.iter().any(|part| rule.types.matches(name(part))));
    variables.set_flag("mime_lacking", is_lacking);
    variables.set_flag("mime_require", is_lacking || variables.is_true("mime_require"));
}
