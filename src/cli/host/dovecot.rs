//! Dovecot's settings for delivery, as `doveconf` gives them, for 2.3 and 2.4.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::config::{PostfixSettings, postfix_command};
use crate::message::header::DELIVER_FIELD;
use crate::text::file::{lenient_text, read_bytes};

/// What `disconnect` writes in place of our script when it cannot remove the setting that names the script.
pub const EMPTIED_SCRIPT: &str = "# Emptied by `sievegate disconnect`.\n";
const SCRIPT_LIMIT: u64 = 1 << 20;
/// Postfix's settings that can name Dovecot as the delivery agent.
const AGENT_SETTINGS: [&str; 4] =
    ["virtual_transport", "mailbox_transport", "local_transport", "mailbox_command"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    V2_3,
    V2_4,
}

pub struct Dovecot {
    pub version: Version,
    /// The path of dovecot.conf.
    pub main_file: PathBuf,
    /// `lmtp` or `lda`.
    pub protocol: &'static str,
    /// Which of the protocols `lmtp` and `lda` do not load the Sieve plugin.
    pub protocols_without_sieve: Vec<&'static str>,
    /// Every setting with its value, in the order that `doveconf` prints them. A setting is named by its path, such as
    /// `plugin/sieve_before` or `service lmtp/inet_listener lmtp/port`.
    values: Vec<(String, String)>,
}

/// A script that Dovecot runs for everybody, before the user's own.
pub struct BeforeScript {
    /// Its setting under 2.3, such as `sieve_before2`, or its name under 2.4.
    pub name: String,
    pub path: PathBuf,
}

impl Dovecot {
    /// `None` if Dovecot is not installed. A version other than 2.3 or 2.4 is an error.
    pub fn read(postfix: Option<&PostfixSettings>) -> Result<Option<Self>, String> {
        let Some(with_lmtp) = Self::for_protocol("lmtp")? else { return Ok(None) };
        let Some(with_lda) = Self::for_protocol("lda")? else { return Ok(None) };
        let lacking = [&with_lmtp, &with_lda].into_iter().filter(|own| !own.lists("mail_plugins", "sieve"));
        let protocols_without_sieve = lacking.map(|own| own.protocol).collect();
        let agents = postfix.map(agents).unwrap_or_default();
        let uses_lmtp =
            agents.contains("lmtp") || (with_lmtp.lists("protocols", "lmtp") && !agents.contains("dovecot"));
        Ok(Some(Self { protocols_without_sieve, ..if uses_lmtp { with_lmtp } else { with_lda } }))
    }

    fn for_protocol(protocol: &'static str) -> Result<Option<Self>, String> {
        let mut command = Command::new(postfix_command("doveconf"));
        match command.args(["-a", "-f", &format!("protocol={protocol}")]).stdin(Stdio::null()).output() {
            Ok(output) if output.status.success() => {
                Self::parse(&lenient_text(&output.stdout), protocol).map(Some)
            }
            Ok(output) => {
                let errors = lenient_text(&output.stderr);
                let cause = errors.lines().last().unwrap_or("doveconf failed");
                // A sievegate.conf from sievegate 0.2.0 has settings for Dovecot 2.3, which Dovecot 2.4 rejects.
                let cure = if cause.contains("sievegate.conf") {
                    "; remove that file, and run `sievegate connect`"
                } else {
                    ""
                };
                Err(format!("{cause}{cure}"))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("cannot run doveconf: {error}")),
        }
    }

    /// The first line is such as `# 2.4.1-4 (7d8c0e5759): /etc/dovecot/dovecot.conf`.
    fn parse(text: &str, protocol: &'static str) -> Result<Self, String> {
        let heading = text.lines().next().unwrap_or_default().trim_start_matches("# ");
        let (release, main_file) = heading.split_once(": ").unwrap_or((heading, ""));
        let version = match release.split('.').take(2).collect::<Vec<_>>()[..] {
            ["2", "3"] => Version::V2_3,
            ["2", "4"] => Version::V2_4,
            _ => return Err(format!("it is version {release}, and sievegate knows only 2.3 and 2.4")),
        };
        let values = settings_in(text);
        Ok(Self {
            version,
            main_file: main_file.into(),
            protocol,
            protocols_without_sieve: Vec::new(),
            values,
        })
    }

