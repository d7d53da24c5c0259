//! Reads a TOML file into a type, reporting every bad key and value rather than the first.

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use super::values::NOT_A_PERIOD;
use crate::text::diagnostic::{Diagnostic, Location, Place, Report, suggest};
use crate::text::file::TextFile;

/// Parts of the names of keys whose lines are not quoted in an error.
const HIDDEN: [&str; 6] = ["passw", "redis", "sentinel", "postgres", "rbl", "dnswl"];

/// Parses the file. Each bad key is reported and then left out, so that loading can go on to find more errors. `None`
/// if the file is not valid TOML, or if its bad keys cannot all be removed.
pub fn parse<T: DeserializeOwned>(file: &TextFile, report: &mut Report) -> Option<T> {
    const ATTEMPTS: usize = 50;
    let (mut table, errors) = DeTable::parse_recoverable(&file.text);
    if !errors.is_empty() {
        let mut findings: Vec<_> = errors.iter().map(|error| explain(file, error)).collect();
        findings.dedup_by_key(|finding| finding.place.location.line);
        report.extend(findings);
        return None;
    }
    for _ in 0..ATTEMPTS {
        match T::deserialize(toml::de::Deserializer::from(table.clone())) {
            Ok(value) => return Some(value),
            Err(error) => {
                report.push(explain(file, &error));
                if !remove_at(table.get_mut(), error.span()?.start) {
                    break;
                }
            }
        }
    }
    None
}

/// Warns of each length of time that is a bare number, and so means seconds.
pub fn lint_units<T: DeserializeOwned>(file: &TextFile, report: &mut Report) {
    let (root, _) = DeTable::parse_recoverable(&file.text);
    let mut tables = vec![(String::new(), root.get_ref())];
    while let Some((path, table)) = tables.pop() {
        for (key, value) in table {
            let path = format!("{path}{:?}", key.get_ref());
            let written = file.text.get(value.span()).unwrap_or_default().trim_matches(['"', '\'', ' ']);
            if let Some(inner) = value.get_ref().as_table() {
                tables.push((path + ".", inner));
            } else if let Ok(number @ 1..) = written.replace('_', "").parse::<u64>()
                && takes_a_period::<T>(&path)
            {
                report.push(file.place(value.span().start).warning(
                    format!("{number} has no unit, so it means {number} seconds"),
                    format!("write \"{number}s\" if that is meant, or else \"{number}m\", \"{number}h\" or \"{number}d\""),
                ));
            }
        }
    }
}

/// Whether the key at `path` holds a length of time. It finds out by parsing a bad value for the key and reading the
/// error, so there is no list of such keys to keep up to date.
fn takes_a_period<T: DeserializeOwned>(path: &str) -> bool {
    toml::from_str::<T>(&format!("{path} = '?'")).is_err_and(|error| error.message().contains(NOT_A_PERIOD))
}

/// The text of a TOML file with some strings replaced, and all else as it is. `change` gets each string with its key, such
/// as `["ldap", "password"]`.
pub fn with_strings_changed(text: &str, change: impl Fn(&[&str], &str) -> Option<String>) -> String {
    let (root, _) = DeTable::parse_recoverable(text);
    let mut values: Vec<_> =
        root.get_ref().iter().map(|(name, value)| (vec![&**name.get_ref()], value)).collect();
    let mut changes = Vec::new();
    while let Some((key, value)) = values.pop() {
        match value.get_ref() {
            DeValue::String(old) => {
                if let Some(new) = change(&key, old)
                    && new != *old
                {
                    changes.push((value.span(), new));
                }
            }
            DeValue::Array(items) => values.extend(items.iter().map(|item| (key.clone(), item))),
            DeValue::Table(table) => values
                .extend(table.iter().map(|(name, value)| ([&key[..], &[name.get_ref()]].concat(), value))),
            _ => {}
        }
    }
    changes.sort_by_key(|(span, _)| span.start);
    let mut text = text.to_owned();
    for (span, new) in changes.into_iter().rev() {
        // A JSON string is valid TOML too.
        text.replace_range(span, &serde_json::Value::from(new).to_string());
    }
    text
}

