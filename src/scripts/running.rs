//! Runs a script in the server, so that no user's script holds up other mail.
//!
//! A run has no side effects, so it can be repeated. A personal script is first tried with a low work limit, on the
//! thread of its connection. If it hits that limit, it starts again as a heavy run, which `turns` schedules.

use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;

use super::turns::Queue;
use crate::sieve::{self, Depth, Edits, Inputs, Marks, Personal, Program, Run, Share, Stop};
use crate::state::{Pending, Space, State};
use crate::system::blocking;
use crate::system::clock::{DAY, Time};
use crate::system::work::{Pace, Work};

/// A personal script that does more work than this is heavy.
const LIGHT_WORK: u64 = 1_000_000;
/// Before the end of the message, an MTA waits only seconds for our answer. A run that needs more work than
/// `EARLY_WORK`, or waits longer than `EARLY_WAIT` for its turn, is put off until the whole message has arrived.
const EARLY_WORK: u64 = 25_000_000;
const EARLY_WAIT: Duration = Duration::from_millis(200);

/// Runs a script, and charges what the run uses to `share`. If the run turns out to be heavy, it waits in `queue`.
pub async fn run(
    program: Program<'_>,
    inputs: Inputs<'_>,
    personal: Personal<'_>,
    edits: &Edits,
    share: &mut Share,
    queue: Queue,
) -> Run {
    let left = share.work_left(&inputs.definitions.settings);
    let limit = if share.owner.is_some() { left.min(LIGHT_WORK) } else { left };
    let work = Work::new(limit, inputs.deadline).at_pace(&SharedThread);
    let mut run = sieve::run(program, inputs, personal, edits, share, work).await;
    if run.is_out_of_work && limit < left {
        match Box::pin(run_heavy(program, inputs, personal, edits, share, queue)).await {
            Some(heavy) => run = heavy,
            None if inputs.depth < Depth::Body => run.result = Err(Stop::Needs(Depth::Body)),
            None => run.result = Err(Stop::late(program.script)),
        }
    }
    run.charge_to(share);
    run
}

/// Runs a script in its turn. `None` if there is no result in the time that the MTA gives us at this stage.
async fn run_heavy(
    program: Program<'_>,
    inputs: Inputs<'_>,
    personal: Personal<'_>,
    edits: &Edits,
    share: &mut Share,
    queue: Queue,
) -> Option<Run> {
    let (settings, owner) = (&inputs.definitions.settings, share.owner.clone()?);
    let is_early = inputs.depth < Depth::Body;
    let (started, turns) = (Instant::now(), queue.turns());
    let latest = if is_early { started + EARLY_WAIT } else { inputs.deadline };
    // One owner must not delay a message's other recipients for longer than the owner's share. So if there are others,
    // the wait for the owner's earlier runs is charged to the share too.
    let is_wait_charged = queue == Queue::OthersWait && !is_early;
    let longest_wait = if is_wait_charged { Duration::from_nanos(share.work_left(settings)) } else { DAY };
    let turn = turns.wait_for_owner(&owner, latest.min(started + longest_wait)).await;
    if is_wait_charged {
        share.spend(started.elapsed(), settings);
    }
    let left = share.work_left(settings);
    if left == 0 {
        return Some(sieve::run(program, inputs, personal, edits, share, Work::new(0, latest)).await);
    }
    let limit = if is_early { left.min(EARLY_WORK) } else { left };
    let work = Work::new(limit, inputs.deadline).at_pace(turns);
    let run = turns.drive(turn?, latest, sieve::run(program, inputs, personal, edits, share, work)).await?;
    (!run.is_out_of_work || limit == left).then_some(run)
}

/// The pace of a run on a thread that also serves connections.
struct SharedThread;

impl Pace for SharedThread {
    fn pause(&self) -> BoxFuture<'static, ()> {
        Box::pin(tokio::task::yield_now())
    }

    fn do_long_step(&self, step: &mut dyn FnMut()) {
        blocking::run(step);
    }
}

impl Marks for State {
    fn has<'a>(&'a self, space: &'a Space, key: &'a str, now: Time) -> BoxFuture<'a, bool> {
        Box::pin(async move { self.get(space, key, now).await.is_some() })
    }

    fn foresee<'a>(
        &'a self,
        earlier: &'a [&'a Pending],
        change: &'a Pending,
        now: Time,
    ) -> BoxFuture<'a, Option<String>> {
        Box::pin(State::foresee(self, earlier, change, now))
    }
}
