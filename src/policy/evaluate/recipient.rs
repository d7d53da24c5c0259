//! Takes a message to each target behind one address, through the gate of any list on the way.

use std::time::Instant;

use super::aliases::rejoin;
use super::copy::Arriving;
use super::evaluation::Interrupt;
use super::evaluator::Evaluator;
use super::target;
use crate::message::Version;
use crate::policy::facts::{Recipient, Target};
use crate::policy::lists::answers_approval;
use crate::policy::outcome::GateId;
use crate::smtp::site::Mailbox;
use crate::trace::{Refusal, Rule, Source};

pub async fn evaluate(
    evaluator: &mut Evaluator<'_, '_>,
    recipient: &Recipient,
    arriving: &Arriving,
) -> Result<(), Interrupt> {
    let front_gates = match recipient.refusal() {
        None if answers_approval(evaluator.facts, &recipient.mailbox) && !arriving.is_redirected() => {
            // The answer is in the body. Asking for the services interrupts an evaluation that has only the header.
            evaluator.services.get()?;
            vec![evaluator.evaluation.gates.take_approvers_answer(evaluator.facts)?]
        }
        None => enter_gates(evaluator, &recipient.lists, arriving).await?,
        Some(_) => Vec::new(),
    };
    let behind_gates = front_gates.last().map(|&gate| through(gate, arriving));
    if let (Some(&gate), Some(arriving)) = (front_gates.last(), &behind_gates)
        && evaluator.evaluation.gates[gate].is_shut()
    {
        return turn_away(evaluator, recipient, arriving).await;
    }

    let first = evaluator.evaluation.outcomes.len();
    let mut system_version = None;
    for target in &recipient.targets {
        take_turns(evaluator).await?;
        let arriving = behind_gates.as_ref().unwrap_or(arriving);
        let version = through_own_gates(evaluator, recipient, target, arriving).await?;
        system_version = system_version.or(version);
    }

    let outcomes = &mut evaluator.evaluation.outcomes[first..];
    if recipient.is_alias {
        rejoin(recipient, arriving, outcomes, system_version.unwrap_or_default());
    }
    let earlier_gate = arriving.gate.filter(|gate| !front_gates.contains(gate));
    for gate in front_gates.into_iter().chain(earlier_gate) {
        for outcome in &mut *outcomes {
            evaluator.evaluation.gates[gate].apply(gate, outcome);
        }
    }
    Ok(())
}

/// Yields now and then, so that a message with many targets does not hold up other connections. Gives a 451 once
/// the deadline has passed, which is before the MTA stops waiting.
async fn take_turns(evaluator: &mut Evaluator<'_, '_>) -> Result<(), Refusal> {
    tokio::task::coop::consume_budget().await;
    if Instant::now() > evaluator.deadline {
        return Err(Refusal::local_problem(Rule::of(Source::Deadline)));
    }
    Ok(())
}

/// Records one outcome for a list whose gate refuses or discards the message, instead of one for each member.
async fn turn_away(
    evaluator: &mut Evaluator<'_, '_>,
    list: &Recipient,
    arriving: &Arriving,
) -> Result<(), Interrupt> {
    let Some(target) = list.targets.iter().find(|target| target.refusal().is_none()) else { return Ok(()) };
    target::evaluate(evaluator, list, target, arriving).await?;
    if let Some(outcome) = evaluator.evaluation.outcomes.last_mut() {
        outcome.mailbox = list.mailbox.clone();
        outcome.own_address = list.rcpt.address.clone();
    }
    Ok(())
}

/// Evaluates one target. If the target is itself a mailing list, which is rare, the message passes its gates too.
async fn through_own_gates(
    evaluator: &mut Evaluator<'_, '_>,
    recipient: &Recipient,
    target: &Target,
    arriving: &Arriving,
) -> Result<Option<Version>, Interrupt> {
    let gates = match target.refusal() {
        None => enter_gates(evaluator, &target.lists, arriving).await?,
        Some(_) => Vec::new(),
    };
    let Some(&last) = gates.last() else {
        return target::evaluate(evaluator, recipient, target, arriving).await;
    };
    let version = target::evaluate(evaluator, recipient, target, &through(last, arriving)).await?;
    if let Some(outcome) = evaluator.evaluation.outcomes.last_mut() {
        for gate in gates {
            evaluator.evaluation.gates[gate].apply(gate, outcome);
        }
    }
    Ok(version)
}

/// Puts the message to the gate of each of `lists`, and returns the gates to apply. The deciding gate comes last.
async fn enter_gates(
    evaluator: &mut Evaluator<'_, '_>,
    lists: &[Mailbox],
    arriving: &Arriving,
) -> Result<Vec<GateId>, Interrupt> {
    let mut ids = Vec::new();
    for mailbox in lists {
        let Some(address) = evaluator.facts.context.policy.lists.find(mailbox) else { continue };
        let (services, redirector) = (evaluator.services.get()?, arriving.redirector.as_ref());
        let gates = &mut evaluator.evaluation.gates;
        ids.push(Box::pin(gates.enter(evaluator.facts, services, mailbox, address, redirector)).await?);
    }
    Ok(evaluator.evaluation.gates.in_order(ids))
}

fn through(gate: GateId, arriving: &Arriving) -> Arriving {
    Arriving { gate: Some(gate), ..arriving.clone() }
}
