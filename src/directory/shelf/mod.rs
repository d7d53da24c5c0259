//! A user's named scripts, and the active one: in files, in LDAP or in the cluster's database.
//!
//! The active script is stored apart from the collection, so that other programs can read and
//! change it. A script of the collection is active when it has the same text.

mod files;
mod in_ldap;
mod shared;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::files::{Files, script_path};
pub use self::shared::{SCHEMA, Shared};
use super::ldap::Ldap;
use crate::clock::Time;
use crate::lookup::Lookup;
use crate::site::{Mailbox, Site};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shelf {
    pub scripts: BTreeMap<String, Vec<u8>>,
    /// The text that mail is filtered with.
    active_text: Option<Vec<u8>>,
    /// Tells scripts with the same text apart.
    active_name: Option<String>,
    is_in_files: bool,
}

impl Shelf {
    pub fn active(&self) -> Option<&str> {
        self.active_name.as_deref()
    }

    /// `None`, or an unknown name, leaves no script active.
    pub fn activate(&mut self, name: Option<&str>) {
        self.active_text = name.and_then(|name| self.scripts.get(name)).cloned();
        self.active_name = name.filter(|_| self.active_text.is_some()).map(Into::into);
    }

    /// Adds a script, under `name-1` or the like if its name is taken. Gives the name.
    fn adopt(&mut self, name: &str, text: Vec<u8>) -> String {
        let mut names = [name.to_owned()].into_iter().chain((1..).map(|number| format!("{name}-{number}")));
        let name = names.find(|name| !self.scripts.contains_key(name)).unwrap_or_default();
        self.scripts.insert(name.clone(), text);
        name
    }

    /// Finds the active script in the collection, and adds it if another program wrote it.
    pub fn reconcile(&mut self, now: Time) {
        let Some(text) = self.active_text.clone() else { return self.active_name = None };
        let mut names = self.active_name.iter().chain(self.scripts.keys());
        let known = names.find(|&name| self.scripts.get(name) == Some(&text)).cloned();
        let moment: String = now.to_string().chars().filter(char::is_ascii_digit).take(14).collect();
        self.active_name = known.or_else(|| Some(self.adopt(&format!("ACTIVE-{moment}"), text)));
    }
}

/// A store other than files.
pub enum Remote {
    Ldap(Arc<Ldap>),
    Shared(Shared),
}

impl Remote {
    /// The script of this name, or else the active one. `Missing` sends the caller to the files;
    /// `Found(None)` says that the user has no such script.
    pub async fn script(&self, owner: &Mailbox, name: Option<&str>) -> Lookup<Option<Vec<u8>>> {
        match self {
            Self::Ldap(ldap) => in_ldap::script(ldap, owner, name).await,
            Self::Shared(shared) => shared.script(owner, name).await,
        }
    }
}

/// Where users' scripts are kept.
pub struct Shelves {
    pub files: Files,
    pub remote: Option<Remote>,
}

impl Shelves {
    pub fn can_store(&self) -> bool {
        self.remote.is_some() || self.files.can_store()
    }

    /// The shelf as it is stored, and not yet reconciled.
    pub async fn load(&self, site: &Site, owner: &Mailbox) -> Result<Shelf, String> {
        let stored = match self.remote.as_ref().filter(|_| owner.is_local) {
            Some(Remote::Ldap(ldap)) => in_ldap::load(ldap, owner).await?,
            Some(Remote::Shared(shared)) => shared.load(owner).await?,
            None => None,
        };
        stored.map_or_else(|| crate::blocking::run(|| self.files.load(site, owner)), Ok)
    }

    pub async fn save(&self, site: &Site, owner: &Mailbox, old: &Shelf, new: &Shelf) -> Result<(), String> {
        match self.remote.as_ref().filter(|_| owner.is_local) {
            Some(Remote::Shared(shared)) if old != new || (old.is_in_files && !new.scripts.is_empty()) => {
                shared.save(owner, old.clone(), new.clone()).await
            }
            _ if old == new => Ok(()),
            Some(Remote::Ldap(ldap)) if let Some(entry) = in_ldap::entry(ldap, owner).await? => {
                in_ldap::save(ldap, &entry, old, new).await
            }
            _ => crate::blocking::run(|| self.files.save(site, owner, old, new)),
        }
    }
}
