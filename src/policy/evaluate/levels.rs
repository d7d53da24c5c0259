//! Runs one target's scripts, from general to specific. Each sees the edits of those before it.
//! After each script, `precedence` says who wins so far, and whether the next one is to run.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::environment;
use super::precedence::{self, Case, Claim, Ruling, Stance, Tables, Winner};
use super::shares::{Cause, Shares};
use crate::config::OnSystemError;
use crate::message::Version;
use crate::policy::facts::{MessageFacts, Recipient, Target};
use crate::policy::load::LevelScript;
use crate::policy::outcome::{Approving, Rejection, ScriptFailure, Verdict};
use crate::scripts::Queue;
use crate::sieve::{
    Abilities, Action, Depth, Edits, Effects, Fetched, Indexes, Inputs, Personal, Program, Run, Script,
    Share, Stop, Trial,
};
use crate::smtp::reply::Reply;
use crate::text::diagnostic::{Diagnostic, Location};
use crate::trace::{Kind, Level, Refusal, Rule, Source, Trace};

/// Runs scripts on one message. If a run reads nothing about its recipient, other recipients reuse its result.
pub struct ScriptRunner<'a> {
    facts: MessageFacts<'a>,
    virus_score: u8,
    deadline: Instant,
    indexes: Indexes,
    /// The reusable runs, keyed by the script's address in memory. A stored run keeps its script alive, so no
    /// other script can get that address.
    shared: HashMap<usize, SharedRun>,
}

/// The scripts to run for one target, and the cause that decides whose share pays for the work.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub recipient: &'a Recipient,
    pub target: &'a Target,
    pub scripts: &'a [LevelScript],
    pub cause: Cause<'a>,
    pub case: &'a Case<'a>,
}

struct SharedRun {
    edits_before: Edits,
    run: Arc<Run>,
}

/// The results of all of one target's scripts.
pub struct Levels {
    pub runs: Vec<LevelRun>,
    pub ruling: Ruling,
    /// The message after the last level.
    pub edits: Edits,
    /// The message with only the operator's edits.
    pub system_version: Version,
}

pub struct LevelRun {
    pub level: Level,
    result: LevelResult,
}

enum LevelResult {
    Ran(Arc<Run>),
    DoesNotCompile(Arc<Diagnostic>),
    /// The script needs more of the message than has arrived.
    NotYet(Abilities),
}

/// The verdict of the level that wins.
pub struct ScriptVerdict {
    pub verdict: Verdict,
    pub rule: Rule,
    pub rejection: Option<Rejection>,
}

/// Collects what the tables, the checks and the settings say of a copy that comes straight from the sender.
pub fn case_of<'a>(facts: MessageFacts<'a>, target: &'a Target) -> Case<'a> {
    let (transaction, settings) = (facts.transaction, &facts.context.policy.config.sieve);
    let (of_message, own) = (&transaction.result.handling, &target.result.handling);
    let mut findings = of_message.findings().chain(own.findings());
    Case {
        tables: Tables {
            refusal: target.refusal(),
            hold: of_message.hold.as_ref().or(own.hold.as_ref()),
            has_capture: !of_message.captures.is_empty() || !own.captures.is_empty(),
            for_target: target.result.forced.as_ref(),
            for_all: own.forced_for_all.as_ref(),
            for_message: of_message.forced_for_all.as_ref(),
        },
        fails_a_check: transaction.fails_dmarc() || !findings.all(precedence::is_mild),
        is_client_doubtful: transaction.assessment.standing.is_doubtful,
        forwards_discarded: settings.forward_discarded,
        system_scripts_must_work: settings.on_system_error == OnSystemError::Tempfail,
        ..Case::default()
    }
}

impl<'a> ScriptRunner<'a> {
    pub fn new(facts: MessageFacts<'a>, virus_score: u8, deadline: Instant) -> Self {
        Self { facts, virus_score, deadline, indexes: Indexes::default(), shared: HashMap::new() }
    }

