//! Which addresses a login may write as: its own, and the aliases that lead to it.

use std::collections::HashSet;

use super::aliases::{expand_until, look_up_mailbox};
use super::bare_names::BareNames;
use crate::policy::facts::Transaction;
use crate::policy::load::Policy;
use crate::smtp::address::Address;
use crate::smtp::envelope::RcptTo;
use crate::smtp::site::{Mailbox, MailboxKey};
use crate::system::lookup::CouldNotTell;

/// Whether the transaction's login may write as `address`. It is false if there is no login.
pub async fn is_logins_own(
    policy: &Policy,
    transaction: &Transaction,
    address: &Address,
) -> Result<bool, CouldNotTell> {
    let own = mailboxes_of_login(policy, transaction).await?;
    let mailbox = look_up_mailbox(policy, address).await?;
    if own.is_empty() || policy.lists.find(&mailbox).is_some() {
        return Ok(false);
    } else if own.contains(&mailbox.key()) {
        return Ok(true);
    }
    // The alias is looked up without the subaddress. `bob+x@` may be an alias for this login, but a reader would
    // still take the address for Bob's.
    let alias = policy.site.mailbox(&mailbox.plain_envelope_address());
    let people = people_behind(policy, &alias, &own.iter().cloned().collect()).await?;
    if people.contains(&alias.key()) || !own.iter().any(|key| people.contains(key)) {
        return Ok(false);
    }
    // An entry such as `bob: bob, ann` gives Ann a copy of Bob's mail, and not the use of his name or of his aliases.
    // So the alias must still lead to her if nobody's own entry is followed.
    let reached_directly = people_behind(policy, &alias, &people).await?;
    Ok(own.iter().any(|key| reached_directly.contains(key)))
}

/// The people whom `alias` leads to. Lists are not expanded, and nor are the mailboxes in `unexpanded`, which may forward
/// their mail.
async fn people_behind(
    policy: &Policy,
    alias: &Mailbox,
    unexpanded: &HashSet<MailboxKey>,
) -> Result<HashSet<MailboxKey>, CouldNotTell> {
    let stays = |inner: &Mailbox| unexpanded.contains(&inner.key()) || policy.lists.find(inner).is_some();
    let rcpt = RcptTo::to(alias.envelope_address());
    let expansion = Box::pin(expand_until(policy, &rcpt, alias, BareNames::Primary, &stays)).await.known()?;
    Ok(expansion.iter().flat_map(|expansion| expansion.people()).map(Mailbox::key).collect())
}

/// A login without a domain is that user of the primary domain, and of the host. FROM_ACCESS may name a further address.
async fn mailboxes_of_login(
    policy: &Policy,
    transaction: &Transaction,
) -> Result<Vec<MailboxKey>, CouldNotTell> {
    let Some(login) = &transaction.mail.login else { return Ok(Vec::new()) };
    let as_given = look_up_mailbox(policy, &Address::from_path(login.as_bytes())).await?;
    let mut keys = vec![as_given.key(), policy.site.mailbox_named(login).key()];
    if let Some(author) = &transaction.author {
        keys.push(look_up_mailbox(policy, author).await?.key());
    }
    Ok(keys)
}