    pub fn folder(&self) -> &Path {
        self.main_file.parent().unwrap_or(Path::new("/"))
    }

    pub fn get(&self, path: &str) -> &str {
        self.values.iter().rfind(|(own, _)| own == path).map_or("", |(_, value)| value)
    }

    /// Whether a list has this word. 2.3 has the words on one line, and 2.4 has `word = yes` in a block.
    pub fn lists(&self, path: &str, word: &str) -> bool {
        self.get(&format!("{path}/{word}")) == "yes"
            || self.get(path).split([' ', ',']).any(|own| own.trim_start_matches('+') == word)
    }

    /// The path of one of Pigeonhole's settings.
    pub fn sieve_setting(&self, name: &str) -> String {
        match self.version {
            Version::V2_3 => format!("plugin/{name}"),
            Version::V2_4 => name.into(),
        }
    }

    pub fn has_pigeonhole(&self) -> bool {
        postfix_command("sievec").is_absolute()
    }

    pub fn is_running(&self) -> bool {
        // 2.4 prints its default for this setting only when it is asked for by name.
        let mut command = Command::new(postfix_command("doveconf"));
        let output = command.args(["-h", "base_dir"]).stdin(Stdio::null()).output();
        output.is_ok_and(|output| Path::new(lenient_text(&output.stdout).trim()).join("master.pid").exists())
    }

    /// Under 2.4, the names of the sections that say where users' own scripts are.
    pub fn personal_storages(&self) -> BTreeSet<&str> {
        let names =
            self.values.iter().filter_map(|(path, _)| path.strip_prefix("sieve_script ")?.split('/').next());
        names
            .filter(|name| matches!(self.get(&format!("sieve_script {name}/type")), "" | "personal"))
            .collect()
    }

    /// The scripts that Dovecot runs before each user's own, in the order in which they run.
    pub fn before_scripts(&self) -> Vec<BeforeScript> {
        let mut scripts = Vec::new();
        match self.version {
            Version::V2_3 => loop {
                let name = before_setting(scripts.len());
                // A location is `[file:]PATH[;options]`. The first setting that is missing ends the series.
                let location = self.get(&format!("plugin/{name}")).trim_start_matches("file:");
                let Some(path) = location.split(';').next().filter(|path| !path.is_empty()) else { break };
                scripts.push(BeforeScript { name, path: path.into() });
            },
            Version::V2_4 => {
                for (path, kind) in &self.values {
                    let name = path.strip_prefix("sieve_script ").and_then(|rest| rest.strip_suffix("/type"));
                    if let Some(name) = name
                        && kind == "before"
                    {
                        let path = self.get(&format!("sieve_script {name}/path")).into();
                        scripts.push(BeforeScript { name: name.into(), path });
                    }
                }
            }
        }
        scripts
    }

    /// The ports at which other machines can reach the LMTP server.
    pub fn open_lmtp_ports(&self) -> Vec<&str> {
        let mut ports = Vec::new();
        for (path, port) in &self.values {
            let Some(listener) = path.strip_suffix("/port") else { continue };
            let settings = [format!("{listener}/address"), format!("{listener}/listen"), "listen".into()];
            let addresses =
                settings.iter().map(|setting| self.items(setting)).find(|items| !items.is_empty());
            // Dovecot 2.4 does not print the default of `listen`, which is every address.
            let addresses = addresses.unwrap_or(vec!["*"]);
            let is_loopback = |address: &&str| {
                address.starts_with("127.") || matches!(*address, "::1" | "[::1]" | "localhost")
            };
            if listener.starts_with("service lmtp/") && port != "0" && !addresses.iter().all(is_loopback) {
                ports.push(port.as_str());
            }
        }
        ports
    }

    /// The words of a list, in either version's form.
    fn items(&self, path: &str) -> Vec<&str> {
        let in_block = self.values.iter().filter(|(_, value)| value == "yes");
        let in_block = in_block.filter_map(|(own, _)| own.strip_prefix(path)?.strip_prefix('/'));
        self.get(path).split([' ', ',']).filter(|word| !word.is_empty()).chain(in_block).collect()
    }
}

