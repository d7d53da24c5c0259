//! An LDAP directory: users, aliases and passwords, with a short cache.

mod rule_order;
mod search;
mod servers;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use ldap3::Mod;
pub use ldap3::Scope;
use parking_lot::Mutex;

pub use self::search::{Answer, LdapEntry, Query};
use self::servers::{Failure, Servers, is_server};
use crate::config::{Config, Dialect, LdapSection};
use crate::directory::aliases::{Alias, Target};
use crate::smtp::address::Address;
use crate::smtp::site::Mailbox;
use crate::system::cache::Cache;
use crate::system::lookup::Lookup;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::diagnostic::Location;
use crate::text::file::Loader;

const CACHE_BYTES: usize = 64 << 20;
const NO_SUCH_OBJECT: u32 = 32;
const INVALID_DN: u32 = 34;
/// The results of a bind that mean "no": the account is locked, barred or has another password.
const BIND_REFUSALS: [u32; 5] = [19, 48, 49, 50, 53];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    Cached,
    Fresh,
}

pub struct Ldap {
    pub settings: LdapSection,
    at: Location,
    servers: Servers,
    orders_rules: bool,
    /// For each query, the time at which it was asked, and its answer.
    cache: Mutex<Cache<String, (Instant, Arc<Answer>)>>,
}

fn filter_for(template: &str, mailbox: &Mailbox) -> String {
    let (mut parts, key) = (template.split('$'), mailbox.key());
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |filter, part| match part.split_at_checked(1) {
        Some(("A", rest)) => filter + &ldap3::ldap_escape(key.as_str()) + rest,
        Some(("U", rest)) => filter + &ldap3::ldap_escape(&mailbox.user) + rest,
        Some(("D", rest)) => filter + &ldap3::ldap_escape(&mailbox.domain) + rest,
        _ => filter + "$" + part,
    })
}

impl Ldap {
    pub fn load(config: &Config, loader: &mut Loader) -> Option<Arc<Self>> {
        let settings = config.ldap.as_ref()?;
        let mut error =
            |key, cause, cure| loader.report.push(config.place(&["ldap", key]).error(cause, cure));
        if settings.url.0.is_empty() || !settings.url.0.iter().all(|url| is_server(url)) {
            error("url", "this is not an LDAP URL with a host", "write it as ldaps://ldap.example.org");
            return None;
        }
        for (key, filter) in
            [("user_filter", Some(&settings.user_filter)), ("alias_filter", settings.alias_filter.as_ref())]
        {
            if filter.is_some_and(|filter| {
                ldap3::parse_filter(filter).is_err() || !(filter.contains("$A") || filter.contains("$U"))
            }) {
                error(key, "this is not a filter with `$A` or `$U` in it", "write it as (mail=$A)");
            }
        }
        if ldap3::parse_filter(&settings.domain_filter).is_err() || !settings.domain_filter.contains("$D") {
            error(
                "domain_filter",
                "this is not a filter with `$D` in it",
                "write it as (associatedDomain=$D)",
            );
        }
        if settings.parental_controls.is_some() != settings.filter_reference.is_some() {
            let key =
                if settings.filter_reference.is_some() { "filter_reference" } else { "parental_controls" };
            error(key, "this does nothing alone", "set both `parental_controls` and `filter_reference`");
        }
        Some(Arc::new(Self {
            settings: settings.clone(),
            at: config.place(&["ldap", "alias_filter"]).location,
            orders_rules: config.access.dialect == Some(Dialect::Oracle),
            servers: Servers::new(
                settings,
                crate::config::tls::client(config, settings.ca_file.as_ref(), loader),
            ),
            cache: Mutex::new(Cache::new(CACHE_BYTES)),
        }))
    }

    /// Searches the directory, or answers from the cache. If the configured base does not exist, that is a failure and
    /// not a miss, since otherwise every user would seem to be gone.
    pub async fn search(&self, query: Query, freshness: Freshness) -> Lookup<Arc<Answer>> {
        let (key, started) = (format!("{query:?}"), Instant::now());
        let known = self.cache.lock().get(&key);
        let answer = match known {
            Some((at, answer)) if freshness == Freshness::Cached && at.elapsed() < self.settings.cache.0 => {
                answer
            }
            _ => {
                let query = &query;
                let search = |mut connection| async move { search::search(&mut connection, query).await };
                let answer = match self.servers.run(search).await {
                    Ok(answer) => answer,
                    Err(Failure::Refused { code: NO_SUCH_OBJECT | INVALID_DN, .. })
                        if query.base != self.settings.base =>
                    {
                        Answer::default()
                    }
                    Err(why) => return Lookup::failed(LookupKind::Ldap, &query.filter, why),
                };
                self.remember(key, started, answer.into())
            }
        };
        if answer.entries.is_empty() { Lookup::Missing } else { Lookup::Found(answer) }
    }

