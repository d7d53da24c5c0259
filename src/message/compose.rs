//! Pieces of the messages that we write.

use super::Mail;
use super::body::crlf;
use super::header::{Field, LINE_LIMIT, head_bytes, parse_fields};
use crate::system::clock::Time;
use crate::text::hex::random_token;

/// The fields that every message of ours has.
pub fn opening_fields(from: &str, to: &str, subject: &str, hostname: &str, now: Time) -> Vec<Field> {
    vec![
        Field::structured("Date", &now.rfc5322()),
        Field::structured("Message-ID", &format!("<{}@{hostname}>", random_token())),
        from_field(from),
        Field::structured("To", to),
        Field::text("Subject", subject),
    ]
}

/// A From field for `name <address>`, with the name encoded if it must be.
pub fn from_field(from: &str) -> Field {
    match from.rsplit_once('<') {
        Some((name, address)) if !name.is_ascii() => {
            let name = Field::text("From", name.trim().trim_matches('"'));
            Field::structured("From", &format!("{} <{address}", name.unfolded()))
        }
        _ => Field::structured("From", from),
    }
}

/// A MIME part: its Content- fields and its content.
#[derive(Clone, Debug)]
pub struct Entity {
    pub fields: Vec<Field>,
    pub content: Mail,
}

impl Entity {
    pub fn new(content_type: &str, content: Mail) -> Self {
        Self { fields: vec![Field::structured("Content-Type", content_type)], content }
    }

    pub fn from_bytes(content_type: &str, bytes: Vec<u8>) -> Self {
        Self::new(content_type, Mail { head: bytes, ..Mail::default() })
    }

    /// Plain text, encoded if it has long lines or is not ASCII.
    pub fn text(text: &str) -> Self {
        let mut bytes = crlf(text);
        let is_plain =
            |line: &str| line.len() <= LINE_LIMIT && line.chars().all(|c| matches!(c, ' '..='~' | '\t'));
        let must_encode = !text.lines().all(is_plain);
        if must_encode {
            bytes = quoted_printable::encode(bytes);
        }
        let mut entity = Self::from_bytes("text/plain; charset=utf-8", bytes);
        if must_encode {
            entity.fields.push(Field::structured("Content-Transfer-Encoding", "quoted-printable"));
        }
        entity
    }

    /// A MIME part as someone wrote it. Of its fields only those of MIME are kept.
    pub fn parse(text: &[u8]) -> Self {
        let (mut fields, start) = parse_fields(text);
        fields.retain(is_content_field);
        Self { fields, content: Mail { head: crlf(&text[start..]), ..Mail::default() } }
    }

    pub fn message(mail: Mail) -> Self {
        let mut entity = Self::new("message/rfc822", mail.unshared());
        entity.fields.push(Field::structured("Content-Transfer-Encoding", "8bit"));
        entity
    }

    /// Builds a multipart, and adds a boundary to `content_type`. Only `last` may have a shared `Mail::body`.
    pub fn multipart(content_type: &str, first: Vec<Self>, last: Self) -> Self {
        let boundary = format!("=_{}", random_token());
        let mut content = Mail::default();
        for part in first.into_iter().chain([last]) {
            content.head.append(&mut content.tail);
            content.head.extend(format!("--{boundary}\r\n").bytes());
            content.head.extend(head_bytes(&part.fields));
            content.head.extend(part.content.head);
            content.body = part.content.body;
            content.tail = [&part.content.tail[..], b"\r\n"].concat();
        }
        content.tail.extend(format!("--{boundary}--\r\n").bytes());
        Self::new(&format!("{content_type}; boundary=\"{boundary}\""), content)
    }

    /// Returns the header for a message with this content: `fields`, with its MIME fields replaced by this entity's.
    pub fn under(&self, mut fields: Vec<Field>) -> Vec<Field> {
        fields.retain(|field| !is_content_field(field) && !field.is("MIME-Version"));
        fields.push(Field::structured("MIME-Version", "1.0"));
        fields.extend(self.fields.iter().cloned());
        fields
    }

    pub fn into_mail(self, fields: Vec<Field>) -> Mail {
        let mut head = head_bytes(&self.under(fields));
        head.extend(self.content.head);
        Mail { head, ..self.content }
    }
}

pub(super) fn is_content_field(field: &Field) -> bool {
    field.name().get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"Content-"))
}
