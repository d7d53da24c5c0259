//! What Postfix's cleanup(8) makes of a recipient as it queues a message: canonical(5), masquerading, and
//! then virtual(5).

use std::collections::HashSet;

use super::site::Postfix;
use super::tables::{Key, Tables};
use crate::directory::aliases::{Target, targets};
use crate::directory::expansion::{MAX_DEPTH, MAX_MEMBERS};
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::system::lookup::CouldNotTell;
use crate::text::names::is_at_or_below;

/// Postfix refuses a longer address from a table.
const LONGEST_ADDRESS: usize = 1000;

/// Why an address was not followed to its end.
pub enum Unfollowed {
    Failed(CouldNotTell),
    /// The expansion loops or is too large. Postfix reports that itself, if it is given the address unchanged.
    Runaway,
}

impl From<CouldNotTell> for Unfollowed {
    fn from(failure: CouldNotTell) -> Self {
        Self::Failed(failure)
    }
}

#[derive(Clone, Copy)]
pub struct Rewriter<'a> {
    pub postfix: &'a Postfix,
    pub site: &'a Site,
}

/// One of the keys under which an address is looked up.
struct Attempt {
    key: Key,
    /// Whether the key leaves out the subaddress, which then goes on to the results.
    drops_subaddress: bool,
}

