//! Reads and saves users' collections, in whichever store the site uses.

use std::sync::Arc;

use super::collection::Collection;
use super::database::Shared;
use super::error::Error;
use super::files::Files;
use super::ldap as in_ldap;
use crate::directory::ldap::Ldap;
use crate::smtp::site::{Mailbox, Site};
use crate::system::blocking;
use crate::system::lookup::Lookup;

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
pub struct Collections {
    pub files: Files,
    pub remote: Option<Remote>,
}

impl Collections {
    pub fn can_store(&self) -> bool {
        self.remote.is_some() || self.files.can_store()
    }

    /// Only the site's own users have scripts outside files.
    fn remote_for(&self, owner: &Mailbox) -> Option<&Remote> {
        if owner.is_local { self.remote.as_ref() } else { None }
    }

    /// Loads a user's collection as it is stored. It does not call `Collection::reconcile`.
    pub async fn load(&self, site: &Site, owner: &Mailbox) -> Result<Collection, Error> {
        let stored = match self.remote_for(owner) {
            Some(Remote::Ldap(ldap)) => in_ldap::load(ldap, owner).await?,
            Some(Remote::Shared(shared)) => shared.load(owner).await?,
            None => None,
        };
        match stored {
            Some(collection) => Ok(collection),
            None => blocking::run(|| self.files.load(site, owner)),
        }
    }

    /// Removes a user's scripts from every store that may hold some, since those in files would count again once the
    /// others are gone.
    pub async fn erase(&self, site: &Site, owner: &Mailbox) -> Result<(), Error> {
        blocking::run(|| self.files.erase(site, owner))?;
        match self.remote_for(owner) {
            Some(Remote::Shared(shared)) => Ok(shared.erase(owner).await?),
            Some(Remote::Ldap(_)) => {
                self.save(site, owner, &self.load(site, owner).await?, &Collection::default()).await
            }
            None => Ok(()),
        }
    }

    pub async fn save(
        &self,
        site: &Site,
        owner: &Mailbox,
        old: &Collection,
        new: &Collection,
    ) -> Result<(), Error> {
        match self.remote_for(owner) {
            Some(Remote::Shared(shared)) if old != new || (old.is_in_files && !new.scripts.is_empty()) => {
                Ok(shared.save(owner, old.clone(), new.clone()).await?)
            }
            _ if old == new => Ok(()),
            Some(Remote::Ldap(ldap)) if let Some(entry) = in_ldap::entry(ldap, owner).await? => {
                in_ldap::save(ldap, &entry, old, new).await
            }
            _ => blocking::run(|| self.files.save(site, owner, old, new)),
        }
    }
}
