//! The external list `group:ADDRESS`, which holds the people behind an alias or an LDAP group.
//!
//! A test cannot wait for a look-up. One that needs an address it has not met breaks off with [`Break::LookUp`]. The
//! interpreter asks the [`Directory`](super::Directory), and performs the test again.

use std::collections::{HashMap, HashSet};

use super::action;
use super::step::{Break, Step};
use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, MailboxKey, Site};

/// The address in a list name such as `group:staff@example.org`. `None` for the name of another kind of list.
pub fn named(list: &[u8]) -> Option<Result<Address, String>> {
    let (scheme, address) = list.split_at_checked("group:".len())?;
    scheme.eq_ignore_ascii_case(b"group:").then(|| action::address(address.trim_ascii()))
}

struct People {
    mailboxes: Vec<Mailbox>,
    keys: HashSet<MailboxKey>,
}

/// The people behind each address that a run has looked up.
#[derive(Default)]
pub struct Groups(HashMap<Address, People>);

impl Groups {
    pub fn learn(&mut self, address: Address, mailboxes: Vec<Mailbox>) {
        self.0.insert(address, People { keys: mailboxes.iter().map(Mailbox::key).collect(), mailboxes });
    }

    fn behind(&self, address: &Address) -> Step<&People> {
        self.0.get(address).ok_or_else(|| Break::LookUp(address.clone()))
    }

    /// Whether `name`, an address or a login, is someone in the group. An alias counts as a person if it leads to no
    /// other local person, so an alias that several people share counts as none of them.
    pub fn has(&self, group: &Address, name: &str, site: &Site) -> Step<bool> {
        let members = &self.behind(group)?.keys;
        if name.is_empty() {
            return Ok(false);
        }
        let mailbox = site.mailbox_named(name);
        if members.contains(&mailbox.key()) {
            return Ok(true);
        }
        let people = &self.behind(&mailbox.without_subaddress())?.mailboxes;
        let local: Vec<_> = people.iter().filter(|person| person.is_local).collect();
        Ok(match (&local[..], &people[..]) {
            (&[only], _) | (_, [only]) => members.contains(&only.key()),
            _ => false,
        })
    }
}
