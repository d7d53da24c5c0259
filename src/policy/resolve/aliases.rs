//! Expands an address to the mailboxes behind it.
//!
//! With `site.postfix`, Postfix's own tables are used. With `site.virtusertable`, that file and the aliases are
//! read as Sendmail reads them. Otherwise the alias files are asked first, and then LDAP.

use std::collections::HashMap;

use futures_util::future::join_all;

use super::bare_names::BareNames;
use crate::directory::aliases::{Found, Walk};
use crate::directory::expansion::{Expansion, Member};
use crate::directory::postfix;
use crate::directory::virtusertable::{is_past_the_aliases, past_the_aliases};
use crate::policy::automatic::is_robot;
use crate::policy::load::Policy;
use crate::smtp::address::Address;
use crate::smtp::envelope::{RcptTo, Resolved};
use crate::smtp::site::Mailbox;
use crate::system::lookup::{CouldNotTell, Lookup};
use crate::text::names::unicode_domain;

/// How many members of a group are looked up at a time.
pub(super) const AT_ONCE: usize = 32;

/// Expands `rcpt`, whose canonical form is `mailbox`. Returns `Missing` if the address is not an alias.
pub async fn expand(
    policy: &Policy,
    rcpt: &RcptTo,
    mailbox: &Mailbox,
    bare_names: BareNames,
) -> Lookup<Expansion> {
    // A mailing list behind another alias is left unexpanded, so that mail to the list still has to pass its gate.
    let is_inner_list = |inner: &Mailbox| policy.lists.find(inner).is_some() && inner.key() != mailbox.key();
    expand_until(policy, rcpt, mailbox, bare_names, &is_inner_list).await
}

/// Expands `rcpt` as [`expand`] does, but leaves unexpanded each mailbox for which `stays` returns true.
pub async fn expand_until(
    policy: &Policy,
    rcpt: &RcptTo,
    mailbox: &Mailbox,
    bare_names: BareNames,
    stays: &(dyn Fn(&Mailbox) -> bool + Sync),
) -> Lookup<Expansion> {
    if let Some(postfix) = &policy.postfix {
        return Box::pin(postfix::expand(postfix, &policy.site, &rcpt.address, stays)).await;
    }
    if let Some(table) = &policy.virtusertable {
        let resolved = rcpt.resolved.as_ref().filter(|resolved| resolved.is_for_local_agent());
        let user = resolved.map(|resolved| &*resolved.address).filter(|user| !user.is_empty());
        let address = mailbox.envelope_address();
        return table.expand(&policy.aliases, &policy.site, address, user, stays).into();
    }
    let ldap = policy.ldap.as_ref().filter(|ldap| ldap.settings.alias_filter.is_some());
    let is_for_local_agent =
        mailbox.is_local && rcpt.resolved.as_ref().is_some_and(Resolved::is_for_local_agent);
    let find = |next: &Mailbox| {
        let is_covered = (is_for_local_agent && next == mailbox) || bare_names.cover(&policy.site, next);
        policy.aliases.find(next, is_covered)
    };
    if find(mailbox).is_none() && ldap.is_none() {
        return Lookup::Missing;
    }
    let mut walk =
        Walk::new(&policy.site, mailbox.clone()).with_bare_targets_in(bare_names.domain(&policy.site));
    let mut answers = HashMap::new();
    while let Some(next) = walk.next() {
        if let Some(ldap) = ldap
            && next.is_local
            && find(&next).is_none()
            && !answers.contains_key(&next.key())
        {
            let ahead = walk
                .upcoming()
                .take(AT_ONCE - 1)
                .filter(|next| next.is_local && !answers.contains_key(&next.key()));
            let ask = async |mailbox: Mailbox| (mailbox.key(), ldap.alias(&mailbox).await);
            let asked: Vec<_> = [&next].into_iter().chain(ahead).cloned().map(ask).collect();
            answers.extend(join_all(asked).await);
        }
        match (find(&next), answers.get(&next.key())) {
            _ if stays(&next) => walk.answer(None, next),
            (None, Some(answer)) => match answer {
                Lookup::Found(alias) => walk.answer(Some(Found { alias, is_exact: false }), next),
                Lookup::Missing => walk.answer(None, next),
                Lookup::CouldNotTell(why) => return Lookup::CouldNotTell(why.clone()),
            },
            (found, _) => walk.answer(found, next),
        }
    }
    walk.finish().into()
}

