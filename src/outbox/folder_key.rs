//! The secret by which Dovecot's script tells our folder fields from a stranger's.
//!
//! A copy that has folder fields gets one more as it leaves for the MTA, so the spool never holds the key:
//!
//! ```text
//! X-Sievegate-Deliver: key 0123456789abcdef0123456789abcdef
//! ```
//!
//! The key's file is read for each such copy, so a new key takes effect as soon as `sievegate connect` writes it.

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::config::{Config, Folders};
use crate::message::Field;
use crate::message::header::DELIVER_FIELD;
use crate::text::diagnostic::Report;
use crate::text::file::{TextFile, read_bytes};
use crate::text::hex::random_token;

const LENGTHS: std::ops::RangeInclusive<usize> = 16..=200;
const FILE_LIMIT: u64 = 4096;

#[derive(Clone, PartialEq, Eq)]
pub struct FolderKey(String);

impl FolderKey {
    pub fn random() -> Self {
        Self(random_token())
    }

    /// Reads the key. `None` if the file does not exist, as on a site whose Dovecot script is from version 0.2.0.
    pub fn read(path: &Path) -> io::Result<Option<Self>> {
        let named = |kind, cause: String| io::Error::new(kind, format!("{}: {cause}", path.display()));
        let bytes = match read_bytes(path, FILE_LIMIT) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.map_err(|error| named(error.kind(), error.to_string()))?,
        };
        let file = TextFile::decode("", bytes, &mut Report::default());
        let key = file.map(|file| file.text.trim().to_owned()).unwrap_or_default();
        if !LENGTHS.contains(&key.len())
            || !key.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        {
            let cause = "a key is one word of 16 to 200 letters and digits; \
                         remove the file, and run `sievegate connect` to make a new one";
            return Err(named(ErrorKind::InvalidData, cause.into()));
        }
        Ok(Some(Self(key)))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The field that vouches for the folder fields among `fields`. `None` if there are none, or if there is no key.
    pub fn field_for(config: &Config, fields: &[Field]) -> io::Result<Option<Field>> {
        if config.sieve.folders != Folders::Header || !fields.iter().any(|field| field.is(DELIVER_FIELD)) {
            return Ok(None);
        }
        let key = Self::read(&config.path(&config.sieve.folder_key))?;
        Ok(key.map(|key| Field::verbatim(DELIVER_FIELD.as_bytes(), format!(" key {}", key.0).as_bytes())))
    }
}
