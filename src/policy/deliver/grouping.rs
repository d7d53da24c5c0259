//! Chooses which deliveries stay with the MTA, and which leave by the outbox.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use super::destination::Destination;
use super::hazards::{can_add_recipients, removal_is_unsafe, take_utf8_aliases_apart};
use crate::message::Version;
use crate::policy::evaluate::Evaluation;
use crate::policy::facts::{MessageFacts, Recipient};
use crate::policy::filing::Filing;
use crate::policy::outcome::{Addressing, AdmissionId, Delivery, Outcome, Route};
use crate::smtp::address::Address;
use crate::smtp::site::Site;

pub fn choose_routes(facts: MessageFacts<'_>, evaluation: &mut Evaluation) {
    // If each recipient has at most one delivery, to the address as given, we need not look for repeats. The
    // addresses all differ in spelling, and the MTA merges any that lead to one mailbox.
    let is_as_given = |(index, outcome): (usize, &Outcome)| {
        outcome.recipient == index
            && matches!(outcome.deliveries[..], [] | [Delivery { addressing: Addressing::Given, .. }])
    };
    let may_repeat = !evaluation.outcomes.iter().enumerate().all(is_as_given);
    let mut deliveries: Vec<&mut Delivery> =
        evaluation.outcomes.iter_mut().flat_map(|outcome| &mut outcome.deliveries).collect();
    if may_repeat {
        merge_repeats(&facts.context.policy.site, &mut deliveries);
    }
    let staying = largest_group(facts, &deliveries);
    for (index, delivery) in deliveries.into_iter().enumerate() {
        if delivery.route == Route::Mta && staying.binary_search(&index).is_err() {
            delivery.route = Route::Outbox;
        }
    }
    if removal_is_unsafe(facts, &evaluation.outcomes) {
        let deliveries = evaluation.outcomes.iter_mut().flat_map(|outcome| &mut outcome.deliveries);
        for delivery in deliveries.filter(|delivery| delivery.route == Route::Mta) {
            delivery.route = Route::Outbox;
        }
    }
    take_utf8_aliases_apart(facts, &mut evaluation.outcomes);
    for outcome in &mut evaluation.outcomes {
        add_other_spellings(
            &facts.context.policy.site,
            &facts.transaction.recipients[outcome.recipient],
            outcome,
        );
    }
}

/// Adds a delivery for each other spelling of the recipient that may lead to a different destination. Only deliveries
/// that we store need this, because the MTA still has every spelling of a recipient that stays with it.
fn add_other_spellings(site: &Site, recipient: &Recipient, outcome: &mut Outcome) {
    if recipient.repeats.is_empty() {
        return;
    }
    let is_ours = |delivery: &&Delivery| {
        delivery.addressing == Addressing::Given && !matches!(delivery.route, Route::Mta | Route::Merged)
    };
    let ours: Vec<Delivery> = outcome.deliveries.iter().filter(is_ours).cloned().collect();
    for delivery in ours {
        let mut seen = HashSet::from([Destination::of(site, &delivery.envelope.recipient)]);
        for rcpt in recipient.repeats.iter().filter(|rcpt| seen.insert(Destination::of(site, &rcpt.address)))
        {
            let mut other = delivery.clone();
            other.envelope.recipient = rcpt.address.clone();
            outcome.deliveries.push(other);
        }
    }
}

/// What a delivery waits for. Deliveries that differ in this are never merged, since they do not arrive together.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Timing {
    is_held: bool,
    admission: Option<AdmissionId>,
}

/// Where and when a delivery arrives, and with what body.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Arrival {
    timing: Timing,
    destination: Destination,
    /// The folders that go by header. They all share one address, so `destination` alone does not tell them apart.
    folders: Vec<Filing>,
    body: Version,
}

/// Marks repeated deliveries as merged. A recipient gets one copy of each body, and their own copy wins over one
/// that was redirected to them. A mailbox that only redirects reach gets each copy that differs in its version or
/// sender.
fn merge_repeats(site: &Site, deliveries: &mut [&mut Delivery]) {
    let mut own = HashSet::new();
    let mut given_spellings = HashSet::new();
    let mut redirected = HashSet::new();
    for addressing in [Addressing::Given, Addressing::Derived, Addressing::Redirected] {
        for delivery in deliveries.iter_mut().filter(|delivery| delivery.addressing == addressing) {
            let Delivery { envelope, version, .. } = &**delivery;
            let timing = Timing { is_held: delivery.route == Route::Held, admission: delivery.admission };
            let arrival = Arrival {
                timing,
                destination: Destination::of_delivery(site, delivery),
                folders: delivery.filings.iter().filter(|filing| filing.is_by_header()).cloned().collect(),
                body: version.without_header_edits(),
            };
            let is_new = match addressing {
                // If the MTA already has two spellings of one mailbox, both are kept, and the MTA decides whether
                // to merge them.
                Addressing::Given => {
                    own.insert(arrival) | given_spellings.insert((timing, envelope.recipient.folded()))
                }
                Addressing::Derived => own.insert(arrival),
                Addressing::Redirected => {
                    !own.contains(&arrival)
                        && redirected.insert((arrival, version.clone(), envelope.sender.clone()))
                }
            };
            if !is_new {
                delivery.route = Route::Merged;
            }
        }
    }
}

