//! Schedules heavy runs of personal scripts, so that they leave processor time for everyone else's mail.
//!
//! In each [`Queue`] an owner has one heavy run at a time, and only a few owners have one at once, which bounds the
//! memory. These runs take short turns on half of the processors, so a short run does not wait for a long one to end.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard, Semaphore};
use tokio::time::timeout_at;

use crate::smtp::site::MailboxKey;
use crate::system::blocking;
use crate::system::work::Pace;

const RUNS_FOR_EACH_LANE: usize = 3;

/// There are two queues, so that a message for several people never waits behind mail that is for the owner alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    OwnMail,
    OthersWait,
}

impl Queue {
    pub(super) fn turns(self) -> &'static Turns {
        static OWN_MAIL: LazyLock<Turns> = LazyLock::new(Turns::new);
        static OTHERS_WAIT: LazyLock<Turns> = LazyLock::new(Turns::new);
        match self {
            Self::OwnMail => &OWN_MAIL,
            Self::OthersWait => &OTHERS_WAIT,
        }
    }
}

pub(super) struct Turns {
    /// How many heavy runs can execute at once: half the number of processors. Each such slot is called a lane.
    lanes: usize,
    runs: Semaphore,
    /// The owners who have a run under way or waiting.
    owners: Mutex<HashMap<MailboxKey, Arc<AsyncMutex<()>>>>,
    tickets: Mutex<Tickets>,
    ticket_returned: Condvar,
}

#[derive(Default)]
struct Tickets {
    taken: usize,
    returned: usize,
}

/// While this exists, the owner's other runs wait.
pub(super) type OwnersTurn = OwnedMutexGuard<()>;

impl Turns {
    fn new() -> Self {
        let lanes = std::thread::available_parallelism().map_or(1, |count| (count.get() / 2).max(1));
        Self {
            lanes,
            runs: Semaphore::new(lanes * RUNS_FOR_EACH_LANE),
            owners: Mutex::default(),
            tickets: Mutex::default(),
            ticket_returned: Condvar::new(),
        }
    }

    /// Waits until the owner's earlier runs have ended. `None` if they have not by `latest`.
    pub async fn wait_for_owner(&self, owner: &MailboxKey, latest: Instant) -> Option<OwnersTurn> {
        let queue = {
            let mut owners = self.owners.lock();
            owners.retain(|_, queue| Arc::strong_count(queue) > 1);
            owners.entry(owner.clone()).or_default().clone()
        };
        timeout_at(latest.into(), queue.lock_owned()).await.ok()
    }

    /// Waits until one more run may start, and then drives `run`. `None` if it cannot start before `latest`.
    pub async fn drive<T>(
        &self,
        _turn: OwnersTurn,
        latest: Instant,
        run: impl Future<Output = T>,
    ) -> Option<T> {
        let _admitted = timeout_at(latest.into(), self.runs.acquire()).await.ok()?;
        let mut run = pin!(run);
        // A lane is held only during each poll, so other runs can use it while this one waits for a store.
        let in_a_lane = poll_fn(|context| {
            blocking::run(|| {
                self.take_ticket();
                let _lane = Lane(self);
                run.as_mut().poll(context)
            })
        });
        Some(in_a_lane.await)
    }

    fn take_ticket(&self) {
        let mut tickets = self.tickets.lock();
        let own = tickets.taken;
        tickets.taken += 1;
        self.ticket_returned.wait_while(&mut tickets, |tickets| own >= tickets.returned + self.lanes);
    }

    fn return_ticket(&self) {
        self.tickets.lock().returned += 1;
        self.ticket_returned.notify_all();
    }
}

/// The pace of a run inside [`Turns::drive`]. After each slice it queues for a lane again, behind the waiting runs.
impl Pace for Turns {
    fn end_slice(&self) {
        self.return_ticket();
        self.take_ticket();
    }
}

/// Returns a run's ticket when its poll ends, even by a panic.
struct Lane<'a>(&'a Turns);

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        self.0.return_ticket();
    }
}
