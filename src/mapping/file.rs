//! Reads a mappings file into tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::index::Index;
use super::lines::Line;
use super::pattern::Pattern;
use super::template::Template;
use super::text::{Author, Text};
use super::{Entry, SyntaxError, Table};
use crate::text::diagnostic::{Diagnostic, Place};

#[derive(Default)]
pub struct Builder {
    tables: BTreeMap<Box<str>, (Place, Vec<Entry>)>,
    current: Option<Box<str>>,
}

impl Builder {
    pub fn line(&mut self, line: &Line<'_>, findings: &mut Vec<Diagnostic>) {
        let first = line.pieces[0];
        let result = if !first.starts_with(char::is_whitespace) {
            self.table(line)
        } else if first.trim_start().starts_with("! ") || first.trim() == "!" {
            Err(line.place().warning("this indented `!` is taken for a comment", "put it in column 1"))
        } else {
            entry(line, findings).and_then(|entry| self.add(entry, line))
        };
        findings.extend(result.err());
    }

    fn table(&mut self, line: &Line<'_>) -> Result<(), Diagnostic> {
        let name = line.pieces[0].trim_end();
        if name.starts_with('#') {
            return Err(line.place().error("`#` does not start a comment here", "use `!`"));
        }
        let is_name_char = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        if !name.starts_with(|c: char| c.is_ascii_alphabetic()) || !name.chars().all(is_name_char) {
            return Err(line.place().error("this is not a table's name", "if it is an entry, indent it"));
        }
        let name: Box<str> = name.to_ascii_uppercase().into();
        self.current = Some(name.clone());
        if let Some((first, _)) = self.tables.get(&name) {
            let cause = format!("the table {name} already stands at {}", first.location);
            return Err(line.place().error(cause, "merge the two"));
        }
        self.tables.insert(name, (line.place(), Vec::new()));
        Ok(())
    }

    fn add(&mut self, entry: Entry, line: &Line<'_>) -> Result<(), Diagnostic> {
        let Some((_, entries)) = self.current.as_ref().and_then(|name| self.tables.get_mut(name)) else {
            return Err(line
                .place()
                .error("this entry is in no table", "put a table's name above it, in column 1"));
        };
        entries.push(entry);
        Ok(())
    }

    pub fn finish(self) -> BTreeMap<Box<str>, Table> {
        let table = |(name, (place, entries)): (Box<str>, (Place, Vec<Entry>))| {
            let index = Index::new(entries.iter().map(|entry| &entry.pattern));
            (name.clone(), Table { name, place, entries, index })
        };
        self.tables.into_iter().map(table).collect()
    }
}

/// A stretch without unquoted white space, on one physical line.
struct Word<'a> {
    text: &'a str,
    /// Whether it is the first on a continuation line.
    is_joined: bool,
    /// Whether any white space stands before it.
    is_spaced: bool,
}

fn words<'a>(pieces: &[&'a str]) -> Vec<Word<'a>> {
    let (mut words, mut is_spaced) = (Vec::new(), false);
    for piece in pieces {
        let (mut start, mut is_quoted, mut is_joined) = (None, false, true);
        for (at, c) in piece.char_indices().chain([(piece.len(), '\n')]) {
            if c == '\n' || (c.is_whitespace() && !is_quoted) {
                if let Some(start) = start.take() {
                    words.push(Word { text: &piece[start..at], is_joined, is_spaced });
                    (is_joined, is_spaced) = (false, false);
                }
                is_spaced |= c != '\n';
            } else {
                start.get_or_insert(at);
            }
            is_quoted = c == '$' && !is_quoted;
        }
    }
    words
}

/// The index of the word that starts the template. A continuation line may start at the gap between pattern and
/// template, or in the middle of either.
fn gap(words: &[Word<'_>]) -> Option<usize> {
    let plain_gap = (1..words.len()).find(|&index| !words[index].is_joined);
    let mut joins = 1..plain_gap.unwrap_or(words.len());
    let starts_template = |&index: &usize| match words[index].text.as_bytes() {
        [b'$', next, ..] => b"YNFCERL:;|?".contains(&next.to_ascii_uppercase()),
        _ => false,
    };
    (joins.clone().find(starts_template).or(plain_gap))
        .or_else(|| {
            joins.clone().find(|&index| words[index].is_spaced && !words[index - 1].text.ends_with('|'))
        })
        .or_else(|| joins.next_back())
}

/// The rest of the word that holds byte `at` of the joined `words`. Past their end, it is the first word.
fn text_from<'a>(words: &[Word<'a>], mut at: usize) -> &'a str {
    for word in words {
        match word.text.get(at..) {
            Some(rest) if !rest.is_empty() => return rest,
            _ => at = at.saturating_sub(word.text.len()),
        }
    }
    words[0].text
}

