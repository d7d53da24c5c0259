//! The examples at the end of each command's help. A test checks that every command has one, and that each parses.

/// Each line is a command line without the program's name.
pub fn examples(lines: &[&str]) -> String {
    let title = if lines.len() == 1 { "Example:" } else { "Examples:" };
    lines.iter().fold(title.to_owned(), |text, line| format!("{text}\n  sievegate {line}"))
}
