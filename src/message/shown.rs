//! What a mail program shows of a message: its text, and a list of its attachments.

use super::mime::Part;
use super::{ContentType, Message, attachments, header};
use crate::text::escape::clip;
use crate::text::file::lenient_text;

const MOST_ATTACHMENTS: usize = 50;

#[derive(Default)]
pub struct Shown {
    /// The text without its markup.
    pub text: String,
    /// Whether the text goes on past the limit, or could not all be read.
    pub is_cut: bool,
    /// The name of each attachment, or its media type if it has no name.
    pub attachments: Vec<String>,
}

/// `limit` is the most bytes of text.
pub fn shown(message: &Message, limit: usize) -> Shown {
    let Ok(parts) = message.parts() else { return Shown { is_cut: true, ..Shown::default() } };
    let mut shown = Shown::default();
    Reader { message, parts, limit }.read(0, &mut shown);
    shown.attachments.truncate(MOST_ATTACHMENTS);
    shown
}

struct Reader<'a> {
    message: &'a Message,
    parts: &'a [Part],
    limit: usize,
}

impl Reader<'_> {
    fn read(&self, index: usize, shown: &mut Shown) {
        let part = &self.parts[index];
        let (fields, content_type) = (self.message.fields_of(index, part), &part.content_type);
        let children: Vec<_> = Part::children(self.parts, index).collect();
        if content_type.is("multipart", "alternative") {
            self.read_best_of(&children, shown);
        } else if content_type.kind == "multipart" && !children.is_empty() {
            children.into_iter().for_each(|child| self.read(child, shown));
        } else if content_type.is_message() {
            let subject =
                children.first().and_then(|&child| header::find(&self.parts[child].fields, "Subject"));
            let subject = subject.map_or("", |subject| clip(subject.decoded(), 200));
            shown.attachments.push(format!("a forwarded message “{subject}”"));
        } else if is_for_reading(content_type) && !attachments::is_attachment(fields) {
            self.read_text(part, shown);
        } else {
            let name = attachments::of_part(fields).into_iter().next();
            shown
                .attachments
                .push(name.map_or_else(|| content_type.to_string(), |name| clip(&name, 200).into()));
        }
    }

    /// A mail program shows the last alternative that it can (RFC 2046 §5.1.4), which is usually the HTML.
    fn read_best_of(&self, alternatives: &[usize], shown: &mut Shown) {
        let length = shown.text.len();
        for &alternative in alternatives.iter().rev() {
            if shown.text.len() == length {
                self.read(alternative, shown);
            }
        }
    }

    fn read_text(&self, part: &Part, shown: &mut Shown) {
        let room = self.limit.saturating_sub(shown.text.len());
        let Ok(bytes) = self.message.text(part).and_then(|text| text.front(room + 4)) else {
            shown.is_cut = true;
            return;
        };
        // The last character may be cut in two, which must not make the whole text count as Latin-1.
        let whole = match str::from_utf8(&bytes) {
            Err(error) if error.error_len().is_none() => error.valid_up_to(),
            _ => bytes.len(),
        };
        let text = lenient_text(&bytes[..whole]);
        shown.is_cut |= bytes.len() > room;
        let text = clip(&text, room).trim();
        if !text.is_empty() {
            shown.text += text;
            shown.text += "\n\n";
        }
    }
}

fn is_for_reading(content_type: &ContentType) -> bool {
    content_type.is("text", "plain") || content_type.is_html() || content_type.kind == "multipart"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_is_what_a_mail_program_shows() {
        let html = "Content-Type: text/html\n\n<p>Rich</p>";
        for (subtype, second, text, attachments) in [
            ("mixed", "Content-Type: text/plain; name=notes.txt\n\nNotes", "Rich", "notes.txt"),
            (
                "mixed",
                "Content-Type: message/rfc822\n\nSubject: Old\n\nInner",
                "Rich",
                "a forwarded message “Old”",
            ),
            ("mixed", "\nFooter", "Rich\n\nFooter", ""),
            ("alternative", "Content-Type: text/html\n\nLast", "Last", ""),
            ("alternative", "Content-Type: text/calendar\n\nBEGIN", "Rich", "text/calendar"),
        ] {
            let message = format!(
                "Content-Type: multipart/{subtype}; boundary=b\n\n--b\n{html}\n--b\n{second}\n--b--\n"
            );
            let shown = shown(&Message::parse(message.as_bytes()), 100);
            assert_eq!(
                (shown.text.trim(), &*shown.attachments.join(", "), shown.is_cut),
                (text, attachments, false)
            );
        }
        let long = shown(&Message::parse("Subject: x\n\nääääääää".as_bytes()), 5);
        assert_eq!((long.text.trim(), long.is_cut), ("ää", true));
    }
}
