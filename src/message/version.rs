//! One recipient's view of a message: the original, and the edits made to it.

use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::banner::Banner;
use super::compose::is_content_field;
use super::header::{self, Field};
use super::{Mail, Message, SharedFields, SharedHeader, Splice};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    First,
    Last,
}

/// Equal versions give equal bytes, so their recipients can share a copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Version {
    /// Stands in for the original after `replace` or `enclose`.
    rewritten: Option<Rewritten>,
    /// From the top down.
    pub prepended: Vec<Field>,
    /// Indexes into the original's fields.
    pub deleted: BTreeSet<usize>,
    pub appended: Vec<Field>,
    /// What is still to be written into the body. [`Self::to_mail`] leaves them out, so they must be written first.
    pub banners: Vec<Banner>,
    /// The Resent- fields in `prepended` that a redirect has added by default. They are taken back if they would break
    /// a DKIM signature.
    default_resent: Vec<Field>,
    tagged: Option<Tagged>,
}

/// A Subject that differs from the original only by `addtag`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Tagged {
    /// The tagged Subject, which is also in `appended`.
    field: Field,
    /// The index of the original Subject that it replaces, or `None` if the message had none.
    original: Option<usize>,
}

#[derive(Clone, Debug)]
struct Rewritten(Arc<Message>);

impl PartialEq for Rewritten {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Rewritten {}

impl Hash for Rewritten {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl Version {
    pub const ORIGINAL: &Self = &Self {
        rewritten: None,
        prepended: Vec::new(),
        deleted: BTreeSet::new(),
        appended: Vec::new(),
        banners: Vec::new(),
        default_resent: Vec::new(),
        tagged: None,
    };

    pub fn rewritten(message: Message) -> Self {
        Self { rewritten: Some(Rewritten(Arc::new(message))), ..Self::default() }
    }

    pub fn is_rewritten(&self) -> bool {
        self.rewritten.is_some()
    }

    /// Whether they differ in nothing but header edits.
    pub fn has_same_body(&self, other: &Self) -> bool {
        self.rewritten == other.rewritten
    }

    pub fn without_header_edits(&self) -> Self {
        Self { rewritten: self.rewritten.clone(), banners: self.banners.clone(), ..Self::default() }
    }

    /// This version with no banners left to write. If there is a `new` message, it gives the body and the fields of MIME.
    pub fn with_content(&self, original: &Message, new: Option<&Message>) -> Self {
        let Some(new) = new else { return Self { banners: Vec::new(), ..self.clone() } };
        let is_of_mime = |field: &&Field| is_content_field(field) || field.is("MIME-Version");
        let mut fields: Vec<_> = self.fields(original).cloned().collect();
        if !fields.iter().filter(is_of_mime).eq(new.fields.iter().filter(is_of_mime)) {
            fields.retain(|field| !is_of_mime(&field));
            fields.extend(new.fields.iter().filter(is_of_mime).cloned());
        }
        Self::rewritten(Message::with_shared_body(fields, new.body.clone()))
    }

    pub fn is_original(&self) -> bool {
        self == Self::ORIGINAL
    }

    /// The message to which the header edits apply.
    pub fn base<'a>(&'a self, original: &'a Message) -> &'a Message {
        self.rewritten.as_ref().map_or(original, |rewritten| &rewritten.0)
    }

    pub fn fields<'a>(&'a self, original: &'a Message) -> impl DoubleEndedIterator<Item = &'a Field> + Clone {
        self.edit(&self.base(original).fields)
    }

    /// `fields` under this version's header edits.
    pub fn edit<'a>(
        &'a self,
        fields: &'a [Field],
    ) -> impl DoubleEndedIterator<Item = &'a Field> + Clone + use<'a> {
        let kept = fields
            .iter()
            .enumerate()
            .filter(|(index, _)| self.deleted.is_empty() || !self.deleted.contains(index));
        self.prepended.iter().chain(kept.map(|(_, field)| field)).chain(&self.appended)
    }

    pub fn added_fields(&self) -> impl Iterator<Item = &Field> + Clone {
        self.prepended.iter().chain(&self.appended)
    }

