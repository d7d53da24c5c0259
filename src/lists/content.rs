//! The settings that look into a post: taboo and admin patterns, attachment rules and post limits.

use std::time::Duration;

use super::pattern::Pattern;
use super::syntax::{Cursor, Parsed, fault};
use super::times;
use super::variables::Variables;
use crate::config::ListDialect;
use crate::pattern::majordomo::literals;

/// How many of a list's latest posts are remembered.
pub const RECENT_POSTS: usize = 200;

/// One line of `taboo_body` or a similar setting: `[!]PATTERN [LINES,]SCORE,NAME`.
#[derive(Debug, PartialEq)]
pub struct ContentPattern {
    pattern: Pattern,
    is_inverted: bool,
    pub reads_body: bool,
    /// How many lines from the top the pattern is matched against.
    lines: usize,
    score: i64,
    /// The summary variable that the score is also added to: `admin`, `taboo` or `noarchive`. `None` if the score goes
    /// only to the pattern's own variable.
    family: Option<&'static str>,
    pub variable: String,
}

impl ContentPattern {
    /// `setting` is the name of the setting that holds the line, such as `taboo_body`.
    pub fn parse<'a>(setting: &'static str, text: &'a str, dialect: ListDialect) -> Parsed<'a, Self> {
        let (family, part) = setting.split_once('_').unwrap_or((setting, ""));
        let (mut cursor, reads_body) = (Cursor(text), part == "body");
        let (is_inverted, pattern) = (cursor.eat("!"), Pattern::parse(&mut cursor, dialect)?);
        let mut values = cursor.0.split(',').map(str::trim);
        let cure = if reads_body { "write PATTERN LINES,SCORE,NAME" } else { "write PATTERN SCORE,NAME" };
        let mut number = |default: i64| match values.next().filter(|text| !text.is_empty()) {
            Some(text) => text.parse().or_else(|_| fault(text, format!("`{text}` is not a number"), cure)),
            None => Ok(default),
        };
        // Commands sent to a list by mistake stand at the top of the body.
        let lines = if reads_body { number(if family == "admin" { 10 } else { 0 })? } else { 0 };
        let score = number(10)?;
        let name = values.next().filter(|name| !name.is_empty()).unwrap_or(part);
        if values.next().is_some() || Cursor(name).word() != name {
            return fault(text, format!("`{text}` does not end in a variable's name"), cure);
        }
        let lines = usize::try_from(lines).ok().filter(|&lines| lines > 0).unwrap_or(usize::MAX);
        let variable = format!("{family}_{}", name.to_ascii_lowercase());
        let only_scores =
            dialect == ListDialect::Majordomo && !name.contains(|c: char| c.is_ascii_lowercase());
        let family = (!only_scores).then_some(family);
        Ok(Self { pattern, is_inverted, reads_body, lines, score, family, variable })
    }

