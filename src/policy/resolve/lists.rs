//! Finds every list that mail to an address would reach, so that no route goes round a gate.

use std::collections::HashSet;

use parking_lot::Mutex;

use super::aliases::{expand, expand_until};
use super::bare_names::BareNames;
use crate::directory::expansion::{Expansion, Member};
use crate::policy::load::Policy;
use crate::smtp::envelope::RcptTo;
use crate::smtp::site::Mailbox;
use crate::system::lookup::{CouldNotTell, Lookup};

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Stop at a nested list, and leave it out. Such a list is a target of its own, with its own gates.
    ToTargets,
    All,
}

/// The lists that mail to `rcpt`, whose canonical form is `mailbox`, would reach.
pub async fn lists_behind(
    policy: &Policy,
    rcpt: &RcptTo,
    mailbox: &Mailbox,
    bare_names: BareNames,
    depth: Depth,
) -> Result<Vec<Mailbox>, CouldNotTell> {
    let is_list = |mailbox: &Mailbox| policy.lists.find(mailbox).is_some();
    let passed = Mutex::new(vec![mailbox.clone()]);
    let stays = |inner: &Mailbox| {
        let stays = depth == Depth::ToTargets && is_list(inner) && inner.key() != mailbox.key();
        if !stays {
            passed.lock().push(inner.clone());
        }
        stays
    };
    expand_until(policy, rcpt, mailbox, bare_names, &stays).await.known()?;

    let (mut lists, mut seen) = (Vec::new(), HashSet::new());
    for next in passed.into_inner().into_iter().filter(|next| seen.insert(next.address.key())) {
        if is_list(&next) {
            lists.push(next);
            continue;
        }
        for list in policy.lists.namesakes(&policy.site, &next) {
            let given = if next == *mailbox { rcpt.clone() } else { RcptTo::to(next.envelope_address()) };
            if is_another_name_for(policy, &given, &next, &list).await? {
                lists.push(list);
            }
        }
    }
    Ok(lists)
}

/// Whether `mailbox`, which has the list's name in another of our domains, leads to the same people.
async fn is_another_name_for(
    policy: &Policy,
    rcpt: &RcptTo,
    mailbox: &Mailbox,
    list: &Mailbox,
) -> Result<bool, CouldNotTell> {
    let is_for_local_agent = rcpt.resolved.as_ref().map(|resolved| resolved.is_for_local_agent());
    if policy.postfix.is_none() && policy.virtusertable.is_none() {
        let entry = |mailbox| policy.aliases.find(mailbox, true).map(|found| &found.alias.at);
        let has_bare_key = entry(mailbox) != policy.aliases.find(mailbox, false).map(|found| &found.alias.at);
        return Ok(match is_for_local_agent {
            Some(true) => has_bare_key || entry(mailbox).is_none(),
            Some(false) => false,
            None => has_bare_key,
        });
    }
    let own = expand(policy, rcpt, mailbox, BareNames::Primary).await;
    let lists = expand(policy, &RcptTo::to(list.envelope_address()), list, BareNames::Primary).await;
    Ok(match (own.known()?, lists.known()?) {
        (Some(own), Some(lists)) => members(&own) == members(&lists),
        (None, None) => policy.site.has_system_users(mailbox) && policy.site.has_system_users(list),
        _ => false,
    })
}

/// The members of an alias, as names that can be compared. A pipe or a file goes by the name of its alias.
fn members(alias: &Expansion) -> HashSet<String> {
    let name = |Member { mailbox, is_person, .. }: &Member| {
        if *is_person { mailbox.key().to_string() } else { mailbox.user.clone() }
    };
    alias.members.iter().map(name).collect()
}

/// Returns `Found` if mail to `mailbox` would reach a mailing list. Mail that we write does not pass a list's
/// gate, so it must not be sent to such an address.
pub async fn leads_to_a_list(policy: &Policy, mailbox: &Mailbox) -> Lookup<()> {
    if policy.lists.is_empty() {
        return Lookup::Missing;
    }
    let rcpt = RcptTo::to(mailbox.envelope_address());
    let lists = Box::pin(lists_behind(policy, &rcpt, mailbox, BareNames::Primary, Depth::All)).await;
    match lists {
        Ok(lists) if lists.is_empty() => Lookup::Missing,
        Ok(_) => Lookup::Found(()),
        Err(CouldNotTell(why)) => Lookup::CouldNotTell(why),
    }
}
