//! The other addresses that an address stands for, as spam traps and `access.use_canonical_return` need them.

use parking_lot::Mutex;

use super::aliases::{expand, expand_until};
use super::bare_names::BareNames;
use crate::policy::load::Policy;
use crate::smtp::address::Address;
use crate::smtp::envelope::RcptTo;
use crate::smtp::site::Mailbox;
use crate::system::lookup::{CouldNotTell, Lookup};

/// `mailbox` and every address that its mail passes through or ends in. If a look-up fails, some are missing, and the
/// recipient is then deferred when it is resolved.
pub async fn on_the_way(
    policy: &Policy,
    rcpt: &RcptTo,
    mailbox: &Mailbox,
    bare_names: BareNames,
) -> Vec<Mailbox> {
    let passed = Mutex::new(vec![mailbox.clone()]);
    let note = |inner: &Mailbox| {
        passed.lock().push(inner.clone());
        false
    };
    let expansion = expand_until(policy, rcpt, mailbox, bare_names, &note).await;
    let mut passed = passed.into_inner();
    if let Lookup::Found(expansion) = expansion {
        passed.extend(expansion.people().cloned());
    }
    passed
}

/// The main address of a local sender, which has no subaddress and is in the canonical domain. For an alias with one
/// local target, it is that target's. `None` if the sender is not local.
pub async fn canonical_sender(policy: &Policy, sender: &Address) -> Result<Option<Address>, CouldNotTell> {
    let mailbox = policy.site.mailbox(sender);
    if sender.is_null() || !mailbox.is_local {
        return Ok(None);
    }
    let expansion = expand(policy, &RcptTo::to(sender), &mailbox, BareNames::Primary).await.known()?;
    let owner = match expansion.as_ref().map(|expansion| &expansion.members[..]) {
        Some([only]) if only.is_person && only.mailbox.is_local => &only.mailbox,
        _ => &mailbox,
    };
    Ok(Some(Address::new(&owner.user, &owner.domain)))
}