    /// Adds its score for each line that matches or, if inverted, once if none does.
    pub fn apply<'a>(
        &self,
        texts: impl IntoIterator<Item = impl Iterator<Item = &'a [u8]>>,
        variables: &mut Variables,
    ) {
        let matches = texts
            .into_iter()
            .flat_map(|lines| lines.take(self.lines))
            .filter(|line| self.pattern.matches(line))
            .count() as i64;
        let score = self.score.saturating_mul(if self.is_inverted { (matches == 0).into() } else { matches });
        variables.add(&self.variable, score);
        if let Some(family) = self.family {
            variables.add(family, score);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    Allow,
    Consult,
    Deny,
    /// A post without such a part is moderated.
    Require,
    /// Majordomo's `require`: such a part sets `$mime_require`, and that is all.
    Note,
}

/// `TYPE | ACTION`
#[derive(Debug, PartialEq)]
pub struct AttachmentRule {
    pub types: Pattern,
    pub treatment: Treatment,
}

impl AttachmentRule {
    pub fn parse(text: &str, dialect: ListDialect) -> Parsed<'_, Self> {
        let cure = "write TYPE | ACTION, where the action is allow, consult, deny or require";
        let (types, action) = text
            .rsplit_once('|')
            .or(text.rsplit_once(':'))
            .map_or((text, ""), |(types, action)| (types.trim(), action));
        let treatment = match action.split('=').next().unwrap_or_default().trim() {
            "allow" => Treatment::Allow,
            "consult" => Treatment::Consult,
            "deny" => Treatment::Deny,
            "require" if dialect == ListDialect::Majordomo => Treatment::Note,
            "require" => Treatment::Require,
            _ => return fault(text, format!("`{text}` has no action that a gate can take"), cure),
        };
        // A type without delimiters is a regular expression that must match the whole media type. In Majordomo's
        // dialect, its special characters are taken literally.
        let is_plain = !types.contains(['+', '*', '?', '|', '(', '[', '\\', '!']);
        let bare = |source: &str| Pattern::build(text, format!("^(?:{source})$"), "i");
        let types = match dialect {
            _ if Pattern::starts(types) => Pattern::parse_whole(types, dialect),
            ListDialect::Majordomo if types == "ALL" || types.starts_with('!') => {
                Pattern::parse_whole(types, dialect)
            }
            ListDialect::Majordomo if !is_plain => bare(&literals(types)),
            _ => bare(types),
        }?;
        Ok(Self { types, treatment })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    /// The list's latest posts.
    Posts(usize),
    Span(Duration),
    /// This many calendar days, of which today is the last.
    CalendarDays(u32),
    /// This many calendar weeks, of which the current week is the last. A week starts on Sunday.
    CalendarWeeks(u32),
    CalendarMonths(u32),
    CalendarYears(u32),
}

/// `PATTERN | SOFT | HARD | LOWER`, where each limit is like `3/20`, `5/2d` or `8/1cd`.
#[derive(Debug, PartialEq)]
pub struct PostLimit {
    pub authors: Pattern,
    pub limits: [Vec<(usize, Window)>; 3],
}

impl PostLimit {
    pub fn parse(text: &str, dialect: ListDialect) -> Parsed<'_, Self> {
        let cure = format!(
            "write PATTERN | SOFT | HARD | LOWER, with limits such as 5/2d or 3/{RECENT_POSTS} at most"
        );
        let mut cursor = Cursor(text);
        let is_negated = cursor.eat("!");
        let authors = match cursor.rest() {
            rest if Pattern::starts(rest) || Cursor(rest).eat_word("ALL") => {
                Pattern::parse(&mut cursor, dialect)
            }
            _ => Pattern::build(text, literals(cursor.take_while(|c| !"|:".contains(c)).trim()), "i"),
        };
        let (authors, mut limits) = (authors?.negated_if(is_negated), <[Vec<_>; 3]>::default());
        for column in &mut limits {
            let written = if cursor.eat("|") || cursor.eat(":") {
                cursor.take_while(|c| !"|:".contains(c))
            } else {
                ""
            };
            for text in written.split(',').map(str::trim).filter(|text| !text.is_empty()) {
                let Some(limit) = limit(text) else {
                    return fault(text, format!("`{text}` is not a limit"), cure);
                };
                column.push(limit);
            }
        }
        match cursor.rest() {
            "" => Ok(Self { authors, limits }),
            rest => fault(rest, format!("`{rest}` is not a limit"), cure),
        }
    }
}

fn limit(text: &str) -> Option<(usize, Window)> {
    let (count, window) = text.split_once('/')?;
    let window = if window.starts_with(|c: char| c.is_ascii_digit()) {
        window.to_owned()
    } else {
        format!("1{window}")
    };
    let (number, unit) = window.split_at(window.find(|c: char| !c.is_ascii_digit()).unwrap_or(window.len()));
    let calendar = unit.strip_prefix("calendar").or(unit.strip_prefix('c')).filter(|unit| !unit.is_empty());
    let window = match (window.parse(), calendar) {
        (Ok(posts), _) => (1..=RECENT_POSTS).contains(&posts).then_some(Window::Posts(posts))?,
        (_, Some(unit)) => {
            let number = number.parse().ok().filter(|number| (1..=10_000).contains(number))?;
            let units = [
                ("days", Window::CalendarDays(number)),
                ("weeks", Window::CalendarWeeks(number)),
                ("months", Window::CalendarMonths(number)),
                ("years", Window::CalendarYears(number)),
            ];
            units.into_iter().find(|(name, _)| name.starts_with(unit))?.1
        }
        _ => Window::Span(times::span(&window)?),
    };
    Some((count.parse().ok()?, window))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::system::clock::DAY;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_score_counts_each_matching_line_in_reach(reach in 1_usize..9, score in -9_i64..9, lines in 0_usize..9) {
            let (text, mut variables) = (format!("/a/ {reach},{score},Rude"), Variables::default());
            ContentPattern::parse("taboo_body", &text, ListDialect::Sievegate).unwrap().apply([std::iter::repeat_n(&b"a"[..], lines)], &mut variables);
            prop_assert_eq!(variables.number("taboo_rude"), score * reach.min(lines) as i64);
        }

        #[test]
        fn limits_land_in_their_columns(count in 0_usize..99, days in 1_u32..99) {
            let text = format!("/a|b/ | {count}/{days} | | {count}/{days}d");
            let expected = [vec![(count, Window::Posts(days as usize))], vec![], vec![(count, Window::Span(DAY * days))]];
            prop_assert_eq!(PostLimit::parse(&text, ListDialect::Sievegate).unwrap().limits, expected);
        }

        #[test]
        fn every_fault_has_a_cure(text in "(/a/|deny|[|,/!é1d( ]){0,8}") {
            let faults =
                [ContentPattern::parse("admin_body", &text, ListDialect::Sievegate).err(), AttachmentRule::parse(&text, ListDialect::Sievegate).err(), PostLimit::parse(&text, ListDialect::Sievegate).err()];
            prop_assert!(faults.iter().flatten().all(|fault| !fault.cure.is_empty()));
        }
    }
}