    pub fn add(&mut self, field: Field, position: Position) {
        match position {
            Position::First => self.prepended.insert(0, field),
            Position::Last => self.appended.push(field),
        }
    }

    pub fn add_default_resent(&mut self, field: Field) {
        self.default_resent.push(field.clone());
        self.add(field, Position::First);
    }

    /// Puts `field` in the place of the first Subject, which is at `position` in [`Self::fields`].
    pub fn tag_subject(&mut self, original: &Message, position: Option<usize>, field: Field) {
        let deleted_before = self.deleted.clone();
        let old = position.and_then(|position| self.fields(original).nth(position)).cloned();
        self.delete(original, &position.into_iter().collect());
        // The old Subject's index in the original. It has none if a script had added it.
        let index = self.deleted.difference(&deleted_before).next().copied();
        self.tagged = match self.tagged.take() {
            Some(earlier) if Some(&earlier.field) == old.as_ref() => {
                Some(Tagged { field: field.clone(), ..earlier })
            }
            _ if index.is_some() || old.is_none() => Some(Tagged { field: field.clone(), original: index }),
            _ => None,
        };
        self.add(field, Position::Last);
    }

    pub(super) fn without_tag(&self) -> Self {
        let mut version = self.clone();
        if let Some(Tagged { field, original }) = version.tagged.take()
            && let Some(position) = version.appended.iter().position(|own| *own == field)
        {
            version.appended.remove(position);
            version.deleted.retain(|&index| Some(index) != original);
        }
        version
    }

    pub(super) fn without_default_resent(&self) -> Self {
        let mut version = self.clone();
        for field in std::mem::take(&mut version.default_resent) {
            if let Some(position) = version.prepended.iter().position(|own| *own == field) {
                version.prepended.remove(position);
            }
        }
        version
    }

    /// Deletes the fields at these positions in [`Self::fields`].
    pub fn delete(&mut self, original: &Message, positions: &BTreeSet<usize>) {
        let count = self.base(original).fields.len();
        let mut chosen = (0..).map(|position| positions.contains(&position));
        self.prepended.retain(|_| chosen.next() != Some(true));
        for index in 0..count {
            if !self.deleted.contains(&index) && chosen.next() == Some(true) {
                self.deleted.insert(index);
            }
        }
        self.appended.retain(|_| chosen.next() != Some(true));
    }

    pub fn field_count(&self, original: &Message) -> usize {
        self.prepended.len() + self.base(original).fields.len() - self.deleted.len() + self.appended.len()
    }

    pub fn size(&self, original: &Message) -> u64 {
        let head: u64 = self.fields(original).map(Field::size).sum();
        head + 2 + self.base(original).body.len()
    }

    /// This version as a message of its own, whose parts follow from the edited header.
    pub fn to_message(&self, original: &Message) -> Message {
        Message::with_shared_body(self.fields(original).cloned().collect(), self.base(original).body.clone())
    }

    /// The bytes of this version, with the field `top`, if given, added as the first of the header.
    pub fn to_mail(&self, original: &Message, top: Option<&Field>) -> Mail {
        Mail {
            head: header::head_bytes(top.into_iter().chain(self.fields(original))),
            body: Some(self.base(original).body.clone()),
            ..Mail::default()
        }
    }

    /// Like [`Self::to_mail`], but the fields that this version keeps stay in `header`, which is the original's.
    pub fn to_mail_sharing(&self, original: &Message, top: &Field, header: &Arc<SharedHeader>) -> Mail {
        if self.is_rewritten() {
            return self.to_mail(original, Some(top));
        }
        let mut head = Vec::new();
        [top].into_iter().chain(&self.prepended).for_each(|field| field.write_to(&mut head));
        let mut splices = Vec::<Splice>::new();
        for (_, field) in header.fields.iter().enumerate().filter(|(index, _)| !self.deleted.contains(index))
        {
            match splices.last_mut() {
                Some(last) if last.run.end == field.start => last.run.end = field.end,
                _ => splices.push(Splice { at: head.len(), run: field.clone() }),
            }
        }
        head.extend(header::head_bytes(&self.appended));
        let shared_fields = Some(SharedFields { header: header.clone(), splices });
        Mail { head, shared_fields, body: Some(original.body.clone()), tail: Vec::new() }
    }
}
