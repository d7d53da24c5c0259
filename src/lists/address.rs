//! Which list an address belongs to, and whether mail to it is a post or a command.

use super::catalog::Lists;
use super::command;
use super::list::List;
use crate::pattern::covers;
use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, Site};

/// Whether mail to an address is a post or commands, and for which list.
#[derive(Clone, Debug)]
pub enum ListAddress<'a> {
    Post(&'a List),
    Commands(Option<&'a List>),
    /// The address itself is the command, as with `dev-subscribe@`.
    Command {
        list: &'a List,
        line: String,
    },
}

impl Lists {
    /// `None` if the gate has nothing to say about mail to this address.
    pub fn find(&self, mailbox: &Mailbox) -> Option<ListAddress<'_>> {
        if self.is_empty() {
            return None;
        }
        let (key, subaddress) = (mailbox.key(), mailbox.subaddress.as_deref().map(str::to_lowercase));
        let list_at = |user: &str| {
            Some(&self.lists[*self.by_address.get(format!("{user}@{}", mailbox.domain).as_str())?])
        };
        if let Some(list) = self.command_addresses.get(&key) {
            return Some(ListAddress::Commands(list.map(|index| &self.lists[index])));
        }
        let own = list_at(&mailbox.user);
        if own.is_some() && subaddress.is_none() {
            return own.map(ListAddress::Post);
        }
        // Both `+` and `-` separate a list's name from a command, whatever the site's subaddress delimiter
        // is.
        let command = |local: &str| {
            local.match_indices(['+', '-']).take(16).find_map(|(at, _)| {
                Some(ListAddress::Command {
                    list: list_at(&local[..at])?,
                    line: command::of_suffix(&local[at + 1..])?,
                })
            })
        };
        let local = mailbox.address.local().to_lowercase();
        if let Some(command) = command(&local).or_else(|| command(&mailbox.user)) {
            return Some(command);
        }
        let (list, subaddress) = (own?, subaddress?);
        if let Some(line) = command::of_suffix(&subaddress) {
            return Some(ListAddress::Command { list, line });
        }
        let covers_it = |pattern: &String| covers(&pattern.to_lowercase(), subaddress.as_bytes());
        if list.settings.manager_subaddresses.iter().any(covers_it) {
            None
        } else {
            Some(ListAddress::Post(list))
        }
    }

    /// Finds the list addresses that have this local mailbox's local part in another domain.
    pub fn namesakes(&self, site: &Site, mailbox: &Mailbox) -> Vec<Mailbox> {
        let others = self.domains.iter().filter(|&domain| mailbox.is_local && *domain != mailbox.domain);
        let others = others.map(|domain| site.mailbox(&Address::new(mailbox.address.local(), domain)));
        others.filter(|other| self.find(other).is_some()).collect()
    }

    pub fn guards(&self, site: &Site, address: &Address) -> bool {
        self.find(&site.mailbox(address)).is_some()
    }
}
