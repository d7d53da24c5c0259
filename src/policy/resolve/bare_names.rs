//! Decides which domains a name without a domain covers in an alias file, when that file is all we know of the
//! MTA's configuration.
//!
//! The MTA applies a key such as `sales:` only to the host's own domains. If we applied it to a virtual domain,
//! the mailbox `sales` in that domain would lose its mail to the alias. So in doubt we do not apply the key, and
//! leave the MTA to expand the address.

use crate::policy::facts::Context;
use crate::smtp::envelope::{Mta, RcptTo};
use crate::smtp::site::{Mailbox, Site};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BareNames {
    /// No MTA says how it resolves addresses, as in `replay`. A bare name is in the primary domain.
    Primary,
    /// The MTA has shown that the primary domain is one of the host's own.
    HostAndPrimary,
    /// A bare name covers only the names of the host.
    Host,
}

impl BareNames {
    /// Works out what bare names cover from how the MTA resolved `rcpt`, which is one of the message's
    /// recipients. `mailbox` is the canonical form of `rcpt`.
    pub fn shown_by(context: Context<'_>, rcpt: &RcptTo, mailbox: &Mailbox) -> Self {
        let connection = context.connection;
        let is_in_primary = context.policy.site.is_in_primary(mailbox) && !mailbox.is_by_host_name();
        match (&rcpt.resolved, connection.client.mta) {
            (Some(_), Mta::Sendmail) => Self::HostAndPrimary,
            (Some(resolved), _) if resolved.is_for_local_agent() && is_in_primary => Self::HostAndPrimary,
            (Some(_), _) => Self::Host,
            (None, Mta::Postfix) if connection.is_sendmail_command() => Self::Host,
            (None, _) => Self::Primary,
        }
    }

    /// Whether an alias key without a domain, such as `sales:`, applies to `mailbox`.
    pub fn cover(self, site: &Site, mailbox: &Mailbox) -> bool {
        mailbox.is_by_host_name() || (self != Self::Host && site.is_in_primary(mailbox))
    }

    /// The domain to add to an alias target that has none. It is empty if the MTA is to add its own.
    pub fn domain(self, site: &Site) -> &str {
        if self == Self::Primary { &site.primary } else { "" }
    }
}
