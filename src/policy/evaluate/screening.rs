//! Runs the operator's rules on mail that a user's script has written or edited, as if the user had sent it by hand.
//!
//! The rules are the checks on content and the system scripts. Only their verdict, a hold and a new body take
//! effect, because their other edits and actions were carried out when the original message arrived.

use std::collections::HashMap;
use std::time::Duration;

use super::copy::TargetCopy;
use super::evaluation::Interrupt;
use super::evaluator::Evaluator;
use super::levels::{Job, Levels, ScriptRunner, case_of};
use super::precedence::{Case, Tables};
use super::shares::Cause;
use crate::access::SenderResult;
use crate::config::{Check, Reaction};
use crate::message::{Message, Version};
use crate::policy::facts::{MessageFacts, Recipient, Target, Transaction};
use crate::policy::load::SystemLevels;
use crate::policy::outcome::Verdict;
use crate::protection::Assessment;
use crate::sieve::{Depth, Edits, Fetched};
use crate::smtp::address::Address;
use crate::smtp::envelope::{Channel, MailFrom};
use crate::system::blocking;
use crate::trace::{Refusal, Rule, Source, Trace};

/// The work that is charged to the user's share for each byte of the message that is screened.
const WORK_FOR_A_BYTE: Duration = Duration::from_nanos(4);

/// The message that a user's script has written or edited, and the recipient and targets that it is for.
pub struct Made<'a> {
    pub message: &'a Message,
    pub recipient: &'a Recipient,
    pub targets: &'a [Target],
}

#[derive(Default)]
pub struct Screening {
    pub hold: Option<Rule>,
    /// The rule that stops the message, if any.
    pub stop: Option<Rule>,
    /// The new version, if a system script has changed the message's body.
    pub rewritten: Option<Version>,
}

/// Screens `made`. `copy` belongs to the user whose script made the message, and `earlier` holds the results of
/// that user's levels for the original message.
pub async fn screen(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &TargetCopy<'_>,
    earlier: &Levels,
    made: Made<'_>,
) -> Result<Screening, Interrupt> {
    let Made { message, recipient, targets } = made;
    let context = evaluator.facts.context;
    let guard = evaluator.services.get()?.guard();
    let author = copy.first_mailbox();
    let mut screening = Screening::default();
    let size = u32::try_from(Version::ORIGINAL.size(message)).unwrap_or(u32::MAX);
    if !evaluator.shares.for_screening(&author).spend(WORK_FOR_A_BYTE * size, &context.policy.config.sieve) {
        return Ok(Screening { stop: Some(Rule::of(Source::Limits)), ..screening });
    }

    let transaction = sent_by(copy.target.mailbox.own_address());
    let unreadable = |_| Refusal::local_problem(Rule::of(Source::Check(Check::Banned)));
    for finding in guard.content(message).map_err(unreadable)? {
        let rule = Some(Rule::of(Source::Check(finding.check)));
        match context.policy.protection.settings.reaction(finding.check) {
            Reaction::Reject | Reaction::Suspend => screening.stop = rule,
            Reaction::Hold => screening.hold = rule,
            Reaction::Header | Reaction::Sieve => {}
        }
    }

    // If Postfix spares some ports its header and body checks, the user could send the same by hand through those.
    let checks = &context.policy.restrictions;
    if checks.checks_content() && context.policy.config.restrictions.checks_except_ports.is_empty() {
        let found = blocking::run(|| checks.message(message, None, false)).map_err(unreadable)?;
        let rule = |at| Rule::at(Source::Restrictions, at);
        screening.stop = screening.stop.or(found.refusal.map(|(_, at)| at).or(found.discard).map(rule));
        screening.hold = screening.hold.or(found.hold.map(rule));
    }

    let facts = MessageFacts { context, transaction: &transaction, message, depth: Depth::Body };
    let mut runner = ScriptRunner::new(facts, 0, evaluator.deadline);
    for target in targets.iter().filter(|target| target.refusal().is_none()) {
        let scripts = context.policy.scripts.of_system(SystemLevels {
            source: Some(&transaction.channel),
            destination: Some(&target.channel),
            attached: &target.result.scripts,
        });
        if let Some(missing) = scripts.iter().find(|script| matches!(script.script, Fetched::CouldNotTell(_)))
        {
            return Err(Refusal::local_problem(Rule::of(Source::Script(missing.level))).into());
        }
        // Screening asks only for the scripts' verdict, so they run whatever the tables say.
        let case = Case { tables: Tables::default(), ..case_of(facts, target) };
        let job = Job { recipient, target, scripts: &scripts, cause: Cause::MadeBy(&author), case: &case };
        let levels = runner.run_levels(job, Edits::default(), &mut evaluator.shares).await;
        evaluator.evaluation.add_failures(&levels);
        screening.add(levels, earlier)?;
    }
    Ok(screening)
}

fn sent_by(owner: Address) -> Transaction {
    Transaction {
        mail: MailFrom { sender: owner.clone(), login: Some(owner.plain()), ..MailFrom::default() },
        channel: Channel::Intranet,
        is_internal: true,
        author: Some(owner),
        author_field: None,
        is_sender_completed: false,
        counts: Default::default(),
        assessment: Assessment::default(),
        result: SenderResult::default(),
        trace: Trace::default(),
        recipients: Vec::new(),
        indexes: HashMap::new(),
        is_counted: false,
        authentication: None,
    }
}

impl Screening {
    fn add(&mut self, levels: Levels, earlier: &Levels) -> Result<(), Refusal> {
        match levels.deferral() {
            Some(refusal) if levels.could_not_tell() => return Err(refusal),
            // The failure stops only the screened mail. With a 451, one user's script could keep the original
            // message from all its recipients.
            Some(refusal) => self.stop = Some(refusal.rule),
            None => {}
        }
        self.hold = self.hold.take().or_else(|| levels.ruling.hold.clone());
        // If the same rule gave its verdict for the original message, the user has overridden it there, so it is
        // ignored here too.
        if let Some(given) = levels.verdict().filter(|given| !earlier.has_verdict(&given.rule)) {
            match given.verdict {
                Verdict::Keep | Verdict::FileInto => {}
                // The operator's script wants the mail sent elsewhere. It is held, so that the operator can
                // release it to that address.
                Verdict::Redirect => self.hold = self.hold.take().or(Some(given.rule)),
                _ => self.stop = Some(given.rule),
            }
        }
        if levels.edits.version.is_rewritten() {
            self.rewritten.get_or_insert(levels.edits.version);
        }
        Ok(())
    }
}
