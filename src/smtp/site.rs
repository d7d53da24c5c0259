//! Which addresses are ours, and the one canonical form of a recipient.

use std::collections::{HashMap, HashSet};

use hashlink::{LinkedHashMap, LinkedHashSet};
use parking_lot::RwLock;

use super::address::{Address, address_literal};
pub use super::mailbox::{Domains, Mailbox, MailboxKey};
use crate::text::names::{fold_case, is_whole_address, unicode_domain};

/// The most domains, and the most names, that are remembered from the MTA's tables. A table of
/// patterns can have any number.
const MAX_NOTES: usize = 200_000;

#[derive(Debug)]
pub struct Site {
    /// The name that we give ourselves in EHLO, Received and Message-ID.
    pub hostname: String,
    /// The postmaster's domain, and that of a login without one.
    pub primary: String,
    /// The operator's spelling of each listed domain, by its Unicode form.
    domains: HashMap<String, String>,
    /// Other names of this host. An address at any of them counts as an address in one canonical domain.
    host_names: HashSet<String>,
    delimiters: Vec<char>,
    mta: Option<MtaFacts>,
    notes: RwLock<Notes>,
}

/// What the MTA does with mail for a domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DomainClass {
    /// A name of the host itself. Its users are the system's, under any of those names.
    Host,
    /// A virtual domain, with mailboxes or aliases of its own.
    Hosted,
    /// Its mail is taken, and passed on to another host.
    Relayed,
}

/// What the MTA's own settings say. Without them we go by `[site]` alone.
#[derive(Debug)]
pub struct MtaFacts {
    /// The domain that the MTA gives an address without one.
    pub origin: String,
    /// The domain that the host's names stand for.
    pub host_domain: String,
    /// The domains that the settings name outright, in their Unicode form.
    pub classes: HashMap<String, DomainClass>,
    /// Whether `owner-dev` and `dev-request` stay whole where `-` is a delimiter.
    pub keeps_list_names: bool,
}

/// What look-ups in the MTA's tables have shown. An address is looked up again whenever mail names it, so the oldest
/// notes can make room for new ones.
#[derive(Debug, Default)]
struct Notes {
    classes: LinkedHashMap<String, DomainClass>,
    /// Addresses that contain a subaddress delimiter but are mailboxes of their own, and so are not split.
    whole_names: LinkedHashSet<String>,
}

/// One of our domains, as an address names it.
struct OwnDomain {
    canonical: String,
    /// Whether the address has a name of the host in place of the canonical domain.
    is_by_host_name: bool,
    /// Whether the MTA follows a route in the local part, such as `user%domain`.
    follows_routes: bool,
}

impl Site {
    pub fn new(hostname: &str, domains: &[String], host_names: &[String], delimiters: &str) -> Self {
        let clean = |name: &str| name.trim_end_matches('.').to_lowercase();
        Self {
            hostname: hostname.to_owned(),
            primary: clean(domains.first().map_or(hostname, |domain| domain)),
            // The order is reversed so that the first of two spellings of a domain is the one that is kept.
            domains: domains
                .iter()
                .rev()
                .map(|domain| (unicode_domain(&clean(domain)), clean(domain)))
                .collect(),
            host_names: host_names.iter().map(|name| unicode_domain(&clean(name))).collect(),
            delimiters: delimiters.chars().collect(),
            mta: None,
            notes: RwLock::default(),
        }
    }

    pub fn with_mta(self, facts: MtaFacts) -> Self {
        Self { mta: Some(facts), ..self }
    }

    /// Records what the MTA's tables say of a domain. A `class` of `None` means that the domain is another site's.
    pub fn note_domain(&self, domain: &str, class: Option<DomainClass>) {
        let domain = unicode_domain(domain);
        if self.class_of(&domain) == class {
            return;
        }
        let classes = &mut self.notes.write().classes;
        match class {
            Some(class) => classes.insert(domain, class),
            None => classes.remove(&domain),
        };
        if classes.len() > MAX_NOTES {
            classes.pop_front();
        }
    }

    /// Records whether an address is a mailbox of its own, though it seems to have a subaddress.
    pub fn note_whole_name(&self, address: &Address, is_whole: bool) {
        let names = &mut self.notes.write().whole_names;
        if is_whole {
            names.insert(address.folded());
        } else {
            names.remove(&address.folded());
        }
        if names.len() > MAX_NOTES {
            names.pop_front();
        }
    }

    fn is_whole_name(&self, address: &Address) -> bool {
        self.mta.is_some() && self.notes.read().whole_names.contains(&address.folded())
    }

    fn class_of(&self, unicode: &str) -> Option<DomainClass> {
        let named = self.mta.as_ref()?.classes.get(unicode).copied();
        named.or_else(|| self.notes.read().classes.get(unicode).copied())
    }

    /// Whether the MTA takes this domain's mail from anyone, to pass it on.
    pub fn relays_for(&self, domain: &str) -> bool {
        self.class_of(&unicode_domain(domain)) == Some(DomainClass::Relayed)
    }

