//! Follows an address as Postfix will: through the rewriting tables, and then, for the host's own
//! domains, through the aliases(5) of local(8).

use std::collections::HashSet;

use futures_util::future::BoxFuture;

use super::rewrite::{Rewriter, Unfollowed};
use super::site::Postfix;
use super::tables::Key;
use crate::directory::aliases::{Target, targets};
use crate::directory::expansion::{Expansion, InnerAlias, MAX_DEPTH, MAX_STEPS, Member, enclose};
use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, Site};
use crate::system::limits::Limit;
use crate::system::lookup::{CouldNotTell, Lookup};
use crate::text::names::fold_case;

/// Expands `address`. `Missing` if it is no alias. An inner alias for which `stays` is true is not expanded, and
/// becomes a member itself.
pub async fn expand(
    postfix: &Postfix,
    site: &Site,
    address: &Address,
    stays: &(dyn Fn(&Mailbox) -> bool + Sync),
) -> Lookup<Expansion> {
    let rewriter = Rewriter { postfix, site };
    let mut walk = Walk { rewriter, stays, open_aliases: Vec::new(), steps: 0 };
    let members = match walk.queue(address, None).await {
        Ok(members) if !members.is_empty() => members,
        Ok(_) => vec![Member::opaque(site.mailbox(address))],
        Err(Unfollowed::Runaway) => {
            Limit::AliasSize.reached(address);
            vec![Member::opaque(site.mailbox(address))]
        }
        Err(Unfollowed::Failed(CouldNotTell(why))) => return Lookup::CouldNotTell(why),
    };
    let expansion = Expansion::new(members, None);
    let itself = site.mailbox(address).envelope_address().folded();
    match &expansion.members[..] {
        [only] if only.is_person && only.mailbox.envelope_address().folded() == itself => Lookup::Missing,
        _ => Lookup::Found(expansion),
    }
}

/// An address at which Postfix delivers to the mailbox `address` and to nobody else. `Missing` if its
/// tables leave none.
pub async fn address_of_its_own(postfix: &Postfix, site: &Site, address: &Address) -> Lookup<Address> {
    let rewriter = Rewriter { postfix, site };
    let mailbox = site.mailbox(address).key();
    let mut walk = Walk { rewriter, stays: &|_| false, open_aliases: Vec::new(), steps: 0 };
    let address = rewriter.qualified(address);
    let result = match walk.deliver(address.clone(), None).await {
        Ok(members) if members.is_empty() => Ok(None),
        Ok(members) if members.iter().all(|member| member.is_person && member.mailbox.key() == mailbox) => {
            rewriter.direct_address(&address).await
        }
        // An aliases(5) entry has the mailbox's own name, and leads to others too.
        Ok(_) => walk.past_the_aliases(&address).await,
        Err(Unfollowed::Runaway) => Ok(None),
        Err(Unfollowed::Failed(failure)) => Err(failure),
    };
    result.into()
}

type Members = Result<Vec<Member>, Unfollowed>;

struct Walk<'a> {
    rewriter: Rewriter<'a>,
    stays: &'a (dyn Fn(&Mailbox) -> bool + Sync),
    /// The names of the aliases(5) entries that are being expanded, from the outermost.
    open_aliases: Vec<OpenAlias>,
    steps: usize,
}

struct OpenAlias {
    name: String,
    /// False if the current target goes back into Postfix's queue, which does not remember the entry that it came from.
    is_parent: bool,
}

/// An aliases(5) entry.
struct FoundAlias {
    name: String,
    value: String,
    /// The subaddress, with its delimiter, that `name` leaves out.
    unmatched: String,
}

