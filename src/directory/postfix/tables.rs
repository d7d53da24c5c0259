//! A list of Postfix's lookup tables, such as `virtual_alias_maps`, and the answers that are known from it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::postmap::{LIFETIME, Postmap};
use crate::config::PostfixSettings;
use crate::system::cache::Cache;
use crate::system::lookup::CouldNotTell;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::stamp::Stamp;

const CACHE_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    /// A whole address or domain. Every table is asked.
    Whole(String),
    /// Part of an address, such as `@example.org`. Postfix does not look these up in tables of patterns.
    Partial(String),
}

impl Key {
    fn text(&self) -> &str {
        match self {
            Self::Whole(text) | Self::Partial(text) => text,
        }
    }
}

pub struct Tables {
    postfix: Arc<PostfixSettings>,
    names: Vec<String>,
    /// For each table that is in a file, the files that it may be in.
    files: Vec<Vec<PathBuf>>,
    has_server: bool,
    current: Mutex<Option<Arc<Edition>>>,
}

/// The tables as they are until one of their files changes.
struct Edition {
    /// For each table that is in a file, the state of those of its files that exist.
    stamps: Vec<Vec<Stamp>>,
    /// Whether some table is on a server, or in none of the files that we know. Then answers last only as long as
    /// their process.
    can_change_unseen: bool,
    answers: Mutex<Cache<Key, (Instant, Option<String>)>>,
    all: Postmap,
    /// Asks only the tables that do not hold patterns. `None` if no table holds any, so that `all` serves.
    fixed: Option<Postmap>,
}

impl Tables {
    /// Only root can reach Postfix's proxymap server, so a `proxy:` table is opened directly.
    pub fn new<'a>(postfix: &Arc<PostfixSettings>, names: impl IntoIterator<Item = &'a str>) -> Self {
        let queue = Path::new(postfix.get("queue_directory"));
        let names: Vec<_> =
            names.into_iter().map(|name| outside_the_chroot(without_proxy(name), queue)).collect();
        let is_constant = |name: &str| name.starts_with("inline:") || name.starts_with("static:");
        let has_server = names.iter().any(|name| !is_constant(name) && files_of(name).is_none());
        // A `pipemap` or a `unionmap` has its members in braces.
        let members =
            names.iter().filter(|name| !is_constant(name)).flat_map(|name| name.split(['{', '}', ',', ' ']));
        let files = members.filter_map(files_of).collect();
        Self { postfix: postfix.clone(), names, files, has_server, current: Mutex::default() }
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The index and the value of the first key that some table has.
    pub async fn first(&self, keys: &[Key]) -> Result<Option<(usize, String)>, CouldNotTell> {
        let values = self.values(keys).await?;
        Ok(values.into_iter().enumerate().find_map(|(index, value)| Some((index, value?))))
    }

    /// For each key, its value in the first table that has it.
    pub async fn values(&self, keys: &[Key]) -> Result<Vec<Option<String>>, CouldNotTell> {
        if self.names.is_empty() {
            return Ok(vec![None; keys.len()]);
        }
        let (edition, mut values, mut missing) = (self.edition(), Vec::new(), Vec::new());
        for key in keys {
            match edition.answers.lock().get(key) {
                Some((as_of, value)) if !edition.can_change_unseen || as_of.elapsed() < LIFETIME => {
                    values.push(value)
                }
                _ => {
                    missing.push((values.len(), key));
                    values.push(None);
                }
            }
        }
        if !missing.is_empty() {
            let found = Box::pin(edition.ask(missing.iter().map(|(_, key)| *key))).await.map_err(|why| {
                lookup_failed(LookupKind::Postfix, &self.names.join(", "), &why);
                CouldNotTell(why)
            })?;
            missing.into_iter().for_each(|(index, key)| values[index] = found.get(key).cloned());
        }
        Ok(values)
    }

    fn edition(&self) -> Arc<Edition> {
        let stamps_of =
            |files: &Vec<PathBuf>| files.iter().filter_map(|file| Stamp::of(file).ok()?).collect();
        let stamps: Vec<Vec<Stamp>> = self.files.iter().map(stamps_of).collect();
        let mut current = self.current.lock();
        if let Some(edition) = current.as_ref().filter(|edition| edition.stamps == stamps) {
            return edition.clone();
        }
        // A file that was written a moment ago can change again and keep its stamp, so nothing from it is kept.
        let are_settled = stamps.iter().flatten().all(Stamp::is_settled);
        let fixed: Vec<_> = self.names.iter().filter(|name| !holds_patterns(name)).cloned().collect();
        let edition = Arc::new(Edition {
            can_change_unseen: self.has_server || stamps.iter().any(Vec::is_empty),
            stamps,
            answers: Mutex::new(Cache::new(CACHE_BYTES)),
            all: Postmap::new(&self.postfix, self.names.clone()),
            fixed: (fixed != self.names).then(|| Postmap::new(&self.postfix, fixed)),
        });
        *current = are_settled.then(|| edition.clone());
        edition
    }
}

