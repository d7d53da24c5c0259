//! One look-up table, read from its text: indexed, cidr, regexp or pcre.

use std::collections::HashMap;

use ipnet::IpNet;

use super::action::Action;
use crate::pattern::postfix::{self, Syntax};
use crate::pattern::{Backtracking, Haystack};
use crate::smtp::address::parse_ip;
use crate::text::diagnostic::{Location, Place, Report};
use crate::text::file::{TextFile, lenient_text};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Indexed,
    Cidr,
    Patterns(Syntax),
}

impl Kind {
    /// `None` for a table that has no text of its own, such as one in a database.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "hash" | "btree" | "lmdb" | "cdb" | "dbm" | "sdbm" | "texthash" => Some(Self::Indexed),
            "cidr" => Some(Self::Cidr),
            "regexp" => Some(Self::Patterns(Syntax::Posix)),
            "pcre" => Some(Self::Patterns(Syntax::Perl)),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Found {
    pub action: Result<String, Unknown>,
    pub at: Location,
}

/// Why we cannot tell what Postfix would find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unknown {
    /// We cannot use the pattern at all. `check` says so, and leaves the line to Postfix.
    Unreadable,
    /// The search ran out of steps on this text. A sender can bring that about, so it must never let mail pass.
    Unfinished,
}

enum Test {
    Network(IpNet),
    Pattern(Backtracking),
    Unreadable,
}

enum Then {
    Action(String),
    /// An `if` line, with the index of the first line after its `endif`.
    Block(usize),
}

struct Line {
    /// The line's tests, each with the result that it must have: false for one that `!` negates.
    tests: Vec<(Test, bool)>,
    then: Then,
    at: Location,
}

#[derive(Default)]
pub struct Table {
    keys: HashMap<String, Found>,
    lines: Vec<Line>,
}

impl Test {
    fn holds(&self, wanted: bool, key: &Haystack<'_>) -> Result<bool, Unknown> {
        match self {
            // An address of the other family matches neither a network nor its negation.
            Self::Network(network) => Ok(parse_ip(key.text()).is_some_and(|ip| {
                ip.is_ipv4() == network.addr().is_ipv4() && network.contains(&ip) == wanted
            })),
            Self::Pattern(regex) => match regex.is_match(key) {
                Ok(is_match) => Ok(is_match == wanted),
                Err(_) => Err(Unknown::Unfinished),
            },
            Self::Unreadable => Err(Unknown::Unreadable),
        }
    }
}

fn network(text: &str) -> Option<IpNet> {
    let text = text.replace(['[', ']'], "");
    let network: IpNet = text.parse().ok().or_else(|| parse_ip(&text).map(IpNet::from))?;
    (network == network.trunc()).then_some(network)
}

/// The tests at the start of a line, and the rest. `None` for a line that Postfix skips too.
fn tests(mut text: &str, kind: Kind, mut warn: impl FnMut(String)) -> Option<(Vec<(Test, bool)>, &str)> {
    let mut tests = Vec::new();
    loop {
        let start = text.trim_start_matches(['!', ' ', '\t']);
        let wanted = text[..text.len() - start.len()].matches('!').count().is_multiple_of(2);
        let Kind::Patterns(syntax) = kind else {
            let (word, rest) = start.split_once([' ', '\t']).unwrap_or((start, ""));
            return Some((vec![(Test::Network(network(word)?), wanted)], rest.trim()));
        };
        let (pattern, flags, rest) = postfix::split(start)?;
        let regex = postfix::compile(pattern, flags, syntax).map_err(&mut warn);
        tests.push((regex.map_or(Test::Unreadable, Test::Pattern), wanted));
        if !rest.starts_with('!') {
            return Some((tests, rest.trim()));
        }
        text = rest;
    }
}

