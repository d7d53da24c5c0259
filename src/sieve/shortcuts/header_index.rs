//! A summary of each field of a message's original header, made once for all its recipients. A short field is known by
//! the pairs of neighbouring bytes in its values. A long one has its addresses listed, since otherwise each of 2,000
//! recipients would read all 2,000 addresses again.

use std::collections::HashSet;
use std::sync::OnceLock;

use memchr::memmem::Finder;

use crate::message::{Field, Message};
use crate::sieve::addresses::AddressPart;
use crate::smtp::site::Site;

const LONG_FIELD: usize = 1000;

#[derive(Default)]
pub struct HeaderIndex(OnceLock<Entries>);

/// Both lists have one element for each field, in the order of the header.
struct Entries {
    names: Vec<Name>,
    summaries: Vec<OnceLock<Box<Summary>>>,
}

#[derive(Default)]
struct Summary {
    /// An element for each `AddressPart`, and a last one for the field's whole text.
    pairs: [OnceLock<Pairs>; AddressPart::COUNT + 1],
    addresses: [OnceLock<Box<AddressIndex>>; AddressPart::COUNT],
}

impl HeaderIndex {
    fn entries(&self, message: &Message) -> &Entries {
        self.0.get_or_init(|| Entries {
            names: message.fields.iter().map(|field| Name::of(field.name())).collect(),
            summaries: message.fields.iter().map(|_| OnceLock::new()).collect(),
        })
    }

    /// The pairs in all the fields with these `names`: in that `part` of their addresses, or else in their text.
    pub fn pairs(&self, names: &[Name], part: Option<AddressPart>, message: &Message, site: &Site) -> Pairs {
        let (entries, mut found) = (self.entries(message), Pairs::default());
        for wanted in names {
            for (index, _) in entries.names.iter().enumerate().filter(|(_, name)| *name == wanted) {
                let field = &message.fields[index];
                if field.bytes().len() >= LONG_FIELD {
                    return Pairs::ALL;
                }
                let summary = entries.summaries[index].get_or_init(Box::default);
                let slot = &summary.pairs[part.map_or(AddressPart::COUNT, |part| part as usize)];
                found.add(slot.get_or_init(|| match part {
                    Some(part) => Pairs::of(part.with_other_spellings(part.in_field(field, site).1)),
                    None => Pairs::of([field.decoded()]),
                }));
            }
        }
        found
    }

    /// `None` if `field` is short, or is not one of `message`.
    pub fn addresses(
        &self,
        field: &Field,
        part: AddressPart,
        message: &Message,
        site: &Site,
    ) -> Option<&AddressIndex> {
        let index = message.fields.element_offset(field).filter(|_| field.bytes().len() >= LONG_FIELD)?;
        let summary = self.entries(message).summaries[index].get_or_init(Box::default);
        Some(summary.addresses[part as usize].get_or_init(|| {
            let (count, values) = part.in_field(field, site);
            Box::new(AddressIndex::new(count, part.with_other_spellings(values).iter().map(|value| &**value)))
        }))
    }
}

/// A cheap hash of a field's name: its length and three of its letters. A collision only means that fewer tests are
/// ruled out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name(u32);

impl Name {
    pub fn of(name: &[u8]) -> Self {
        let letter = |index: usize| name.get(index).map_or(0, u8::to_ascii_lowercase);
        let last = name.len().saturating_sub(1);
        Self(u32::from_le_bytes([name.len() as u8, letter(0), letter(last / 2), letter(last)]))
    }
}

/// A set of the pairs of neighbouring bytes in a text, with one bit for each hash of a pair. Letter case is ignored.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pairs([u64; 4]);

impl Pairs {
    const ALL: Self = Self([u64::MAX; 4]);

    pub fn of(texts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut bits = [0; 4];
        for text in texts {
            for pair in text.as_ref().array_windows::<2>() {
                let hash = (u16::from_le_bytes(*pair) | 0x2020).wrapping_mul(0x9E37) >> 8;
                bits[usize::from(hash / 64)] |= 1 << (hash % 64);
            }
        }
        Self(bits)
    }

    fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own |= other);
    }

    pub fn has_all(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(own, other)| other & !own == 0)
    }
}

/// One part, such as the domain, of each address in a field.
pub struct AddressIndex {
    pub count: usize,
    /// The distinct values, concatenated without separators.
    text: Vec<u8>,
    in_lower_case: Vec<u8>,
    /// Where each value starts, and where the last one ends.
    bounds: Vec<usize>,
}

impl AddressIndex {
    pub fn new<'a>(count: usize, values: impl Iterator<Item = &'a [u8]>) -> Self {
        let (mut text, mut bounds, mut seen) = (Vec::new(), vec![0], HashSet::new());
        for value in values.filter(|value| seen.insert(*value)) {
            text.extend_from_slice(value);
            bounds.push(text.len());
        }
        Self { count, in_lower_case: text.to_ascii_lowercase(), text, bounds }
    }

    pub fn size(&self) -> usize {
        self.text.len()
    }

    /// In their order, the values that may hold `literal` in any letter case, each with its index.
    pub fn holding(&self, literal: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
        let (finder, mut next) = (Finder::new(&literal.to_ascii_lowercase()).into_owned(), 0);
        std::iter::from_fn(move || {
            let mut index = next;
            if !finder.needle().is_empty() {
                let start = *self.bounds.get(next)?;
                let found = start + finder.find(&self.in_lower_case[start..])?;
                index = self.bounds.partition_point(|&bound| bound <= found) - 1;
            }
            next = index + 1;
            Some((index, &self.text[*self.bounds.get(index)?..*self.bounds.get(next)?]))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn an_ordinary_subject_rules_out_other_words_but_not_its_own() {
        let message = Message::parse(b"SUBJECT: Minutes of the March meeting\n\n");
        let site = Site::new("mx.example.org", &[], &[], "+");
        let found = HeaderIndex::default().pairs(&[Name::of(b"Subject")], None, &message, &site);
        let is_ruled_out = |key: &str| !found.has_all(&Pairs::of([key]));
        assert!(["invoice", "lottery", "[SPAM]", "urgent"].into_iter().all(is_ruled_out));
        assert!(!["march", "OF THE", "g", ""].into_iter().any(is_ruled_out));
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_text_has_the_pairs_of_each_stretch_in_any_case(text: Vec<u8>, start in 0..50_usize, length in 0..20_usize) {
            let stretch: Vec<u8> = text.iter().skip(start).take(length).map(u8::to_ascii_uppercase).collect();
            prop_assert!(Pairs::of([text]).has_all(&Pairs::of([stretch])));
        }

        #[test]
        fn no_value_that_holds_the_literal_is_left_out(values in prop::collection::vec("[aAb]{0,4}", 0..8), literal in "[aAb]{0,3}") {
            let index = AddressIndex::new(values.len(), values.iter().map(String::as_bytes));
            let found: Vec<_> = index.holding(literal.as_bytes()).map(|(_, value)| value).collect();
            for value in values.iter().filter(|value| value.to_lowercase().contains(&literal.to_lowercase())) {
                prop_assert!(found.contains(&value.as_bytes()));
            }
        }
    }
}
