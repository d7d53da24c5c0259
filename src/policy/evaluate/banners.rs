//! Writes the banners that scripts have asked for into the copies that are delivered.

use std::collections::HashMap;
use std::sync::Arc;

use super::copy::TargetCopy;
use crate::message::mime::MimeError;
use crate::message::{Message, Version, banner};
use crate::policy::facts::MessageFacts;
use crate::policy::outcome::Outcome;
use crate::system::blocking;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::trace::{Kind, Refusal, Rule, Source};

/// A banner would break the author's DKIM signature. So a copy that is only passing through, by a redirect or by an
/// alias, leaves for another site without one.
pub fn spare_forwarded(facts: MessageFacts<'_>, copy: &mut TargetCopy<'_>) {
    let is_by_alias_from_outside = copy.recipient.is_alias && !facts.transaction.is_from_inside();
    if !copy.arriving.is_redirected() && !is_by_alias_from_outside {
        return;
    }
    for delivery in &mut copy.outcome.deliveries {
        if !std::mem::take(&mut delivery.version.banners).is_empty() {
            copy.notes.push("leaves out the banner, since the copy is forwarded to another site".into());
        }
    }
}

/// Gives each delivery a body with its banners. Copies with the same banners share that body.
pub fn write(facts: MessageFacts<'_>, outcomes: &mut [Outcome]) -> Result<(), Refusal> {
    let mut bodies = HashMap::<Version, Option<Arc<Message>>>::new();
    let mut versions = HashMap::<Version, Version>::new();
    for Outcome { deliveries, trace, .. } in outcomes {
        for delivery in deliveries.iter_mut().filter(|delivery| !delivery.version.banners.is_empty()) {
            let content = delivery.version.without_header_edits();
            if !bodies.contains_key(&content) {
                let is_large = content.base(facts.message).body.len() > 64 << 10;
                let written = blocking::run_if(is_large, || with_banners(&content, facts.message));
                let written = written.map_err(|error| {
                    lookup_failed(LookupKind::File, "a banner", error);
                    Refusal::local_problem(Rule::of(Source::Spool))
                })?;
                bodies.insert(content.clone(), written.map(Arc::new));
            }
            let new = bodies[&content].as_deref();
            if new.is_none() {
                trace.note(Kind::Fact, None, || {
                    "no banner: the message has it, or is signed or encrypted".into()
                });
            }
            let finished = versions.entry(delivery.version.clone());
            delivery.version =
                finished.or_insert_with_key(|old| old.with_content(facts.message, new)).clone();
        }
    }
    Ok(())
}

/// `None` if no banner changes the message.
fn with_banners(version: &Version, original: &Message) -> Result<Option<Message>, MimeError> {
    let mut changed = None;
    for one in &version.banners {
        changed = banner::add(changed.as_ref().unwrap_or(version.base(original)), one)?.or(changed);
    }
    Ok(changed)
}
