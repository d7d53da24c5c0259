//! Counts the work of running a script, and of its searches. A script is limited by this count and not by a clock, so it gives the same result on a
//! busy machine as on an idle one.
//!
//! One unit is about a nanosecond of a present-day processor.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;

/// The units of work in one slice. After each slice, a run checks its deadline and may give other runs a turn.
const SLICE: u64 = 2_000_000;

pub fn units(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Why a run may not go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    OverLimit,
    /// The MTA will not wait much longer. That is no fault of the script's.
    Late,
}

/// How a run leaves room for the rest of the program. Without these methods, it runs straight through.
pub trait Pace: Sync {
    /// Awaited between two steps, after about a millisecond of work.
    fn pause(&self) -> BoxFuture<'static, ()> {
        Box::pin(async {})
    }

    /// Calls `step` once. The step may take over a millisecond, and cannot pause.
    fn do_long_step(&self, step: &mut dyn FnMut()) {
        step();
    }

    /// Called after each slice of work, also in the middle of a step.
    fn end_slice(&self) {}
}

impl dyn Pace {
    /// Does a step and gives its result. A short step is not worth the cost of [`Pace::do_long_step`].
    pub fn step<T>(&self, is_long: bool, step: impl FnOnce() -> T) -> T {
        if !is_long {
            return step();
        }
        let (mut step, mut result) = (Some(step), None);
        self.do_long_step(&mut || result = step.take().map(|step| step()));
        result.expect("a pace calls the step once")
    }
}

struct StraightThrough;

impl Pace for StraightThrough {}

pub struct Work {
    done: Cell<u64>,
    next_check: Cell<u64>,
    limit: u64,
    deadline: Instant,
    pace: &'static dyn Pace,
}

impl Work {
    pub fn new(limit: u64, deadline: Instant) -> Self {
        Self {
            done: Cell::new(0),
            next_check: Cell::new(limit.min(SLICE)),
            limit,
            deadline,
            pace: &StraightThrough,
        }
    }

    pub fn at_pace(self, pace: &'static dyn Pace) -> Self {
        Self { pace, ..self }
    }

    pub fn pace(&self) -> &'static dyn Pace {
        self.pace
    }

    pub fn done(&self) -> u64 {
        self.done.get()
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Forgets the work since `done` units were done.
    pub fn go_back_to(&self, done: u64) {
        self.done.set(done);
        self.next_check.set(done);
    }

    pub fn is_over_limit(&self) -> bool {
        self.done() > self.limit
    }

    /// Counts `units` of work, and fails if the run must halt. If the amount is known beforehand, call this first, so
    /// that work over the limit is never started.
    #[inline]
    pub fn spend(&self, units: usize) -> Result<(), Halt> {
        self.done.set(self.done().saturating_add(units as u64));
        if self.done() > self.next_check.get() { self.check() } else { Ok(()) }
    }

    fn check(&self) -> Result<(), Halt> {
        if self.is_over_limit() {
            return Err(Halt::OverLimit);
        }
        if Instant::now() > self.deadline {
            return Err(Halt::Late);
        }
        self.pace.end_slice();
        self.next_check.set(self.limit.min(self.done().saturating_add(SLICE)));
        Ok(())
    }
}
