//! Scripts in files: the active one where `sieve.user` says, and the collection in a folder.
//!
//! Dovecot keeps the active script as a link into the collection. Where we find that layout, we keep to it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::collection::Collection;
use super::error::Error;
use super::known_folders::KnownFolders;
use super::own_files::{self, NO_SCRIPT, OwnFiles};
use super::template::{Template, file_name};
use crate::config::Config;
use crate::smtp::site::{Mailbox, Site};
use crate::system::lookup::Lookup;
use crate::text::file::Loader;
use crate::text::hex::digest;

const FILE_LIMIT: u64 = 4 << 20;
/// Holds the name of the active script.
const ACTIVE: &str = ".active";
/// A marker file, written when the link to the active script is removed, so that the next activation makes a link.
const LINKED: &str = ".linked";
/// A script whose name is too long for a file is stored under this prefix and a digest of the name. The name itself is
/// kept in a `.name` file beside it.
const DIGEST: &str = "%-";
/// The escapes that [`file_name`] writes, each with the character that it stands for.
const ESCAPES: [(&str, &str); 4] = [("%2F", "/"), ("%2E", "."), ("%00", "\0"), ("%25", "%")];

/// The file `stem.sieve`, or one that is named after a digest of `name` if `stem` is too long.
fn with_stem(folder: &Path, name: &str, stem: String) -> PathBuf {
    if stem.len() <= 240 {
        folder.join(stem + ".sieve")
    } else {
        folder.join(format!("{DIGEST}{}.sieve", digest(name)))
    }
}

/// The file of the script called `name` in a collection. As in Dovecot, a `%` in the name is left unescaped, unless
/// that is ambiguous or a file with the escaped name already exists.
pub fn script_path(folder: &Path, name: &str) -> PathBuf {
    let escaped = with_stem(folder, name, file_name(name));
    let stem = file_name(name).replace("%25", "%");
    let can_stay = name.contains('%') && !stem.starts_with(DIGEST) && name_of_stem(&stem) == name;
    if can_stay && escaped.symlink_metadata().is_err() { with_stem(folder, name, stem) } else { escaped }
}

fn name_of_stem(stem: &str) -> String {
    ESCAPES.iter().fold(stem.to_owned(), |name, (escape, plain)| name.replace(escape, plain))
}

pub struct Files {
    base: PathBuf,
    active: Option<Template>,
    collection: Option<Template>,
    pub(super) known_folders: KnownFolders,
}

/// One user's files.
struct UserFiles {
    active: PathBuf,
    folder: PathBuf,
    own: OwnFiles,
}

impl Files {
    pub fn new(config: &Config, loader: &mut Loader) -> Self {
        let (user, collection) = (config.sieve.user.as_ref(), config.sieve.collection.as_ref());
        Self {
            base: config.folder().into(),
            active: user.and_then(|user| Template::parse(user).ok()),
            collection: Template::load(config, &["sieve", "collection"], collection, loader)
                .or_else(|| Template::parse(&format!("{}.d", user?)).ok()),
            known_folders: KnownFolders::load(&config.state_dir()),
        }
    }

    /// Fails if the folder under which this user's scripts are kept was there once and has gone.
    pub(super) fn confirm_folders(&self, site: &Site, owner: &Mailbox) -> Result<(), String> {
        for template in self.active.iter().chain(&self.collection) {
            if let Lookup::Found(located) = template.locate(&self.base, site, owner, None) {
                self.known_folders.confirm(&located.folder, located.folder.exists())?;
            }
        }
        Ok(())
    }

    /// The template of the collections.
    pub fn collections(&self) -> Option<&Template> {
        self.collection.as_ref()
    }

    pub(super) fn can_store(&self) -> bool {
        self.active.is_some()
    }

    /// The folder of a user's named scripts.
    pub fn collection(&self, site: &Site, owner: &Mailbox) -> Option<PathBuf> {
        let template = self.collection.as_ref()?;
        if owner.is_local || template.uses_domain() {
            template.path(&self.base, site, owner, None)
        } else {
            None
        }
    }

    /// The files and folders to which a user's symbolic links may lead. `template` is the path template of the script
    /// being read, if that is not `sieve.user`.
    pub fn own_files(&self, site: &Site, owner: &Mailbox, template: Option<&Template>) -> OwnFiles {
        let subaddress = owner.subaddress.as_deref().map(str::to_lowercase);
        let mut roots = Vec::new();
        for template in self.active.iter().chain(&self.collection).chain(template) {
            roots.extend(template.root(&self.base, site, owner, None));
            if subaddress.is_some() {
                roots.extend(template.root(&self.base, site, owner, subaddress.as_deref()));
            }
        }
        OwnFiles(roots)
    }

    pub(super) fn has_own_collections(&self) -> bool {
        self.collection.as_ref().is_some_and(Template::uses_user)
    }

    /// Finds a user's files. It fails if the templates would give another user the same files.
    fn of_user(&self, site: &Site, owner: &Mailbox) -> Result<UserFiles, Error> {
        let is_own = |template: &Template| {
            let has_own_domain = template.uses_domain()
                || (owner.is_local && template.tells_domains_apart(site))
                || site.is_in_primary(owner)
                || site.has_system_users(owner);
            template.uses_user() && has_own_domain
        };
        let path = |template: &Option<Template>| match template {
            Some(own) if is_own(own) => own.path(&self.base, site, owner, None).ok_or(Error::NoFile),
            _ => Err(Error::NoFile),
        };
        Ok(UserFiles {
            active: path(&self.active)?,
            folder: path(&self.collection)?,
            own: self.own_files(site, owner, None),
        })
    }