    fn remember(&self, key: String, at: Instant, answer: Arc<Answer>) -> Arc<Answer> {
        let size = 500 + key.len() + answer.entries.iter().map(LdapEntry::size).sum::<usize>();
        self.cache.lock().insert(key, (at, answer.clone()), size);
        answer
    }

    async fn about(
        &self,
        filter: &str,
        mailbox: &Mailbox,
        attributes: &[&str],
        freshness: Freshness,
    ) -> Lookup<Arc<Answer>> {
        // A filter without the domain would match our own `ann` for an `ann` in any other domain.
        if !mailbox.is_local && !filter.contains("$A") && !filter.contains("$D") {
            return Lookup::Missing;
        }
        let query = Query {
            base: self.settings.base.clone(),
            scope: Scope::Subtree,
            filter: filter_for(filter, mailbox),
            attributes: attributes.iter().map(|&name| name.into()).collect(),
        };
        self.search(query, freshness).await
    }

    /// The user's entry, with these attributes.
    ///
    /// If several entries have the address, none is used, so that one user's script cannot decide on another's mail. A
    /// cached look-up, as for mail, then gives `Missing`. A fresh one, as for a login or an upload, fails.
    pub async fn user(
        &self,
        mailbox: &Mailbox,
        attributes: &[&str],
        freshness: Freshness,
    ) -> Lookup<LdapEntry> {
        self.about(&self.settings.user_filter, mailbox, attributes, freshness).await.and_then(|answer| {
            if !answer.is_cut
                && let [entry] = &answer.entries[..]
            {
                return Lookup::Found(entry.clone());
            }
            let names: Vec<_> = answer.entries.iter().take(5).map(|entry| &*entry.dn).collect();
            let why = format!(
                "more than one entry matches `user_filter` ({}), so none is used; give the address to one",
                names.join(" and ")
            );
            let failure = Lookup::failed(LookupKind::Ldap, mailbox.key().as_str(), why);
            if freshness == Freshness::Fresh { failure } else { Lookup::Missing }
        })
    }

    pub async fn alias(&self, mailbox: &Mailbox) -> Lookup<Alias> {
        let Some(filter) = &self.settings.alias_filter else { return Lookup::Missing };
        let attribute = &self.settings.alias_attribute;
        self.about(filter, mailbox, &[attribute], Freshness::Cached).await.and_then(|answer| {
            let values = answer.entries.iter().flat_map(|entry| entry.values(attribute));
            let mut targets: Vec<_> = values.map(|value| Target::Address(Address::from_path(value))).collect();
            if answer.is_cut {
                let why = format!(
                    "the server gave only {} of this alias's entries, so it is left whole to the MTA; raise the size limit for `bind_dn`",
                    answer.entries.len()
                );
                lookup_failed(LookupKind::Ldap, mailbox.key().as_str(), why);
                targets.push(Target::Opaque);
            }
            if targets.is_empty() {
                return Lookup::Missing;
            }
            Lookup::Found(Alias { targets, passes_subaddress: true, owner: None, at: self.at.clone() })
        })
    }

    /// Joins the values of an attribute into one script. A line end goes between them, or a comment at the end of one
    /// value could swallow the next.
    pub fn script(&self, entry: &LdapEntry, attribute: &str) -> Option<Vec<u8>> {
        let (values, line_end) = (entry.values(attribute), &b"\r\n"[..]);
        let script = if self.orders_rules {
            rule_order::in_order(values).join(line_end)
        } else {
            values.join(line_end)
        };
        Some(script).filter(|script| !script.is_empty())
    }

    /// Whether the entry's rules have `Order` comments, which are ignored because the dialect is not Oracle's.
    pub fn ignores_order(&self, entry: &LdapEntry) -> bool {
        !self.orders_rules && rule_order::has_order(entry.values(&self.settings.active_attribute))
    }

