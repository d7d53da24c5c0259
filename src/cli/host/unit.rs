//! The systemd unit, as far as it decides who the server is and what it can reach.
//!
//! The files are read here, since `systemctl` answers only while systemd runs.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

/// What the package installs, and what a command reads if nothing names another file.
pub const SYSTEM_CONFIG: &str = "/etc/sievegate/sievegate.toml";

/// The folders of unit files. If two have a file of the same name, the earlier folder wins.
const FOLDERS: [&str; 5] = [
    "/etc/systemd/system",
    "/run/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];
const NAME: &str = "sievegate.service";

/// The assignments in `[Service]`, by key and in their order.
#[derive(Debug, Default)]
pub struct Unit(HashMap<String, Vec<String>>);

impl Unit {
    /// The installed unit, if it runs the server with this configuration file.
    pub fn serving(config: &Path) -> Option<Self> {
        let main = FOLDERS.iter().find_map(|folder| fs::read_to_string(Path::new(folder).join(NAME)).ok())?;
        let mut drop_ins = BTreeMap::new();
        for folder in FOLDERS {
            for entry in fs::read_dir(format!("{folder}/{NAME}.d")).into_iter().flatten().flatten() {
                if entry.file_name().as_encoded_bytes().ends_with(b".conf") {
                    drop_ins.entry(entry.file_name()).or_insert(entry.path());
                }
            }
        }
        let mut unit = Self::default();
        unit.add(&main);
        for text in drop_ins.values().filter_map(|path| fs::read_to_string(path).ok()) {
            unit.add(&text);
        }
        let is_ours = unit.config()?.canonicalize().ok()? == config.canonicalize().ok()?;
        is_ours.then_some(unit)
    }

    /// Adds the assignments of a unit file or a drop-in, as in systemd.syntax(7). An empty value clears the key's
    /// earlier values.
    fn add(&mut self, text: &str) {
        let lines: Vec<_> =
            text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';'])).collect();
        let mut is_service = false;
        for line in lines.join("\n").replace("\\\n", " ").lines() {
            if line.starts_with('[') {
                is_service = line == "[Service]";
            } else if is_service && let Some((key, value)) = line.split_once('=') {
                let values = self.0.entry(key.trim().into()).or_default();
                match value.trim() {
                    "" => values.clear(),
                    value => values.push(value.into()),
                }
            }
        }
    }

    pub fn last(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.last().map(String::as_str)
    }

    pub fn words(&self, key: &str) -> Vec<&str> {
        let words = self.0.get(key).into_iter().flatten().flat_map(|value| value.split_whitespace());
        words.map(|word| word.trim_matches(['"', '\''])).collect()
    }

    fn config(&self) -> Option<PathBuf> {
        self.last("ExecStart")?;
        let mut words = self.words("ExecStart").into_iter();
        let mut path = SYSTEM_CONFIG;
        while let Some(word) = words.next() {
            match word {
                "--config" | "-c" => path = words.next()?,
                _ => path = word.strip_prefix("--config=").unwrap_or(path),
            }
        }
        Some(Path::new(self.last("WorkingDirectory").unwrap_or("/")).join(path))
    }

    fn hides_homes(&self) -> bool {
        matches!(self.last("ProtectHome"), Some("yes" | "true" | "on" | "1" | "tmpfs"))
    }

    /// Whether `ProtectHome` keeps the server from this path.
    pub fn hides(&self, path: &Path) -> bool {
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let bound = [self.words("BindPaths"), self.words("BindReadOnlyPaths")].concat();
        self.hides_homes()
            && ["/home", "/root", "/run/user"].iter().any(|home| path.starts_with(home))
            && !bound.iter().any(|folder| path.starts_with(folder.trim_start_matches('-')))
    }

    pub fn allows_family(&self, family: &str) -> bool {
        let words = self.words("RestrictAddressFamilies");
        let is_named = words.iter().any(|word| word.trim_start_matches('~') == family);
        match words.first() {
            None => true,
            // A list that starts with `~` names the families that are denied.
            Some(first) if first.starts_with('~') => !is_named,
            Some(_) => is_named,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn the_shipped_unit_lets_postfixs_commands_run() {
        let mut unit = Unit::default();
        unit.add(include_str!("../../../config/sievegate.service"));
        assert!(unit.allows_family("AF_NETLINK") && !unit.allows_family("AF_PACKET"));
        assert!(unit.hides("/home/ann/a".as_ref()) && !unit.hides("/etc/postfix/virtual".as_ref()));
        assert_eq!((unit.config(), unit.last("User")), (Some(SYSTEM_CONFIG.into()), Some("sievegate")));
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_drop_in_replaces_what_came_before(
            earlier in "(?s).{0,40}",
            words in prop::collection::vec("[a-z/=]{1,6}", 1..4),
            gap in prop::sample::select(vec![" ", " \\\n", "\\\n# a comment\n  ", "\nKey = "]),
        ) {
            let mut unit = Unit::default();
            unit.add(&format!("[Service]\nKey=old\n{earlier}"));
            unit.add(&format!("[Service]\nKey=\nKey={}\n[Install]\nKey=other\n", words.join(gap)));
            prop_assert_eq!(unit.words("Key"), words);
        }
    }
}