/// Looks up an address's domain in Postfix's tables. Call this before working out the address's mailbox.
pub async fn learn_domain(policy: &Policy, address: &Address) -> Result<(), CouldNotTell> {
    match &policy.postfix {
        Some(postfix) => Box::pin(postfix.learn_domain(&policy.site, address)).await,
        None => Ok(()),
    }
}

/// The mailbox of `address`, once [`learn_domain`] has looked up its domain.
pub async fn look_up_mailbox(policy: &Policy, address: &Address) -> Result<Mailbox, CouldNotTell> {
    learn_domain(policy, address).await?;
    Ok(policy.site.mailbox(address))
}

/// An address at which the MTA delivers to `owner` alone, in the folder that `folder_address` names. Returns
/// `Missing` if the MTA's aliases would send such mail to anyone else.
pub async fn direct_address(policy: &Policy, owner: &Mailbox, folder_address: Address) -> Lookup<Address> {
    let mailbox = policy.site.mailbox(&folder_address);
    if let Some(postfix) = &policy.postfix {
        // The folder's address reads as another user whose name starts with the owner's. So it is made with a
        // delimiter that Postfix does not know, and would not reach the owner.
        if mailbox.domain == owner.domain
            && mailbox.key() != owner.key()
            && mailbox.user.starts_with(&owner.user)
        {
            return Lookup::Missing;
        }
        return Box::pin(postfix::address_of_its_own(postfix, &policy.site, &folder_address)).await;
    }
    match expand(policy, &RcptTo::to(&folder_address), &mailbox, BareNames::Primary).await {
        Lookup::Missing => Lookup::Found(folder_address),
        // An operator may have made an alias of the folder's address on purpose.
        Lookup::Found(_)
            if mailbox.key() != owner.key() || policy.aliases.named(&folder_address.key()).is_some() =>
        {
            Lookup::Found(folder_address)
        }
        Lookup::Found(alias)
            if alias.members.iter().all(|member| member.is_person && member.mailbox.key() == owner.key()) =>
        {
            Lookup::Found(folder_address)
        }
        // A Sendmail alias that keeps and forwards, such as `ann: \ann, ann@example.net`, names its user with a
        // backslash. A backslash before the folder's address bypasses the alias in the same way.
        Lookup::Found(alias) => {
            let is_kept = |member: &Member| {
                member.mailbox.key() == owner.key()
                    && member.path.address.as_ref().is_some_and(is_past_the_aliases)
            };
            if !alias.members.iter().any(is_kept) {
                return Lookup::Missing;
            }
            past_the_aliases(&Address::new(folder_address.local(), "")).into()
        }
        Lookup::CouldNotTell(why) => Lookup::CouldNotTell(why),
    }
}

/// `Found` if mail to this address reaches one person, who has that address, and nobody else. The person must be local, or
/// in one of `filter_discard.digest_domains`.
pub async fn is_personal_mailbox(policy: &Policy, address: &Address) -> Lookup<()> {
    let mailbox = match look_up_mailbox(policy, address).await {
        Ok(mailbox) => mailbox,
        Err(CouldNotTell(why)) => return Lookup::CouldNotTell(why),
    };
    let relayed = &policy.config.filter_discard.digest_domains;
    let is_ours =
        mailbox.is_local || relayed.iter().any(|domain| unicode_domain(&domain.0) == mailbox.domain);
    if !is_ours || is_robot(address) || policy.lists.find(&mailbox).is_some() {
        return Lookup::Missing;
    }
    let is_own = |member: &Member| member.is_person && member.mailbox.key() == mailbox.key();
    match expand(policy, &RcptTo::to(address), &mailbox, BareNames::Primary).await {
        Lookup::Missing => Lookup::Found(()),
        Lookup::Found(alias) if alias.can_be_split() && alias.members.iter().all(is_own) => Lookup::Found(()),
        Lookup::Found(_) => Lookup::Missing,
        Lookup::CouldNotTell(why) => Lookup::CouldNotTell(why),
    }
}
