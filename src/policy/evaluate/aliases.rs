//! Turns the deliveries to an alias's targets back into one delivery to the alias, so that the envelope changes
//! only when the targets' outcomes differ.

use std::collections::HashMap;

use super::copy::Arriving;
use super::folders;
use crate::directory::expansion::InnerAlias;
use crate::message::Version;
use crate::policy::facts::{Recipient, Target};
use crate::policy::outcome::{Addressing, Delivery, Outcome, Route, Verdict};
use crate::smtp::address::Address;
use crate::trace::{Kind, Rule, Source};

struct Member<'a> {
    target: &'a Target,
    outcome: &'a mut Outcome,
}

/// The alias that some members' copies go to, in place of their own addresses.
struct Joined<'a> {
    address: &'a Address,
    sender: &'a Address,
    addressing: Addressing,
}

/// Delivers to the alias itself if all its targets keep the same message. `outcomes` has one outcome for each
/// target, in the order of the targets.
///
/// Some targets, such as a pipe, can be reached only through an alias. If one of them keeps the
/// message, that alias is delivered whole, whatever its other targets say.
pub fn rejoin(alias: &Recipient, arriving: &Arriving, outcomes: &mut [Outcome], system_version: Version) {
    let mut members: Vec<_> =
        alias.targets.iter().zip(outcomes).map(|(target, outcome)| Member { target, outcome }).collect();
    let all_agree = members.iter().all(Member::keeps_plainly)
        && shared_version(&members).is_some()
        && !folders::need_own_copies(members.iter().map(|member| &*member.outcome));
    let needs_whole =
        members.iter().any(|member| member.needs_an_alias() && member.target.path.inner_alias.is_none());
    let is_one_inner_alias = members.iter().any(Member::needs_an_alias)
        && members.iter().all(|member| member.target.path.inner_alias == members[0].target.path.inner_alias);
    if all_agree || needs_whole || is_one_inner_alias {
        let whole = Joined {
            address: &alias.rcpt.address,
            sender: &arriving.sender,
            addressing: arriving.addressing(),
        };
        return join(alias, &whole, &mut members, &system_version);
    }

    let mut inner_aliases = HashMap::<&InnerAlias, Vec<Member<'_>>>::new();
    for member in members {
        if let Some(inner) = &member.target.path.inner_alias {
            inner_aliases.entry(inner).or_default().push(member);
        }
    }
    for (inner, mut members) in inner_aliases {
        if members.iter().any(Member::needs_an_alias) {
            let sender = inner.sender.as_ref().unwrap_or(&arriving.sender);
            let joined =
                Joined { address: &inner.address, sender, addressing: arriving.addressing_of_stand_in() };
            join(alias, &joined, &mut members, &system_version);
        }
    }
}

/// Gives all `members` one shared delivery, which is held if any member's copy is held. If the members' edits
/// differ, the delivery uses `system_version`, which has only the operator's edits.
fn join(alias: &Recipient, joined: &Joined<'_>, members: &mut [Member<'_>], system_version: &Version) {
    let Some(first) = members.iter().find_map(|member| member.outcome.deliveries.first()) else { return };
    let hold = members
        .iter()
        .find(|member| member.outcome.verdict == Verdict::Hold)
        .map(|member| member.outcome.rule.clone());
    let mut whole = Delivery {
        version: shared_version(members).unwrap_or(system_version).clone(),
        filings: folders::for_whole_alias(members.iter().map(|member| &*member.outcome)),
        route: if hold.is_some() { Route::Held } else { Route::Mta },
        addressing: joined.addressing,
        is_to_alias: true,
        ..first.clone()
    };
    whole.envelope.recipient = joined.address.clone();
    whole.envelope.sender = joined.sender.clone();
    whole.envelope.rcpt_parameters = alias.rcpt.parameters.only(&["NOTIFY", "ORCPT"]);

    // The shared copy needs every approval that any member's copy needed. If a member's copy is held for an
    // administrator, no approval can release it.
    let is_simply_held =
        |member: &Member<'_>| member.outcome.verdict == Verdict::Hold && member.outcome.approvals.is_empty();
    let mut approvals: Vec<_> = members.iter().flat_map(|member| member.outcome.approvals.clone()).collect();
    approvals.dedup();
    if members.iter().any(is_simply_held) {
        approvals.clear();
    }
    for member in members {
        member.outcome.approvals.clear();
        member.outcome.add_approvals(&approvals);
        if let Some(rule) = &hold {
            member.outcome.decide(Verdict::Hold, rule.clone());
        } else if !member.keeps_plainly() {
            member
                .outcome
                .trace
                .note(Kind::Verdict, None, || format!("keep after all: {} cannot be split", alias.mailbox));
            member.outcome.decide(Verdict::Keep, Rule::of(Source::Alias));
        }
        member.outcome.deliveries = vec![whole.clone()];
    }
}

/// The version that every member gets, if they all get one and the same.
fn shared_version<'a>(members: &'a [Member<'_>]) -> Option<&'a Version> {
    let version = &members.first()?.outcome.deliveries.first()?.version;
    let gets_it = |member: &Member<'_>| {
        let deliveries = &member.outcome.deliveries;
        !deliveries.is_empty() && deliveries.iter().all(|delivery| delivery.version == *version)
    };
    members.iter().all(gets_it).then_some(version)
}

impl Member<'_> {
    fn keeps_plainly(&self) -> bool {
        let [only] = &self.outcome.deliveries[..] else { return false };
        only.route == Route::Mta && only.envelope.recipient == *self.target.address() && !only.travels_alone
    }

    /// Whether this member is to get the message, but has no address of its own and so is reached only by an alias.
    fn needs_an_alias(&self) -> bool {
        self.target.path.address.is_none() && !self.outcome.deliveries.is_empty()
    }
}
