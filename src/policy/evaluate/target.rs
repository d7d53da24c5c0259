//! Gives one target its outcome, by carrying out what `precedence` rules.

use super::copy::{Arriving, TargetCopy};
use super::evaluation::Interrupt;
use super::evaluator::Evaluator;
use super::levels::{Job, LevelRun, Levels, case_of};
use super::precedence::{Case, Tables, Winner};
use super::{actions, banners, forwarding};
use crate::access::TableCapture;
use crate::config::Dialect;
use crate::message::{Position, Version};
use crate::policy::facts::{Recipient, Target};
use crate::policy::outcome::{Outcome, Rejection, Route, Verdict};
use crate::sieve::{Action, Edits};
use crate::trace::{Kind, Refusal, Rule, Source};

/// Works out the target's outcome, and adds it to the evaluation. If scripts ran, returns the message with only
/// the operator's edits.
pub async fn evaluate(
    evaluator: &mut Evaluator<'_, '_>,
    recipient: &Recipient,
    target: &Target,
    arriving: &Arriving,
) -> Result<Option<Version>, Interrupt> {
    let mut copy = TargetCopy::new(evaluator.facts, recipient, target, arriving);
    if let Some(gate) = arriving.gate {
        copy.outcome.trace.append(&evaluator.evaluation.gates[gate].trace);
    }
    let levels = run_scripts(evaluator, &copy).await;
    if levels.needs_more() {
        return Err(Interrupt::NeedsBody);
    }
    evaluator.evaluation.add_failures(&levels);
    match levels.deferral() {
        None => carry_out(evaluator, &mut copy, &levels).await?,
        // A 451 would let one user's edits keep the message from all its recipients.
        Some(refusal) if arriving.is_edited_by_user && !levels.could_not_tell() => {
            copy.hold.get_or_insert(refusal.rule);
        }
        Some(refusal) => {
            levels.explain(&mut evaluator.evaluation.trace);
            return Err(refusal.into());
        }
    }
    if levels.ruling.is_in_doubt {
        copy.notes.push("a look-up could not tell whether the client is one of ours".into());
        explain(&mut copy, &levels);
        evaluator.evaluation.trace.append(&copy.outcome.trace);
        return Err(Refusal::local_problem(copy.outcome.rule).into());
    }

    capture_by_tables(evaluator, &copy);
    if matches!(levels.ruling.winner, Winner::TableJettison(_) | Winner::TableDrop(_))
        && evaluator.facts.context.policy.access.settings.dialect == Some(Dialect::Oracle)
    {
        Box::pin(capture_by_system_scripts(evaluator, &copy)).await?;
    }
    let is_moderated = arriving.gate.is_some_and(|gate| !evaluator.evaluation.gates[gate].is_open());
    hold(&mut copy, &levels.edits.version, is_moderated);
    copy.outcome.is_stripped = levels.edits.is_stripped;
    copy.outcome.trials.extend(levels.trials().cloned());
    if !target.mailbox.is_local {
        banners::spare_forwarded(evaluator.facts, &mut copy);
        forwarding::spare_signatures(&mut copy, evaluator.facts.message);
    }
    copy.outcome.comment = levels.comment_of(&copy.outcome.rule);
    if wants_trace(evaluator, &copy.outcome) {
        add_earlier_steps(&mut copy);
        explain(&mut copy, &levels);
    }
    evaluator.evaluation.outcomes.push(copy.outcome);
    Ok(if levels.ruling.winner.skips_scripts() { None } else { Some(levels.system_version) })
}

fn with_table_headers(copy: &TargetCopy<'_>) -> Edits {
    let mut edits = copy.arriving.edits.clone();
    for field in &copy.target.result.handling.headers {
        edits.version.add(field.clone(), Position::First);
    }
    edits
}

/// Runs as many of the target's scripts as the ruling needs, which may be none.
async fn run_scripts(evaluator: &mut Evaluator<'_, '_>, copy: &TargetCopy<'_>) -> Levels {
    let TargetCopy { recipient, target, arriving, .. } = *copy;
    let from_sender = case_of(evaluator.facts, target);
    let case = Case {
        tables: Tables { hold: copy.hold.as_ref(), ..from_sender.tables },
        is_redirected: arriving.is_redirected(),
        is_in_a_circle: arriving.is_redirected() && arriving.chain.contains(&target.mailbox.key()),
        is_stopped_by_list: arriving.gate.is_some_and(|gate| evaluator.evaluation.gates[gate].is_shut()),
        ..from_sender
    };
    let job = Job { recipient, target, scripts: &target.scripts, cause: arriving.cause(), case: &case };
    evaluator.scripts.run_levels(job, with_table_headers(copy), &mut evaluator.shares).await
}

