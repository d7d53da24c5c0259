//! Messaging Server stores each of a user's rules as a separate LDAP value, with its position in an `Order=` comment.

/// A rule's position. `Some(0)` for a rule that is switched off, and `None` for one with no position, which comes last.
fn order(rule: &[u8]) -> Option<u32> {
    let text = String::from_utf8_lossy(rule).to_lowercase();
    let comments = text.lines().map(str::trim).filter(|line| line.starts_with('#') && line.contains("rule"));
    // A rule's name, which is in quotes, may hold anything.
    let is_unquoted = |line: &str, at: usize| line[..at].matches('"').count().is_multiple_of(2);
    let mut numbers = comments.flat_map(|line| {
        let is_word =
            move |&(at, _): &(usize, &str)| line[..at].ends_with([' ', '$', ':']) && is_unquoted(line, at);
        line.match_indices("order=").filter(is_word).map(|(at, word)| &line[at + word.len()..])
    });
    numbers.next()?.trim_start_matches('"').split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

pub fn has_order(rules: &[Vec<u8>]) -> bool {
    rules.iter().any(|rule| order(rule).is_some())
}

pub fn in_order(rules: &[Vec<u8>]) -> Vec<&[u8]> {
    let mut rules: Vec<_> = rules.iter().map(Vec::as_slice).filter(|rule| order(rule) != Some(0)).collect();
    rules.sort_by_cached_key(|rule| order(rule).unwrap_or(u32::MAX));
    rules
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn each_form_of_the_comment_gives_its_number(number: u32, form in r#"# Rule Info: \$Order=N|# \$Rule Info: Order=N|#RULE: \$Name="Purchase Order=0" \$Order=N \$Type=a"#) {
            prop_assert_eq!(super::order(format!("{}\nkeep;", form.replace("=N", &format!("={number}"))).as_bytes()), Some(number));
        }
    }
}
