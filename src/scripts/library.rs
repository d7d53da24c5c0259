//! Where scripts come from at run time, compiled once and kept until their file changes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::collections::{Collections, Remote};
use super::database::{SCHEMA, Shared};
use super::files::{Files, script_path};
use super::known_folders::KnownFolders;
use super::own_files::{self, NO_SCRIPT, OwnFiles};
use super::template::{Located, Template};
use crate::config::{Config, Reading};
use crate::database::Database;
use crate::directory::ldap::Ldap;
use crate::sieve::{Definitions, Fetched, Include, Includes, MAX_SIZE, Privilege};
use crate::smtp::site::{Mailbox, Site};
use crate::system::cache::Cache;
use crate::system::lookup::Lookup;
use crate::system::metrics::LookupKind;
use crate::system::{blocking, metrics};
use crate::text::diagnostic::{Diagnostic, Report};
use crate::text::file::{Loader, TABLE_LIMIT, TextFile, display_name, unreadable};
use crate::text::stamp::Stamp;
use crate::trace::Level;

/// The largest script file that is read. It exceeds the limit on a script's text, because a file may be in UTF-16.
pub const FILE_LIMIT: u64 = 4 * MAX_SIZE as u64;

fn unavailable(path: &Path, why: impl std::fmt::Display) -> Fetched {
    let name = display_name(path);
    metrics::lookup_failed(LookupKind::Script, &name, &why);
    Fetched::CouldNotTell(format!("cannot read {name}: {why}"))
}

