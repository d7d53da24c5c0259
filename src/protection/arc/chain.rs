//! Sorts a message's ARC fields into sets, and checks that they form a chain (RFC 8617 §5.2, steps 1 to 3).

use crate::message::signatures::tag;
use crate::message::{Field, Message};
use crate::protection::dkim::{Canonicalization, Signer, Tags};

/// The most sets that a chain may have (§4.2.1).
const MAX_SETS: usize = 50;

/// The three fields that one host has added.
pub struct Set<'a> {
    pub results: &'a Field,
    pub signature: &'a Field,
    seal: &'a Field,
    pub sealer: Signer,
}

/// The sets, the oldest first. `None` if they do not form a chain.
pub fn sets(message: &Message) -> Option<Vec<Set<'_>>> {
    let results = in_order(message, "ARC-Authentication-Results")?;
    let signatures = in_order(message, "ARC-Message-Signature")?;
    let seals = in_order(message, "ARC-Seal")?;
    if results.len() != seals.len() || signatures.len() != seals.len() {
        return None;
    }
    let set = |index: usize| {
        let tags = Tags::of(seals[index])?;
        let status = if index == 0 { "none" } else { "pass" };
        // A seal covers a fixed list of fields, so it may not name any (§4.1.3).
        if !tags.get("cv")?.eq_ignore_ascii_case(status) || tags.get("h").is_some() {
            return None;
        }
        let sealer = Signer::parse(&tags).ok()?;
        Some(Set { results: results[index], signature: signatures[index], seal: seals[index], sealer })
    };
    (0..seals.len()).map(set).collect()
}

/// The fields called `name`, by their `i=` tags. `None` unless those count up from 1 with no gap and no repeat.
fn in_order<'a>(message: &'a Message, name: &str) -> Option<Vec<&'a Field>> {
    let instance = |field: &Field| tag(&field.unfolded(), "i").and_then(|text| text.parse::<usize>().ok());
    let named = message.fields.iter().filter(|field| field.is(name));
    let mut fields: Vec<_> = named.take(MAX_SETS + 1).map(|field| (instance(field), field)).collect();
    fields.sort_by_key(|(instance, _)| *instance);
    let is_in_order = (1..).zip(&fields).all(|(expected, (instance, _))| *instance == Some(expected));
    (is_in_order && fields.len() <= MAX_SETS).then(|| fields.into_iter().map(|(_, field)| field).collect())
}

/// The bytes that the seal of the last of `sets` signs (§5.1.1).
pub fn sealed(sets: &[Set<'_>]) -> Vec<u8> {
    let fields: Vec<_> = sets.iter().flat_map(|set| [set.results, set.signature, set.seal]).collect();
    let mut bytes = Vec::new();
    if let Some((seal, others)) = fields.split_last() {
        for field in others {
            Canonicalization::Relaxed.write_field(field, &mut bytes);
        }
        Canonicalization::Relaxed.write_signature(seal, &mut bytes);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_chain_has_each_field_once_in_any_order(count in 1..55_usize, seed: u64) {
            let set = |i| {
                let status = if i == 1 { "none" } else { "pass" };
                [
                    format!("ARC-Seal: i={i}; cv={status}; a=rsa-sha256; d=d{i}.test; s=s; b=AAAA\n"),
                    format!("ARC-Message-Signature: i = {i}\n"),
                    format!("arc-authentication-results: i={i}; a.test; dkim=pass header.i=@a.test\n"),
                ]
            };
            let mut lines: Vec<_> = (1..=count).flat_map(set).collect();
            fastrand::Rng::with_seed(seed).shuffle(&mut lines);
            let last = |head: String| Some(sets(&Message::parse(head.as_bytes()))?.pop()?.sealer.domain);
            prop_assert_eq!(last(lines.concat()), (count <= MAX_SETS).then(|| format!("d{count}.test")));
            prop_assert_eq!(last(lines[1..].concat()), None);
            prop_assert_eq!(last(lines.concat() + &lines[0]), None);
        }
    }
}
