//! Holds the manual and `--help` to the code: each key, command and flag is described, and none is named that does not exist.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use clap::{Command, CommandFactory, Parser};

use super::arguments::Arguments;
use crate::config::{Check, Sections};

/// The README and the pages under docs/, as one text.
fn manual() -> String {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = fs::read_dir(project.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    pages.chain([project.join("README.md")]).map(|path| fs::read_to_string(path).unwrap()).collect()
}

/// What stands between backquotes in prose, and each line of a block of code.
fn code_in(text: &str) -> Vec<&str> {
    let mut found = Vec::new();
    for (number, part) in text.split("```").enumerate() {
        if number % 2 == 0 {
            found.extend(part.split('`').skip(1).step_by(2));
        } else {
            found.extend(part.lines().skip(1));
        }
    }
    found
}

/// The keys of a section, as serde lists them when it meets one that it does not know.
fn keys_of(section: &str) -> Vec<String> {
    let Err(error) = toml::from_str::<Sections>(&format!("{section}NAME.unknown = 0")) else { return vec![] };
    let message = error.message();
    if message.starts_with("unknown field `NAME`") {
        message.split('`').skip(3).step_by(2).map(String::from).collect()
    } else if message.starts_with("unknown field `unknown`") {
        // The operator chooses the names in this section, as in `[channel.NAME]`.
        vec!["NAME".into()]
    } else {
        vec![]
    }
}

/// The full name of each key below a section, which is empty or ends with a dot.
fn keys_below(section: &str) -> BTreeSet<String> {
    let mut keys = BTreeSet::new();
    for key in keys_of(section) {
        let inner = keys_below(&format!("{section}{key}."));
        if inner.is_empty() {
            keys.insert(format!("{section}{key}"));
        }
        keys.extend(inner);
    }
    keys
}

/// The keys in the first column of each table that is headed "`[section]` key", or "Full key".
fn described_keys(manual: &str) -> BTreeSet<String> {
    let (mut keys, mut section) = (BTreeSet::new(), None);
    for line in manual.lines() {
        let cell = line.split('|').nth(1).unwrap_or_default().trim();
        if !line.starts_with('|') {
            section = None;
        } else if let Some(name) = cell.strip_prefix("`[").and_then(|rest| rest.strip_suffix("]` key")) {
            section = Some(name.replace("\"ADDRESS\"", "NAME") + ".");
        } else if cell == "Full key" {
            section = Some(String::new());
        } else if let Some(section) = &section {
            keys.extend(
                code_in(cell).iter().map(|key| format!("{section}{}", key.trim_end_matches(".NAME"))),
            );
        }
    }
    keys
}

#[test]
fn the_tables_of_keys_have_every_key_and_no_other() {
    let (real, described) = (keys_below(""), described_keys(&manual()));
    assert!(real.len() > 200, "{real:?}");
    let missing: Vec<_> = real.difference(&described).collect();
    let invented: Vec<_> = described.difference(&real).collect();
    assert!(missing.is_empty() && invented.is_empty(), "missing: {missing:?}\ninvented: {invented:?}");
}

#[test]
fn every_key_that_the_text_names_exists() {
    let (manual, real, sections) = (manual(), keys_below(""), keys_of(""));
    let exists = |name: &str| {
        let is_action = name.strip_prefix("protection.action.").and_then(Check::named).is_some();
        is_action || real.iter().any(|key| format!("{key}.").starts_with(&format!("{name}.")))
    };
    let is_file = |name: &str| [".db", ".rs", ".sieve"].iter().any(|ending| name.ends_with(ending));
    let names = code_in(&manual).into_iter().filter_map(|code| code.split(' ').next());
    let invented: Vec<_> = names
        .map(|name| name.trim_matches(['[', ']']).trim_end_matches(".NAME"))
        // `dns."NAME"` is a key of policy tests.
        .filter(|name| !name.starts_with("dns.\""))
        .filter(|name| name.split_once('.').is_some_and(|(start, _)| sections.iter().any(|one| one == start)))
        .filter(|name| !["channel.", "list.", "meter."].iter().any(|named| name.starts_with(named)))
        .filter(|name| !is_file(name) && !exists(name))
        .collect();
    assert_eq!(invented, [""; 0]);
}

#[test]
fn every_check_is_named() {
    let manual = manual();
    let code = code_in(&manual);
    let missing: Vec<_> =
        Check::ALL.iter().map(|check| check.name()).filter(|name| !code.contains(name)).collect();
    assert_eq!(missing, [""; 0]);
}

/// Each command with its full name, such as `sievegate held list`.
fn commands() -> Vec<(String, Command)> {
    let (mut found, mut waiting) = (Vec::new(), vec![("sievegate".to_owned(), Arguments::command())]);
    while let Some((name, command)) = waiting.pop() {
        waiting.extend(
            command
                .get_subcommands()
                .map(|inner| (format!("{name} {inner}", inner = inner.get_name()), inner.clone())),
        );
        found.push((name, command));
    }
    found
}

/// Splits a line as a shell would, if it has only single quotes.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (number, part) in line.split('\'').enumerate() {
        if number % 2 == 0 {
            words.extend(part.split_whitespace());
        } else {
            words.push(part);
        }
    }
    words
}