impl Table {
    /// Parses a table. `check` is called with each action and its place in the file, so that the caller can warn of it.
    pub fn parse(
        file: &TextFile,
        kind: Kind,
        report: &mut Report,
        mut check: impl FnMut(Action<'_>, &dyn Fn() -> Place, &mut Report),
    ) -> Self {
        let (mut table, mut open) = (Self::default(), Vec::new());
        for (number, line, text) in file.folded_lines() {
            let (at, place) = (file.location(number), || file.place_of(line));
            let (word, rest) =
                text.split_at(text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(text.len()));
            let is = |keyword: &str| kind != Kind::Indexed && word.eq_ignore_ascii_case(keyword);
            if is("endif") {
                table.close(open.pop());
                continue;
            }
            let (key, value) = text.split_once([' ', '\t']).unwrap_or((&text, ""));
            let warn = |why| {
                let cause =
                    format!("this pattern cannot be used ({why}), so what it decides is left to Postfix");
                report.push(place().warning(cause, "simplify it, or keep this table in Postfix"));
            };
            let parsed = match kind {
                Kind::Indexed => Some((Vec::new(), value.trim())),
                _ => tests(if is("if") { rest } else { &text }, kind, warn),
            };
            let Some((tests, action)) = parsed.filter(|(_, action)| is("if") || !action.is_empty()) else {
                let cure = if kind == Kind::Cidr {
                    "write a network with no host bits, and an action"
                } else {
                    "correct it"
                };
                report.push(
                    place().warning("this line has no valid key and action, and Postfix skips it too", cure),
                );
                continue;
            };
            if is("if") {
                open.push(table.lines.len());
                table.lines.push(Line { tests, then: Then::Block(usize::MAX), at });
                continue;
            }
            check(Action::parse(action), &place, report);
            if kind == Kind::Indexed {
                table.keys.entry(key.to_lowercase()).or_insert(Found { action: Ok(action.into()), at });
            } else {
                table.lines.push(Line { tests, then: Then::Action(action.into()), at });
            }
        }
        table
    }

    fn close(&mut self, block: Option<usize>) {
        let end = self.lines.len();
        if let Some(line) = block.and_then(|block| self.lines.get_mut(block)) {
            line.then = Then::Block(end);
        }
    }

    /// Looks up the key `whole`. If an indexed table lacks that key, each of `parts` is tried in turn. A table of
    /// patterns or networks is matched only against `whole`.
    pub fn find<'a>(
        &self,
        whole: impl AsRef<[u8]>,
        parts: impl IntoIterator<Item = &'a str>,
    ) -> Option<Found> {
        if !self.keys.is_empty() {
            let get = |key: &str| self.keys.get(&key.to_lowercase());
            return get(&lenient_text(whole.as_ref())).or_else(|| parts.into_iter().find_map(get)).cloned();
        }
        let whole = &Haystack::new(whole.as_ref());
        let mut next = 0;
        while let Some(Line { tests, then, at }) = self.lines.get(next) {
            next += 1;
            let holds = tests
                .iter()
                .map(|(test, wanted)| test.holds(*wanted, whole))
                .find(|holds| *holds != Ok(true));
            let action = match (holds.unwrap_or(Ok(true)), then) {
                (Ok(false), Then::Block(end)) => {
                    next = *end;
                    continue;
                }
                (Ok(true), Then::Block(_)) | (Ok(false), Then::Action(_)) => continue,
                (Err(Unknown::Unreadable), Then::Action(action)) if Action::parse(action).refuses() => {
                    continue;
                }
                (Err(unknown), _) => Err(unknown),
                (Ok(true), Then::Action(action)) => Ok(match &tests[0] {
                    (Test::Pattern(regex), true) => postfix::fill(action, regex, whole),
                    _ => action.clone(),
                }),
            };
            return Some(Found { action, at: at.clone() });
        }
        None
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
        fn what_is_found_stands_in_the_file(text in "(if |endif|!|/a/|/\\(/|10.0.0.0/8|é| |\n|OK|REJECT){0,14}") {
            for kind in [Kind::Indexed, Kind::Cidr, Kind::Patterns(Syntax::Perl)] {
                let table = Table::parse(&TextFile::new("t", &*text), kind, &mut Report::default(), |_, _, _| ());
                for found in ["a", "10.0.0.1"].iter().filter_map(|key| table.find(key, [])) {
                    prop_assert!(found.at.line as usize <= text.lines().count());
                }
            }
        }
    }
}
