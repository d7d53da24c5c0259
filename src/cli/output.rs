//! How results are printed: as lines, in colour on a terminal, or as JSON.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use serde::Serialize;

use crate::text::escape::misleads;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Text,
    Json,
}

static HAS_COLOUR: LazyLock<bool> = LazyLock::new(|| {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    !is_set("NO_COLOR")
        && (is_set("CLICOLOR_FORCE")
            || (io::stdout().is_terminal() && std::env::var("TERM").is_ok_and(|name| name != "dumb")))
});

/// The words that are coloured, with their ANSI codes: at the start of a line, or after a place.
const COLOURS: [(&str, u8); 5] =
    [("FAIL ", 31), ("ok ", 32), ("advice ", 33), (": error: ", 31), (": warning: ", 33)];

fn coloured(line: &str) -> String {
    let found = COLOURS.iter().find(|(word, _)| {
        line.starts_with(word)
            || (word.starts_with(':') && !line.starts_with([' ', '{', '[']) && line.contains(word))
    });
    let Some((word, code)) = found else { return line.into() };
    line.replacen(word, &format!("\x1b[1;{code}m{word}\x1b[0m"), 1)
}

pub fn line(text: String) -> io::Result<()> {
    let text = if *HAS_COLOUR { text.split('\n').map(coloured).collect::<Vec<_>>().join("\n") } else { text };
    writeln!(io::stdout(), "{text}")
}

/// Formats a value as one line of JSON. Characters that could mislead on a terminal are written as `\u` escapes, which
/// leaves the value the same.
pub fn json(value: &impl Serialize) -> io::Result<String> {
    let escaped = |c: char| if misleads(c) { format!("\\u{:04x}", c as u32) } else { c.into() };
    let text = serde_json::to_string(value)?;
    Ok(if text.contains(misleads) { text.chars().map(escaped).collect() } else { text })
}

pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", json(value)?)
}