/// Under 2.3, the name of the setting for the script that runs after `earlier` others.
pub fn before_setting(earlier: usize) -> String {
    if earlier == 0 { "sieve_before".into() } else { format!("sieve_before{}", earlier + 1) }
}

impl BeforeScript {
    /// The path and text of sievegate's script, of any release, if `path` is that script or a folder that holds it.
    pub fn ours(&self) -> Option<(PathBuf, String)> {
        let in_folder =
            std::fs::read_dir(&self.path).into_iter().flatten().flatten().map(|entry| entry.path());
        let files = in_folder.filter(|file| file.extension().is_some_and(|end| end == "sieve"));
        files.chain([self.path.clone()]).find_map(|file| {
            let text = lenient_text(&read_bytes(&file, SCRIPT_LIMIT).ok()?).into_owned();
            // A script of the site's own may test for the field, but only ours takes folders from it.
            let takes_folder = |line: &str| line.contains(DELIVER_FIELD) && line.contains("set \"to1\"");
            let is_ours = text == EMPTIED_SCRIPT || commands(&text).any(takes_folder);
            is_ours.then_some((file, text))
        })
    }
}

/// The lines of a script or of a file of settings, without comments and indentation.
pub fn commands(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
}

/// The text of Postfix's settings for final delivery, with the arguments of the services that they name.
pub fn agents(postfix: &PostfixSettings) -> String {
    let with_arguments = |setting| {
        let value = postfix.get(setting);
        let service = postfix.transport(value).filter(|service| service.command == "pipe");
        format!("{value} {}", service.map_or("", |service| &service.arguments))
    };
    AGENT_SETTINGS.map(with_arguments).join(" ")
}

/// Whether Postfix hands mail to a Dovecot on this machine.
pub fn delivers_to_dovecot(postfix: &PostfixSettings) -> bool {
    let agents = agents(postfix).replace("inet:", "").replace('[', "");
    ["lmtp:unix:", "lmtp:127.", "lmtp:localhost", "lmtp:::1", "dovecot"]
        .iter()
        .any(|sign| agents.contains(sign))
}

fn settings_in(text: &str) -> Vec<(String, String)> {
    let (mut values, mut sections) = (Vec::new(), Vec::new());
    for line in commands(text) {
        if let Some((name, value)) = line.split_once('=') {
            // A value that starts with a space, as `$mail_plugins sieve` can, is printed in quotes.
            let value = value.trim();
            let value = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
            values.push(([&sections[..], &[name.trim()]].concat().join("/"), value.trim().into()));
        } else if let Some(section) = line.strip_suffix('{') {
            sections.push(section.trim());
        } else if line == "}" {
            sections.pop();
        }
    }
    values
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn both_versions_lists_are_read_and_no_other_version_is() {
        let old = Dovecot::parse(
            "# 2.3.19.1 (9b5): /etc/dovecot/dovecot.conf\nmail_plugins = \" sieve\"\n",
            "lmtp",
        );
        let new = Dovecot::parse(
            "# 2.4.1-4 (7d8): /etc/d/dovecot.conf\nmail_plugins {\n  sieve = yes\n}\n",
            "lmtp",
        );
        for dovecot in [old.unwrap(), new.unwrap()] {
            assert!(dovecot.lists("mail_plugins", "sieve") && !dovecot.lists("mail_plugins", "quota"));
        }
        assert!(Dovecot::parse("# 3.0.1 (abc): /etc/dovecot/dovecot.conf\n", "lmtp").is_err());
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_value_is_found_under_its_sections(
            sections in prop::collection::vec("[a-z]{1,5}( [a-z]{1,5})?", 0..3),
            value in "([a-z{}=#%]{1,4}( [a-z{}=]{1,4})?)?",
        ) {
            let opening: String = sections.iter().map(|section| format!("  {section} {{\n")).collect();
            let values = settings_in(&format!("# 2.3\n{opening}key = {value}\n{}last = 1\n", "}\n".repeat(sections.len())));
            let path: String = sections.iter().map(|section| format!("{section}/")).collect();
            prop_assert_eq!(values, [(path + "key", value), ("last".into(), "1".into())]);
        }
    }
}