fn entry(line: &Line<'_>, findings: &mut Vec<Diagnostic>) -> Result<Entry, Diagnostic> {
    let words = words(line.pieces);
    let no_template =
        || line.place().error("this entry has no template", "add white space and one such as `$Y`");
    let (left, right) = words.split_at(gap(&words).ok_or_else(no_template)?);
    let end = (1..right.len()).find(|&index| !right[index].is_joined).unwrap_or(right.len());
    let (right, dropped) = right.split_at(end);
    if let Some(word) = dropped.first().filter(|word| !word.text.starts_with('!')) {
        let cause = "an unquoted space ends the template, and the rest is dropped";
        findings.push(line.file.place_of(word.text).warning(cause, "write each space as `$ `"));
    }
    let join = |words: &[Word<'_>]| words.iter().map(|word| word.text).collect::<String>();
    let locate = |words: &[Word<'_>], error: SyntaxError| {
        line.file.place_of(text_from(words, error.at)).error(error.cause, error.cure)
    };
    let pattern = Pattern::parse(&join(left)).map_err(|error| locate(left, error));
    let template =
        Template::parse(&Text::new(join(right), Author::Operator)).map_err(|error| locate(right, error));
    let offset = |word: &Word<'_>| (word.text.as_ptr().addr() - line.file.text.as_ptr().addr()) as u32;
    match (pattern, template) {
        (Ok(pattern), Ok(template)) => Ok(Entry {
            pattern,
            template,
            written: format!("{}  {}", join(left), join(right)).into(),
            file: Arc::clone(line.file),
            line: line.number,
            pattern_offset: offset(&left[0]),
            template_offset: offset(&right[0]),
        }),
        (Err(first), Err(second)) => {
            findings.push(first);
            Err(second)
        }
        (Err(error), _) | (_, Err(error)) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::mapping::Mappings;
    use crate::testing::seeded;

    fn entries(text: &str) -> Vec<String> {
        let (mappings, report) = Mappings::from_text(text, "");
        assert_eq!(report.to_string(), "");
        mappings.tables().flat_map(|table| &table.entries).map(|entry| entry.written.to_string()).collect()
    }

    #[test]
    fn a_join_is_the_gap_or_lies_inside_a_column() {
        let text = "t\n a|*|   \\\nb|*   $Y\n\n c|* \\\n   $C$[dns_verify.so \\\n,dns_verify_domain,$0,x$ \\\ny]$E\n\
                    ! comment \\\n d|* \\\n  $[dns_verify,dns_verify,a|b|c]\n e|\\\n f \\\n 30|$N$D";
        assert_eq!(
            entries(text),
            [
                "a|*|b|*  $Y",
                "c|*  $C$[dns_verify.so,dns_verify_domain,$0,x$ y]$E",
                "d|*  $[dns_verify,dns_verify,a|b|c]",
                "e|f  30|$N$D",
            ]
        );
    }

    #[test]
    fn every_error_is_reported_with_its_column() {
        let (_, report) =
            Mappings::from_text(" a $Y\nT\n $Q  $Y\n a \\\n  $C${key\n b\nT\n# no\n*|* $N\n", "");
        let places: Vec<_> =
            report.sorted().iter().map(|error| (error.place.location.line, error.place.column)).collect();
        assert_eq!(places, [(1, 1), (3, 2), (5, 5), (6, 1), (7, 1), (8, 1), (9, 1)]);
    }

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn any_file_loads_or_names_its_lines(text in r"T\n([ \t$*|Ya!\\é\n]|\\\n){0,30}") {
            let (_, report) = Mappings::from_text(&text, &text);
            let lines = text.split('\n').count() as u32;
            prop_assert!(report.sorted().iter().all(|finding| (1..=lines).contains(&finding.place.location.line)));
        }
    }
}
