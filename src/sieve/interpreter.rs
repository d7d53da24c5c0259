//! Runs one script for one recipient.
//!
//! The script's flow says which operation comes next. The interpreter has each performed on a [`Machine`], counts its
//! work and notes it for the trace. A run changes nothing outside itself, and a run that fails has no effects at all.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::effects::Edits;
use super::facts::{Depth, Inclusion, Privilege, Reads};
use super::includes::{Fetched, Include, Includes, MAX_INCLUDE_DEPTH, Program};
use super::inputs::{Inputs, Personal};
use super::machine::Machine;
use super::operation::{Operation, Perform};
use super::run::{Run, Visit};
use super::script::Script;
use super::share::{MAX_COMPILED, Share, too_costly};
use super::shortcuts::Passes;
use super::step::{Break, Step, Stop};
use super::trial::OpenTrial;
use crate::smtp::address::Address;
use crate::system::future::boxed;
use crate::system::lookup::CouldNotTell;
use crate::system::work::{self, Work};
use crate::text::diagnostic::Location;
use crate::text::escape::clip;

const MAX_INCLUDES: usize = 255;
/// The most steps that the trace shows for one run.
const MAX_VISITS: usize = 2000;
/// The same for all the runs of one share.
const MAX_VISITS_IN_SHARE: usize = 10 * MAX_VISITS;
const LONGEST_CAUSE: usize = 2000;
/// About a millisecond of work. A run lets other connections proceed before it does more than this.
const SHORT_WORK: usize = 1 << 20;

/// Runs the script until it ends, or until `work` reaches its limit. [`Run::charge_to`] counts what it has used.
pub async fn run(
    Program { script, includes }: Program<'_>,
    inputs: Inputs<'_>,
    personal: Personal<'_>,
    edits: &Edits,
    share: &Share,
    work: Work,
) -> Run {
    let whole = script.file.location(0);
    let mut interpreter = Interpreter {
        machine: Machine::new(inputs, personal, edits, share.kept, work, whole.clone()),
        includes,
        compiled: 0,
        compiling: 0,
        work_left: work::units(inputs.definitions.settings.time_limit.0).saturating_sub(share.work),
        passes: Passes::default(),
        last_pause: 0,
        scripts: Vec::new(),
        visits: Vec::with_capacity(script.operations.len().min(32)),
        max_visits: MAX_VISITS.min(MAX_VISITS_IN_SHARE.saturating_sub(share.steps)),
        including: Vec::new(),
        included: HashSet::new(),
    };
    let result = interpreter.script(script.clone()).await;
    let Interpreter { mut machine, compiling, scripts, visits, .. } = interpreter;
    let result = result.and_then(|_| {
        machine.finish().map_err(|cause| Stop::Failed { cause, at: whole, is_at_limit: false })
    });
    Run {
        result: result.map(|()| machine.effects),
        is_shareable: inputs.owner.is_none() && !machine.personal.was_read(),
        scripts,
        visits,
        work: machine.work.done(),
        compiling,
        is_out_of_work: machine.work.is_over_limit(),
        kept: machine.kept,
    }
}

struct Interpreter<'a> {
    machine: Machine<'a>,
    includes: &'a dyn Includes,
    /// The memory of the user's scripts that have run so far.
    compiled: usize,
    /// The work of compiling those scripts.
    compiling: u64,
    /// What the share had left at the start, for compiling and running.
    work_left: u64,
    passes: Passes,
    /// The work that was done when other connections last had a chance to run.
    last_pause: u64,
    scripts: Vec<Arc<Script>>,
    visits: Vec<Visit>,
    max_visits: usize,
    /// The included scripts that are running now.
    including: Vec<Arc<str>>,
    /// All the scripts that have been included so far.
    included: HashSet<Arc<str>>,
}

