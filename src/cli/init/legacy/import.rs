//! The set-up that is being made, and the notes on what it leaves behind.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

use super::folder::LegacyFolder;
use crate::cli::init::report::{self, LeftBehind, toml_value};
use crate::cli::init::starter::Files;
use crate::config::urls::without_url_scheme;
use crate::text::diagnostic::Location;

pub type Section = BTreeMap<String, Value>;

pub struct Import {
    pub source: LegacyFolder,
    pub files: Files,
    /// The sections of sievegate.toml.
    pub sections: BTreeMap<String, Section>,
    pub left: LeftBehind,
    /// The path in the new set-up of each script that has been copied.
    copies: BTreeMap<PathBuf, String>,
}

pub fn section_of(channel: &str) -> String {
    format!("channel.{}", toml_value(channel))
}

/// Converts a length of time to our notation. It is a number of `unit`, or in ISO 8601, such as `pt5m`. `None` for
/// months or years.
pub fn period(text: &str, unit: char) -> Option<String> {
    let text = text.to_lowercase();
    let Some(iso) = text.strip_prefix('p') else {
        return text.parse::<u32>().ok().map(|number| format!("{number}{unit}"));
    };
    let (days, time) = iso.split_once('t').unwrap_or((iso, ""));
    let ours = [days, time].concat();
    (!days.contains(['m', 'y']) && ours.parse::<crate::config::values::Period>().is_ok()).then_some(ours)
}

impl Import {
    pub fn new(path: PathBuf) -> Self {
        Self {
            source: LegacyFolder { path, used: Default::default() },
            files: Files::new(),
            sections: BTreeMap::new(),
            left: LeftBehind::default(),
            copies: BTreeMap::new(),
        }
    }

    pub fn section(&mut self, name: &str) -> &mut Section {
        self.sections.entry(name.into()).or_default()
    }

    pub fn get(&self, section: &str, key: &str) -> Option<&Value> {
        self.sections.get(section)?.get(key)
    }

    pub fn set(&mut self, section: &str, key: &str, value: impl Serialize) {
        self.section(section).insert(key.into(), serde_json::json!(value));
    }

    pub fn append(&mut self, section: &str, key: &str, items: impl IntoIterator<Item = impl Into<Value>>) {
        let mut list = self.get(section, key).and_then(Value::as_array).cloned().unwrap_or_default();
        list.extend(items.into_iter().map(Into::into));
        self.set(section, key, list);
    }

    /// Sets a key as the line `at` asks. If an earlier line has given the key another value, that stays, and this line
    /// is reported.
    pub fn carry(&mut self, at: &Location, section: &str, key: &str, value: impl Serialize) {
        match self.get(section, key) {
            Some(earlier) if *earlier != serde_json::json!(value) => {
                let shown = if key == "password" { "this password".into() } else { toml_value(value) };
                self.left.note(
                    at,
                    format!("{shown} is not used, since another line sets `{key}` under [{section}]"),
                );
            }
            _ => self.set(section, key, value),
        }
    }

    /// Takes a section that cannot work yet out of the set-up, and gives its lines in the report.
    pub fn postpone(&mut self, section: &str, until: &str) {
        for (key, value) in self.sections.remove(section).unwrap_or_default() {
            self.left.note(until, format!("write {key} = {value} under [{section}]"));
        }
    }

    /// Copies a script into `filters/` of the new set-up, and gives its path there. `None` if there is no such file.
    pub fn copy(&mut self, written: &str) -> Result<Option<String>> {
        let Some(path) = self.source.find(written) else { return Ok(None) };
        if LegacyFolder::is_of_the_old_host(written) && path != Path::new(without_url_scheme(written)) {
            self.left.note(
                written,
                format!("this path does not exist here, so {} is taken for it", path.display()),
            );
        }
        if let Some(name) = self.copies.get(&path) {
            return Ok(Some(name.clone()));
        }
        let parts = path.strip_prefix(&self.source.path).unwrap_or(&path).components();
        let inside: PathBuf = parts.filter(|part| matches!(part, Component::Normal(_))).collect();
        let mut name = format!("filters/{}", inside.display());
        while self.files.contains_key(&name) {
            name += ".other";
        }
        self.files.insert(name.clone(), self.source.read(&path)?.text);
        self.copies.insert(path, name.clone());
        Ok(Some(name))
    }

    /// Gives the template for users' scripts that a `file:` URL names. These scripts are used where they are.
    pub fn users_path(&mut self, at: &Location, url: &str) -> String {
        let written = without_url_scheme(url);
        if written.starts_with("$~") {
            return written.into();
        }
        let fixed = written.split('$').next().unwrap_or_default();
        let folder = self.source.path.join(&fixed[..fixed.rfind('/').map_or(0, |slash| slash + 1)]);
        if !folder.is_dir() {
            self.left.note(
                at,
                format!("there is no folder {} here; copy the users' scripts to it", folder.display()),
            );
        }
        self.source.used.insert(folder);
        self.source.path.join(written).to_string_lossy().into()
    }

    /// The text of sievegate.toml.
    pub fn configuration(&self) -> String {
        let mut text = format!("# Made by `sievegate init`. {} says what was left behind.\n", report::FILE);
        for (section, lines) in &self.sections {
            text += &format!("\n[{section}]\n");
            text.extend(lines.iter().map(|(key, value)| format!("{key} = {value}\n")));
        }
        text
    }
}
