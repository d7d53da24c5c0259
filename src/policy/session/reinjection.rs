//! Lets mail pass that we have already judged, when a pipe filter hands it back to `sendmail`.
//!
//! The first pass adds a seal to the header, and the second pass removes it. A filter may hand a message back
//! several times, each time for different recipients. So a seal is valid once for each recipient, and only with
//! the body that it first came back with.

use std::collections::BTreeSet;
use std::io;

use sha2::{Digest, Sha256};

use crate::message::{Message, Position};
use crate::outbox::seal::{SEAL_FIELD, SEAL_LIFETIME, SealKey, Seals};
use crate::policy::decision::{Decision, Disposition};
use crate::policy::facts::Context;
use crate::smtp::envelope::RcptTo;
use crate::state::{KeyPart, Operation, Pending, Space, State, compound_key};
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::hex::hex;
use crate::trace::{Refusal, Rule, Source};

fn used_seals() -> Space {
    Space::durable("seals", 500_000)
}

async fn key(seals: &Seals) -> Result<&SealKey, Refusal> {
    seals.key().await.map_err(|error| {
        lookup_failed(LookupKind::Spool, "seal", error);
        Refusal::local_problem(Rule::of(Source::Spool))
    })
}

/// The indexes of the fields that claim to be seals.
fn seal_indexes(message: &Message) -> BTreeSet<usize> {
    (0..message.fields.len()).filter(|&index| message.fields[index].is(SEAL_FIELD)).collect()
}

/// Ends a first pass: removes any seal that the message came with, and seals it if it is to come back.
pub async fn seal(context: Context<'_>, seals: &Seals, message: &Message, decision: &mut Decision) {
    if decision.disposition != Disposition::Accept {
        return;
    }
    decision.changes.version.deleted.extend(seal_indexes(message));
    let port = context.connection.client.mta_port();
    if port.is_some_and(|port| context.policy.config.reinjection.covers(port)) {
        match key(seals).await {
            Ok(key) => decision.changes.version.add(key.seal(context.now), Position::First),
            Err(refusal) => *decision = Decision::refuse(refusal),
        }
    }
}

/// A message from the `sendmail` command.
pub struct Submitted<'a> {
    pub recipients: &'a [RcptTo],
    pub message: &'a Message,
}

/// Lets a message with a valid seal pass. Returns `None` if this is not a second pass, so that the policy has to run.
pub async fn let_pass(
    context: Context<'_>,
    seals: &Seals,
    state: &State,
    submitted: Submitted<'_>,
) -> Result<Option<Decision>, Refusal> {
    let Submitted { recipients, message } = submitted;
    let indexes = seal_indexes(message);
    if indexes.is_empty() {
        return Ok(None);
    }
    let key = key(seals).await?;
    let Some(name) = indexes.iter().find_map(|&index| key.verify(&message.fields[index], context.now)) else {
        tracing::warn!("a message has a seal that is not ours or has expired, so the policy runs");
        return Ok(None);
    };
    let body = body_digest(message).map_err(|error| {
        tracing::error!(%error, "cannot read the scratch file of a large message");
        Refusal::local_problem(Rule::of(Source::Spool))
    })?;

    let uses: Vec<_> = recipients
        .iter()
        .map(|rcpt| compound_key(&[&*name, &rcpt.address.text()].map(KeyPart::Text)))
        .collect();
    if is_spent(context, state, &name, &body, &uses).await {
        tracing::warn!("a message has a seal that has been used, so the policy runs");
        return Ok(None);
    }

    let mut decision = Decision { is_second_pass: true, ..Decision::default() };
    decision.changes.version.deleted = indexes;
    let mark = |key, text| Pending {
        space: used_seals(),
        key,
        operation: Operation::Set { text, lifetime: SEAL_LIFETIME },
    };
    decision.marks.push(mark(name, body));
    decision.marks.extend(uses.into_iter().map(|key| mark(key, String::new())));
    Ok(Some(decision))
}

async fn is_spent(context: Context<'_>, state: &State, name: &str, body: &str, uses: &[String]) -> bool {
    let Some(first_body) = state.get(&used_seals(), name, context.now).await else { return false };
    for key in uses {
        if state.get(&used_seals(), key, context.now).await.is_some() {
            return true;
        }
    }
    first_body != body
}

fn body_digest(message: &Message) -> io::Result<String> {
    let mut digest = Sha256::new();
    for chunk in message.body.chunks(message.body.all()) {
        digest.update(&*chunk?);
    }
    Ok(hex(&digest.finalize()))
}
