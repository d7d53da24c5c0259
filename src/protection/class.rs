//! Sorts clients into classes, and keeps the temporary blocks and trusts.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use futures_util::future::{join, join_all};

use super::{AddressList, Guard, Lists};
use crate::config::{DnsList, ListZone, ProtectionSection};
use crate::pattern::Wildcards;
use crate::state::{Space, client_key};
use crate::system::lookup::Lookup;
use crate::text::diagnostic::Location;
use crate::text::names::with_unicode_labels;

/// What `blacklist_names` is matched against for an address without a name.
const UNKNOWN_NAME: &str = "(host name is unknown)";
/// The most PTR names that are verified for one client, which can give itself any number of them.
const MAX_NAMES: usize = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    Trusted,
    TempTrusted,
    WhiteHole,
    Blacklisted,
    TempBlocked,
    #[default]
    Regular,
}

impl Class {
    pub fn name(self) -> &'static str {
        match self {
            Self::Trusted => "Trusted",
            Self::TempTrusted => "TempTrusted",
            Self::Blacklisted | Self::TempBlocked => "Blacklisted",
            Self::WhiteHole | Self::Regular => "Regular",
        }
    }

    pub fn is_client(self) -> bool {
        matches!(self, Self::Trusted | Self::TempTrusted)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub class: Class,
    /// Why the host is in its class.
    pub reason: String,
    pub at: Option<Location>,
    /// The zone of the DNS block list that lists the host, without its key.
    pub zone: Option<String>,
    /// The text that a DNS block list gives for its listing of the host.
    pub text: Option<String>,
    /// Whether a DNS look-up failed that might have matched the host in `client_names`.
    pub is_doubtful: bool,
    /// Whether the host is this one, or a white hole that the operator has named. Such a host passes on other people's
    /// mail, so the checks on the sender do not refuse it. A listing in a DNS allow list does not set this.
    pub may_forward: bool,
}

impl Standing {
    fn new(class: Class, reason: impl Into<String>, at: Option<Location>) -> Self {
        Self { class, reason: reason.into(), at, ..Self::default() }
    }

    pub(super) fn white_hole(reason: impl Into<String>, at: Option<Location>) -> Self {
        Self { may_forward: true, ..Self::new(Class::WhiteHole, reason, at) }
    }
}

impl Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.class.name(), if self.reason.is_empty() { "" } else { ": " }, self.reason)
    }
}

/// What a DNS list is for.
#[derive(Clone, Copy)]
enum Role {
    Allows,
    Blocks,
}

impl Role {
    fn among(self, lists: &Lists) -> &[DnsList] {
        match self {
            Self::Allows => &lists.dnswl,
            Self::Blocks => &lists.rbl,
        }
    }
}

pub fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_private() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// Programs on this host connect from these two addresses.
pub(super) fn is_this_host(ip: IpAddr) -> bool {
    ip == Ipv4Addr::LOCALHOST || ip == Ipv6Addr::LOCALHOST
}

/// Where the temporary blocks are kept.
pub fn blocks(settings: &ProtectionSection) -> Space {
    Space::durable("blocked", settings.max_blocked)
}

/// Where the clients are kept that read-then-send trusts, each with its user.
pub fn trusts() -> Space {
    Space::durable("trusted", 100_000)
}

