//! Recognises the envelope changes that an MTA gets wrong without reporting an error. We do not ask for such
//! changes. The copies concerned go by the outbox instead, where the MTA answers for each recipient.

use std::collections::HashSet;

use super::destination::Destination;
use crate::policy::facts::{MessageFacts, Recipient};
use crate::policy::outcome::{Addressing, Delivery, Outcome, Route};
use crate::smtp::envelope::{Mta, Resolved};

/// Whether it is safe to ask the MTA to add recipients. Sendmail sends no bounce for a recipient that a milter
/// added, so mail that it cannot deliver to such a recipient would vanish.
pub fn can_add_recipients(facts: MessageFacts<'_>) -> bool {
    facts.context.connection.client.mta != Mta::Sendmail
}

/// Whether a recipient is to be removed, and the MTA might not remove just that one.
pub fn removal_is_unsafe(facts: MessageFacts<'_>, outcomes: &[Outcome]) -> bool {
    let remains = remaining(&facts.transaction.recipients, outcomes);
    if remains.iter().all(|&remains| remains) {
        return false;
    }
    // Postfix shows us the recipients of its sendmail command in their rewritten form, but removes
    // one only under the form that was typed.
    let connection = facts.context.connection;
    (connection.client.mta == Mta::Postfix && connection.is_sendmail_command())
        || (merges_recipients(facts) && removal_takes_others_along(facts, outcomes, &remains))
}

/// Whether removing recipients would also lose a delivery that is to stay. The MTA keeps one entry for a mailbox
/// that two recipients lead to, and removes that entry when either is removed. It also drops an added address as
/// a duplicate of one that has been removed.
fn removal_takes_others_along(facts: MessageFacts<'_>, outcomes: &[Outcome], remains: &[bool]) -> bool {
    let recipients = &facts.transaction.recipients;
    let site = &facts.context.policy.site;
    let mut removed = HashSet::new();
    for (recipient, _) in recipients.iter().zip(remains).filter(|(_, remains)| !**remains) {
        removed.extend(envelope_keys(facts, recipient));
    }
    let is_removed = |address| removed.contains(&EnvelopeKey::Address(Destination::of(site, address)));
    let mut staying = recipients.iter().zip(remains).filter(|(_, remains)| **remains);
    staying.any(|(recipient, _)| envelope_keys(facts, recipient).any(|key| removed.contains(&key)))
        || outcomes.iter().any(|outcome| {
            outcome.deliveries.iter().filter(|delivery| is_added(delivery)).any(|delivery| {
                // The MTA expands an added alias, so a removed address among the alias's targets counts too.
                is_removed(&delivery.envelope.recipient)
                    || (delivery.is_to_alias && is_removed(&outcome.mailbox.address))
            })
        })
}

/// Sends an outbox copy for a non-ASCII alias to the alias's targets instead. Postfix names a lone recipient in
/// its Received field, so at the return port the alias would put UTF-8 in the header. A delivery agent without
/// SMTPUTF8 would then refuse mail that it accepts without us.
pub fn take_utf8_aliases_apart(facts: MessageFacts<'_>, outcomes: &mut [Outcome]) {
    let is_to_utf8_alias = |delivery: &Delivery| {
        delivery.is_to_alias
            && delivery.addressing == Addressing::Given
            && !delivery.envelope.recipient.spelling().is_ascii()
    };
    let can_be_taken_apart = |alias: &Recipient| {
        alias.can_be_split
            && alias.targets.iter().all(|target| target.is_person && target.path.sender.is_none())
    };
    let leaving: HashSet<usize> = outcomes
        .iter()
        .filter(|outcome| {
            outcome.deliveries.iter().any(|own| own.route == Route::Outbox && is_to_utf8_alias(own))
        })
        .map(|outcome| outcome.recipient)
        .filter(|&index| can_be_taken_apart(&facts.transaction.recipients[index]))
        .collect();
    for outcome in outcomes.iter_mut().filter(|outcome| leaving.contains(&outcome.recipient)) {
        for delivery in outcome.deliveries.iter_mut().filter(|delivery| is_to_utf8_alias(delivery)) {
            delivery.envelope.recipient = outcome.own_address.clone();
            (delivery.route, delivery.addressing, delivery.is_to_alias) =
                (Route::Outbox, Addressing::Derived, false);
        }
    }
}

/// For each accepted recipient, whether it stays in the MTA's envelope.
pub fn remaining(recipients: &[Recipient], outcomes: &[Outcome]) -> Vec<bool> {
    let mut remains = vec![false; recipients.len()];
    for outcome in outcomes {
        let stays =
            |delivery: &Delivery| delivery.route == Route::Mta && delivery.addressing == Addressing::Given;
        remains[outcome.recipient] |= outcome.deliveries.iter().any(stays);
    }
    remains
}

/// Whether the MTA is asked to add the delivery's address. Merged deliveries count, because the targets of an
/// alias share one delivery, which is marked as merged for all but the first target.
fn is_added(delivery: &Delivery) -> bool {
    matches!(delivery.route, Route::Mta | Route::Merged) && delivery.addressing != Addressing::Given
}

/// Whether the MTA may keep a single entry for several recipients that lead to one mailbox. By default Postfix
/// keeps them apart (`enable_original_recipient`), but we rely on that only if we have read its settings.
fn merges_recipients(facts: MessageFacts<'_>) -> bool {
    match (facts.context.connection.client.mta, &facts.context.policy.config.postfix) {
        (Mta::Sendmail, _) | (Mta::Postfix, None) => true,
        (_, Some(settings)) => !settings.is_on("enable_original_recipient"),
        (Mta::Unknown, None) => false,
    }
}

/// Something for which the MTA keeps one entry in its envelope.
#[derive(PartialEq, Eq, Hash)]
enum EnvelopeKey<'a> {
    Address(Destination),
    /// Where the MTA itself says that a recipient leads.
    Resolved(&'a Resolved),
}

fn envelope_keys<'a>(
    facts: MessageFacts<'a>,
    recipient: &'a Recipient,
) -> impl Iterator<Item = EnvelopeKey<'a>> {
    let site = &facts.context.policy.site;
    let mailboxes = recipient.targets.iter().map(|target| &target.mailbox).chain([&recipient.mailbox]);
    let addresses = mailboxes.map(|mailbox| EnvelopeKey::Address(Destination::of(site, &mailbox.address)));
    addresses.chain(recipient.rcpt.resolved.as_ref().map(EnvelopeKey::Resolved))
}