    pub fn is_in_primary(&self, mailbox: &Mailbox) -> bool {
        mailbox.is_local && mailbox.domain == self.primary
    }

    /// Whether the MTA has said that this domain's users are the system's.
    pub fn has_system_users(&self, mailbox: &Mailbox) -> bool {
        self.class_of(&unicode_domain(&mailbox.domain)) == Some(DomainClass::Host)
    }

    /// Whether the site has a second domain with users of its own, so that one user name can belong to two people.
    pub fn may_have_namesakes(&self) -> bool {
        let hosted =
            self.mta.iter().flat_map(|mta| &mta.classes).filter(|(_, class)| **class == DomainClass::Hosted);
        let mut domains = self.domains.keys().chain(hosted.map(|(domain, _)| domain));
        domains.any(|domain| {
            *domain != unicode_domain(&self.primary) && self.class_of(domain) != Some(DomainClass::Host)
        })
    }

    /// Our domains in their Unicode form, as far as the settings name them. A table of the MTA may hold more.
    pub fn named_domains(&self) -> impl Iterator<Item = &str> {
        self.domains.keys().chain(self.mta.iter().flat_map(|mta| mta.classes.keys())).map(String::as_str)
    }

    pub fn postmaster(&self) -> Address {
        Address::new("postmaster", &self.primary)
    }

    pub fn postmaster_key(&self) -> MailboxKey {
        MailboxKey::of_address(&self.postmaster())
    }

    /// Whether each listed domain can be told from the others by its first label.
    pub fn first_labels_differ(&self) -> bool {
        let labels: HashSet<_> = self.domains.keys().map(|domain| domain.split('.').next()).collect();
        self.mta.is_none() && labels.len() == self.domains.len()
    }

    /// The character that we write before a subaddress.
    pub fn delimiter(&self) -> char {
        self.delimiters.first().copied().unwrap_or('+')
    }

    /// Splits a local part into user and subaddress (RFC 5233 §4).
    pub fn split_subaddress<'a>(&self, local: &'a str) -> (&'a str, Option<&'a str>) {
        match local.split_once(&self.delimiters[..]) {
            Some((user, subaddress)) if !user.is_empty() && !self.is_reserved(local) => {
                (user, Some(subaddress))
            }
            _ => (local, None),
        }
    }

    /// Whether it is one of the names that Postfix never splits.
    fn is_reserved(&self, local: &str) -> bool {
        let Some(mta) = &self.mta else { return false };
        let local = local.to_ascii_lowercase();
        let is_list_name = local.starts_with("owner-") || local.ends_with("-request");
        matches!(&*local, "mailer-daemon" | "double-bounce")
            || (mta.keeps_list_names && is_list_name && self.delimiters.contains(&'-'))
    }

    pub fn mailbox(&self, address: &Address) -> Mailbox {
        self.mailbox_at(address, |_| false)
    }

    /// The mailbox of a login or account name. A name without a domain is in the primary domain.
    pub fn mailbox_named(&self, name: &str) -> Mailbox {
        let address = Address::from_path(name.as_bytes());
        if address.domain().is_empty() && self.mta.is_some() {
            return self.mailbox(&Address::new(address.local(), &self.primary));
        }
        self.mailbox(&address)
    }

    /// Turns a recipient that someone searches for into its mailbox key. A part of an address, such as `carl`,
    /// `info@` or `@example.org`, stays as it is.
    pub fn as_searched(&self, text: &str) -> String {
        if is_whole_address(text) { self.mailbox_named(text).key().to_string() } else { text.into() }
    }

    /// Reduces an address to its mailbox. `is_mta` says whether a domain names the MTA that took the message.
    pub fn mailbox_at(&self, address: &Address, is_mta: impl Fn(&str) -> bool) -> Mailbox {
        let (mut local, mut written) = (address.local(), address.domain());
        loop {
            if let Some(mta) = &self.mta
                && written.is_empty()
            {
                written = &mta.origin;
            }
            let domain = unicode_domain(written);
            let own = self.own_domain(&domain, &is_mta);
            if own.as_ref().is_some_and(|own| own.follows_routes)
                && let Some(route) = hidden_route(local)
            {
                (local, written) = route;
                continue;
            }
            let is_unchanged = local == address.local() && written == address.domain();
            let reached = if is_unchanged { address.clone() } else { Address::new(local, written) };
            return match own {
                Some(own) => self.local_mailbox(reached, own),
                None => self.foreign_mailbox(reached, domain),
            };
        }
    }

    /// Returns `None` unless `domain`, which must be in its Unicode form, is one of ours.
    fn own_domain(&self, domain: &str, is_mta: impl Fn(&str) -> bool) -> Option<OwnDomain> {
        let class = self.class_of(domain);
        let follows_routes = self.mta.is_none() || class == Some(DomainClass::Host);
        if let Some(listed) = self.domains.get(domain) {
            return Some(OwnDomain { canonical: listed.clone(), is_by_host_name: false, follows_routes });
        }
        let is_own_literal = address_literal(domain).is_some_and(|ip| ip.is_loopback() || is_mta(domain));
        let (is_host_name, host_domain) = match &self.mta {
            Some(mta) => (class == Some(DomainClass::Host), &mta.host_domain),
            None => {
                let is_usual = matches!(domain, "" | "localhost" | "localhost.localdomain");
                let is_our_name = domain.eq_ignore_ascii_case(self.hostname.trim_end_matches('.'));
                (is_usual || is_our_name || is_mta(domain), &self.primary)
            }
        };
        if is_host_name || is_own_literal || self.host_names.contains(domain) {
            Some(OwnDomain { canonical: host_domain.clone(), is_by_host_name: true, follows_routes: true })
        } else if class == Some(DomainClass::Hosted) {
            Some(OwnDomain { canonical: domain.into(), is_by_host_name: false, follows_routes })
        } else {
            None
        }
    }

    fn local_mailbox(&self, reached: Address, own: OwnDomain) -> Mailbox {
        let local = reached.local();
        let (mut user, mut subaddress) = self.split_subaddress(local);
        if subaddress.is_some() && self.is_whole_name(&reached) {
            (user, subaddress) = (local, None);
        }
        let folded_user = fold_case(user);
        let subaddress = subaddress.map(str::to_owned);
        // Patterns ignore letter case, but `staff` would not match `ſtaff`. So rules see such a name case-folded.
        let needs_folding = !user.is_ascii() && folded_user != user.to_lowercase();
        let (address, envelope) = if needs_folding || own.is_by_host_name {
            let name =
                if needs_folding { format!("{folded_user}{}", &local[user.len()..]) } else { local.into() };
            let domain = if own.is_by_host_name { &own.canonical } else { reached.domain() };
            (Address::new(&name, domain), Some(reached))
        } else {
            (reached, None)
        };
        Mailbox { address, envelope, user: folded_user, subaddress, domain: own.canonical, is_local: true }
    }

    fn foreign_mailbox(&self, address: Address, domain: String) -> Mailbox {
        let (user, subaddress) = self.split_subaddress(address.local());
        let (user, subaddress) = (user.to_lowercase(), subaddress.map(str::to_owned));
        Mailbox { address, envelope: None, user, subaddress, domain, is_local: false }
    }
}

