//! The fixed texts without which a pattern cannot match.
//!
//! `earn.*(cash|money)` needs either `earn` and `cash`, or `earn` and `money`.

use regex_syntax::hir::{Hir, HirKind};

use super::fragment::bytes_of;

/// The most lists that are kept for one pattern. Looking for more is no quicker than running it.
const MAX_LISTS: usize = 8;

/// Gives lists of texts, such that every match of `tree` holds all the texts of one list, apart from their case.
pub fn of_regex(tree: &Hir) -> Vec<Vec<Vec<u8>>> {
    match tree.kind() {
        HirKind::Capture(group) => of_regex(&group.sub),
        HirKind::Repetition(repeated) if repeated.min > 0 => of_regex(&repeated.sub),
        HirKind::Alternation(choices) => {
            let lists: Vec<_> = choices.iter().flat_map(of_regex).collect();
            if lists.len() <= MAX_LISTS { lists } else { vec![Vec::new()] }
        }
        HirKind::Concat(parts) => {
            let runs = parts.split(|part| fixed(part).is_none());
            let mut lists =
                vec![runs.map(|run| run.iter().filter_map(fixed).flatten().collect()).collect::<Vec<_>>()];
            for inner in parts.iter().filter(|part| fixed(part).is_none()).map(of_regex) {
                if lists.len() * inner.len() <= MAX_LISTS {
                    let longer = lists
                        .iter()
                        .flat_map(|list| inner.iter().map(move |more| [&list[..], more].concat()));
                    lists = longer.collect();
                }
            }
            lists.iter_mut().for_each(|list| list.retain(|text| !text.is_empty()));
            lists
        }
        _ => vec![Vec::from_iter(fixed(tree))],
    }
}

/// The text that `tree` matches, if there is only one apart from its case.
fn fixed(tree: &Hir) -> Option<Vec<u8>> {
    match (tree.kind(), bytes_of(tree).as_deref()) {
        (HirKind::Literal(literal), _) => Some(literal.0.to_vec()),
        (_, Some([upper, lower])) if upper.eq_ignore_ascii_case(lower) => Some(vec![*lower]),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sieve::compare::Comparator;

    #[test]
    fn a_match_holds_the_texts_of_one_list() {
        for (pattern, expected) in [
            ("Act now", "act now"),
            ("earn.*(cash|money)", "earn+cash, earn+money"),
            (r"^(re: )?m[o0]ney\s+(back)+", "m+ney+back"),
            ("[0-9]{4}", ""),
            ("abc|d?", "abc, "),
        ] {
            let lists = of_regex(&Comparator::Casemap.flags().tree(pattern).unwrap());
            let words = lists.iter().map(|texts| String::from_utf8(texts.join(&b'+')).unwrap());
            assert_eq!(words.collect::<Vec<_>>().join(", "), expected, "{pattern}");
        }
    }
}