/// Removes the innermost key whose name or value covers `offset`.
fn remove_at(table: &mut DeTable<'_>, offset: usize) -> bool {
    fn inside(value: &mut DeValue<'_>, offset: usize) -> bool {
        match value {
            DeValue::Table(table) => remove_at(table, offset),
            DeValue::Array(items) => items.iter_mut().any(|item| inside(item.get_mut(), offset)),
            _ => false,
        }
    }
    if table.iter_mut().any(|(_, value)| inside(value.get_mut(), offset)) {
        return true;
    }
    let found =
        table.iter().find(|(key, value)| key.span().contains(&offset) || value.span().contains(&offset));
    found.map(|(key, _)| key.clone()).is_some_and(|key| table.remove(&key).is_some())
}

fn explain(file: &TextFile, error: &toml::de::Error) -> Diagnostic {
    let place =
        error.span().map_or_else(|| Location::whole(file.name.clone()).into(), |span| file.place(span.start));
    let shown = hide(&file.text, place.clone());
    // serde quotes a value of the wrong type: invalid type: integer `1234`, expected a string
    let message = match error.message().trim().rsplit_once(", expected ") {
        Some((start, wanted)) if shown != place && start.starts_with("invalid") => {
            format!("invalid type, expected {wanted}")
        }
        _ => error.message().trim().to_owned(),
    };
    Diagnostic { place: shown, ..with_cure(place, &message) }
}

fn with_cure(place: Place, message: &str) -> Diagnostic {
    // serde words it as: unknown field `x`, expected one of `a`, `b`
    let mut quoted = message.split('`').skip(1).step_by(2);
    let what = if message.starts_with("unknown field") {
        Some("key")
    } else if message.starts_with("unknown variant") {
        Some("value")
    } else {
        None
    };
    let is_odd_space =
        |c: &char| !c.is_ascii() && (c.is_whitespace() || ('\u{200B}'..='\u{200F}').contains(c));
    match (what, quoted.next()) {
        (Some(what), Some(name)) => place.error(format!("unknown {what} `{name}`"), suggest(name, quoted)),
        _ if place.text.contains(['“', '”', '‘', '’']) => {
            place.error(message, "use straight quotes: \"")
        }
        _ if let Some(space) = place.text.chars().find(is_odd_space) => place.error(
            format!("{message}; the line holds the invisible character U+{:04X}", space as u32),
            "type a plain space",
        ),
        _ if message.starts_with("invalid type") && message.ends_with("a sequence") => {
            place.error(message, "write a list in square brackets, even for one item")
        }
        _ => place.error(message, "correct this line"),
    }
}

/// Where the key at `path` is written, or else the nearest table around it.
pub fn place_of(file: &TextFile, path: &[&str]) -> Place {
    let (root, _) = DeTable::parse_recoverable(&file.text);
    let (mut table, mut offset) = (Some(root.get_ref()), None);
    for name in path {
        let found =
            table.and_then(|table| table.iter().find(|(key, _)| key.get_ref().eq_ignore_ascii_case(name)));
        offset = found.map(|(key, _)| key.span().start).or(offset);
        table = found.and_then(|(_, value)| value.get_ref().as_table());
    }
    offset.map_or_else(
        || Location::whole(file.name.clone()).into(),
        |offset| hide(&file.text, file.place(offset)),
    )
}

/// Keeps a place's line from being shown, if a secret may stand there. A list can go on over several lines, so the
/// nearest line above that has a key is looked at too.
fn hide(text: &str, place: Place) -> Place {
    let has_key = |line: &&str| line.split(['"', '\'', '#']).next().is_some_and(|start| start.contains('='));
    let entry = text.lines().take(place.location.line as usize).filter(has_key).last().unwrap_or_default();
    let names_secret = |line: &str| HIDDEN.iter().any(|key| line.to_lowercase().contains(key));
    let has_login = place.text.split_once("://").is_some_and(|(_, rest)| rest.contains('@'));
    let is_secret =
        has_login || names_secret(&place.text) || (names_secret(entry) && !place.text.starts_with('['));
    if is_secret { place.location.into() } else { place }
}
