//! Decides whether two addresses have the same destination.

use crate::policy::outcome::Delivery;
use crate::smtp::address::Address;
use crate::smtp::site::{MailboxKey, Site};

/// A key that is equal for all addresses that have the same destination.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Destination {
    Local {
        mailbox: MailboxKey,
        subaddress: String,
    },
    /// Another site may tell letter case and subaddresses apart (RFC 5321 §2.4).
    Remote {
        local: String,
        domain: String,
    },
    /// An alias is compared by its spelling, since the MTA's tables can lead two spellings of a name to different
    /// people.
    Alias(String),
}

impl Destination {
    pub fn of_delivery(site: &Site, delivery: &Delivery) -> Self {
        let address = &delivery.envelope.recipient;
        if delivery.is_to_alias { Self::Alias(address.folded()) } else { Self::of(site, address) }
    }

    pub fn of(site: &Site, address: &Address) -> Self {
        let mailbox = site.mailbox(address);
        if mailbox.is_local {
            Self::Local { mailbox: mailbox.key(), subaddress: mailbox.subaddress.unwrap_or_default() }
        } else {
            Self::Remote { local: mailbox.address.local().into(), domain: mailbox.domain }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::deliver::samples::{address, site};

    #[test]
    fn letter_case_matters_only_in_another_sites_local_part() {
        let destination = |text| Destination::of(&site(), &address(text));
        for (one, other, is_same) in [
            ("ann@example.org", "ANN@Example.ORG", true),
            ("ann@example.org", "ann+news@example.org", false),
            ("ann@example.net", "ann@EXAMPLE.net", true),
            ("ann@example.net", "ANN@example.net", false),
            ("ann@example.net", "ann+news@example.net", false),
        ] {
            assert_eq!(destination(one) == destination(other), is_same, "{one} and {other}");
        }
    }
}
