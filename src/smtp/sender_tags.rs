//! Removes the tags (BATV, SRS and VERP) that make one sender's address differ from message to message.

use super::address::Address;

/// The local part without a BATV tag, such as `prvs=0123abcd=` (draft-levine-smtp-batv §4).
pub fn without_batv(local: &str) -> &str {
    let mut pieces = local.splitn(3, if local.starts_with("btv1==") { "==" } else { "=" });
    let is_tag = |text: &str| text.len() >= 8 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    match (pieces.next(), pieces.next(), pieces.next()) {
        // Some programs put the tag last.
        (Some("prvs"), Some(name), Some(tag)) if is_tag(tag) && !is_tag(name) => name,
        (Some("prvs" | "msprvs1" | "btv1"), Some(_), Some(name)) => name,
        _ => local,
    }
}

/// In lower case, without a BATV tag or the hash and the time of an SRS address.
fn untagged(address: &Address) -> String {
    let local = address.local().to_lowercase();
    let after_fields = |count: usize, text: &str| text.splitn(count + 1, '=').nth(count).map(str::to_owned);
    let original = match local.split_at_checked(5) {
        Some(("srs0=" | "srs0+" | "srs0-", text)) => after_fields(2, text),
        Some(("srs1=" | "srs1+" | "srs1-", text)) => after_fields(5, text),
        _ => None,
    };
    original.unwrap_or_else(|| without_batv(&local).into())
}

/// Replaces each word of `text` for which `is_tag` is true with `#`.
fn without_words(text: &str, is_tag: fn(&str) -> bool) -> String {
    let mut folded = String::new();
    for piece in text.split_inclusive(|c: char| !c.is_alphanumeric()) {
        let word = piece.trim_end_matches(|c: char| !c.is_alphanumeric());
        folded += if !word.is_empty() && is_tag(word) { "#" } else { word };
        folded += &piece[word.len()..];
    }
    folded
}

/// Replaces with `#` each word that has a digit and follows the first `-`, `+` or `=`, where VERP puts its numbers.
fn without_verp_numbers(local: &str) -> String {
    let (start, rest) = local.split_at(local.find(['-', '+', '=']).unwrap_or(local.len()));
    start.to_owned() + &without_words(rest, |word| word.contains(|c: char| c.is_ascii_digit()))
}

/// The sender without its tags, for keeping track of replies. Two people must never get the same result, so numbers go
/// only if the address looks like VERP: `john-1980` keeps its number.
pub fn as_one_person(address: &Address) -> String {
    let local = untagged(address);
    let is_verp = local.contains(['=', '+']) || local.contains("bounce") || local.matches('-').count() > 1;
    let local = if is_verp { without_verp_numbers(&local) } else { local };
    if address.domain().is_empty() { local } else { format!("{local}@{}", address.domain().to_lowercase()) }
}

/// The sender without its tags, for greylisting, where confusing two senders does little harm. As in postgrey, the
/// subaddress is dropped and each number becomes `#`. So does a hexadecimal id, also in the name of a subdomain.
pub fn folded(address: &Address) -> String {
    let local = without_verp_numbers(untagged(address).split('+').next().unwrap_or_default());
    let domain = address.domain().to_lowercase();
    let (subdomain, rest) = domain.split_at(domain.rmatch_indices('.').nth(1).map_or(0, |(at, _)| at));
    let at = if domain.is_empty() { "" } else { "@" };
    format!("{}{at}{}{rest}", without_words(&local, is_number), without_words(subdomain, is_hexadecimal_id))
}

fn is_number(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit()) || is_hexadecimal_id(word)
}

/// Whether a word is four or more hexadecimal digits, as each group of a UUID is, or has a run of ten.
fn is_hexadecimal_id(word: &str) -> bool {
    let longest = word.split(|c: char| !c.is_ascii_hexdigit()).map(str::len).max().unwrap_or(0);
    longest >= 10 || (longest >= 4 && longest == word.len())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn greylisting_folds_more_than_replies_do() {
        for (one, other, is_one_person) in [
            ("SRS0+abcd=TT=x.test=bob", "SRS0+wxyz=TU=x.test=bob", true),
            ("SRS1=abcd=f.test==ab=TT=x.test=bob", "SRS1=efgh=f.test==cd=TU=x.test=bob", true),
            ("bounce.12.34", "bounce.56.78", false),
            ("bounce+abc", "bounce+def", false),
            ("john-1980", "john-1992", false),
        ] {
            let [one, other] = [one, other].map(|local| Address::new(local, "a.test"));
            assert_eq!(folded(&one), folded(&other));
            assert_eq!(as_one_person(&one) == as_one_person(&other), is_one_person, "{one}");
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn tags_and_numbers_go_and_names_stay(name in "[g-z][a-z0-9]{0,6}[.]?[a-z]", tag in "[0-9][0-9a-f]{9}") {
            let fold = |local: String| folded(&Address::new(&local, "X.test"));
            for form in ["NAME", "PRVS=TAG=NAME", "prvs=NAME=TAG", "btv1==TAG==NAME", "msprvs1=TAG=NAME"] {
                prop_assert_eq!(fold(form.replace("NAME", &name).replace("TAG", &tag)), format!("{name}@x.test"));
            }
            prop_assert_eq!(fold(format!("{name}-{tag}-ann=a.test")), format!("{name}-#-ann=a.test@x.test"));
        }
    }
}
