//! Every configured list, by address and by name.

use std::collections::{BTreeSet, HashMap};

use super::condition::Group;
use super::list::List;
use super::members::Members;
use super::pattern::Pattern;
use crate::smtp::site::MailboxKey;

pub struct Lists {
    pub(super) lists: Vec<List>,
    pub global: List,
    /// Indexes into `lists`, by canonical mailbox.
    pub(super) by_address: HashMap<MailboxKey, usize>,
    /// Indexes into `lists`, by the list's name. A name that lists in two domains share maps to `None`.
    pub(super) by_name: HashMap<String, Option<usize>>,
    /// The addresses that take commands. Each maps to the list, if any, that a command is about when it names none.
    pub(super) command_addresses: HashMap<MailboxKey, Option<usize>>,
    /// The domains of the lists and of the command addresses.
    pub(super) domains: BTreeSet<String>,
    pub(super) block_headers: Vec<Pattern>,
}

impl Lists {
    pub fn is_empty(&self) -> bool {
        self.lists.is_empty() && self.command_addresses.is_empty()
    }

    /// Every list except GLOBAL.
    pub fn each(&self) -> &[List] {
        &self.lists
    }

    pub fn with_global(&self) -> impl Iterator<Item = &List> {
        self.lists.iter().chain([&self.global])
    }

    /// Finds a list by its address or its name. A name is looked for in `domain` first, and then in the other domains.
    pub(super) fn named(&self, name: &str, domain: &str) -> Option<&List> {
        let name = name.to_lowercase();
        if name == "global" {
            return Some(&self.global);
        }
        let by_address = self
            .by_address
            .get(name.as_str())
            .or_else(|| self.by_address.get(format!("{name}@{domain}").as_str()));
        let index = by_address.or_else(|| self.by_name.get(&name)?.as_ref())?;
        Some(&self.lists[*index])
    }

    pub(super) fn members<'a>(&'a self, home: &'a List, group: &Group) -> Option<&'a Members> {
        let list = group.list.as_ref().map_or(Some(home), |name| self.named(name, home.address.domain()))?;
        list.sublists.get(&group.sublist)
    }
}
