//! The general database: exact keys, whose values are read as templates.

use std::collections::HashMap;

use super::lines::Line;
use super::template::Template;
use super::text::{Author, Text};
use crate::text::diagnostic::{Diagnostic, Location, Place};
use crate::text::names::with_unicode_labels;

/// A value, parsed once however many keys have it.
#[derive(Debug)]
pub struct Value {
    pub template: Template,
    pub written: Box<str>,
    /// The line on which this value first occurs.
    pub location: Location,
}

#[derive(Debug, Default)]
pub struct General {
    /// Maps each key to an index into `values`, and to its own line. Keys are in lower case, with international labels
    /// in Unicode.
    keys: HashMap<Box<str>, (u32, Location)>,
    values: Vec<Value>,
}

impl General {
    pub fn get(&self, key: &str) -> Option<(&Value, &Location)> {
        let (value, location) = self.keys.get(&*with_unicode_labels(&key.to_lowercase()))?;
        Some((&self.values[*value as usize], location))
    }

    pub fn values(&self) -> &[Value] {
        &self.values
    }
}

#[derive(Default)]
pub struct Builder {
    pub general: General,
    known_values: HashMap<Box<str>, u32>,
}

impl Builder {
    pub fn line(&mut self, line: &Line<'_>) -> Result<(), Diagnostic> {
        let text = line.pieces.concat();
        let (key, value) = split_key(&text);
        let key = with_unicode_labels(&key);
        if key.is_empty() {
            return Err(line
                .place()
                .error("a key must start in column 1", "remove the white space before it"));
        }
        let location = line.file.location(line.number);
        if let Some((_, first)) = self.general.keys.get(&*key) {
            let cause = format!("this key already stands at {first}, which is the one that counts");
            return Err(line.place().warning(cause, "remove one of them"));
        }
        let index = match self.known_values.get(value) {
            Some(&index) => index,
            None => {
                let template = Template::parse(&Text::new(value, Author::Operator)).map_err(|error| {
                    let column =
                        text[..text.trim_end().len() - value.len() + error.at].chars().count() as u32 + 1;
                    Place { column, ..line.place() }.error(error.cause, error.cure)
                })?;
                let index = self.general.values.len() as u32;
                self.general.values.push(Value {
                    template,
                    written: value.into(),
                    location: location.clone(),
                });
                self.known_values.insert(value.into(), index);
                index
            }
        };
        let slip = slip(&key, value);
        self.general.keys.insert(key.into(), (index, location));
        slip.map_or(Ok(()), |(cause, cure)| Err(line.place().warning(cause, cure)))
    }
}

/// Looks for a likely typing mistake in an entry, and returns a description of it with advice on how to mend it.
fn slip(key: &str, value: &str) -> Option<(&'static str, &'static str)> {
    let has_two_addresses = key.split([',', ';']).filter(|piece| piece.contains('@')).count() > 1;
    let last_field = key.rsplit('|').next().unwrap_or(key);
    if key.ends_with([',', ';']) || has_two_addresses || (value.is_empty() && key.contains([',', ';'])) {
        Some((
            "this key has a comma or a semicolon as a part of it, so it is unlikely to match",
            "write one key on a line, with only white space between it and its value",
        ))
    } else if key.ends_with(':') && key.contains('@') {
        Some(("this key has a colon as a part of it, so it is unlikely to match", "remove the colon"))
    } else if (last_field.contains('@') && last_field.starts_with(['<', '\'', '‘', '“']))
        || (key.starts_with('"') && key.ends_with('"'))
    {
        Some(("this key has quotes or brackets as a part of it, so it is unlikely to match", "remove them"))
    } else if value.starts_with('|')
        || (key.ends_with('|') && value.split(' ').next().is_some_and(is_bare_address))
    {
        Some(("white space beside `|` ends this key early", "remove it"))
    } else if last_field.starts_with("*@") || last_field.starts_with("*.") || last_field.ends_with("@*") {
        Some(("keys are exact, so this `*` stands only for itself", "put patterns in the mappings file"))
    } else {
        None
    }
}

fn is_bare_address(word: &str) -> bool {
    word.contains('@') && !word.contains('$')
}

/// Splits a line into its key, in lower case, and its value. A backslash lets the key contain a blank.
fn split_key(line: &str) -> (String, &str) {
    let (mut key, mut chars) = (String::new(), line.char_indices().peekable());
    while let Some((at, c)) = chars.next() {
        match c {
            '\\' => key.push(chars.next_if(|(_, next)| next.is_whitespace()).map_or(c, |(_, blank)| blank)),
            _ if c.is_whitespace() => return (key.to_lowercase(), line[at..].trim()),
            _ => key.push(c),
        }
    }
    (key.to_lowercase(), "")
}
