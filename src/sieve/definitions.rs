//! What the operator has set up for all scripts: the limits, and the lists and meters that a script can name.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::groups;
use crate::config::{Config, MeterKind, SieveSection};
use crate::state::Meter;
use crate::text::file::lenient_text;

/// An external list (RFC 6134): one item a line, compared without regard to case.
#[derive(Debug, Default)]
pub struct List(BTreeSet<Box<str>>);

impl List {
    pub fn contains(&self, item: &str) -> bool {
        self.0.contains(&*item.to_lowercase())
    }

    pub fn items(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|item| &**item)
    }
}

/// Normalizes a list's name. A leading colon is short for `urn:ietf:params:sieve:` (RFC 6134 §2.5).
fn list_name(name: &str) -> String {
    let name = name.to_lowercase();
    name.strip_prefix("urn:ietf:params:sieve").unwrap_or(&name).to_owned()
}

pub struct Definitions {
    pub settings: SieveSection,
    lists: HashMap<String, List>,
    meters: BTreeMap<String, Meter>,
}

impl Definitions {
    /// Starts with one list, the empty default address book, which must always exist (RFC 6134 §2.5).
    pub fn new(config: &Config) -> Self {
        let lists = HashMap::from([(":addrbook:default".to_owned(), List::default())]);
        Self { settings: config.sieve.clone(), lists, meters: Meter::all(config) }
    }

    pub fn add_list<'a>(&mut self, name: &str, items: impl Iterator<Item = &'a str>) {
        self.lists.insert(list_name(name), List(items.map(|item| item.to_lowercase().into()).collect()));
    }

    /// Fails unless `name` is that of a list or a group.
    pub fn check_list(&self, name: &[u8]) -> Result<(), String> {
        match groups::named(name) {
            Some(group) => group.map(drop),
            None => self.list(name).map(drop),
        }
    }

    pub fn list(&self, name: &[u8]) -> Result<&List, String> {
        let name = lenient_text(name);
        self.lists
            .get(&list_name(&name))
            .ok_or_else(|| format!("there is no list `{name}` under [sieve.lists]"))
    }

    pub fn meter(&self, name: &str, kind: MeterKind) -> Result<&Meter, String> {
        let meter = self.meters.get(&name.to_lowercase()).filter(|meter| meter.settings.kind == kind);
        meter.ok_or_else(|| format!("there is no meter `{name}` of the type \"{}\"", kind.name()))
    }
}
