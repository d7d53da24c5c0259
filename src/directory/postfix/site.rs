//! Postfix's tables, and what they say of a domain or a mailbox.

use std::sync::Arc;

use super::domains::DomainList;
use super::postmap::Postmap;
use super::tables::{Key, Tables};
use crate::config::{DOMAIN_SETTINGS, PostfixSettings};
use crate::smtp::address::{Address, address_literal};
use crate::smtp::site::{DomainClass, Site};
use crate::system::lookup::{CouldNotTell, Lookup};

/// How many routes, such as `user%domain@here`, are followed in one address.
const MAX_ROUTES: usize = 5;

pub struct Postfix {
    pub settings: Arc<PostfixSettings>,
    /// In the order in which Postfix asks them.
    domains: Vec<(DomainClass, DomainList)>,
    /// The canonical tables that apply to an envelope's recipients, in their order.
    pub(super) canonical: Vec<Tables>,
    pub(super) virtual_aliases: Tables,
    pub(super) local_aliases: Tables,
    pub(super) transports: Tables,
    mailboxes: Tables,
}

impl Postfix {
    pub fn new(settings: Arc<PostfixSettings>) -> Self {
        let tables = |setting| Tables::new(&settings, settings.list(setting));
        let canonical = [
            ("recipient_canonical_classes", "recipient_canonical_maps"),
            ("canonical_classes", "canonical_maps"),
        ]
        .into_iter()
        .filter(|(classes, _)| settings.list(classes).contains(&"envelope_recipient"))
        .map(|(_, maps)| tables(maps));
        Self {
            domains: DOMAIN_SETTINGS
                .map(|(setting, class)| (class, DomainList::new(&settings, setting)))
                .into(),
            canonical: canonical.collect(),
            virtual_aliases: tables("virtual_alias_maps"),
            local_aliases: tables("alias_maps"),
            transports: tables("transport_maps"),
            mailboxes: tables("virtual_mailbox_maps"),
            settings,
        }
    }

    /// `Missing` for another site's domain.
    pub async fn class_of(&self, domain: &str) -> Lookup<DomainClass> {
        self.class(domain).await.into()
    }

    async fn class(&self, domain: &str) -> Result<Option<DomainClass>, CouldNotTell> {
        if self.is_destination(domain).await? {
            return Ok(Some(DomainClass::Host));
        }
        for (class, list) in self.domains.iter().filter(|(class, _)| *class != DomainClass::Host) {
            if list.has(domain).await? {
                return Ok(Some(*class));
            }
        }
        Ok(None)
    }

    /// Whether the domain is one of the host's own, as those in `mydestination` are.
    pub(super) async fn is_destination(&self, domain: &str) -> Result<bool, CouldNotTell> {
        match self.domains.iter().find(|(class, _)| *class == DomainClass::Host) {
            _ if address_literal(domain).is_some_and(|ip| ip.is_loopback()) => Ok(true),
            Some((_, list)) => list.has(domain).await,
            None => Ok(false),
        }
    }

    /// Tells `site` what only the tables know about `address`, so that [`Site::mailbox`] is right for it.
    pub async fn learn_domain(&self, site: &Site, address: &Address) -> Result<(), CouldNotTell> {
        let mut reached = site.mailbox(address).envelope_address().clone();
        for _ in 0..MAX_ROUTES {
            let class = self.class(reached.domain()).await?;
            site.note_domain(reached.domain(), class);
            let next = site.mailbox(address).envelope_address().clone();
            if next == reached {
                return if class == Some(DomainClass::Hosted) {
                    self.look_for_whole_name(site, &reached).await
                } else {
                    Ok(())
                };
            }
            reached = next;
        }
        Ok(())
    }

    /// Tells `site` whether a name with a delimiter other than `+` is a mailbox of its own. Where `-` is a delimiter,
    /// `mary-ann@` can still be a separate mailbox, and not a subaddress of `mary@`.
    async fn look_for_whole_name(&self, site: &Site, address: &Address) -> Result<(), CouldNotTell> {
        let (user, Some(_)) = site.split_subaddress(address.local()) else { return Ok(()) };
        let Some(delimiter) = address.local()[user.len()..].chars().next().filter(|&first| first != '+')
        else {
            return Ok(());
        };
        // A table of patterns gives the same answer for any subaddress, so compare with the answer for a made-up one.
        let made_up = format!("{user}{delimiter}sievegate.probe@{}", address.domain());
        let values = self.mailboxes.values(&[address.plain(), made_up].map(Key::Whole)).await?;
        site.note_whole_name(address, values[0].is_some() && values[0] != values[1]);
        Ok(())
    }

    /// Makes one look-up in each table that mail can need, and gives its name and the result.
    pub async fn try_tables(&self) -> Vec<(String, Result<(), String>)> {
        let of_domains = self.domains.iter().flat_map(|(_, list)| list.tables());
        let others = [&self.virtual_aliases, &self.local_aliases, &self.transports, &self.mailboxes];
        let mut names: Vec<&String> =
            of_domains.chain(&self.canonical).chain(others).flat_map(Tables::names).collect();
        names.sort();
        names.dedup();
        let key = format!("postmaster@{}", self.settings.get("mydomain"));
        let mut results = Vec::new();
        for name in names {
            let postmap = Postmap::new(&self.settings, vec![name.clone()]);
            results.push((name.clone(), postmap.look_up(&[&key]).await.map(drop)));
        }
        results
    }
}