/// What deliveries must have in common to share one transaction.
#[derive(PartialEq, Eq, Hash)]
struct Group<'a> {
    version: &'a Version,
    sender: &'a Address,
    /// The delivery's index, if a table says that it must travel alone. That puts it in a group of its own.
    alone: Option<usize>,
}

/// The indexes of the deliveries that stay with the MTA. The group with the most plain deliveries (neither
/// personal nor redirected) wins, so that nobody's script pushes another person's plain copy into the outbox.
/// Ties go to the most deliveries that are not redirects, then the most in all, then the unedited message, and
/// then the earliest group.
fn largest_group(facts: MessageFacts<'_>, deliveries: &[&mut Delivery]) -> Vec<usize> {
    let ret = facts.transaction.mail.parameters.get("RET");
    // We ask the MTA to change only the header and the addresses. A new body or another RET needs the outbox.
    let can_stay = |delivery: &Delivery| {
        delivery.route == Route::Mta
            && (delivery.addressing == Addressing::Given || can_add_recipients(facts))
            && !delivery.version.is_rewritten()
            && delivery.envelope.mail_parameters.get("RET") == ret
    };
    let candidates: Vec<usize> = (0..deliveries.len()).filter(|&index| can_stay(deliveries[index])).collect();
    let group_of = |index: usize| {
        let Delivery { version, envelope, travels_alone, .. } = &*deliveries[index];
        Group { version, sender: &envelope.sender, alone: travels_alone.then_some(index) }
    };
    if candidates.array_windows().all(|&[one, next]| group_of(one) == group_of(next)) {
        return candidates;
    }
    let mut groups = HashMap::<Group<'_>, Vec<usize>>::new();
    for index in candidates {
        groups.entry(group_of(index)).or_default().push(index);
    }
    let largest = groups.into_iter().max_by_key(|(group, indexes)| {
        let own = indexes
            .iter()
            .map(|&index| &deliveries[index])
            .filter(|own| own.addressing != Addressing::Redirected);
        let plain = own.clone().filter(|own| !own.is_personal).count();
        (plain, own.count(), indexes.len(), group.version.is_original(), Reverse(indexes[0]))
    });
    largest.map(|(_, indexes)| indexes).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::{Body, Field, Message, Position};
    use crate::policy::deliver::samples::{delivery, site};

    #[test]
    fn a_mailbox_gets_its_own_copy_and_redirected_ones_only_if_they_differ() {
        use Route::{Held, Merged, Mta};
        let own = delivery("ann@example.org", Addressing::Given);
        let by_alias = delivery("ann@example.org", Addressing::Derived);
        let redirected = delivery("ann@example.org", Addressing::Redirected);
        let held = Delivery { route: Held, ..redirected.clone() };
        let mut edited = redirected.clone();
        edited.version.add(Field::structured("X-Note", "new"), Position::First);
        let new_body = Message::new(Vec::new(), Body::from_bytes(b"new".to_vec()));
        let rewritten = Delivery { version: Version::rewritten(new_body), ..redirected.clone() };

        for (name, pair, expected) in [
            ("through an alias too", [&by_alias, &own], [Merged, Mta]),
            ("redirected to a recipient", [&redirected, &own], [Merged, Mta]),
            ("edited and redirected to a recipient", [&own, &edited], [Mta, Merged]),
            ("with another body", [&own, &rewritten], [Mta, Mta]),
            ("one is held", [&own, &held], [Mta, Held]),
            ("equal redirects", [&redirected, &redirected], [Mta, Merged]),
            ("redirects that differ", [&redirected, &edited], [Mta, Mta]),
        ] {
            let mut pair = pair.map(Delivery::clone);
            merge_repeats(&site(), &mut pair.each_mut());
            assert_eq!(pair.map(|delivery| delivery.route), expected, "{name}");
        }
    }
}