impl Interpreter<'_> {
    /// Runs one script, which may be an included one. Gives true if it ends the whole run, as `stop` does.
    fn script(&mut self, script: Arc<Script>) -> BoxFuture<'_, Result<bool, Stop>> {
        boxed(|| async move {
            let number = self.scripts.len() as u8;
            let is_new = self.scripts.iter().all(|earlier| earlier.name() != script.name());
            self.scripts.push(script.clone());
            if is_new && let Err(reason) = self.count_compiling(&script) {
                return self.end(reason, script.file.location(0));
            }
            let (mut next, mut trials) = (script.flow.first(), Vec::new());
            while let Some(index) = next {
                let (operation, visit) = (&script.operations[index], self.visits.len());
                if visit < self.max_visits {
                    self.visits.push(Visit { script: number, operation: index as u32, result: false });
                }
                let result = match self.perform(&script, operation, &mut trials).await {
                    Ok(result) => result,
                    Err(reason) if let Some(trial) = trials.pop_if(|_| self.ends_only_a_trial(&reason)) => {
                        next = script.flow.after(trial.end, true);
                        trial.end(Some(reason), &mut self.machine);
                        continue;
                    }
                    Err(reason) => return self.end(reason, script.location(operation)),
                };
                if let Some(visit) = self.visits.get_mut(visit) {
                    visit.result = result;
                }
                next = script.flow.after(index, result);
            }
            Ok(false)
        })
    }

    /// Whether the script goes on after a `trial` block that breaks off for this reason. It does, unless the whole run is
    /// to be repeated with the body or with a higher limit. At RCPT, a trial that needs more of the message is
    /// skipped, so that it cannot put off a reject.
    fn ends_only_a_trial(&self, reason: &Break) -> bool {
        match reason {
            Break::Stop(Stop::Needs(_)) => self.machine.inputs.depth == Depth::Envelope,
            _ if self.machine.work.is_over_limit() => {
                self.machine.work.limit() + self.compiling >= self.work_left
            }
            _ => true,
        }
    }

    /// Charges a user's share for compiling `script`. A cached script counts too, so that the cache decides no verdict.
    fn count_compiling(&mut self, script: &Script) -> Step<()> {
        if script.privilege != Privilege::User {
            return Ok(());
        }
        self.compiled += script.size;
        self.compiling += script.work;
        if self.compiled > MAX_COMPILED {
            Err(too_costly().into())
        } else if self.machine.work.done() + self.compiling > self.work_left {
            Err(Break::OutOfWork)
        } else {
            Ok(())
        }
    }

    /// The result of a script whose operation at `at` has broken off.
    fn end(&self, reason: Break, at: Location) -> Result<bool, Stop> {
        match reason {
            Break::Finish => Ok(true),
            Break::Return => Ok(false),
            Break::Stop(stop) => Err(stop),
            Break::LookUp(address) => {
                Err(Stop::CouldNotTell { cause: format!("{address} was not looked up"), at })
            }
            Break::CouldNotTell(cause) => Err(Stop::CouldNotTell { cause, at }),
            Break::Error(cause) => {
                Err(Stop::Failed { cause: clip(&cause, LONGEST_CAUSE).into(), at, is_at_limit: false })
            }
            Break::AtLimit(cause) => {
                Err(Stop::Failed { cause: clip(&cause, LONGEST_CAUSE).into(), at, is_at_limit: true })
            }
            Break::OutOfWork => {
                let limit = self.machine.inputs.definitions.settings.time_limit.0;
                let cause = format!("the script ran for over {limit:?} of counted work (`sieve.time_limit`)");
                Err(Stop::Failed { cause, at, is_at_limit: true })
            }
        }
    }

    async fn perform(
        &mut self,
        script: &Script,
        operation: &Operation,
        trials: &mut Vec<OpenTrial>,
    ) -> Step<bool> {
        let machine = &mut self.machine;
        machine.work.spend(200 + operation.span.len() + 4 * machine.scope.take_expanded())?;
        if machine.work.done().abs_diff(self.last_pause) > SHORT_WORK as u64 {
            self.last_pause = machine.work.done();
            machine.work.pace().pause().await;
        }
        machine.scope.has_read_cut_value.set(false);
        machine.require(operation.reads.depth())?;
        if let Some(shortcut) = &operation.shortcut
            && shortcut.rules_out(&script.patterns, machine, &mut self.passes)?
        {
            return Ok(false);
        }
        if operation.action.is_some() {
            machine.action_at = script.location(operation);
        }
        match &operation.perform {
            Perform::AtOnce(perform) => {
                let may_be_long =
                    operation.weight.saturating_mul(reach(machine, operation.reads)) > SHORT_WORK;
                loop {
                    match machine.work.pace().step(may_be_long, || perform(machine)) {
                        Err(Break::LookUp(address)) => Box::pin(look_up_people(address, machine)).await?,
                        result => return result,
                    }
                }
            }
            Perform::BeginTrial { name, end } => {
                trials.push(OpenTrial::begin(name, script.location(operation), *end, machine));
                Ok(true)
            }
            Perform::EndTrial => {
                if let Some(trial) = trials.pop() {
                    trial.end(None, machine);
                }
                Ok(true)
            }
            Perform::LookUp(look_up) => look_up.perform(machine).await,
            Perform::Include(inclusion) => Box::pin(self.include(script, inclusion)).await.map(|()| true),
        }
    }

    async fn include(&mut self, from: &Script, inclusion: &Inclusion) -> Step<()> {
        self.machine.work.spend(10_000)?;
        let (name, inputs) = (&*inclusion.name, self.machine.inputs);
        let owner = if inclusion.is_global { None } else { inputs.owner };
        let include = Include { name, owner, privilege: from.privilege, site: inputs.site };
        let script = match self.includes.fetch(include).await {
            Fetched::Script(script) => script,
            Fetched::None if inclusion.is_optional => return Ok(()),
            Fetched::None => return Err(format!("there is no script `{name}` to include").into()),
            Fetched::Broken(error) => {
                let (cause, at) = (error.cause.clone(), error.place.location.clone());
                return Err(Break::Stop(Stop::Failed { cause, at, is_at_limit: false }));
            }
            Fetched::CouldNotTell(why) => return Err(Break::CouldNotTell(why)),
        };
        let is_open = self.including.contains(script.name()) || self.scripts[0].name() == script.name();
        let is_new = self.included.insert(script.name().clone());
        if inclusion.once && (is_open || !is_new) {
            return Ok(());
        } else if is_open {
            return Err(format!("`{name}` includes itself").into());
        } else if self.including.len() >= MAX_INCLUDE_DEPTH || self.scripts.len() > MAX_INCLUDES {
            return Err(format!(
                "includes nest deeper than {MAX_INCLUDE_DEPTH}, or number over {MAX_INCLUDES}"
            )
            .into());
        }
        self.including.push(script.name().clone());
        let hidden = self.machine.scope.enter_include();
        let outer_loops = std::mem::replace(&mut self.machine.outer_loops, self.machine.loops.len());
        let is_finished = self.script(script).await.map_err(Break::Stop);
        self.machine.scope.leave_include(hidden);
        self.machine.loops.truncate(self.machine.outer_loops);
        self.machine.outer_loops = outer_loops;
        self.including.pop();
        if is_finished? { Err(Break::Finish) } else { Ok(()) }
    }
}

async fn look_up_people(address: Address, machine: &mut Machine<'_>) -> Step<()> {
    machine.work.spend(100_000)?;
    let people = machine.inputs.directory.people_behind(&address).await;
    let people = people.map_err(|CouldNotTell(why)| Break::CouldNotTell(why))?;
    machine.work.spend(200 * people.len())?;
    machine.groups.learn(address, people);
    Ok(())
}

/// The most bytes that an operation may look at.
fn reach(machine: &Machine<'_>, reads: Reads) -> usize {
    let message = machine.base();
    let body = match reads {
        Reads::Envelope | Reads::Header | Reads::Size => 0,
        // Inside `foreverypart` the message is already parsed.
        Reads::Part => {
            let part = machine.loops.last().and_then(|open| message.parts().ok()?.get(open.current));
            part.map_or(message.body.len(), |part| part.content.end - part.start)
        }
        Reads::Body => message.body.len(),
    };
    64 + machine.head_size + body as usize + machine.scope.size()
}
