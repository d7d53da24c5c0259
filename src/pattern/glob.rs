//! The matcher of Sieve's wildcards, which keeps what each has matched.

use std::ops::Range;

use super::bytes::push_literal;
use super::unfinished::Unfinished;
use crate::system::work::Work;

/// The most wildcards or groups whose text is kept. Sieve needs `${0}` to `${9}` (RFC 5229 §6), and allows a few more.
pub const MAX_CAPTURES: usize = 32;

/// A pattern of wildcards, which must cover the whole of a value.
#[derive(Debug)]
pub struct Glob(Vec<Symbol>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Symbol {
    Star,
    QuestionMark,
    Byte(u8),
}

impl Symbol {
    fn byte(&self) -> Option<u8> {
        if let Self::Byte(byte) = self { Some(*byte) } else { None }
    }
}

impl Glob {
    /// Reads a pattern of Sieve's `:matches` (RFC 5228 §2.7.1), which has `*`, `?` and a backslash to escape them.
    pub fn new(pattern: &[u8]) -> Self {
        let (mut symbols, mut bytes) = (Vec::with_capacity(pattern.len()), pattern.iter().copied());
        while let Some(byte) = bytes.next() {
            symbols.push(match byte {
                b'*' => Symbol::Star,
                b'?' => Symbol::QuestionMark,
                b'\\' => Symbol::Byte(bytes.next().unwrap_or(byte)),
                _ => Symbol::Byte(byte),
            });
        }
        Self(symbols)
    }

    /// If `value` matches, returns the ranges that the first `MAX_CAPTURES` wildcards matched. A star matches as
    /// little as it can (RFC 5229 §3.2). No backtracking is needed, because placing the text between two stars as early
    /// as possible never keeps the rest of the pattern from matching.
    pub fn captures(&self, value: &[u8], work: &Work) -> Result<Option<Vec<Range<usize>>>, Unfinished> {
        let (mut captures, mut at) = (Vec::new(), 0);
        let mut stretches = self.0.split(|symbol| *symbol == Symbol::Star).enumerate().peekable();
        while let Some((index, stretch)) = stretches.next() {
            let Some(latest) = value.len().checked_sub(stretch.len()) else { return Ok(None) };
            // The last stretch must end the value, and the first must start it.
            let first = if stretches.peek().is_none() { latest.max(at) } else { at };
            let last = if index == 0 { 0 } else { latest };
            let mut found = None;
            for start in first..=last {
                let agreeing = stretch
                    .iter()
                    .zip(&value[start..])
                    .take_while(|(wanted, byte)| wanted.byte().is_none_or(|wanted| wanted == **byte))
                    .count();
                work.spend(3 + agreeing)?;
                if agreeing == stretch.len() {
                    found = Some(start);
                    break;
                }
            }
            let Some(start) = found else { return Ok(None) };
            let of_star = (index > 0).then_some(at..start);
            let marks = (start..).zip(stretch).filter(|(_, wanted)| **wanted == Symbol::QuestionMark);
            let room = MAX_CAPTURES - captures.len();
            captures.extend(of_star.into_iter().chain(marks.map(|(at, _)| at..at + 1)).take(room));
            at = start + stretch.len();
        }
        Ok(Some(captures))
    }

    /// The texts between its wildcards. Every match holds them all.
    pub fn literals(&self) -> impl Iterator<Item = Vec<u8>> {
        let stretches = self.0.split(|symbol| symbol.byte().is_none());
        stretches.map(|stretch| stretch.iter().filter_map(Symbol::byte).collect())
    }

    pub fn longest_literal(&self) -> Vec<u8> {
        self.literals().max_by_key(Vec::len).unwrap_or_default()
    }

    /// The same pattern as an expression for the linear engine, with `any_one` for each `?`.
    pub fn translated(&self, any_one: &str) -> String {
        let mut out = String::from("^");
        for symbol in &self.0 {
            match symbol {
                Symbol::Star => out.push_str(".*"),
                Symbol::QuestionMark => out.push_str(any_one),
                Symbol::Byte(byte) => push_literal(&mut out, *byte),
            }
        }
        out + "$"
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{endless_work, seeded};

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_glob_agrees_with_the_lazy_regular_expression(pattern in "[ab*?]{0,6}", value in "[ab]{0,7}") {
            let lazy = format!("^{}$", pattern.replace('?', "(.)").replace('*', "(.*?)"));
            let regex = regex_automata::meta::Regex::new(&lazy).unwrap();
            let mut groups = regex.create_captures();
            regex.captures(&value, &mut groups);
            let expected = groups.is_match().then(|| groups.iter().skip(1).map(|span| span.unwrap().range()).collect());
            let found = Glob::new(pattern.as_bytes()).captures(value.as_bytes(), &endless_work());
            prop_assert_eq!(found.unwrap(), expected);
        }
    }
}