    pub async fn run_levels(&mut self, job: Job<'_>, edits: Edits, shares: &mut Shares) -> Levels {
        let mut claims = Vec::new();
        let ruling = precedence::decide(job.case, &claims);
        let mut levels = Levels { runs: Vec::new(), ruling, system_version: edits.version.clone(), edits };
        for fetched in job.scripts {
            if levels.ruling.is_settled() {
                break;
            }
            let level = fetched.level;
            let result = match &fetched.script {
                Fetched::Script(script) => self.run(level, script, job, &levels, shares).await,
                Fetched::Broken(error) => LevelResult::DoesNotCompile(error.clone()),
                // A script that could not be fetched has already deferred its recipient.
                Fetched::None | Fetched::CouldNotTell(_) => continue,
            };
            let run = LevelRun { level, result };
            if let Some(effects) = run.effects() {
                levels.edits.clone_from(&effects.edits);
                if level.is_system() {
                    levels.system_version.clone_from(&effects.edits.version);
                }
            }
            claims.push(run.claim());
            levels.ruling = precedence::decide(job.case, &claims);
            levels.runs.push(run);
            // At RCPT we go on past a script that needs the message, because a later level may still give a
            // certain verdict. At the end of the header we stop, because all levels run again once the body is
            // there.
            if self.facts.depth > Depth::Envelope && levels.needs_more() {
                break;
            }
        }
        levels
    }

    async fn run(
        &mut self,
        level: Level,
        script: &Arc<Script>,
        job: Job<'_>,
        earlier: &Levels,
        shares: &mut Shares,
    ) -> LevelResult {
        let (key, edits) = (Arc::as_ptr(script).addr(), &earlier.edits);
        let run = match self.shared.get(&key) {
            Some(shared) if shared.edits_before == *edits && level != Level::User => shared.run.clone(),
            _ => {
                let mut fresh = Share::default();
                let share = shares.of(level, &job.target.mailbox, job.cause).unwrap_or(&mut fresh);
                Arc::new(self.run_anew(level, script, job, earlier, share).await)
            }
        };
        if run.is_shareable && self.has_other_recipients(job) {
            self.shared.insert(key, SharedRun { edits_before: edits.clone(), run: run.clone() });
        }
        match run.result {
            Err(Stop::Needs(_)) => LevelResult::NotYet(script.abilities),
            _ => LevelResult::Ran(run),
        }
    }

    fn has_other_recipients(&self, job: Job<'_>) -> bool {
        self.facts.transaction.recipients.len() > 1 || job.recipient.targets.len() > 1
    }

    async fn run_anew(
        &self,
        level: Level,
        script: &Arc<Script>,
        job: Job<'_>,
        earlier: &Levels,
        share: &mut Share,
    ) -> Run {
        let (facts, Job { recipient, target, .. }) = (self.facts, job);
        let policy = facts.context.policy;
        let program = Program { script, includes: &policy.scripts.library };
        let inputs = Inputs {
            site: &policy.site,
            definitions: &policy.scripts.library.definitions,
            directory: policy,
            now: facts.context.now,
            mail: &facts.transaction.mail,
            owner: if level == Level::User { Some(&target.mailbox) } else { None },
            virus_score: self.virus_score,
            message: facts.message,
            depth: facts.depth,
            indexes: &self.indexes,
            deadline: self.deadline,
        };
        let personal = Personal {
            rcpt: &recipient.rcpt,
            mailbox: &target.mailbox,
            environment: &|name| environment::item(facts, recipient, target, earlier.last_verdict(), name),
            marks: facts.context.marks,
        };
        let queue = if self.has_other_recipients(job) { Queue::OthersWait } else { Queue::OwnMail };
        crate::scripts::run(program, inputs, personal, &earlier.edits, share, queue).await
    }
}

impl LevelRun {
    /// What the script asked for. `None` unless the script ran to its end.
    pub fn effects(&self) -> Option<&Effects> {
        match &self.result {
            LevelResult::Ran(run) => run.result.as_ref().ok(),
            LevelResult::DoesNotCompile(_) | LevelResult::NotYet(_) => None,
        }
    }

