//! Reads and writes the folder of kept policies.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::system::clock::Time;
use crate::text::hex::digest;

const FORMAT: u32 = 1;
/// The oldest policies are dropped to keep within both limits.
const MOST_POLICIES: usize = 200;
const MOST_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
pub struct KeptPolicy {
    format: u32,
    pub number: u32,
    /// When it went live.
    pub time: Time,
    /// The absolute path of its `sievegate.toml`.
    pub settings: PathBuf,
    /// Each of its files, by absolute path.
    pub files: BTreeMap<PathBuf, KeptFile>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeptFile {
    /// The digest of its text.
    Text(String),
    /// The size of a file that is too large to keep.
    TooLarge(u64),
}

impl KeptPolicy {
    pub fn folder(&self) -> &Path {
        self.settings.parent().unwrap_or(Path::new("/"))
    }

    /// The files that were added, changed or removed since the `earlier` policy.
    pub fn changes_since<'a>(&'a self, earlier: Option<&'a Self>) -> BTreeSet<&'a Path> {
        let paths = self.files.keys().chain(earlier.iter().flat_map(|earlier| earlier.files.keys()));
        let has_changed =
            |path: &&PathBuf| self.files.get(*path) != earlier.and_then(|earlier| earlier.files.get(*path));
        paths.filter(has_changed).map(PathBuf::as_path).collect()
    }

    /// A file's path as the operator knows it: from the folder of the settings if it lies there, and otherwise whole.
    pub fn name_of<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(self.folder()).unwrap_or(path)
    }
}

pub struct History(PathBuf);

/// Writes a file that only its owner can read. There is no disk sync, since a reader checks what it finds.
fn write_privately(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    io::Write::write_all(&mut file, bytes)?;
    Ok(file.persist(path).map(drop)?)
}

impl History {
    pub fn of(config: &Config) -> Self {
        Self(config.state_dir().join("history"))
    }

    fn policy_file(&self, number: u32) -> PathBuf {
        self.0.join(format!("{number}.json"))
    }

    fn text_file(&self, digest: &str) -> PathBuf {
        self.0.join("texts").join(digest)
    }

    fn numbers(&self) -> Result<BTreeSet<u32>> {
        let entries = match self.0.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(BTreeSet::new()),
            entries => entries.with_context(|| format!("cannot read {}", self.0.display()))?,
        };
        Ok(entries
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok())
            .collect())
    }

    pub fn policy(&self, number: u32) -> Result<KeptPolicy> {
        let path = self.policy_file(number);
        ensure!(self.numbers()?.contains(&number), "no policy {number} is kept; see `sievegate history`");
        let policy: KeptPolicy = serde_json::from_slice(&fs::read(&path)?)
            .with_context(|| format!("{} is damaged", path.display()))?;
        ensure!(policy.format <= FORMAT, "{} has a newer format; upgrade sievegate", path.display());
        Ok(policy)
    }

    /// The policies that can be read, oldest first.
    pub fn policies(&self) -> Result<Vec<KeptPolicy>> {
        let read = |number| self.policy(number).inspect_err(|error| tracing::warn!("{error:#}")).ok();
        Ok(self.numbers()?.into_iter().filter_map(read).collect())
    }

    /// The text of one of a policy's files. `None` if it has no such file, or if the file was too large to keep.
    pub fn text(&self, policy: &KeptPolicy, path: &Path) -> Result<Option<String>> {
        let Some(KeptFile::Text(wanted)) = policy.files.get(path) else { return Ok(None) };
        match fs::read_to_string(self.text_file(wanted)) {
            Ok(text) if digest(&text) == *wanted => Ok(Some(text)),
            _ => bail!("the kept copy of {} is damaged", path.display()),
        }
    }

    pub(super) fn keep_text(&self, text: &str) -> io::Result<KeptFile> {
        let digest = digest(text);
        let path = self.text_file(&digest);
        if !path.metadata().is_ok_and(|kept| kept.len() == text.len() as u64) {
            write_privately(&path, text.as_bytes())?;
        }
        Ok(KeptFile::Text(digest))
    }

    /// Adds a policy, unless it is the same as the last one.
    pub(super) fn add(&self, settings: PathBuf, files: BTreeMap<PathBuf, KeptFile>) -> Result<()> {
        let last = self.numbers()?.last().copied().unwrap_or(0);
        if self.policy(last).is_ok_and(|last| last.files == files) {
            return Ok(());
        }
        let policy = KeptPolicy { format: FORMAT, number: last + 1, time: Time::now(), settings, files };
        write_privately(&self.policy_file(policy.number), &serde_json::to_vec(&policy)?)?;
        self.trim()
    }

    fn trim(&self) -> Result<()> {
        let (mut needed, mut bytes) = (BTreeSet::new(), 0);
        for (newer, policy) in self.policies()?.into_iter().rev().enumerate() {
            if newer >= MOST_POLICIES || bytes > MOST_BYTES {
                fs::remove_file(self.policy_file(policy.number))?;
                continue;
            }
            for file in policy.files.values() {
                if let KeptFile::Text(digest) = file
                    && needed.insert(self.text_file(digest))
                {
                    bytes += self.text_file(digest).metadata().map_or(0, |text| text.len());
                }
            }
        }
        let texts = self.0.join("texts").read_dir()?.flatten().map(|entry| entry.path());
        Ok(texts.filter(|path| !needed.contains(path)).try_for_each(fs::remove_file)?)
    }
}
