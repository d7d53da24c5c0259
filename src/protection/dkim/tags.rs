//! The lists of tags that signatures and keys are written in (RFC 6376 §3.2).

use std::collections::HashMap;

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::result::DkimResult;
use crate::message::Field;

/// Other verifiers ignore the spare bits of the last digit, so we do too.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// A blank as C's `isspace` has it. OpenDKIM and dkimpy both take a vertical tab or a form feed for one, and we have to
/// verify what they sign.
pub fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t'..='\r')
}

#[derive(Debug)]
pub struct Tags(HashMap<String, String>);

impl Tags {
    /// `None` if the list is malformed, or has a tag twice.
    pub fn parse(list: &str) -> Option<Self> {
        let mut tags = HashMap::new();
        for tag in list.trim_matches(is_space).split_terminator(';') {
            let (name, value) = tag.split_once('=')?;
            let name = name.trim_matches(is_space);
            let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            if !is_name || tags.insert(name.into(), value.trim_matches(is_space).into()).is_some() {
                return None;
            }
        }
        Some(Self(tags))
    }

    pub fn of(field: &Field) -> Option<Self> {
        Self::parse(&field.unfolded())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn required(&self, name: &str) -> Result<&str, DkimResult> {
        self.get(name).filter(|value| !value.is_empty()).ok_or(DkimResult::Permerror)
    }

    /// The items of a value such as `From : To`.
    pub fn items(&self, name: &str) -> Option<impl Iterator<Item = &str>> {
        Some(self.get(name)?.split(':').map(|item| item.trim_matches(is_space)))
    }

    /// Whether the tag lists one of `wanted`, or is absent and so rules nothing out.
    pub fn allows(&self, name: &str, wanted: &[&str]) -> bool {
        let is_wanted = |item: &str| wanted.iter().any(|one| one.eq_ignore_ascii_case(item));
        self.items(name).is_none_or(|mut items| items.any(is_wanted))
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>, DkimResult> {
        let Some(text) = self.get(name) else { return Ok(None) };
        match text.parse() {
            Ok(number) if !text.starts_with('+') => Ok(Some(number)),
            _ => Err(DkimResult::Neutral),
        }
    }

    /// A required value in base64, which may have blanks anywhere.
    pub fn bytes(&self, name: &str) -> Result<Vec<u8>, DkimResult> {
        let digits: String = self.required(name)?.split(is_space).collect();
        BASE64.decode(digits).map_err(|_| DkimResult::Neutral)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn blanks_make_no_difference_and_a_repeat_voids_the_list(gap in "[ \t]{0,2}", value in "[a-z=é]{0,5}", end in ";?") {
            let list = format!("{gap}a{gap}={gap}{value}{gap};{gap}A=aG{gap}k={end}{gap}");
            let tags = Tags::parse(&list).unwrap();
            prop_assert_eq!((tags.get("a"), tags.bytes("A")), (Some(&*value), Ok(b"hi".into())));
            let repeated = format!("a=1;{list}");
            prop_assert!(Tags::parse(&repeated).is_none());
        }
    }
}