#[test]
fn every_command_has_help_for_each_argument_and_an_example_that_parses() {
    for (name, command) in commands() {
        assert!(command.get_about().is_some(), "`{name}` has no help");
        for argument in command.get_arguments() {
            assert!(argument.get_help().is_some(), "{} of `{name}` has no help", argument.get_id());
        }
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples: Vec<_> = help.lines().filter_map(|line| line.strip_prefix("  ")).collect();
        assert!(!examples.is_empty(), "`{name}` has no example");
        for example in examples {
            assert!(example.starts_with(&name), "`{example}` is no example of `{name}`");
            if let Err(error) = Arguments::try_parse_from(words(example)) {
                assert_eq!(error.kind(), clap::error::ErrorKind::DisplayHelp, "`{example}`: {error}");
            }
        }
    }
}

fn has_flag(command: &Command, flag: &str) -> bool {
    flag == "help"
        || command.get_arguments().any(|argument| {
            argument.get_long() == Some(flag)
                || argument.get_all_aliases().is_some_and(|all| all.contains(&flag))
        })
}

/// Whether the words that follow the program's name are a command, and each flag among them is one of its own.
fn is_a_command(words: &[&str]) -> bool {
    let program = Arguments::command();
    let mut command = &program;
    let mut words = words.iter().take_while(|word| !["|", "&", "#"].contains(word));
    while let Some(word) = words.next() {
        if ["-c", "--config"].contains(word) {
            words.next();
        } else if let Some(flag) = word.strip_prefix("--") {
            if !has_flag(command, flag) && !has_flag(&program, flag) {
                return false;
            }
        } else if command.has_subcommands() {
            let Some(inner) = command.find_subcommand(word) else { return false };
            command = inner;
        }
    }
    true
}

#[test]
fn every_command_and_flag_that_the_manual_names_exists() {
    let (manual, commands) = (manual(), commands());
    let (mut count, mut invented) = (0, Vec::new());
    for code in code_in(&manual) {
        let words = words(code.split("  #").next().unwrap());
        let is_program = |at: &usize| {
            words[*at].rsplit('/').next() == Some("sievegate")
                && (*at == 0 || ["$", "sudo", "|"].contains(&words[at - 1]))
        };
        let first = words.first().copied().unwrap_or_default();
        let exists = if let Some(at) = (0..words.len()).find(is_program) {
            is_a_command(&words[at + 1..])
        } else if let Some(flag) = first.strip_prefix("--").filter(|flag| !flag.is_empty()) {
            commands.iter().any(|(_, command)| has_flag(command, flag))
        } else if commands[0].1.find_subcommand(first).is_some() && manual.contains(&format!("`{code}`")) {
            is_a_command(&words)
        } else {
            continue;
        };
        count += 1;
        if !exists {
            invented.push(code);
        }
    }
    assert_eq!(invented, [""; 0]);
    assert!(count > 100, "only {count} commands were found");
}
