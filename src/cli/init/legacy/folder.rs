//! The configuration folder of Messaging Server or PMDF. It is only ever read.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::config::urls::without_url_scheme;
use crate::mapping::MAX_INCLUDE_DEPTH;
use crate::text::diagnostic::{Location, Report};
use crate::text::file::{TABLE_LIMIT, TextFile};

const COMMENT_MARKS: [char; 3] = ['!', '#', ';'];
/// The endings of the settings that hold a password or a banner. In their values, a comment mark starts no comment.
const FREE_TEXT: [&str; 3] = ["password", "cred", "_string"];

pub struct Line {
    pub text: String,
    pub at: Location,
}

/// A line of the form `NAME=value`. Any other line is all name.
pub struct Setting {
    pub name: String,
    pub value: String,
    pub at: Location,
}

pub struct LegacyFolder {
    pub path: PathBuf,
    /// The files that have been read, and the folders whose scripts are used where they are.
    pub used: BTreeSet<PathBuf>,
}

/// The entries of a folder, in the order of their names.
fn entries(folder: &Path) -> BTreeSet<PathBuf> {
    folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// Finds a name in a folder. A copy from OpenVMS may differ in letter case, and end in a dot.
fn entry(folder: &Path, name: &str) -> Option<PathBuf> {
    let is_named = |path: &PathBuf| {
        path.file_name()
            .is_some_and(|own| own.to_string_lossy().trim_end_matches('.').eq_ignore_ascii_case(name))
    };
    let exact = folder.join(name);
    if exact.exists() { Some(exact) } else { entries(folder).into_iter().find(is_named) }
}

/// A value without the comment after it, which begins after white space or a number, and outside quotes.
fn without_comment(value: &str) -> &str {
    let mut is_quoted = false;
    for (offset, c) in value.char_indices() {
        is_quoted ^= c == '"';
        let before = &value[..offset];
        if COMMENT_MARKS.contains(&c)
            && !is_quoted
            && (before.ends_with(char::is_whitespace) || before.trim().parse::<u32>().is_ok())
        {
            return before;
        }
    }
    value
}

impl LegacyFolder {
    /// Finds a file. If a whole path from the old host does not exist here, the longest end of it is looked for in this
    /// folder.
    pub fn find(&self, written: &str) -> Option<PathBuf> {
        let path = without_url_scheme(written.trim());
        let names: Vec<_> = path.split(['/', ':', '[', ']']).filter(|name| !name.is_empty()).collect();
        let starts = if Self::is_of_the_old_host(written) { names.len() } else { 1 };
        let here = (0..starts).filter_map(|start| {
            names[start..].iter().try_fold(self.path.clone(), |folder, name| entry(&folder, name))
        });
        [self.path.join(path)].into_iter().chain(here).find(|path| path.is_file())
    }

    /// Whether a path does not start at the configuration folder.
    pub fn is_of_the_old_host(written: &str) -> bool {
        let path = without_url_scheme(written.trim());
        path.starts_with('/') || path.contains([':', ']'])
    }

    pub fn read(&mut self, path: &Path) -> Result<TextFile> {
        self.used.insert(path.into());
        Ok(TextFile::read(path, TABLE_LIMIT, &mut Report::default())?)
    }

    /// A file's lines, with those of its includes in their places.
    pub fn lines(&mut self, path: &Path, depth: usize) -> Result<Vec<Line>> {
        let (file, mut lines) = (self.read(path)?, Vec::new());
        for (number, text) in file.lines() {
            let at = file.location(number);
            if let Some(name) = text.strip_prefix('<') {
                ensure!(
                    depth < MAX_INCLUDE_DEPTH,
                    "{at}: includes nest too deep; see that no file includes itself"
                );
                let included = self.find(name).with_context(|| {
                    format!("{at}: this file is missing; copy it into {}", self.path.display())
                })?;
                lines.extend(self.lines(&included, depth + 1)?);
            } else {
                lines.push(Line { text: text.into(), at });
            }
        }
        Ok(lines)
    }

    /// As [`Self::lines`], without comments, and with continued lines joined.
    pub fn statements(&mut self, path: &Path) -> Result<Vec<Line>> {
        let mut joined: Vec<Line> = Vec::new();
        for line in self.lines(path, 0)?.into_iter().filter(|line| !line.text.starts_with(COMMENT_MARKS)) {
            match joined.pop_if(|last| last.text.trim_end().ends_with('\\')) {
                Some(last) => joined.push(Line {
                    text: last.text.trim_end().trim_end_matches('\\').to_owned() + &line.text,
                    ..last
                }),
                None => joined.push(line),
            }
        }
        Ok(joined)
    }

    /// The settings of a file of options. There are none if there is no such file.
    pub fn settings(&mut self, name: &str) -> Result<Vec<Setting>> {
        let Some(path) = self.find(name) else { return Ok(Vec::new()) };
        let setting = |Line { text, at }| {
            let (name, value) = text.split_once('=').unwrap_or((&text, ""));
            let is_free_text = FREE_TEXT.iter().any(|end| name.trim().to_lowercase().ends_with(end));
            let value = if is_free_text { value } else { without_comment(value) }.trim();
            let value = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
            Setting { name: name.trim().into(), value: value.into(), at }
        };
        Ok(self
            .statements(&path)?
            .into_iter()
            .filter(|line| !line.text.trim().is_empty())
            .map(setting)
            .collect())
    }

    /// What lies in `folder` and is not used. A folder of which nothing is used is given as a whole.
    pub fn unused(&self, folder: &Path) -> Vec<PathBuf> {
        let mut unused = Vec::new();
        for path in entries(folder).into_iter().filter(|path| !self.used.contains(path)) {
            if self.used.iter().any(|used| used.starts_with(&path)) {
                unused.extend(self.unused(&path));
            } else {
                unused.push(path);
            }
        }
        unused
    }
}

impl Setting {
    /// The value as a number. A base may stand before it, as in `16%1F`.
    pub fn number(&self) -> Option<u32> {
        let (base, digits) = self.value.split_once('%').unwrap_or(("10", &self.value));
        u32::from_str_radix(digits, base.parse().ok().filter(|base| (2..=36).contains(base))?).ok()
    }

    /// What the report says of a setting that cannot be carried over.
    pub fn no_counterpart(&self) -> String {
        format!("{} has no counterpart with this value", self.name)
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}