/// Gives the copy the winner's verdict.
async fn carry_out(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &mut TargetCopy<'_>,
    levels: &Levels,
) -> Result<(), Interrupt> {
    copy.hold.clone_from(&levels.ruling.hold);
    // Nobody is asked about mail that the site stops anyway.
    if levels.ruling.winner.is_sites_stop() {
        copy.outcome.approvals.clear();
    } else {
        copy.outcome.add_approvals(&levels.approvals());
    }
    match &levels.ruling.winner {
        // A refusal gets here if it could not be given at RCPT, because it concerns only one target of an alias or
        // the mail came from the `sendmail` command. A temporary one defers the whole message.
        Winner::Refusal(refusal) if refusal.reply.is_temporary() => return Err(refusal.clone().into()),
        Winner::Refusal(Refusal { reply, rule }) => {
            copy.outcome.reject(Rejection { reply: reply.clone(), reason: reply.text() }, rule.clone());
        }
        Winner::TableDrop(rule) => copy.outcome.decide(Verdict::Drop, rule.clone()),
        Winner::TableJettison(rule) => copy.outcome.decide(Verdict::Jettison, rule.clone()),
        Winner::List => {
            if let Some(gate) = copy.arriving.gate {
                evaluator.evaluation.gates[gate].turn_away(&mut copy.outcome);
            }
        }
        Winner::Circle => {
            copy.notes.push("the redirects have come full circle, so this copy is kept".into());
            copy.keep(&levels.edits.version);
        }
        Winner::Script { .. } | Winner::TableDiscard(_) | Winner::Nobody => {
            actions::apply(evaluator, copy, levels).await?;
        }
        Winner::TooEarly => return Err(Interrupt::NeedsBody),
    }
    Ok(())
}

fn capture_by_tables(evaluator: &mut Evaluator<'_, '_>, copy: &TargetCopy<'_>) {
    if copy.target.refusal().is_some() {
        return;
    }
    let own = &copy.target.result.handling.captures;
    let of_message = if copy.arriving.is_redirected() {
        &[][..]
    } else {
        &evaluator.facts.transaction.result.handling.captures
    };
    for TableCapture { to, format } in own.iter().chain(of_message) {
        evaluator.evaluation.add_capture(to, *format, copy.arriving.origin);
    }
}

/// Messaging Server runs the system's scripts on mail that a table has jettisoned or dropped too. They cannot change
/// its fate, so only their captures count.
async fn capture_by_system_scripts(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &TargetCopy<'_>,
) -> Result<(), Interrupt> {
    let TargetCopy { recipient, target, arriving, .. } = *copy;
    let scripts = &target.scripts[..target.scripts.partition_point(|script| script.level.is_system())];
    let case = Case { tables: Tables::default(), ..case_of(evaluator.facts, target) };
    let job = Job { recipient, target, scripts, cause: arriving.cause(), case: &case };
    let levels = evaluator.scripts.run_levels(job, with_table_headers(copy), &mut evaluator.shares).await;
    if levels.needs_more() {
        return Err(Interrupt::NeedsBody);
    }
    evaluator.evaluation.add_failures(&levels);
    if !arriving.is_edited_by_user
        && let Some(refusal) = levels.deferral()
    {
        return Err(refusal.into());
    }
    for (action, _) in levels.runs.iter().flat_map(LevelRun::actions) {
        if let Action::Capture(to, format) = action {
            evaluator.evaluation.add_capture(to, *format, arriving.origin);
        }
    }
    Ok(())
}

/// Holds the copy if a rule asks for that, whatever the verdict. A plain redirect leaves no delivery to hold
/// here, so the copy is held at the redirect's target instead.
///
/// A copy that needs approval is held too. If something else holds it as well, or a list's moderator is to see it, an
/// approver's word is not enough, and it waits for an administrator.
fn hold(copy: &mut TargetCopy<'_>, version: &Version, is_moderated: bool) {
    let for_approval = copy.outcome.approvals.first().map(|approval| approval.rule.clone());
    if copy.hold.is_some() || is_moderated || copy.outcome.verdict == Verdict::Redirect {
        copy.outcome.approvals.clear();
    }
    let Some(rule) = copy.hold.take().or(for_approval) else { return };
    if copy.outcome.deliveries.is_empty() {
        if copy.outcome.verdict == Verdict::Redirect {
            return;
        }
        copy.keep(version);
    }
    for delivery in &mut copy.outcome.deliveries {
        delivery.route = Route::Held;
    }
    copy.outcome.decide(Verdict::Hold, rule);
}

/// Whether to write the outcome's trace. Formatting it takes time, so delivered mail gets one only on request.
fn wants_trace(evaluator: &Evaluator<'_, '_>, outcome: &Outcome) -> bool {
    evaluator.facts.context.explains
        || outcome.logs_trace
        || outcome.deliveries.is_empty()
        || outcome.verdict == Verdict::Hold
}

/// Adds the table probes that the RCPT command's trace lacks: those for a redirect's address and an alias's target.
fn add_earlier_steps(copy: &mut TargetCopy<'_>) {
    if copy.arriving.is_redirected() {
        copy.outcome.trace.append(&copy.recipient.trace);
    }
    copy.outcome.trace.append(&copy.target.trace);
}

fn explain(copy: &mut TargetCopy<'_>, levels: &Levels) {
    let Outcome { trace, rule, verdict, comment, .. } = &mut copy.outcome;
    levels.explain(trace);
    for note in copy.notes.drain(..) {
        trace.note(Kind::Fact, None, || note);
    }
    let beaten: Vec<_> = levels
        .with_verdicts()
        .filter(|&level| Source::Script(level) != rule.source)
        .map(|level| level.name())
        .collect();

    let name = rule.name();
    let why = match *verdict {
        _ if *rule == Rule::DEFAULT => "no rule gave a verdict".into(),
        Verdict::Hold => format!("by {name}, whatever the scripts decide"),
        _ if levels.ruling.is_final => {
            format!("by the {name} script, which nothing more specific can undo")
        }
        _ if beaten.is_empty() => format!("by {name}"),
        _ => format!("by the {name} script, which is more specific than {}", beaten.join(" and ")),
    };
    trace.note(Kind::Verdict, rule.at.as_ref(), || format!("{}: {why}", verdict.name()));
    trace.comment(comment.clone());
}
