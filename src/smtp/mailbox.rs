//! A recipient in canonical form. [`Site::mailbox`](super::site::Site::mailbox) makes one.

use std::borrow::Borrow;
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use super::address::Address;
use crate::text::escape::Escaped;

/// A recipient reduced to the form under which lists, traps and scripts are looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mailbox {
    /// What rules see: the address in its own letter case, with any route through this site removed,
    /// and with a name of the host replaced by the domain that it stands for.
    pub address: Address,
    /// The address as the MTA has it, where that is not `address`.
    pub(super) envelope: Option<Address>,
    /// In lower case, without the subaddress.
    pub user: String,
    pub subaddress: Option<String>,
    /// In lower case.
    pub domain: String,
    pub is_local: bool,
}

/// `user@domain` in lower case, which is equal for every spelling of one recipient. It is displayed
/// raw, so it must be escaped for a log or a terminal.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct MailboxKey(String);

impl MailboxKey {
    /// Makes the key of an address that is already canonical. For any other address, use `Site::mailbox`.
    pub fn of_address(address: &Address) -> Self {
        Self(address.key())
    }

    /// The key `@domain`, which stands for a whole domain as the owner of rules.
    pub fn of_domain(domain: &str) -> Self {
        Self(format!("@{domain}"))
    }

    /// The domain, if this key stands for a whole one.
    pub fn whole_domain(&self) -> Option<&str> {
        self.0.strip_prefix('@').filter(|domain| !domain.contains('@'))
    }

    /// For the text of a key that was stored earlier.
    pub fn from_stored(text: String) -> Self {
        Self(text)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Display for MailboxKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Lets a map of keys be searched with a name that someone wrote.
impl Borrow<str> for MailboxKey {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// The domains that one administrator looks after.
#[derive(Clone, Debug)]
pub struct Domains {
    pub names: Vec<String>,
    /// The site's postmaster, who gets mail about every domain, and so is not looked after with any one of them.
    pub postmaster: MailboxKey,
}

impl Domains {
    /// Whether the mailbox with this key is in one of the domains.
    pub fn contain(&self, key: &str) -> bool {
        let domain = key.rsplit_once('@').map(|(_, domain)| domain);
        key != self.postmaster.as_str() && self.names.iter().any(|name| Some(&**name) == domain)
    }
}

impl Mailbox {
    pub fn key(&self) -> MailboxKey {
        MailboxKey([&self.user, "@", &self.domain].concat())
    }

    /// The address to give the MTA. It keeps the domain that it came with, since we cannot know that the canonical
    /// domain leads to the same mailbox.
    pub fn envelope_address(&self) -> &Address {
        self.envelope.as_ref().unwrap_or(&self.address)
    }

    /// Whether it was addressed by a name of the host, or by no domain at all.
    pub fn is_by_host_name(&self) -> bool {
        self.envelope_address().domain() != self.address.domain()
    }

    /// The address in whose name this mailbox's scripts send.
    pub fn own_address(&self) -> Address {
        let given = self.envelope_address();
        if given.has_public_domain() {
            Address::new(&self.user, &given.domain().to_lowercase())
        } else {
            self.without_subaddress()
        }
    }

    /// The user's name without a subaddress, in the domain that the address came with.
    pub fn plain_envelope_address(&self) -> Address {
        Address::new(&self.user, self.envelope_address().domain())
    }

    pub fn without_subaddress(&self) -> Address {
        Address::new(&self.user, &self.domain)
    }
}

impl Display for Mailbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(self.key().as_str()).fmt(f)
    }
}
