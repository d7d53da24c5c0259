//! Finds the parts of a message that are to get a banner.

use std::io;

use super::wording::Side;
use crate::message::attachments;
use crate::message::mime::Part;
use crate::message::{ContentType, Message, header};

/// What a part offers for a banner.
pub enum Offer {
    /// The indexes of the text parts, in order. There are several where the text has alternatives.
    Texts(Vec<usize>),
    /// The content is signed or encrypted, so any change would break it.
    Sealed,
    NoText,
}

pub struct Finder<'a> {
    pub message: &'a Message,
    pub parts: &'a [Part],
    pub side: Side,
}

impl Finder<'_> {
    pub fn offer_of(&self, index: usize) -> io::Result<Offer> {
        let part = &self.parts[index];
        let mut children = Part::children(self.parts, index);
        Ok(match (&*part.content_type.kind, &*part.content_type.subtype) {
            _ if is_sealed(&part.content_type) => Offer::Sealed,
            _ if index > 0 && self.is_attachment(index) => Offer::NoText,
            ("multipart", "alternative") => self.in_each(children)?,
            ("multipart", "related") => {
                let root = self.named_root(index).or(children.next());
                self.in_first(root.into_iter())?
            }
            // The later parts of a report are for programs (RFC 6522 §3).
            ("multipart", "report") => self.in_first(children.take(1))?,
            ("multipart", _) => {
                let mut children: Vec<_> = children.collect();
                if self.side == Side::Bottom {
                    children.reverse();
                }
                self.in_first(children.into_iter())?
            }
            ("text", "plain") if self.starts_with_armour(part)? => Offer::Sealed,
            ("text", "plain" | "html" | "enriched" | "watch-html" | "x-amp-html")
                if self.has_room(index)? =>
            {
                Offer::Texts(vec![index])
            }
            _ => Offer::NoText,
        })
    }

    fn in_each(&self, parts: impl Iterator<Item = usize>) -> io::Result<Offer> {
        let mut all = Vec::new();
        for index in parts {
            match self.offer_of(index)? {
                Offer::Texts(texts) => all.extend(texts),
                Offer::Sealed => return Ok(Offer::Sealed),
                Offer::NoText => {}
            }
        }
        Ok(if all.is_empty() { Offer::NoText } else { Offer::Texts(all) })
    }

    /// The first of these parts that has text. A signed part among others, as a mailing list makes, leaves room for a
    /// banner beside it.
    fn in_first(&self, parts: impl Iterator<Item = usize>) -> io::Result<Offer> {
        let mut offer = Offer::NoText;
        for index in parts {
            match self.offer_of(index)? {
                texts @ Offer::Texts(_) => return Ok(texts),
                Offer::Sealed if !self.is_attachment(index) => offer = Offer::Sealed,
                Offer::Sealed | Offer::NoText => {}
            }
        }
        Ok(offer)
    }

    /// The part that the `start` parameter of a multipart/related names (RFC 2387 §3.2).
    fn named_root(&self, index: usize) -> Option<usize> {
        let bare = |id: &str| id.trim().trim_matches(['<', '>']).to_owned();
        let start = bare(&self.parts[index].content_type.parameters("start").next()?);
        let id_of = |child: usize| {
            header::find(&self.parts[child].fields, "Content-ID").map(|id| bare(&id.unfolded()))
        };
        Part::children(self.parts, index).find(|&child| id_of(child).as_ref() == Some(&start))
    }

    fn is_attachment(&self, index: usize) -> bool {
        attachments::is_attachment(self.message.fields_of(index, &self.parts[index]))
    }

    /// Whether text can be written into the part. It cannot if the whole message is one attached file, or if the part
    /// is no more than its boundary line.
    fn has_room(&self, index: usize) -> io::Result<bool> {
        let start = self.parts[index].start;
        if index == 0 { Ok(!self.is_attachment(0)) } else { self.message.body.has_at(start - 1, b"\n") }
    }

    /// Whether the text is signed or encrypted with inline OpenPGP (RFC 9580 §6.2).
    fn starts_with_armour(&self, part: &Part) -> io::Result<bool> {
        let front = self.message.decoded(part)?.front(200)?;
        let armours: [&[u8]; 2] = [b"-----BEGIN PGP MESSAGE-----", b"-----BEGIN PGP SIGNED MESSAGE-----"];
        Ok(armours.iter().any(|armour| front.trim_ascii_start().starts_with(armour)))
    }
}

fn is_sealed(content_type: &ContentType) -> bool {
    matches!(
        (&*content_type.kind, &*content_type.subtype),
        ("multipart", "signed" | "encrypted") | ("application", "pkcs7-mime" | "x-pkcs7-mime" | "pgp")
    )
}
