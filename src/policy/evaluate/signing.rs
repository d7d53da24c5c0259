//! Has our own mail signed again when the site's rules have changed its body.
//!
//! The MTA's signer usually sees a message before we do, so a banner or a `replace` breaks its DKIM signature. Such a
//! copy loses that signature, and leaves by the return port that signs.

use super::evaluation::Interrupt;
use super::evaluator::ServicesAfterBody;
use crate::message::signatures::tag;
use crate::message::{Field, addresses};
use crate::policy::facts::MessageFacts;
use crate::policy::outcome::{Addressing, Delivery, Outcome};
use crate::policy::resolve::{is_logins_own, look_up_mailbox};
use crate::policy::services::Services;
use crate::smtp::address::Address;
use crate::text::names::{ascii_domain, is_at_or_below};
use crate::trace::{Kind, Refusal, Rule, Source};

/// Whether the site's rules alone have changed the body. What a user has edited or redirected gets no new signature.
fn is_rewritten_by_site(delivery: &Delivery) -> bool {
    delivery.version.is_rewritten() && !delivery.is_personal && delivery.addressing != Addressing::Redirected
}

pub fn may_be_needed(facts: MessageFacts<'_>, outcomes: &[Outcome]) -> bool {
    let mut deliveries = outcomes.iter().flat_map(|outcome| &outcome.deliveries);
    facts.transaction.is_from_inside() && deliveries.any(is_rewritten_by_site)
}

pub async fn renew(
    facts: MessageFacts<'_>,
    services: &mut ServicesAfterBody<'_, '_>,
    outcomes: &mut [Outcome],
) -> Result<(), Interrupt> {
    let Some(author) = only_author(facts) else { return Ok(()) };
    let is_authors = |field: &Field| {
        field.is("DKIM-Signature")
            && tag(&field.unfolded(), "d").is_some_and(|domain| is_within(&author, domain))
    };
    if !facts.message.fields.iter().any(is_authors) {
        return Ok(());
    }
    let mailbox = look_up_mailbox(facts.context.policy, &author).await;
    if !mailbox.map_err(|_| Refusal::local_problem(Rule::of(Source::Alias)))?.is_local {
        return Ok(());
    }
    let is_genuine = is_genuine(facts, services.get()?, &author).await?;
    if !is_genuine {
        tracing::warn!(%author, "a changed message is not signed again, since its DKIM signature could not be verified");
    }
    for Outcome { deliveries, trace, .. } in outcomes {
        for delivery in deliveries.iter_mut().filter(|delivery| is_rewritten_by_site(delivery)) {
            if !is_genuine {
                trace.note(Kind::Fact, None, || {
                    "not signed again: the DKIM signature could not be verified".into()
                });
                continue;
            }
            let fields = delivery.version.fields(facts.message).enumerate();
            let broken = fields.filter(|(_, field)| is_authors(field)).map(|(index, _)| index).collect();
            delivery.version.delete(facts.message, &broken);
            delivery.needs_signature = true;
            trace.note(Kind::Fact, None, || "the body has changed, so the copy is to be signed again".into());
        }
    }
    Ok(())
}

fn is_within(address: &Address, domain: &str) -> bool {
    is_at_or_below(&ascii_domain(address.domain()), &ascii_domain(domain))
}

fn only_author(facts: MessageFacts<'_>) -> Option<Address> {
    let fields = facts.message.fields.iter().filter(|field| field.is("From"));
    let mut authors = fields.flat_map(|field| addresses::find_all(&field.unfolded()));
    let first = authors.next()?;
    if authors.next().is_none() { Some(first) } else { None }
}

/// Anyone can write a field that looks like a signature. So the login must own the From address, or else the signature
/// must verify.
async fn is_genuine(
    facts: MessageFacts<'_>,
    services: &Services<'_>,
    author: &Address,
) -> Result<bool, Refusal> {
    let is_own = is_logins_own(facts.context.policy, facts.transaction, author).await;
    if is_own.map_err(|_| Refusal::local_problem(Rule::of(Source::Alias)))? {
        return Ok(true);
    }
    let signers = services.guard().verified_signers(facts.message).await;
    let signers = signers.map_err(|_| Refusal::local_problem(Rule::of(Source::Spool)))?;
    Ok(signers.iter().any(|domain| is_within(author, domain)))
}