impl Walk<'_> {
    /// The members that `address` leads to when it enters the queue, where the rewriting tables apply.
    /// `sender` is set by an `owner-` alias.
    async fn queue(&mut self, address: &Address, sender: Option<Address>) -> Members {
        let (site, stays) = (self.rewriter.site, self.stays);
        let stays = |address: &Address| stays(&site.mailbox(address));
        let queued = self.rewriter.rewrite(address, &stays).await?;
        let mut members = Vec::new();
        for address in &queued {
            members.push(self.deliver(address.clone(), sender.clone()).await?);
        }
        // A member whose own address also forwards to others cannot be reached alone, and so shares a copy with the
        // other targets of that address.
        for (index, address) in queued.iter().enumerate() {
            if !members[index].iter().any(Member::needs_whole_alias) {
                continue;
            }
            let sharing: HashSet<_> =
                self.rewriter.rewrite(address, &stays).await?.iter().map(Address::folded).collect();
            let indexes: Vec<_> =
                (0..queued.len()).filter(|&index| sharing.contains(&queued[index].folded())).collect();
            if indexes.contains(&index) && indexes.len() >= sharing.len() {
                let inner = InnerAlias { address: address.clone(), sender: sender.clone() };
                for index in indexes {
                    for member in &mut members[index] {
                        member.path.inner_alias = Some(inner.clone());
                    }
                }
            }
        }
        Ok(members.concat())
    }

    /// The members that `address` leads to when it leaves the queue, where only aliases(5) still applies.
    fn deliver(&mut self, address: Address, sender: Option<Address>) -> BoxFuture<'_, Members> {
        Box::pin(async move {
            self.steps += 1;
            if self.steps > MAX_STEPS || self.open_aliases.len() > MAX_DEPTH {
                return Err(Unfollowed::Runaway);
            }
            let Rewriter { postfix, site } = self.rewriter;
            postfix.learn_domain(site, &address).await?;
            let mailbox = site.mailbox(&address);
            if (self.stays)(&mailbox) {
                return Ok(vec![Member::person(mailbox, Some(address), sender)]);
            }
            let own_address = self.rewriter.direct_address(&address).await?;
            if !self.is_for_local_agent(mailbox.envelope_address()).await? {
                return Ok(vec![Member::person(mailbox, own_address, sender)]);
            }
            let mut entries = self.entries(mailbox.envelope_address().local()).await?;
            // An entry is not applied to its own targets again, so it can name its own mailbox.
            let count = entries.len();
            entries.retain(|entry| {
                !self.open_aliases.last().is_some_and(|open| open.is_parent && open.name == entry.name)
            });
            let meets_own_entry = entries.len() < count;
            let Some(entry) = entries.into_iter().next() else {
                let own_address = match own_address {
                    Some(address) if !meets_own_entry => Some(address),
                    _ => self.past_the_aliases(mailbox.envelope_address()).await?,
                };
                return Ok(vec![Member::person(mailbox, own_address, sender)]);
            };
            let mut members = self.expand_entry(&entry, &mailbox, sender.clone()).await?;
            enclose(&mut members, if meets_own_entry { None } else { own_address }, sender);
            Ok(members)
        })
    }

    /// Finds an address such as `\ann@host` that bypasses aliases(5), since local(8) applies no alias to a name that
    /// starts with a backslash. But smtpd(8) accepts such a name only on a port that does not check for unknown users.
    async fn past_the_aliases(&self, address: &Address) -> Result<Option<Address>, CouldNotTell> {
        let settings = &self.rewriter.postfix.settings;
        if !address.is_simple() || !settings.loopback_ports_take_any_user() {
            return Ok(None);
        }
        for host in [address.domain().to_owned()].into_iter().chain(settings.host_domains()) {
            let form = Address::new(&format!("\\{}", address.local()), &host);
            if self.is_for_local_agent(&form).await? && self.rewriter.direct_address(&form).await?.is_some() {
                return Ok(Some(form));
            }
        }
        Ok(None)
    }

    async fn expand_entry(
        &mut self,
        entry: &FoundAlias,
        alias: &Mailbox,
        sender: Option<Address>,
    ) -> Members {
        // A second round of a loop leads to nobody new, and Postfix ends it with a bounce.
        if self.open_aliases.iter().any(|open| open.name == entry.name) {
            return Ok(Vec::new());
        }
        let sender = self.owner_of(&entry.name).await?.or(sender);
        let mut addresses = Vec::new();
        let mut members = Vec::new();
        for target in targets(&entry.value, true) {
            match target {
                Target::Address(address) | Target::User(address) => {
                    addresses.push(self.rewriter.with_suffix(&address, "alias", &entry.unmatched))
                }
                Target::Domain(_) | Target::Opaque => members.push(Member::opaque(alias.clone())),
            }
        }
        for address in addresses {
            let is_parent =
                self.is_for_local_agent(self.rewriter.site.mailbox(&address).envelope_address()).await?;
            self.open_aliases.push(OpenAlias { name: entry.name.clone(), is_parent });
            // local(8) delivers to a local target itself, and puts any other target back into the queue.
            let found = if is_parent {
                self.deliver(address, sender.clone()).await
            } else {
                self.queue(&address, sender.clone()).await
            };
            self.open_aliases.pop();
            members.extend(found?);
        }
        Ok(members)
    }

    /// local(8) looks for an entry with the subaddress, and then without.
    async fn entries(&self, local: &str) -> Result<Vec<FoundAlias>, CouldNotTell> {
        let (user, suffix) = self.rewriter.user_and_suffix(local);
        let mut names = vec![fold_case(local), fold_case(user)];
        names.dedup();
        let keys: Vec<_> = names.iter().cloned().map(Key::Whole).collect();
        let values = self.rewriter.postfix.local_aliases.values(&keys).await?;
        let found = names.into_iter().zip(values).zip(["", suffix]);
        Ok(found
            .filter_map(|((name, value), unmatched)| {
                Some(FoundAlias { name, value: value?, unmatched: unmatched.into() })
            })
            .collect())
    }

    /// The envelope sender for an entry's targets, if it has an `owner-` entry.
    async fn owner_of(&self, name: &str) -> Result<Option<Address>, CouldNotTell> {
        let Postfix { settings, local_aliases, .. } = self.rewriter.postfix;
        let owner = format!("owner-{name}");
        if !settings.is_on("owner_request_special") {
            return Ok(None);
        }
        let Some((_, value)) = local_aliases.first(&[Key::Whole(owner.clone())]).await? else {
            return Ok(None);
        };
        let address = if settings.is_on("expand_owner_alias") {
            Address::from_path(value.as_bytes())
        } else {
            Address::new(&owner, "")
        };
        Ok(Some(self.rewriter.qualified(&address)))
    }

    /// Whether local(8) delivers to this address. No other delivery agent applies aliases(5).
    async fn is_for_local_agent(&self, address: &Address) -> Result<bool, CouldNotTell> {
        let postfix = self.rewriter.postfix;
        if !postfix.is_destination(address.domain()).await? {
            return Ok(false);
        }
        // The keys are tried in the order that transport(5) gives.
        let (user, _) = self.rewriter.user_and_suffix(address.local());
        let partial = [format!("{user}@{}", address.domain()), address.domain().into(), "*".into()];
        let keys: Vec<_> =
            [Key::Whole(address.plain())].into_iter().chain(partial.map(Key::Partial)).collect();
        let transport = match postfix.transports.first(&keys).await? {
            Some((_, transport)) if !transport.starts_with(':') => transport,
            _ => postfix.settings.get("local_transport").into(),
        };
        Ok(postfix.settings.transport(&transport).is_some_and(|service| service.command == "local"))
    }
}
