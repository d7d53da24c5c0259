//! Evaluates a whole message, one recipient after another.

use std::pin::pin;
use std::time::{Duration, Instant};

use super::copy::Arriving;
use super::environment::upstream_scores;
use super::evaluation::{Evaluation, Interrupt};
use super::evaluator::{Evaluator, ServicesAfterBody};
use super::levels::ScriptRunner;
use super::{approvals, banners, folders, recipient, signing};
use crate::config::AuthRewrite;
use crate::message::{Field, Position, Version};
use crate::policy::facts::MessageFacts;
use crate::policy::filing::as_received;
use crate::policy::services::Services;
use crate::sieve::Edits;
use crate::trace::{Refusal, Rule, Trace};

/// How long one evaluation may take. Both MTAs wait five minutes for the answer to a message.
const PATIENCE: Duration = Duration::from_secs(240);
/// At the end of the header Sendmail waits only ten seconds, and cannot be told to wait longer.
const PATIENCE_FOR_HEADER: Duration = Duration::from_secs(2);

/// Evaluates the message from its header alone, without side effects. `None` if the body is needed, or if the
/// evaluation takes so long that it has to be done at the end of the message.
pub async fn from_header(facts: MessageFacts<'_>, trace: Trace) -> Option<Evaluation> {
    let deadline = Instant::now() + PATIENCE_FOR_HEADER;
    let evaluating = pin!(evaluate(facts, ServicesAfterBody(None), deadline, trace));
    let evaluation = tokio::time::timeout_at(deadline.into(), evaluating).await.ok()??;
    // Past the deadline a script may have been cut short. That would give a 451, so we ask for the body instead.
    (Instant::now() < deadline).then_some(evaluation)
}

/// Evaluates the complete message. This can count against throttles, so call it at most once for a message.
pub async fn from_whole_message(
    facts: MessageFacts<'_>,
    services: &mut Services<'_>,
    trace: Trace,
) -> Evaluation {
    let evaluation =
        evaluate(facts, ServicesAfterBody(Some(services)), Instant::now() + PATIENCE, trace).await;
    // `evaluate` returns `None` only to ask for the body, which it has here. Should that happen anyway, a 451
    // makes the sender try again.
    evaluation.unwrap_or_else(|| Evaluation {
        refusal: Some(Refusal::local_problem(Rule::DEFAULT)),
        ..Evaluation::default()
    })
}

async fn evaluate<'a>(
    facts: MessageFacts<'a>,
    services: ServicesAfterBody<'a, '_>,
    deadline: Instant,
    trace: Trace,
) -> Option<Evaluation> {
    let evaluation = Evaluation {
        refusal: facts.transaction.result.response.refusal.clone(),
        checks: trace.clone(),
        trace,
        ..Evaluation::default()
    };
    if evaluation.refusal.is_some() {
        return Some(evaluation);
    }
    let scores = upstream_scores(facts);
    let mut evaluator = Evaluator {
        facts,
        services,
        scripts: ScriptRunner::new(facts, scores.virus, deadline),
        shares: Default::default(),
        redirected: Default::default(),
        redirects: Default::default(),
        redirects_in_the_hour: Default::default(),
        rules_against_sending: Default::default(),
        addressed: None,
        counted: Default::default(),
        deadline,
        evaluation,
    };
    match each_recipient(&mut evaluator, from_the_mta(facts, scores.spam)).await {
        Ok(()) => {}
        Err(Interrupt::Refused(refusal)) => evaluator.evaluation.refusal = Some(refusal),
        Err(Interrupt::NeedsBody) => return None,
    }
    Some(evaluator.evaluation)
}

/// Evaluates all accepted recipients first, and the targets of redirects after them. So each recipient's own copy
/// and notices are settled before a redirect can reach the same mailbox.
async fn each_recipient(evaluator: &mut Evaluator<'_, '_>, mut arriving: Arriving) -> Result<(), Interrupt> {
    for (index, accepted) in evaluator.facts.transaction.recipients.iter().enumerate() {
        arriving.origin = index;
        recipient::evaluate(evaluator, accepted, &arriving).await?;
    }
    while let Some((redirected_to, arriving)) = evaluator.redirected.pop_front() {
        recipient::evaluate(evaluator, &redirected_to, &arriving).await?;
    }
    let Evaluator { facts, services, evaluation, .. } = evaluator;
    banners::write(*facts, &mut evaluation.outcomes)?;
    if signing::may_be_needed(*facts, &evaluation.outcomes) {
        Box::pin(signing::renew(*facts, services, &mut evaluation.outcomes)).await?;
    }
    folders::write_fields(*facts, &mut evaluation.outcomes);
    if evaluation.outcomes.iter().any(|outcome| !outcome.approvals.is_empty()) {
        Box::pin(approvals::ask(*facts, evaluation)).await?;
    }
    Ok(())
}

/// The message as it reaches every accepted recipient.
fn from_the_mta(facts: MessageFacts<'_>, upstream_score: Option<f64>) -> Arriving {
    let transaction = facts.transaction;
    let handling = &transaction.result.handling;
    let spam_score = [upstream_score, handling.score].into_iter().flatten().reduce(|a, b| a + b);
    Arriving {
        origin: 0,
        edits: Edits { version: common_version(facts), spam_score, ..Edits::default() },
        sender: transaction.sender().clone(),
        mail_parameters: transaction.mail.parameters.only(&["RET", "ENVID", "BODY", "SMTPUTF8"]),
        hold: handling.hold.clone(),
        approvals: Vec::new(),
        chain: Vec::new(),
        redirector: None,
        is_edited_by_user: false,
        gate: None,
    }
}

/// The message with the fields that its channel, FROM_ACCESS and the checks on the whole message add.
fn common_version(facts: MessageFacts<'_>) -> Version {
    let result = &facts.transaction.result;
    let mut version = as_received(facts.context.policy, facts.message);
    if let (Some(author), Some(rewrite)) = (&facts.transaction.author, facts.transaction.author_field) {
        let is_resent = rewrite == AuthRewrite::SenderOrResent
            && ["Resent-From", "Resent-Sender"].iter().any(|name| facts.message.field(name).is_some());
        let (name, position) =
            if is_resent { ("Resent-Sender", Position::First) } else { ("Sender", Position::Last) };
        let old = facts.message.fields.iter().enumerate().filter(|(_, field)| field.is(name));
        version.deleted.extend(old.map(|(index, _)| index));
        version.add(Field::structured(name, &author.text()), position);
    }
    for field in &result.handling.headers {
        version.add(field.clone(), Position::First);
    }
    version
}
