//! Scripts in a user's LDAP entry. Each value of the collection starts with a comment that names it.

use super::collection::Collection;
use super::error::Error;
use crate::directory::ldap::{Freshness, Ldap, LdapEntry};
use crate::smtp::site::Mailbox;
use crate::system::lookup::Lookup;

const NAME: &str = "# Name: ";
const ACTIVE_NAME: &str = "# Active name: ";

/// One value of the collection's attribute.
struct NamedScript<'a> {
    name: &'a str,
    /// Whether it was last saved as the active one.
    is_active: bool,
    text: &'a [u8],
}

fn named(value: &[u8]) -> Option<NamedScript<'_>> {
    let (line, text) = value.split_at(memchr::memchr(b'\n', value)? + 1);
    let line = std::str::from_utf8(line).ok()?.trim_end_matches(['\r', '\n']);
    let name = line.strip_prefix(NAME).or_else(|| line.strip_prefix(ACTIVE_NAME))?;
    Some(NamedScript { name, is_active: line.starts_with(ACTIVE_NAME), text })
}

pub async fn entry(ldap: &Ldap, owner: &Mailbox) -> Result<Option<LdapEntry>, Error> {
    let attributes = [&*ldap.settings.active_attribute, &ldap.settings.collection_attribute];
    ldap.user(owner, &attributes, Freshness::Fresh).await.known().map_err(|failure| Error::Ldap(failure.0))
}

fn collection(ldap: &Ldap, entry: &LdapEntry) -> Collection {
    let mut collection = Collection {
        active_text: ldap.script(entry, &ldap.settings.active_attribute),
        ..Collection::default()
    };
    for script in entry.values(&ldap.settings.collection_attribute).iter().filter_map(|value| named(value)) {
        let name = collection.adopt(script.name, script.text.into());
        if script.is_active {
            collection.active_name.get_or_insert(name);
        }
    }
    collection
}

pub async fn script(ldap: &Ldap, owner: &Mailbox, name: Option<&str>) -> Lookup<Option<Vec<u8>>> {
    let settings = &ldap.settings;
    let attribute = if name.is_some() { &settings.collection_attribute } else { &settings.active_attribute };
    ldap.user(owner, &[attribute], Freshness::Cached).await.map(|entry| match name {
        Some(name) => collection(ldap, &entry).scripts.remove(name),
        None => ldap.script(&entry, attribute),
    })
}

pub async fn load(ldap: &Ldap, owner: &Mailbox) -> Result<Option<Collection>, Error> {
    Ok(entry(ldap, owner).await?.map(|entry| collection(ldap, &entry)))
}

pub async fn save(ldap: &Ldap, entry: &LdapEntry, old: &Collection, new: &Collection) -> Result<(), Error> {
    if collection(ldap, entry) != *old {
        return Err(Error::Conflict);
    }
    let value = |(name, text): (&String, &Vec<u8>)| {
        let start = if new.active() == Some(name) { ACTIVE_NAME } else { NAME };
        [format!("{start}{name}\r\n").as_bytes(), text].concat()
    };
    let collection = &*ldap.settings.collection_attribute;
    let others = entry.values(collection).iter().filter(|value| named(value).is_none()).cloned();
    let mut changes = vec![(collection, new.scripts.iter().map(value).chain(others).collect())];
    if old.active_text != new.active_text {
        changes.push((&ldap.settings.active_attribute, new.active_text.iter().cloned().collect()));
    }
    ldap.replace(&entry.dn, changes).await.map_err(Error::Ldap)
}
