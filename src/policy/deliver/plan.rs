//! Turns an evaluation into a decision.

use super::copies::{make_copies, needs_copy};
use super::envelope::changes_for_mta;
use super::notices::NoticeWriter;
use super::origin::copy_origin;
use super::tickets::TicketWriter;
use crate::policy::decision::{Decision, Disposition};
use crate::policy::evaluate::Evaluation;
use crate::policy::facts::{MessageFacts, Recipient};
use crate::policy::outcome::{Outcome, Rejection, Verdict};
use crate::policy::services::Services;
use crate::trace::{Kind, Refusal, Trace};

/// Whether the body is needed in order to store or capture a copy. `choose_routes` must have run first.
pub fn needs_body(facts: MessageFacts<'_>, evaluation: &Evaluation) -> bool {
    if evaluation.refusal.is_some() {
        return false;
    }
    let is_accepted = rejection_to_tell(facts, &evaluation.outcomes).is_none();
    let is_copied = evaluation.outcomes.iter().any(|outcome| needs_copy(facts.context.policy, outcome));
    (is_accepted && is_copied) || !evaluation.captures.is_empty()
}

/// Builds the decision for an evaluation. `choose_routes` must have run first.
pub async fn plan(
    facts: MessageFacts<'_>,
    services: &Services<'_>,
    evaluation: Evaluation,
    queue_id: &str,
) -> Decision {
    let Evaluation {
        refusal,
        outcomes,
        captures,
        vacation_replies,
        notifications,
        gates,
        marks,
        failures,
        trace,
        checks,
    } = evaluation;
    let mut decision = Decision { outcomes, failures, trace, ..Decision::default() };
    if let Some(refusal) = refusal {
        refuse_for_everyone(facts, &mut decision, refusal);
        return decision;
    }

    let mut waiting = Vec::new();
    let rejection = rejection_to_tell(facts, &decision.outcomes);
    if rejection.is_none() {
        decision.marks = marks;
        waiting = make_copies(facts, queue_id, &checks, &mut decision);
    }
    let mut notices = NoticeWriter::new(facts, services.state, &mut decision);
    notices.captures(&captures, queue_id);
    if rejection.is_none() {
        notices.vacation_replies(vacation_replies).await;
        for notification in notifications {
            notices.send("notification", notification.letter).await;
        }
        notices.failure_report().await;
    }
    if !gates.is_empty() {
        let mut tickets =
            TicketWriter { context: facts.context, state: services.state, decision: &mut decision };
        Box::pin(tickets.conclude(gates, &waiting)).await;
    }
    for copy in &mut decision.copies {
        copy.queue_id = queue_id.into();
        if !copy.kind.is_written_by_us() {
            copy.origin = copy_origin(facts.context);
        }
        // Any copy or notice that contains or quotes the message must also be sent with REQUIRETLS (RFC 8689 §5).
        if facts.transaction.mail.parameters.get("REQUIRETLS").is_some() {
            copy.envelope.mail_parameters.set("REQUIRETLS", "");
        }
    }

    match (rejection, changes_for_mta(facts.transaction, &decision.outcomes)) {
        (Some(refusal), _) => decision.disposition = Disposition::Refuse(refusal),
        (None, Some(changes)) => decision.changes = changes,
        // In observe mode the MTA goes on with recipients that we would have refused.
        (None, None) if facts.transaction.recipients.is_empty() => {}
        (None, None) => decision.disposition = Disposition::Discard,
    }
    // The log and the reports show each recipient with the targets of their redirects.
    decision.outcomes.sort_by_key(|outcome| outcome.recipient);
    decision
}

/// The refusal for the SMTP reply, in which case nothing is retained. A gateway gets none, since it would bounce the
/// message to a sender who may be forged.
fn rejection_to_tell(facts: MessageFacts<'_>, outcomes: &[Outcome]) -> Option<Refusal> {
    if facts.transaction.is_by_gateway() { None } else { reject_by_all(outcomes) }
}

/// The first rejection, if every target rejects the message.
fn reject_by_all(outcomes: &[Outcome]) -> Option<Refusal> {
    // A plain redirect neither accepts nor rejects, since the address that it leads to has an outcome of its own.
    let rejects_or_passes_on = |outcome: &Outcome| {
        outcome.deliveries.is_empty() && matches!(outcome.verdict, Verdict::Reject | Verdict::Redirect)
    };
    if !outcomes.iter().all(rejects_or_passes_on) {
        return None;
    }
    outcomes.iter().find_map(|outcome| {
        Some(Refusal { reply: outcome.rejection.clone()?.reply, rule: outcome.rule.clone() })
    })
}

/// Refuses the whole message, and replaces all outcomes with one refusal for each recipient.
fn refuse_for_everyone(facts: MessageFacts<'_>, decision: &mut Decision, refusal: Refusal) {
    let Refusal { reply, rule } = &refusal;
    let outcome = |(index, recipient): (usize, &Recipient)| Outcome {
        recipient: index,
        given: recipient.rcpt.address.clone(),
        mailbox: recipient.mailbox.clone(),
        own_address: recipient.rcpt.address.clone(),
        redirected_by: None,
        verdict: Verdict::of_refusal(reply),
        rule: rule.clone(),
        deliveries: Vec::new(),
        rejection: Some(Rejection { reply: reply.clone(), reason: String::new() }),
        retained: None,
        trace: Trace::default(),
        logs_trace: false,
        log: Vec::new(),
        trials: Vec::new(),
        is_stripped: false,
        approvals: Vec::new(),
        comment: None,
    };
    decision.outcomes = facts.transaction.recipients.iter().enumerate().map(outcome).collect();
    decision.trace.note(Kind::Verdict, rule.at.as_ref(), || format!("{reply}, by {}", rule.name()));
    decision.disposition = Disposition::Refuse(refusal);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::deliver::samples::outcome;

    #[test]
    fn the_sender_is_refused_only_if_every_target_rejects() {
        use Verdict::{Discard, Hold, Keep, Redirect, Reject};
        for (verdicts, code) in [
            (&[Reject, Reject][..], Some(550)),
            (&[Redirect, Reject], Some(550)),
            (&[Reject, Keep], None),
            (&[Reject, Discard], None),
            (&[Reject, Hold], None),
            (&[], None),
        ] {
            let outcomes: Vec<_> = verdicts.iter().copied().map(outcome).collect();
            assert_eq!(reject_by_all(&outcomes).map(|refusal| refusal.reply.code()), code, "{verdicts:?}");
        }
    }
}