    pub fn actions(&self) -> &[(Action, Location)] {
        self.effects().map_or(&[], |effects| &effects.actions)
    }

    fn failure(&self) -> Option<ScriptFailure> {
        let (at, cause) = match &self.result {
            LevelResult::DoesNotCompile(error) => (&error.place.location, &error.cause),
            LevelResult::Ran(run) => match &run.result {
                Err(Stop::Failed { at, cause, .. } | Stop::CouldNotTell { at, cause }) => (at, cause),
                Ok(_) | Err(Stop::Needs(_)) => return None,
            },
            LevelResult::NotYet(_) => return None,
        };
        Some(ScriptFailure { level: self.level, at: at.clone(), cause: cause.clone() })
    }

    fn could_not_tell(&self) -> bool {
        matches!(&self.result, LevelResult::Ran(run) if matches!(run.result, Err(Stop::CouldNotTell { .. })))
    }

    pub fn rule(&self, at: &Location) -> Rule {
        let given_name = if let LevelResult::Ran(run) = &self.result { run.rule_name_at(at) } else { None };
        Rule { given_name, ..Rule::at(Source::Script(self.level), at.clone()) }
    }

    /// The line at which the script failed, if it did so by reaching a limit.
    fn line_of_limit(&self) -> Option<&Location> {
        let LevelResult::Ran(run) = &self.result else { return None };
        if let Err(Stop::Failed { at, is_at_limit: true, .. }) = &run.result { Some(at) } else { None }
    }

    fn claim(&self) -> Claim {
        let (stance, wants_message) = match &self.result {
            LevelResult::Ran(run) => match &run.result {
                Ok(Effects { actions, .. }) => {
                    let keeps_copy =
                        |action: &Action| matches!(action, Action::Capture(..) | Action::Approve(_));
                    (Stance::of_actions(actions), actions.iter().any(|(action, _)| keeps_copy(action)))
                }
                Err(Stop::CouldNotTell { .. }) => (Stance::CouldNotTell, false),
                Err(_) => (Stance::Failed, false),
            },
            LevelResult::DoesNotCompile(_) => (Stance::Failed, false),
            LevelResult::NotYet(abilities) => {
                let stance = if abilities.decide { Stance::MayGiveVerdict } else { Stance::Silent };
                (stance, abilities.capture_or_hold || abilities.jettison)
            }
        };
        let overrides = self.effects().is_some_and(|effects| effects.overrides);
        let hold = self.actions().iter().find(|(action, _)| *action == Action::Hold);
        Claim {
            level: self.level,
            stance,
            overrides,
            hold: hold.map(|(_, at)| self.rule(at)),
            at_limit: self.line_of_limit().map(|at| self.rule(at)),
            wants_message,
        }
    }

    fn verdict(&self) -> Option<ScriptVerdict> {
        let (verdict, action, at) = precedence::deciding_action(self.actions())?;
        let rejection = match action {
            Action::Reject(reason) | Action::Refuse(reason) => {
                let reply = Reply::refuse(if reason.trim().is_empty() { "Message rejected" } else { reason });
                Some(Rejection { reply, reason: reason.clone() })
            }
            _ => None,
        };
        Some(ScriptVerdict { verdict, rule: self.rule(at), rejection })
    }
}

impl Levels {
    /// The index of the level whose verdict counts. `None` if no level gives one, or if it is too early to tell.
    pub fn winner(&self) -> Option<usize> {
        if let Winner::Script { index, .. } = self.ruling.winner { Some(index) } else { None }
    }

    pub fn verdict(&self) -> Option<ScriptVerdict> {
        self.runs[self.winner()?].verdict()
    }

