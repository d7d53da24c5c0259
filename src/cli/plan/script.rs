//! A plan as shell commands, each group under a comment that says why.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::change::{Change, FileChange};
use super::steps::Plan;

/// Ends the text of a file in the script. No file that we write has such a line.
const END_OF_FILE: &str = "END-OF-SIEVEGATE-FILE";

/// Text as one word for a POSIX shell.
pub fn quoted(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-:=,@+".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

fn command(words: &[impl AsRef<str>]) -> String {
    words.iter().map(|word| quoted(word.as_ref())).collect::<Vec<_>>().join(" ") + "\n"
}

impl Plan {
    /// A script that makes the changes, and has the servers take them up.
    pub fn script(&self) -> String {
        let mut text = String::new();
        if let Some(folder) = self.changed_postfix() {
            for file in ["main.cf", "master.cf"].map(|name| folder.join(name)) {
                if std::fs::read(&file).is_ok_and(|bytes| !bytes.ends_with(b"\n")) {
                    let file = quoted(&file.to_string_lossy());
                    text += &format!("\n# Its last line has no line end.\necho >>{file}\n");
                }
            }
        }
        text += &self.commands(write_file);
        if let Some(Change::File(record)) = &self.record {
            text += "\n# `sievegate disconnect` finds the old values here.\n";
            text += &write_file(record);
        }
        text += "\n";
        for words in self.checks().iter().chain(&self.reloads()) {
            text += &command(words);
        }
        text
    }

    /// The changes, for a person to read. A file that is written is named, without its content.
    pub fn summary(&self) -> String {
        let name_file = |file: &FileChange| match file.bytes {
            Some(_) => format!("# write {}\n", quoted(&file.path.to_string_lossy())),
            None => write_file(file),
        };
        self.commands(name_file)
    }

    /// The commands by which each server whose files change checks them.
    pub fn checks(&self) -> Vec<Vec<String>> {
        let mut commands = Vec::new();
        if let Some(dovecot) = &self.dovecot {
            commands.push(words("doveconf", &dovecot.main_file, "base_dir"));
            if let Some(script) = &dovecot.script {
                commands.push(words("sievec", &dovecot.main_file, &script.to_string_lossy()));
            }
        }
        commands.extend(self.changed_postfix().map(|folder| words("postfix", folder, "check")));
        commands
    }

    pub fn reloads(&self) -> Vec<Vec<String>> {
        let running = self.dovecot.iter().filter(|dovecot| dovecot.is_running);
        let of_dovecot = running.map(|dovecot| words("doveadm", &dovecot.main_file, "reload"));
        let postfix_folder = if self.postfix_is_stopped { None } else { self.changed_postfix() };
        of_dovecot.chain(postfix_folder.map(|folder| words("postfix", folder, "reload"))).collect()
    }

    fn commands(&self, for_file: fn(&FileChange) -> String) -> String {
        let folder = quoted(&self.postfix_folder.clone().unwrap_or_default().to_string_lossy());
        let mut text = String::new();
        for step in &self.steps {
            text += &format!("\n# {}\n", step.to_string().replace(char::is_control, " "));
            let is_same_command = |one: &Change, next: &Change| match (one, next) {
                (Change::Postfix(_, one), Change::Postfix(_, next)) => {
                    one.flag == next.flag && one.flag != "-M"
                }
                _ => false,
            };
            for group in step.changes.chunk_by(is_same_command) {
                let gap = if group.len() > 1 { " \\\n    " } else { " " };
                for (index, change) in group.iter().enumerate() {
                    match change {
                        Change::File(file) => text += for_file(file).trim_end(),
                        Change::Postfix(_, postconf) if index == 0 => {
                            text += &format!(
                                "postconf -c {folder} {}{gap}{}",
                                postconf.flag,
                                quoted(&postconf.argument)
                            );
                        }
                        Change::Postfix(_, postconf) => {
                            text += &format!("{gap}{}", quoted(&postconf.argument))
                        }
                    }
                }
                text += "\n";
            }
        }
        text
    }
}

/// All these programs take their configuration after `-c`.
fn words(program: &str, configuration: &Path, argument: &str) -> Vec<String> {
    [program, "-c", &configuration.to_string_lossy(), argument].map(str::to_owned).into()
}

fn write_file(file: &FileChange) -> String {
    let path = file.path.to_string_lossy();
    let Some(bytes) = &file.bytes else { return command(&["rm", "-f", &path]) };
    let install =
        command(&["install", "-D", "-m", if file.is_secret { "640" } else { "644" }, "/dev/null", &path]);
    // A file that is there keeps its owner and its mode.
    let install = if file.path.exists() { "" } else { &install };
    let (program, text) = match std::str::from_utf8(bytes) {
        Ok(text) => ("cat", text.to_owned()),
        Err(_) => ("base64 -d", BASE64_STANDARD.encode(bytes) + "\n"),
    };
    format!("{install}{program} >{} <<'{END_OF_FILE}'\n{text}{END_OF_FILE}\n", quoted(&path))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(32))]

        #[test]
        fn the_shell_reads_a_quoted_word_as_it_was(text in "[a-c '\"$*{}\\\\\n#~é]{0,12}") {
            let output = std::process::Command::new("sh").args(["-c", &format!("printf %s {}", quoted(&text))]).output();
            prop_assert_eq!(output.unwrap().stdout, text.as_bytes());
        }
    }
}
