//! The URL of a `$]…[` look-up (RFC 4516): `ldap:///dn?attribute?scope?filter`.

use crate::directory::ldap::{Query, Scope};
use crate::mapping::{Author, Text};

pub const FORM: &str = "ldap:///dn?attribute?scope?filter";

/// Percent-decodes a part of the URL. Punctuation that came from outside the table is first escaped as `\xx`, which is
/// valid in both a DN and a filter.
fn decode(part: &Text) -> String {
    let mut text = String::new();
    for (c, author) in part.chars() {
        if author == Author::Stranger && c.is_ascii() && !c.is_ascii_alphanumeric() {
            text += &format!("\\{:02x}", c as u8);
        } else {
            text.push(c);
        }
    }
    percent_encoding::percent_decode_str(&text).decode_utf8_lossy().into()
}

/// An empty DN stands for `default_base`.
pub fn parse(url: &Text, default_base: &str) -> Option<Query> {
    let parts: Vec<_> = url.split('?', 4).iter().map(decode).collect();
    let part = |index: usize| parts.get(index).map(String::as_str).filter(|part| !part.is_empty());
    let (scheme, base) = part(0)?.split_once(":///")?;
    let scope = match &*part(2).unwrap_or("base").to_ascii_lowercase() {
        "base" => Scope::Base,
        "one" => Scope::OneLevel,
        "sub" => Scope::Subtree,
        _ => return None,
    };
    let filter = part(3).unwrap_or("objectClass=*");
    scheme.eq_ignore_ascii_case("ldap").then_some(Query {
        base: if base.is_empty() { default_base } else { base }.into(),
        scope,
        filter: if filter.starts_with('(') { filter.into() } else { format!("({filter})") },
        attributes: vec![part(1).filter(|name| !name.contains(','))?.into()],
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn a_strangers_text_is_one_value(text in "[a-z*()\\\\?,=%&|\u{0} é]{0,12}") {
            let mut url = Text::new("ldap:///o=Our%20Site?mail?sub?uid=", Author::Operator);
            url.push(&text, Author::Stranger);
            let query = parse(&url, "").unwrap();
            prop_assert_eq!(&query.base, "o=Our Site");
            let value = query.filter.strip_prefix("(uid=").unwrap().strip_suffix(')').unwrap();
            prop_assert!(!value.contains(['*', '(', ')']));
            prop_assert_eq!(ldap3::ldap_unescape(value).unwrap(), text);
        }
    }
}
