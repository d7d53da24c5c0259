//! Mistakes that the language allows, whatever a table is for.

use ipnet::IpNet;

use super::callout::{DnsRoutine, Routine};
use super::pattern::{Class, Pattern, Shape, ipv4_at, ipv6_at};
use super::template::{Control, Part, Template};
use super::{Entry, Mappings, Table};
use crate::text::diagnostic::{Diagnostic, Report, nearest};

impl Mappings {
    pub fn lint(&self, report: &mut Report) {
        for table in self.tables() {
            for (number, entry) in table.entries.iter().enumerate() {
                let is_last = number + 1 == table.entries.len();
                report.extend(self.lint_template(entry, is_last));
            }
            shadows(table, report);
        }
    }

    fn lint_template(&self, entry: &Entry, is_last: bool) -> Vec<Diagnostic> {
        let mut findings = Vec::new();
        let mut warn =
            |cause: String, cure: String| findings.push(entry.template_place().warning(cause, cure));
        for part in entry.template.all_parts() {
            match part {
                Part::Saved(number) if *number >= entry.pattern.saved() => warn(
                    format!("`${number}` has no wildcard, and gives nothing"),
                    format!("the pattern saves {}, numbered from 0", entry.pattern.saved()),
                ),
                Part::Table { name, .. } if self.table(name).is_none() => warn(
                    format!("there is no table {name}, so this call always fails"),
                    nearest(name, self.tables().map(|table| &*table.name))
                        .map_or("add the table".into(), |other| format!("did you mean `{other}`?")),
                ),
                Part::General(_) if !self.has_general => warn(
                    "there is no general database, so this look-up always fails".into(),
                    "set `general` under [access]".into(),
                ),
                _ => {}
            }
        }
        if !is_last && has_unguarded_look_up(&entry.template) {
            warn(
                "when this look-up fails the mapping ends, and later entries are not tried".into(),
                "put `$C` before it and `$E` after the result".into(),
            );
        }
        findings
    }
}

fn has_unguarded_look_up(template: &Template) -> bool {
    let mut control = Control::End;
    for part in &template.parts {
        match part {
            Part::Control(next) => control = *next,
            // `dns_verify` cannot fail if it has a fourth argument, which is its result for a DNS error.
            Part::Callout(Routine::Dns(DnsRoutine::Verify(_)), argument)
                if argument.sketch().split('|', 4).len() == 4 => {}
            Part::General(_) | Part::Table { .. } | Part::Callout(..) | Part::Ldap(_)
                if control == Control::End =>
            {
                return true;
            }
            _ => {}
        }
    }
    false
}

/// Whether the template has no `$C`, `$L` or `$R`.
fn always_ends(template: &Template) -> bool {
    !template.parts.iter().any(|part| matches!(part, Part::Control(control) if *control != Control::End))
}

fn shadows(table: &Table, report: &mut Report) {
    /// The most earlier entries that an entry is compared with. This keeps the check linear in the table's size.
    const RIVALS: usize = 200;
    // An entry that passes on a new string gives later entries input that earlier entries did not see.
    let mut same_input_from = 0;
    for (number, entry) in table.entries.iter().enumerate() {
        let sample = Sample::of(&entry.pattern);
        let earlier = table.index.candidates(&sample.text).into_iter().map(|other| other as usize);
        let shadow = (earlier.filter(|other| (same_input_from..number).contains(other)).take(RIVALS))
            .map(|other| &table.entries[other])
            .find(|other| always_ends(&other.template) && sample.is_covered_by(&other.pattern));
        if let Some(other) = shadow {
            let cause = format!(
                "this entry is never reached: the one at {} takes all that it matches",
                other.location()
            );
            report.push(entry.place().warning(cause, "move it above that entry, or remove it"));
        }
        if entry.template.goes_on() {
            same_input_from = number + 1;
        }
    }
}

/// A pattern written out as an input, with a mark where each wildcard stands.
struct Sample<'a> {
    text: String,
    /// For each byte, the element that it stands for, unless it is literal text.
    marks: Vec<Option<&'a Shape>>,
}

impl<'a> Sample<'a> {
    fn of(pattern: &'a Pattern) -> Self {
        let mut sample = Self { text: String::new(), marks: Vec::new() };
        for shape in &pattern.elements {
            match shape {
                Shape::Literal(text) => sample.text.push_str(text),
                Shape::Network(network) => sample.text.push_str(&network.addr().to_string()),
                _ => sample.text.push('\u{1}'),
            }
            let mark = if matches!(shape, Shape::Literal(_)) { None } else { Some(shape) };
            sample.marks.resize(sample.text.len(), mark);
        }
        sample
    }

    /// Whether `pattern` matches every input that the sample's own pattern does. It returns false if it cannot tell.
    fn is_covered_by(&self, pattern: &Pattern) -> bool {
        let length = self.text.len();
        let mut reached = vec![false; length + 1];
        reached[0] = true;
        for shape in &pattern.elements {
            let mut next = vec![false; length + 1];
            for at in (0..=length).filter(|&at| reached[at]) {
                if matches!(shape, Shape::Longest(Class::Any) | Shape::Shortest(Class::Any)) {
                    next[at..].fill(true);
                    break;
                } else if let Some(end) = self.step(shape, at) {
                    next[end] = true;
                }
            }
            reached = next;
        }
        reached[length]
    }

    fn step(&self, shape: &Shape, at: usize) -> Option<usize> {
        let is_literal = |end: usize| self.marks[at..end].iter().all(Option::is_none);
        let rest = self.text.get(at..)?;
        match (shape, *self.marks.get(at)?) {
            (Shape::Literal(text), None) => {
                Some(at + text.len()).filter(|&end| rest.starts_with(&**text) && is_literal(end))
            }
            (Shape::One(class), None) => {
                rest.chars().next().filter(|&c| class.contains(c)).map(|c| at + c.len_utf8())
            }
            (Shape::Network(network), mark) => {
                let (address, end) = ipv4_at(&self.text, at).or_else(|| ipv6_at(&self.text, at))?;
                let is_open = |index: Option<usize>| {
                    index.and_then(|index| self.marks.get(index)).is_some_and(Option::is_some)
                };
                let inner = match mark {
                    Some(Shape::Network(inner)) => *inner,
                    _ if is_literal(end) && !is_open(at.checked_sub(1)) && !is_open(Some(end)) => {
                        IpNet::from(address)
                    }
                    _ => return None,
                };
                network.contains(&inner).then_some(end)
            }
            (Shape::One(_) | Shape::Longest(_) | Shape::Shortest(_), Some(mark)) => {
                (mark == shape).then_some(at + 1)
            }
            _ => None,
        }
    }
}