impl Guard<'_> {
    fn listed(&self, pick: fn(&Lists) -> &AddressList, ip: IpAddr) -> Option<Location> {
        self.lists().find_map(|lists| pick(lists).find(ip))
    }

    /// The standing of an address that is trusted by the client list or by `lan_is_client`, without any look-up.
    pub fn client_entry(&self, ip: IpAddr) -> Option<Standing> {
        if let Some(at) = self.listed(|lists| &lists.clients, ip) {
            Some(Standing::new(Class::Trusted, "in the client list", Some(at)))
        } else if self.settings().lan_is_client && is_private(ip) {
            Some(Standing::new(Class::Trusted, "a LAN address", None))
        } else {
            None
        }
    }

    /// `domain` is the sender's, which may have clients of its own.
    pub async fn classify(&self, ip: IpAddr, domain: &str) -> Standing {
        if let Some(standing) = self.client_entry(ip) {
            return standing;
        }
        if let Some(clients) = self.protection.domain_clients.get(&*with_unicode_labels(domain))
            && let Some(at) = clients.find(ip)
        {
            return Standing::new(Class::Trusted, format!("a client of {domain}"), Some(at));
        }
        if self.is_gateway(ip) {
            return Standing::white_hole("a gateway", None);
        }
        let key = client_key(ip);
        if !self.settings().read_then_send.0.is_zero()
            && let Some(user) = self.state.get(&trusts(), &key, self.now).await
        {
            return Standing::new(Class::TempTrusted, format!("{user} read mail from it"), None);
        }
        let by_address = if let Some(at) = self.listed(|lists| &lists.white_holes, ip) {
            Some(Standing::white_hole("a white hole", Some(at)))
        } else if let Some(at) = self.listed(|lists| &lists.blacklist, ip) {
            Some(Standing::new(Class::Blacklisted, "in the blacklist", Some(at)))
        } else if is_this_host(ip) {
            Some(Standing::white_hole("this host", None))
        } else if self.protection.blocks_clients()
            && let Some(reason) = self.state.get(&blocks(self.settings()), &key, self.now).await
        {
            Some(Standing::new(Class::TempBlocked, format!("blocked for a time after {reason}"), None))
        } else {
            None
        };
        if self.lists().any(Lists::uses_dns) {
            Box::pin(self.classify_by_dns(ip, by_address)).await
        } else {
            by_address.unwrap_or_default()
        }
    }

    /// Finishes classifying a host by its names and by the DNS lists. All queries run at once, under one deadline.
    async fn classify_by_dns(&self, ip: IpAddr, by_address: Option<Standing>) -> Standing {
        let is_undecided = by_address.is_none();
        let ask = |role: Role| {
            let pick = |lists| role.among(lists);
            let lists: Vec<_> = if is_undecided { self.lists().flat_map(pick).collect() } else { Vec::new() };
            join_all(lists.into_iter().map(move |list| self.ask_list(ip, list, role)))
        };
        let by_name = async {
            let wants_names = self
                .lists()
                .any(|lists| !lists.client_names.is_empty() || (is_undecided && lists.uses_names()));
            let names = if wants_names { self.dns.names_of(ip).await } else { Lookup::Missing };
            let (client, hole) = join(
                self.confirmed(ip, &names, |lists| &lists.client_names),
                self.confirmed(ip, &names, |lists| &lists.white_hole_names),
            )
            .await;
            (names, client, hole)
        };
        let ((names, client, hole), (allowed, blocked)) =
            join(by_name, join(ask(Role::Allows), ask(Role::Blocks))).await;
        if let Lookup::Found(name) = client {
            return Standing::new(Class::Trusted, format!("its name is {name}"), None);
        }
        let may_forward = matches!(hole, Lookup::Found(_));
        let exemptions: Vec<_> = [hole.map(|name| format!("a white hole, as its name is {name}"))]
            .into_iter()
            .chain(allowed.into_iter().map(|found| found.map(|zone| format!("allowed by {zone}"))))
            .collect();
        let found = |lookup: &Lookup<String>| {
            if let Lookup::Found(text) = lookup { Some(text.clone()) } else { None }
        };
        let names = match names {
            Lookup::Found(names) => names,
            Lookup::Missing => vec![UNKNOWN_NAME.into()],
            Lookup::CouldNotTell(_) => Vec::new(),
        };
        let standing = if let Some(standing) = by_address {
            standing
        } else if let Some(reason) = exemptions.iter().find_map(found) {
            Standing { may_forward, ..Standing::new(Class::WhiteHole, reason, None) }
        } else if exemptions.iter().any(|lookup| matches!(lookup, Lookup::CouldNotTell(_))) {
            Standing::new(Class::Regular, "could not tell whether it is a white hole", None)
        } else if let Some(name) =
            names.iter().find(|name| self.lists().any(|lists| lists.blacklist_names.find(name).is_some()))
        {
            Standing::new(Class::Blacklisted, format!("its name is {name}"), None)
        } else if let Some(Lookup::Found(zone)) = blocked.iter().find(|list| matches!(list, Lookup::Found(_)))
        {
            Standing {
                zone: Some(zone.to_string()),
                text: self.dns.listing_text(ip, zone).await,
                ..Standing::new(Class::Blacklisted, format!("listed by {zone}"), None)
            }
        } else {
            match blocked.iter().filter(|lookup| matches!(lookup, Lookup::CouldNotTell(_))).count() {
                0 => Standing::default(),
                failures => Standing::new(
                    Class::Regular,
                    format!("{failures} of the block lists could not tell"),
                    None,
                ),
            }
        };
        Standing { is_doubtful: matches!(client, Lookup::CouldNotTell(_)), ..standing }
    }

    /// The zone, if it lists `ip` with an answer that counts.
    async fn ask_list<'l>(&self, ip: IpAddr, list: &'l DnsList, role: Role) -> Lookup<&'l ListZone> {
        let codes = match role {
            Role::Allows => self.dns.allowance(ip, &list.zone).await,
            Role::Blocks => self.dns.listing(ip, &list.zone).await,
        };
        codes.and_then(|codes| {
            let counts = list.codes.is_empty()
                || codes.iter().any(|code| list.codes.iter().any(|range| range.contains(code)));
            counts.then_some(&list.zone).into()
        })
    }

    /// Finds one of `names` that matches the list that `pick` selects, and resolves back to `ip`. The forward look-up
    /// is needed because anyone can put any name in their own PTR record.
    async fn confirmed(
        &self,
        ip: IpAddr,
        names: &Lookup<Vec<String>>,
        pick: fn(&Lists) -> &Wildcards,
    ) -> Lookup<String> {
        let names = match names {
            Lookup::Found(names) => names,
            Lookup::CouldNotTell(why) if self.lists().any(|lists| !pick(lists).is_empty()) => {
                return Lookup::CouldNotTell(why.clone());
            }
            _ => return Lookup::Missing,
        };
        let mut result = Lookup::Missing;
        for name in names
            .iter()
            .filter(|name| self.lists().any(|lists| pick(lists).find(name).is_some()))
            .take(MAX_NAMES)
        {
            match self.dns.addresses_like(ip, name).await {
                Lookup::Found(addresses) if addresses.contains(&ip) => return Lookup::Found(name.clone()),
                Lookup::CouldNotTell(why) => result = Lookup::CouldNotTell(why),
                _ => {}
            }
        }
        result
    }

    pub(super) async fn block(&self, ip: IpAddr, reason: &str) {
        let lifetime = self.settings().block_time.0;
        self.state.set(&blocks(self.settings()), &client_key(ip), reason, lifetime, self.now).await;
    }

    /// Whether read-then-send may trust `ip` because `user` has logged in to the mail store from there. An error says
    /// why not.
    pub fn may_trust(&self, ip: IpAddr, user: &str) -> Result<(), String> {
        if self.settings().read_then_send.0.is_zero() {
            return Err("read-then-send is off; set `read_then_send` under [protection]".into());
        } else if self.is_barred(&self.protection.relay_barred, user) || !self.may_log_in(ip, user) {
            return Err(format!("{user} may not relay from {ip}"));
        }
        Ok(())
    }
}