impl Edition {
    /// Gives the keys that are found with their values, and remembers every answer.
    async fn ask<'a>(&self, keys: impl Iterator<Item = &'a Key>) -> Result<HashMap<&'a Key, String>, String> {
        let (for_all, for_fixed): (Vec<_>, Vec<_>) =
            keys.partition(|key| matches!(key, Key::Whole(_)) || self.fixed.is_none());
        let mut found = HashMap::new();
        for (postmap, keys) in [(&self.all, for_all), (self.fixed.as_ref().unwrap_or(&self.all), for_fixed)] {
            let texts: Vec<_> = keys.iter().map(|key| key.text()).collect();
            let answers = postmap.look_up(&texts).await?;
            for key in keys {
                let value = answers.found.get(key.text());
                let bytes = 100 + key.text().len() + value.map_or(0, String::len);
                self.answers.lock().insert(key.clone(), (answers.as_of, value.cloned()), bytes);
                found.extend(value.map(|value| (key, value.clone())));
            }
        }
        Ok(found)
    }
}

fn without_proxy(name: &str) -> String {
    let pieces = name.split_inclusive(['{', ',', ' ']);
    pieces.map(|piece| piece.strip_prefix("proxy:").unwrap_or(piece)).collect()
}

/// Makes a `socketmap:unix:` path relative if the socket is under the queue folder. A Postfix daemon in a chroot
/// resolves even an absolute path from there.
fn outside_the_chroot(name: String, queue: &Path) -> String {
    let path = name.strip_prefix("socketmap:unix:/").and_then(|rest| Some(rest.rsplit_once(':')?.0));
    if path.is_some_and(|path| queue.join(path).exists()) { name.replacen(":/", ":", 1) } else { name }
}

fn holds_patterns(name: &str) -> bool {
    match name.split_once(':') {
        Some(("regexp" | "pcre" | "cidr" | "tcp" | "socketmap" | "randmap", _)) => true,
        // A `pipemap` or a `unionmap` holds patterns if its first member does.
        Some(("pipemap" | "unionmap", members)) => holds_patterns(members.trim_start_matches(['{', ' '])),
        _ => false,
    }
}

/// The files that a table may be stored in. `None` for a table that is not in files.
fn files_of(name: &str) -> Option<Vec<PathBuf>> {
    let (kind, path) = name.split_once(':')?;
    let suffixes: &[&str] = match kind {
        _ if !path.starts_with('/') => return None,
        // From 3.11 on, Postfix can open a table of another type in place of these.
        "hash" | "btree" => &[".db", ".lmdb", ".cdb"],
        "lmdb" => &[".lmdb"],
        "cdb" => &[".cdb"],
        "regexp" | "pcre" | "cidr" | "texthash" => &[""],
        _ => return None,
    };
    Some(suffixes.iter().map(|suffix| format!("{path}{suffix}").into()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_known_by_its_type() {
        assert_eq!(
            without_proxy("unionmap:{proxy:pgsql:/a.cf, proxy:ldap:/proxy:b}"),
            "unionmap:{pgsql:/a.cf, ldap:/proxy:b}"
        );
        let kinds = ["pcre:/a", "pipemap:{ regexp:/a, hash:/b }", "unionmap:{hash:/b}", "pgsql:/a"];
        assert_eq!(kinds.map(holds_patterns), [true, true, false, false]);
        assert_eq!([files_of("cdb:/a"), files_of("pgsql:/a")], [Some(vec!["/a.cdb".into()]), None]);
    }
}