impl Rewriter<'_> {
    /// The addresses that are queued for `address`. An address for which `stays` is true is not looked up in
    /// virtual(5).
    pub async fn rewrite(
        self,
        address: &Address,
        stays: &(dyn Fn(&Address) -> bool + Sync),
    ) -> Result<Vec<Address>, Unfollowed> {
        let mut addresses = vec![self.masqueraded(self.canonical(self.qualified(address)).await?)];
        // An address that is among its own results is final.
        let mut final_ones = HashSet::new();
        let mut index = 0;
        while index < addresses.len() {
            let mut chain = Vec::new();
            while !final_ones.contains(&addresses[index].folded()) && !stays(&addresses[index]) {
                let current = addresses[index].folded();
                let Some(results) =
                    self.look_up(&self.postfix.virtual_aliases, "virtual", &addresses[index]).await?
                else {
                    break;
                };
                if results.iter().any(|result| result.folded() == current) {
                    final_ones.insert(current);
                } else if chain.contains(&current) || chain.len() > MAX_DEPTH {
                    return Err(Unfollowed::Runaway);
                } else {
                    chain.push(current);
                }
                let mut results = results.into_iter();
                addresses[index] = results.next().ok_or(Unfollowed::Runaway)?;
                addresses.extend(results);
                if addresses.len() > MAX_MEMBERS {
                    return Err(Unfollowed::Runaway);
                }
            }
            index += 1;
        }
        Ok(addresses)
    }

    /// Each list of tables is applied until it changes nothing more.
    async fn canonical(self, mut address: Address) -> Result<Address, Unfollowed> {
        /// Postfix has the same limit.
        const MAX_ROUNDS: usize = 10;
        for tables in &self.postfix.canonical {
            for _ in 0..MAX_ROUNDS {
                let results = self.look_up(tables, "canonical", &address).await?.unwrap_or_default();
                match results.into_iter().next() {
                    Some(result) if result.folded() != address.folded() => address = result,
                    _ => break,
                }
            }
        }
        Ok(address)
    }

    /// The first of `masquerade_domains` that is the address's domain, or a parent of it, decides.
    fn masqueraded(self, address: Address) -> Address {
        let settings = &self.postfix.settings;
        let is_exempt = |name: &&str| name.eq_ignore_ascii_case(address.local());
        if !settings.list("masquerade_classes").contains(&"envelope_recipient")
            || settings.list("masquerade_exceptions").iter().any(is_exempt)
        {
            return address;
        }
        let domain = address.domain().to_lowercase();
        for item in settings.domain_items("masquerade_domains") {
            let parent = item.text.to_lowercase();
            if is_at_or_below(&domain, &parent) {
                return if item.excludes { address } else { Address::new(address.local(), &parent) };
            }
        }
        address
    }

    /// `kind` is the word for these tables in `propagate_unmatched_extensions`.
    async fn look_up(
        self,
        tables: &Tables,
        kind: &str,
        address: &Address,
    ) -> Result<Option<Vec<Address>>, Unfollowed> {
        if tables.names().is_empty() {
            return Ok(None);
        }
        let attempts = self.attempts(address).await?;
        let keys: Vec<_> = attempts.iter().map(|attempt| attempt.key.clone()).collect();
        let Some((index, value)) = tables.first(&keys).await? else { return Ok(None) };
        let (user, suffix) = self.user_and_suffix(address.local());
        let (matched, unmatched) =
            if attempts[index].drops_subaddress { (user, suffix) } else { (address.local(), "") };
        let mut results = Vec::new();
        for target in targets(&value, false) {
            let result = match target {
                Target::Address(result) | Target::User(result) => result,
                Target::Domain(domain) => Address::new(matched, &domain),
                Target::Opaque => return Err(Unfollowed::Runaway),
            };
            results.push(self.with_suffix(&result, kind, unmatched));
        }
        if results.iter().any(|result| result.spelling().len() > LONGEST_ADDRESS) {
            return Err(Unfollowed::Runaway);
        }
        Ok(Some(results))
    }

    /// The keys for `address`, in the order of virtual(5). A key without a domain is tried only if the address's domain
    /// is `myorigin` or is in `mydestination`.
    async fn attempts(self, address: &Address) -> Result<Vec<Attempt>, CouldNotTell> {
        let (local, domain) = (address.local(), address.domain());
        let (user, suffix) = self.user_and_suffix(local);
        let quoted = |local, domain| Address::new(local, domain).text().into_owned();
        let mut attempts = vec![Attempt { key: Key::Whole(quoted(local, domain)), drops_subaddress: false }];
        let mut add =
            |key, drops_subaddress| attempts.push(Attempt { key: Key::Partial(key), drops_subaddress });
        if !suffix.is_empty() {
            add(quoted(user, domain), true);
        }
        let is_origin = domain.eq_ignore_ascii_case(self.postfix.settings.get("myorigin"));
        if is_origin || self.postfix.is_destination(domain).await? {
            add(quoted(local, ""), false);
            if !suffix.is_empty() {
                add(quoted(user, ""), true);
            }
        }
        add(format!("@{domain}"), false);
        Ok(attempts)
    }

    /// Splits `ann+news` into `ann` and `+news`.
    pub fn user_and_suffix(self, local: &str) -> (&str, &str) {
        local.split_at(self.site.split_subaddress(local).0.len())
    }

    /// Completes a table's result with a domain. If tables of this `kind` pass subaddresses on, it also adds `suffix`,
    /// the subaddress that the key left out.
    pub fn with_suffix(self, result: &Address, kind: &str, suffix: &str) -> Address {
        let result = self.qualified(result);
        if suffix.is_empty() || !self.postfix.settings.list("propagate_unmatched_extensions").contains(&kind)
        {
            return result;
        }
        Address::new(&format!("{}{suffix}", result.local()), result.domain())
    }

    /// The standard form of trivial-rewrite(8), in which every address has a domain.
    pub fn qualified(self, address: &Address) -> Address {
        let settings = &self.postfix.settings;
        let (local, domain) = match (address.local(), address.domain()) {
            (local, "")
                if settings.is_on("swap_bangpath")
                    && let Some((host, user)) = local.split_once('!') =>
            {
                (user, host)
            }
            (local, "")
                if settings.is_on("allow_percent_hack")
                    && let Some(parts) = local.rsplit_once('%') =>
            {
                parts
            }
            (local, "") => (local, settings.get("myorigin")),
            parts => parts,
        };
        if settings.is_on("append_dot_mydomain") && !domain.contains(['.', '[']) {
            Address::new(local, &format!("{domain}.{}", settings.get("mydomain")))
        } else {
            Address::new(local, domain)
        }
    }

    /// An address that is queued for the mailbox at `address` and for nothing else, if there is one.
    ///
    /// With `cy@example.org cy@example.org, archive@example.org` in a table, mail to Cy's own address reaches the
    /// archive too. But Postfix resolves a route through this host only after it has applied its tables, so
    /// `example.org!cy@mx.example.org` reaches Cy alone. Each form is looked up in the tables, and is used only if they
    /// leave it unchanged.
    pub async fn direct_address(self, address: &Address) -> Result<Option<Address>, CouldNotTell> {
        for form in [address.clone()].into_iter().chain(self.routed_forms(address)) {
            match self.rewrite(&form, &|_| false).await {
                Ok(results) if results.iter().all(|result| result.folded() == form.folded()) => {
                    return Ok(Some(form));
                }
                Ok(_) | Err(Unfollowed::Runaway) => {}
                Err(Unfollowed::Failed(failure)) => return Err(failure),
            }
        }
        Ok(None)
    }

    fn routed_forms(self, address: &Address) -> Vec<Address> {
        let settings = &self.postfix.settings;
        let (local, domain) = (address.local(), address.domain());
        let mut forms = Vec::new();
        if address.is_simple() && !domain.starts_with('[') {
            for host in &settings.host_domains() {
                if settings.is_on("swap_bangpath") {
                    forms.push(Address::new(&format!("{domain}!{local}"), host));
                }
                if settings.is_on("allow_percent_hack") {
                    forms.push(Address::new(&format!("{local}%{domain}"), host));
                }
            }
        }
        forms
    }
}