/// Splits a local part that holds a route (`user@host`, `host!user` or `user%host`) into user and host. The forms are
/// tried in that order, as an MTA tries them.
fn hidden_route(local: &str) -> Option<(&str, &str)> {
    let by_bang = || local.split_once('!').map(|(host, user)| (user, host));
    let (user, host) = local.rsplit_once('@').or_else(by_bang).or_else(|| local.rsplit_once('%'))?;
    if user.is_empty() { None } else { Some((user, host.trim_end_matches('.'))) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(path: &str) -> (String, bool) {
        let site = Site::new("mx.example.org", &["example.org".into()], &[], "+");
        let mailbox = site.mailbox_named(path);
        (mailbox.key().to_string(), mailbox.is_local)
    }

    #[test]
    fn every_spelling_of_a_recipient_is_one_mailbox() {
        for path in [
            "<ANN@Example.ORG.>",
            r#"<"ann"@example.org>"#,
            r#"<"a\nn"@example.org>"#,
            "<ann+shop@example.org>",
            "<@relay.test:ann@example.org>",
            "<ann%example.org@mx.example.org>",
            "<example.org!ann@localhost>",
            "<example.org!ann>",
            r#"<"ann@example.org"@example.org>"#,
            "<ann@[127.0.0.1]>",
            "<ann>",
        ] {
            assert_eq!(canonical(path), ("ann@example.org".into(), true), "{path}");
        }
    }

    #[test]
    fn rules_see_one_spelling_and_the_mta_keeps_its_own() {
        let site =
            Site::new("mx.example.org", &["example.org".into(), "xn--bcher-kva.example".into()], &[], "+");
        for (given, key, seen) in [
            ("deploy@mx.example.org", "deploy@example.org", "deploy@example.org"),
            ("deploy", "deploy@example.org", "deploy@example.org"),
            ("Roß+X@example.org", "ross@example.org", "ross+X@example.org"),
            ("ann@Bücher.example", "ann@xn--bcher-kva.example", "ann@Bücher.example"),
        ] {
            let mailbox = site.mailbox_named(given);
            assert_eq!(
                [mailbox.key().as_str(), &mailbox.address.plain(), &mailbox.envelope_address().plain()],
                [key, seen, given]
            );
        }
    }

    #[test]
    fn a_route_out_through_us_is_not_local() {
        assert_eq!(canonical("<bob%far.test@example.org>"), ("bob@far.test".into(), false));
        assert_eq!(canonical("<ann%example.org@far.test>"), ("ann%example.org@far.test".into(), false));
    }
}