/// Warns of a list's item that is written as a pattern, since items are compared whole.
fn wildcard_warning(file: &TextFile, item: &str) -> Option<Diagnostic> {
    let is_pattern = item.starts_with('@') || ["*@", "@*", "*."].iter().any(|sign| item.contains(sign));
    let cure = "write each address in full, or list whole domains, such as example.net, and test with `address :domain :list`";
    is_pattern.then(|| {
        file.place_of(item).warning(format!("a list has no wildcards, so `{item}` matches no address"), cure)
    })
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum CacheKey {
    File(PathBuf),
    /// The name of a script in LDAP or a database, or of a draft.
    Named(String),
    /// The place of a table's entry, and a script that it has given. One entry can give many.
    InTable(String, Arc<[u8]>),
}

/// What shows whether the script under a [`CacheKey`] has changed.
#[derive(Clone, PartialEq)]
enum Edition {
    Stamp(Stamp),
    Text(Arc<[u8]>),
}

#[derive(Clone)]
struct CachedScript {
    fetched: Fetched,
    edition: Edition,
    /// The `reloads` of the library that compiled it. After a reload the script is compiled again, and this entry is
    /// used only while its file is half saved.
    reloads: u64,
}

/// Whether a script file seems half saved: it was written just now, has shrunk, and is empty, is a short prefix of its
/// old text, or does not compile. A file put in place by a rename counts as whole unless it is empty.
fn is_in_mid_save(earlier: &CachedScript, stamp: Stamp, bytes: &[u8], fetched: &Fetched) -> bool {
    let CachedScript { edition: Edition::Stamp(old), fetched: Fetched::Script(script), .. } = earlier else {
        return false;
    };
    let text = TextFile::decode("", bytes.into(), &mut Report::default());
    let is_start =
        old.has_lost_much(Some(stamp)) && text.is_ok_and(|new| script.text().starts_with(&new.text));
    let is_cut = old.is_same_file(stamp) && (is_start || matches!(fetched, Fetched::Broken(_)));
    !stamp.is_saved() && stamp.size() < old.size() && (bytes.is_empty() || is_cut)
}

pub struct Library {
    pub definitions: Definitions,
    folder: PathBuf,
    pub(super) global: Option<PathBuf>,
    pub collections: Collections,
    cache: Arc<Mutex<Cache<(CacheKey, Privilege), CachedScript>>>,
    /// How many libraries have used the cache before this one.
    reloads: u64,
}

impl Includes for Library {
    fn fetch<'a>(&'a self, include: Include<'a>) -> BoxFuture<'a, Fetched> {
        Box::pin(self.included(include))
    }
}

impl Library {
    pub fn load(config: &Config, ldap: Option<Arc<Ldap>>, loader: &mut Loader) -> Self {
        let mut definitions = Definitions::new(config);
        for (name, path) in &config.sieve.lists {
            if let Some(file) = config.read(Some(path), TABLE_LIMIT, loader) {
                let items = file.entries(&[]).map(|(_, item)| item).filter(|item| !item.starts_with('#'));
                let items: Vec<_> = items.collect();
                loader.report.extend(items.iter().filter_map(|item| wildcard_warning(&file, item)));
                definitions.add_list(name, items.into_iter());
            }
        }
        let remote = match ldap.filter(|ldap| ldap.settings.scripts) {
            Some(ldap) => Some(Remote::Ldap(ldap)),
            None => Database::of_cluster(config, &[&SCHEMA], loader).map(Shared::new).map(Remote::Shared),
        };
        Self {
            definitions,
            folder: config.folder().into(),
            global: config.sieve.global.as_ref().map(|path| config.path(path)),
            collections: Collections { files: Files::new(config, loader), remote },
            cache: Arc::new(Mutex::new(Cache::new(config.sieve.cache_size.0 as usize))),
            reloads: 0,
        }
    }

    /// Takes over the cache at a reload, so that the last version of each script is still known if an editor empties it.
    pub fn succeed(&mut self, earlier: &Self) {
        (self.cache, self.reloads) = (earlier.cache.clone(), earlier.reloads + 1);
        self.cache.lock().set_limit(self.definitions.settings.cache_size.0 as usize);
    }

    fn reading(&self) -> Reading {
        self.definitions.settings.reading()
    }

    pub fn known_folders(&self) -> &KnownFolders {
        &self.collections.files.known_folders
    }

    /// The script of `level` that `template` names for `mailbox`: the subaddress's own, or else the user's.
    pub fn for_mailbox(&self, template: &Template, level: Level, site: &Site, mailbox: &Mailbox) -> Fetched {
        let subaddress = match &mailbox.subaddress {
            Some(text) if template.uses_subaddress() => Some(text.to_lowercase()),
            _ => None,
        };
        let privilege = if level == Level::Domain { Privilege::Domain } else { Privilege::User };
        // A user's symbolic link is followed only if it leads to that user's own files.
        let is_confined = level == Level::User && template.uses_user();
        let own = || is_confined.then(|| self.collections.files.own_files(site, mailbox, Some(template)));
        let fetch = |subaddress| match template.locate(&self.folder, site, mailbox, subaddress) {
            Lookup::Found(located) => self.located(&located, privilege, own),
            Lookup::Missing => Fetched::None,
            Lookup::CouldNotTell(why) => Fetched::CouldNotTell(why),
        };
        match subaddress.as_deref().map(|subaddress| fetch(Some(subaddress))) {
            None | Some(Fetched::None) => fetch(None),
            Some(fetched) => fetched,
        }
    }

    fn located(
        &self,
        located: &Located,
        privilege: Privilege,
        own: impl FnOnce() -> Option<OwnFiles>,
    ) -> Fetched {
        let Located { path, folder } = located;
        match self.file_in(path, privilege, own) {
            Fetched::None => match self.known_folders().confirm_absence(path, folder) {
                Ok(()) => Fetched::None,
                Err(why) => unavailable(path, why),
            },
            fetched => {
                self.known_folders().note(folder);
                fetched
            }
        }
    }

    /// A user's script from LDAP or the cluster's database. `None` means that the caller should look in the files.
    pub async fn remote(&self, owner: &Mailbox, name: Option<&str>) -> Option<Fetched> {
        let text = Box::pin(self.collections.remote.as_ref()?.script(owner, name)).await;
        self.looked_up(&format!("{owner}/{}", name.unwrap_or("active")), text, Privilege::User)
    }

    pub fn looked_up(
        &self,
        name: &str,
        text: Lookup<Option<Vec<u8>>>,
        privilege: Privilege,
    ) -> Option<Fetched> {
        match text {
            Lookup::Found(text) => Some(text.map_or(Fetched::None, |text| self.text(name, &text, privilege))),
            Lookup::Missing => None,
            Lookup::CouldNotTell(why) => Some(Fetched::CouldNotTell(format!("cannot fetch {name}: {why}"))),
        }
    }

    async fn included(&self, Include { name, owner, privilege, site }: Include<'_>) -> Fetched {
        let files = &self.collections.files;
        let folder = match owner {
            Some(owner) if let Some(fetched) = self.remote(owner, Some(name)).await => return fetched,
            Some(owner) => files.collection(site, owner),
            None => self.global.clone(),
        };
        let Some(folder) = folder else { return Fetched::None };
        let path = script_path(&folder, name);
        match owner {
            Some(owner) if files.has_own_collections() => match files.confirm_folders(site, owner) {
                Ok(()) => self.file_in(&path, privilege, || Some(files.own_files(site, owner, None))),
                Err(why) => unavailable(&path, why),
            },
            _ => self.located(&Located { path, folder }, privilege, || None),
        }
    }

    /// The script `name` of the global folder, as a user's script includes it.
    pub fn global_script(&self, name: &str) -> Fetched {
        let Some(folder) = &self.global else { return Fetched::None };
        self.file(&script_path(folder, name), Privilege::User)
    }

    /// Fetches a script from a file that the operator controls, so its links are not restricted.
    pub fn file(&self, path: &Path, privilege: Privilege) -> Fetched {
        self.file_in(path, privilege, || None)
    }

    fn file_in(&self, path: &Path, privilege: Privilege, own: impl FnOnce() -> Option<OwnFiles>) -> Fetched {
        let stamp = match Stamp::of(path) {
            Ok(None) => return Fetched::None,
            Ok(Some(stamp)) => stamp,
            Err(error) => return unavailable(path, error),
        };
        self.cached(CacheKey::File(path.into()), privilege, Edition::Stamp(stamp), |earlier| {
            use std::io::ErrorKind::{FileTooLarge, IsADirectory, NotFound};
            let bytes = match own_files::read(path, FILE_LIMIT, own().as_ref()) {
                Ok(bytes) => bytes,
                Err(error) if matches!(error.kind(), NotFound | IsADirectory) => return Some(Fetched::None),
                Err(error) if matches!(error.kind(), FileTooLarge | NO_SCRIPT) => {
                    return Some(Fetched::Broken(Arc::new(unreadable(&display_name(path), &error))));
                }
                Err(error) => return Some(unavailable(path, error)),
            };
            let fetched = Fetched::compile(display_name(path), bytes.clone(), privilege, self.reading());
            if earlier.is_some_and(|earlier| is_in_mid_save(earlier, stamp, &bytes, &fetched)) {
                tracing::warn!(
                    file = display_name(path),
                    "this script seems half saved, so its last version runs"
                );
                return None;
            }
            Some(fetched)
        })
    }

    /// Compiles a script that has a name. It takes the place of any earlier script of that name in the cache.
    pub fn text(&self, name: &str, bytes: &[u8], privilege: Privilege) -> Fetched {
        self.compiled(CacheKey::Named(name.into()), name, bytes, privilege)
    }

    /// Compiles a script that is written in a table's entry. `name` says where that is.
    pub fn in_entry(&self, name: &str, bytes: &[u8], privilege: Privilege) -> Fetched {
        self.compiled(CacheKey::InTable(name.into(), bytes.into()), name, bytes, privilege)
    }

    fn compiled(&self, key: CacheKey, name: &str, bytes: &[u8], privilege: Privilege) -> Fetched {
        self.cached(key, privilege, Edition::Text(bytes.into()), |_| {
            Some(Fetched::compile(name.into(), bytes.into(), privilege, self.reading()))
        })
    }

    /// Gives the cached script if its edition is unchanged, and otherwise calls `fetch`. `fetch` gets the outdated entry,
    /// and can return `None` to keep using that entry for now.
    fn cached(
        &self,
        key: CacheKey,
        privilege: Privilege,
        edition: Edition,
        fetch: impl FnOnce(Option<&CachedScript>) -> Option<Fetched>,
    ) -> Fetched {
        let key = (key, privilege);
        let earlier = match self.cache.lock().get(&key) {
            Some(known) if known.edition == edition && known.reloads == self.reloads => return known.fetched,
            earlier => earlier,
        };
        let is_settled = match &edition {
            Edition::Stamp(stamp) => stamp.is_settled(),
            Edition::Text(_) => true,
        };
        let Some(fetched) = blocking::run(|| fetch(earlier.as_ref())) else {
            return earlier.map_or(Fetched::None, |earlier| earlier.fetched);
        };
        if is_settled && !matches!(fetched, Fetched::CouldNotTell(_)) {
            let bytes = if let Fetched::Script(script) = &fetched { script.memory() } else { 1024 };
            let bytes = bytes + if let Edition::Text(text) = &edition { text.len() } else { 0 };
            self.cache.lock().insert(
                key,
                CachedScript { fetched: fetched.clone(), edition, reloads: self.reloads },
                bytes,
            );
        }
        fetched
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_text_replaces_a_named_script_but_not_another_script_of_an_entry() {
        let (settings, mut loader) = (tempfile::NamedTempFile::new().unwrap(), Loader::default());
        let library = Library::load(&Config::load(settings.path(), &mut loader).unwrap(), None, &mut loader);
        let watch = |fetched| match fetched {
            Fetched::Script(script) => Arc::downgrade(&script),
            _ => panic!("the script does not compile"),
        };
        let texts = ["keep;", "discard;", "discard;"].map(str::as_bytes);
        let named = texts.map(|text| watch(library.text("ann/main", text, Privilege::User)));
        let in_entry = texts.map(|text| watch(library.in_entry("mappings:3", text, Privilege::System)));
        assert!(named[1].ptr_eq(&named[2]));
        assert_eq!(named.map(|script| script.strong_count()), [0, 1, 1]);
        assert_eq!(in_entry.map(|script| script.strong_count()), [1, 1, 1]);
    }
}