    /// Every entry below `base` that has a script in `attribute`, for `check`.
    pub async fn with_scripts(&self, base: &str, attribute: &str) -> Lookup<Arc<Answer>> {
        let query = Query {
            base: base.into(),
            scope: Scope::Subtree,
            filter: format!("({attribute}=*)"),
            attributes: vec![attribute.into()],
        };
        self.search(query, Freshness::Fresh).await
    }

    /// The script of the mailbox's domain. The domain's entry is found by its name, as in Sun's Schema 2, or else by its
    /// place in a tree of `dc` entries, as in Schema 1.
    pub async fn domain_script(&self, mailbox: &Mailbox) -> Lookup<Vec<u8>> {
        let LdapSection { base, domain_attribute, domain_filter, domain_root, .. } = &self.settings;
        let mut found = self.about(domain_filter, mailbox, &[domain_attribute], Freshness::Cached).await;
        if matches!(found, Lookup::Missing) {
            let labels = mailbox.domain.split('.').map(|label| format!("dc={}", ldap3::dn_escape(label)));
            let root = Some(domain_root.as_ref().unwrap_or(base).clone()).filter(|root| !root.is_empty());
            let dn = labels.chain(root).collect::<Vec<_>>().join(",");
            let query = Query::for_entry(dn, vec![domain_attribute.clone()]);
            found = self.search(query, Freshness::Cached).await;
        }
        found.and_then(|answer| {
            // Only Messaging Server writes this attribute, so its order of rules holds in every dialect.
            let rules =
                answer.entries.iter().flat_map(|entry| rule_order::in_order(entry.values(domain_attribute)));
            Some(rules.collect::<Vec<_>>().join(&b"\r\n"[..])).filter(|script| !script.is_empty()).into()
        })
    }

    /// The script that the head of the user's household set.
    pub async fn household_script(&self, mailbox: &Mailbox) -> Lookup<Vec<u8>> {
        let LdapSection {
            parental_controls: Some(switch),
            filter_reference: Some(reference),
            household_filter,
            household_owner,
            ..
        } = &self.settings
        else {
            return Lookup::Missing;
        };
        let user = match self.user(mailbox, &[switch, reference], Freshness::Cached).await {
            Lookup::Found(user) => user,
            Lookup::Missing => return Lookup::Missing,
            Lookup::CouldNotTell(why) => return Lookup::CouldNotTell(why),
        };
        if !user.text(switch).is_some_and(|value| value.eq_ignore_ascii_case("yes")) {
            return Lookup::Missing;
        }
        let Some(dn) = user.text(reference) else { return Lookup::Missing };
        let query = Query::for_entry(dn, vec![household_filter.clone(), household_owner.clone()]);
        self.search(query, Freshness::Cached).await.and_then(|head| {
            head.entries[0].text(household_owner).and(self.script(&head.entries[0], household_filter)).into()
        })
    }

    /// `Found` if the password is the user's.
    pub async fn check_password(&self, mailbox: &Mailbox, password: &str) -> Lookup<()> {
        let user = match self.user(mailbox, &["1.1"], Freshness::Fresh).await {
            // With no password a bind is anonymous, and succeeds (RFC 4513 §5.1.2).
            Lookup::Found(user) if !password.is_empty() => user,
            Lookup::Found(_) | Lookup::Missing => return Lookup::Missing,
            Lookup::CouldNotTell(why) => return Lookup::CouldNotTell(why),
        };
        match self.servers.bind(&user.dn, password).await {
            Ok(()) => Lookup::Found(()),
            Err(Failure::Refused { code, .. }) if BIND_REFUSALS.contains(&code) => Lookup::Missing,
            Err(why) => Lookup::failed(LookupKind::Ldap, &user.dn, why),
        }
    }

    /// Replaces all the values of some attributes of one entry, in one step.
    pub async fn replace(&self, dn: &str, attributes: Vec<(&str, HashSet<Vec<u8>>)>) -> Result<(), String> {
        let changes =
            attributes.into_iter().map(|(name, values)| Mod::Replace(name.as_bytes().to_vec(), values));
        let changes: &Vec<_> = &changes.collect();
        let modify = |mut connection: ldap3::Ldap| async move {
            connection.modify(dn, changes.clone()).await?.success()
        };
        let result = self.servers.run(modify).await;
        self.cache.lock().clear();
        result.map(drop).map_err(|why| why.to_string())
    }
}