    pub(super) fn load(&self, site: &Site, owner: &Mailbox) -> Result<Collection, Error> {
        let Ok(files) = self.of_user(site, owner) else { return Ok(Collection::default()) };
        self.confirm_folders(site, owner).map_err(Error::Gone)?;
        files.load().map_err(|cause| Error::Unreadable { folder: files.folder, cause })
    }

    pub(super) fn erase(&self, site: &Site, owner: &Mailbox) -> Result<(), Error> {
        let Ok(files) = self.of_user(site, owner) else { return Ok(()) };
        let old = self.load(site, owner)?;
        if !old.scripts.is_empty() || old.active_text.is_some() {
            self.save(site, owner, &old, &Collection::default())?;
        }
        // The folder has the user's name. It stays if another program keeps files in it.
        let _ = files.own.replace(&files.folder.join(LINKED), None);
        let _ = std::fs::remove_dir(&files.folder);
        Ok(())
    }

    pub(super) fn save(
        &self,
        site: &Site,
        owner: &Mailbox,
        old: &Collection,
        new: &Collection,
    ) -> Result<(), Error> {
        let files = self.of_user(site, owner)?;
        files.save(old, new).map_err(|cause| Error::Unwritable { folder: files.folder, cause })
    }
}

impl UserFiles {
    fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        match own_files::read(path, FILE_LIMIT, Some(&self.own)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory | NO_SCRIPT) =>
            {
                Ok(None)
            }
            Err(error) if error.raw_os_error() == Some(Errno::ELOOP as i32) => Ok(None),
            result => result.map(Some),
        }
    }

    fn read_text(&self, path: &Path) -> io::Result<Option<String>> {
        Ok(self.read(path)?.and_then(|bytes| String::from_utf8(bytes).ok()))
    }

    /// The name of the script stored at `path`, or `None` if that file is not a script of the collection.
    fn name_of(&self, path: &Path) -> io::Result<Option<String>> {
        let name = match path.file_stem().and_then(|stem| stem.to_str()).unwrap_or_default() {
            stem if stem.starts_with(DIGEST) => self.read_text(&path.with_extension("name"))?,
            stem => Some(name_of_stem(stem)),
        };
        Ok(name.filter(|name| script_path(&self.folder, name) == path && path != self.active))
    }

    fn load(&self) -> io::Result<Collection> {
        let active_name = match self.active.read_link() {
            Ok(target) => self.name_of(&self.folder.join(target.file_name().unwrap_or_default()))?,
            Err(_) => self.read_text(&self.folder.join(ACTIVE))?,
        };
        let active_text = self.read(&self.active)?;
        let active_name = active_name.filter(|_| active_text.is_some());
        let mut collection =
            Collection { active_text, active_name, is_in_files: true, ..Collection::default() };
        if self.folder.try_exists()? {
            for entry in self.folder.read_dir()? {
                let path = entry?.path();
                if let Some(name) = self.name_of(&path)? {
                    collection.scripts.extend(self.read(&path)?.map(|text| (name, text)));
                }
            }
        }
        Ok(collection)
    }

    fn store(&self, name: &str, text: Option<&[u8]>) -> io::Result<()> {
        let path = script_path(&self.folder, name);
        if path.file_name().is_some_and(|file| file.as_encoded_bytes().starts_with(DIGEST.as_bytes())) {
            self.own.replace(&path.with_extension("name"), text.and(Some(name.as_bytes())))?;
        }
        self.own.replace(&path, text)
    }

    /// Writes new scripts before it deletes old ones, so that a crash loses no script.
    fn save(&self, old: &Collection, new: &Collection) -> io::Result<()> {
        for (name, text) in new.scripts.iter().filter(|&(name, text)| old.scripts.get(name) != Some(text)) {
            self.store(name, Some(text))?;
        }
        if (&old.active_name, &old.active_text) != (&new.active_name, &new.active_text) {
            self.activate(old, new)?;
        }
        for name in old.scripts.keys().filter(|&name| !new.scripts.contains_key(name)) {
            self.store(name, None)?;
        }
        Ok(())
    }

    fn activate(&self, old: &Collection, new: &Collection) -> io::Result<()> {
        let has_dovecots_name = self.active.file_name().is_some_and(|name| name == ".dovecot.sieve");
        if has_dovecots_name || self.active.is_symlink() || self.folder.join(LINKED).exists() {
            let Some(name) = new.active() else {
                self.own.replace(&self.folder.join(LINKED), Some(b""))?;
                return self.own.replace(&self.active, None);
            };
            return self.own.link(&self.active, &script_path(&self.folder, name));
        }
        if old.active_text != new.active_text {
            self.own.replace(&self.active, new.active_text.as_deref())?;
        }
        self.own.replace(&self.folder.join(ACTIVE), new.active().map(str::as_bytes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn a_name_is_one_file_of_the_folder_and_is_read_back(name in "(%|25|2F|2E|-|/|\\.| |a){1,8}") {
            let path = script_path("/nowhere".as_ref(), &name);
            prop_assert_eq!(path.parent(), Some("/nowhere".as_ref()));
            let stem = path.file_stem().unwrap().to_str().unwrap();
            prop_assert!(!stem.starts_with('.') && !stem.starts_with(DIGEST));
            prop_assert_eq!(name_of_stem(stem), name);
        }
    }
}