    /// The command that gave the verdict of the last level to give one.
    fn last_verdict(&self) -> Option<&'static str> {
        self.runs.iter().rev().find_map(|run| {
            let verdict = precedence::deciding_action(run.actions())?.0;
            let is_ereject = verdict == Verdict::Reject && run.effects()?.is_ereject;
            Some(if is_ereject { "ereject" } else { verdict.name() })
        })
    }

    /// The comment above a rule of one of these scripts.
    pub fn comment_of(&self, rule: &Rule) -> Option<String> {
        let run = self.runs.iter().find(|run| Source::Script(run.level) == rule.source)?;
        if let LevelResult::Ran(run) = &run.result { run.comment_at(rule.at.as_ref()?) } else { None }
    }

    /// The approvals that the scripts ask for.
    pub fn approvals(&self) -> Vec<Approving> {
        let mut approvals = Vec::new();
        for run in &self.runs {
            for (action, at) in run.actions() {
                if let Action::Approve(approve) = action {
                    let rule = run.rule(at);
                    let reason =
                        self.comment_of(&rule).unwrap_or_else(|| format!("The rule at {at} asks for it."));
                    approvals.push(Approving { approve: approve.clone(), rule, reason });
                }
            }
        }
        approvals
    }

    pub fn trials(&self) -> impl Iterator<Item = &Trial> {
        self.runs.iter().filter_map(LevelRun::effects).flat_map(|effects| &effects.trials)
    }

    /// The 451 to give, if a script has failed and the mail must not be delivered without it.
    pub fn deferral(&self) -> Option<Refusal> {
        if !self.ruling.lacks_a_script {
            return None;
        }
        let run = self.runs.last()?;
        Some(Refusal::local_problem(run.rule(&run.failure()?.at)))
    }

    /// Whether any level's verdict came from `rule`, even if another level won.
    pub fn has_verdict(&self, rule: &Rule) -> bool {
        self.runs.iter().filter_map(LevelRun::verdict).any(|verdict| verdict.rule == *rule)
    }

    /// The message as it was before the household's and the user's scripts edited it.
    pub fn before_users(&self) -> &Version {
        let of_domain = self.runs.iter().find(|run| run.level == Level::Domain).and_then(LevelRun::effects);
        of_domain.map_or(&self.system_version, |effects| &effects.edits.version)
    }

    /// Whether the deferral is due to a failed look-up, so that a later attempt may succeed.
    pub fn could_not_tell(&self) -> bool {
        self.runs.last().is_some_and(LevelRun::could_not_tell)
    }

    pub fn needs_more(&self) -> bool {
        self.runs.iter().any(|run| matches!(run.result, LevelResult::NotYet(_)))
    }

    pub fn failures(&self) -> impl Iterator<Item = ScriptFailure> {
        self.runs.iter().filter_map(LevelRun::failure)
    }

    /// The levels that gave a verdict which was not ignored.
    pub fn with_verdicts(&self) -> impl Iterator<Item = Level> {
        let heard =
            self.runs.iter().enumerate().filter(|(index, _)| !self.ruling.overruled.contains_key(index));
        heard.filter(|(_, run)| run.verdict().is_some()).map(|(_, run)| run.level)
    }

    pub fn explain(&self, trace: &mut Trace) {
        for (index, level_run) in self.runs.iter().enumerate() {
            let level = level_run.level.name();
            if let LevelResult::Ran(run) = &level_run.result {
                trace.note(Kind::Script, None, || format!("{level} script {}", run.name()));
                run.explain(trace);
            }
            for Trial { name, at, would } in level_run.effects().iter().flat_map(|effects| &effects.trials) {
                trace.note(Kind::Fact, Some(at), || format!("the trial \"{name}\" would: {would}"));
            }
            if let Some(&why) = self.ruling.overruled.get(&index) {
                trace.note(Kind::Fact, None, || why.into());
            }
            if let Some(ScriptFailure { at, cause, .. }) = level_run.failure() {
                trace.note(Kind::Script, Some(&at), || {
                    format!("the {level} script fails, and has no effect: {cause}")
                });
            }
        }
    }
}
