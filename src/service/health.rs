//! How the server's chores are doing, for the metrics and for `/readyz`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;

use crate::system::clock::{MINUTE, Time};
use crate::system::metrics::METRICS;
use crate::text::escape::Escaped;
use crate::text::named_enum;

/// A chore tries again by itself, so a shorter run of failures does not make the server unready.
const PATIENCE: Duration = MINUTE;
/// A chore that shows no sign of life for this long is taken to hang.
const LONGEST_SILENCE: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 900 });
const RESTART_DELAY: Duration = Duration::from_secs(1);

named_enum! {
    /// A job that the server does in the background, in a task of its own.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Chore {
        Outbox = "outbox",
        Notices = "notices",
        Lists = "lists",
        Reports = "reports",
        State = "state",
        Expiry = "expiry",
        MaxSize = "max_size",
        Cluster = "cluster",
        Rules = "rules",
        Search = "search",
        Statistics = "statistics",
        Tracking = "tracking",
        Digests = "digests",
    }
}

impl Chore {
    /// Whether mail depends on this chore. The failure of any other chore is no reason to take a node out of service.
    fn bears_on_mail(self) -> bool {
        !matches!(self, Self::Search | Self::Statistics | Self::Tracking | Self::Digests)
    }
}

/// A run of failures that no success has ended yet.
struct Failure {
    first: Time,
    last: Time,
    last_cause: String,
}

#[derive(Default)]
pub struct Health {
    failures: Mutex<BTreeMap<Chore, Failure>>,
    /// When each running chore last showed that it is alive.
    heard: Mutex<BTreeMap<Chore, Instant>>,
}

impl Health {
    /// Takes note of how one round of a chore has ended.
    pub fn note<T>(&self, chore: Chore, result: &Result<T, impl Display>, now: Time) {
        let labels = [("chore", chore.name())];
        self.note_alive(chore);
        match result {
            Ok(_) => {
                METRICS.chore_successes.get_or_create(&labels).set(now.0 / 1000);
                self.forget(chore);
            }
            Err(cause) => {
                METRICS.chore_failures.get_or_create(&labels).inc();
                let mut failures = self.failures.lock();
                let first = failures.get(&chore).map_or(now, |earlier| earlier.first);
                failures.insert(chore, Failure { first, last: now, last_cause: cause.to_string() });
            }
        }
    }

    /// Ends a chore's run of failures. A chore that the settings have turned off does not fail any more.
    pub fn forget(&self, chore: Chore) {
        self.note_alive(chore);
        self.failures.lock().remove(&chore);
    }

    pub fn note_alive(&self, chore: Chore) {
        self.heard.lock().insert(chore, Instant::now());
    }

    /// Runs a chore until it returns. If it panics or hangs, it is started anew.
    pub async fn watch<F: Future<Output = ()>>(&self, chore: Chore, start: impl Fn() -> F) {
        loop {
            self.note_alive(chore);
            let cause = tokio::select! {
                ended = AssertUnwindSafe(start()).catch_unwind() => match ended {
                    Ok(()) => break,
                    Err(_) => "it has crashed",
                },
                () = self.falls_silent(chore) => "it hangs",
            };
            tracing::error!(chore = chore.name(), cause, "a chore is started again");
            self.note(chore, &Err::<(), _>(cause), Time::now());
            tokio::time::sleep(RESTART_DELAY).await;
        }
        self.heard.lock().remove(&chore);
    }

    async fn falls_silent(&self, chore: Chore) {
        while !self.is_silent(chore) {
            tokio::time::sleep(LONGEST_SILENCE / 100).await;
        }
    }

    fn is_silent(&self, chore: Chore) -> bool {
        self.heard.lock().get(&chore).is_some_and(|heard| heard.elapsed() > LONGEST_SILENCE)
    }

    /// Whether the chore has been failing for long, or is stuck in a call from which it cannot be restarted.
    fn is_overdue(&self, chore: Chore) -> bool {
        let has_lasted = |failure: &Failure| failure.last.since(failure.first) >= PATIENCE;
        self.is_silent(chore) || self.failures.lock().get(&chore).is_some_and(has_lasted)
    }

    pub fn update_metrics(&self) {
        for chore in Chore::ALL {
            METRICS
                .chore_overdue
                .get_or_create(&[("chore", chore.name())])
                .set(self.is_overdue(chore).into());
        }
    }

    /// Whether a chore that mail depends on has been failing for long.
    pub fn is_unfit_for_mail(&self) -> bool {
        Chore::ALL.into_iter().any(|chore| chore.bears_on_mail() && self.is_overdue(chore))
    }

    /// A line for each chore whose last round has failed.
    pub fn failures(&self) -> String {
        Chore::ALL.into_iter().filter_map(|chore| self.trouble(chore)).map(|line| line + "\n").collect()
    }

    /// What has long been wrong with the chores that work on the stores, and so need nothing of the MTA.
    pub fn lasting_troubles_of_stores(&self) -> Vec<String> {
        let of_stores =
            Chore::ALL.into_iter().filter(|chore| !matches!(chore, Chore::Outbox | Chore::Notices));
        of_stores.filter(|&chore| self.is_overdue(chore)).filter_map(|chore| self.trouble(chore)).collect()
    }

    fn trouble(&self, chore: Chore) -> Option<String> {
        if self.is_silent(chore) {
            return Some(format!("the chore {} hangs", chore.name()));
        }
        let failures = self.failures.lock();
        Some(format!("the chore {} fails: {}", chore.name(), Escaped(&failures.get(&chore)?.last_cause)))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn only_a_lasting_failure_that_bears_on_mail_makes_the_server_unfit() {
        let (health, failure) = (Health::default(), Err::<(), _>("no\nroom"));
        let (start, later) = (Time(0), Time(0) + PATIENCE);
        for (chore, result, now, is_unfit) in [
            (Chore::Digests, failure, start, false),
            (Chore::Digests, failure, later, false),
            (Chore::Expiry, failure, start, false),
            (Chore::Expiry, failure, later, true),
            (Chore::Expiry, Ok(()), later, false),
        ] {
            health.note(chore, &result, now);
            assert_eq!(health.is_unfit_for_mail(), is_unfit, "{chore:?} at {now}");
        }
        for now in [start, later] {
            health.note(Chore::Outbox, &failure, now);
        }
        assert_eq!(health.lasting_troubles_of_stores(), ["the chore digests fails: no\\nroom"]);
        health.forget(Chore::Outbox);
        assert_eq!(health.failures(), "the chore digests fails: no\\nroom\n");
    }

    #[tokio::test]
    async fn a_chore_that_hangs_is_started_again() {
        let (health, starts) = (Health::default(), Cell::new(0));
        let chore = async || {
            if starts.replace(starts.get() + 1) == 0 {
                std::future::pending().await
            }
        };
        health.watch(Chore::State, chore).await;
        assert_eq!((starts.get(), health.failures().as_str()), (2, "the chore state fails: it hangs\n"));
    }

    #[tokio::test]
    async fn a_chore_that_panics_is_started_again() {
        let (health, starts) = (Health::default(), Cell::new(0));
        health.watch(Chore::State, async || assert!(starts.replace(starts.get() + 1) > 0)).await;
        assert_eq!(
            (starts.get(), health.failures().as_str()),
            (2, "the chore state fails: it has crashed\n")
        );
    }
}
