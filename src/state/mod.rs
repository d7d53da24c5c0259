//! Small facts that expire: counters, greylist entries, temporary blocks, vacation marks.
//!
//! Facts live in memory, so a look-up cannot fail. Durable facts are saved a moment after they change, so a crash loses
//! only the last moment's changes, and never any mail. In a cluster, facts live in Redis, and memory is used while
//! Redis is down.

mod disk;
mod escaped;
mod key;
mod memory;
mod meter;
mod operation;
mod redis;
mod space;

use std::borrow::Cow;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use self::key::{KeyPart, compound_key};
use self::memory::{Change, Memory};
pub use self::meter::Meter;
pub use self::operation::{Allowance, Count, Fact, Greylisted, Greylisting, Operation, Quota};
pub use self::redis::Redis;
use self::redis::Trouble;
pub use self::space::Space;
use crate::database::{Database, Result, Sql};
use crate::system::clock::Time;
use crate::text::hex::digest;

const FILE: &str = "state.db";
const LONGEST_KEY: usize = 200;

/// An operation on one fact that is not carried out until it is passed to [`State::record`].
#[derive(Clone, Debug, PartialEq)]
pub struct Pending {
    pub space: Space,
    pub key: String,
    pub operation: Operation,
}

#[derive(Default)]
pub struct State {
    memory: Memory,
    disk: Option<Database>,
    shared: Option<Redis>,
    /// For an overlay, the state from which it reads the facts that it has not touched yet.
    base: Option<Arc<State>>,
    is_leaving: AtomicBool,
    /// Held during [`State::sync`], so that an older change is never saved over a newer one.
    syncing: tokio::sync::Mutex<()>,
}

impl State {
    pub async fn open(folder: &Path) -> Result<Self> {
        let database = Database::open(&folder.join(FILE), &[&disk::SCHEMA])?;
        let state = Self { memory: Memory::to_be_saved(), disk: Some(database.clone()), ..Self::default() };
        state.memory.restore(database.read(disk::load).await?);
        Ok(state)
    }

    /// What the server has saved, in a copy that never writes back.
    pub fn snapshot(folder: &Path) -> Result<Self> {
        let saved = Database::peek(&folder.join(FILE), &disk::SCHEMA, disk::load)?;
        let state = Self::default();
        state.memory.restore(saved.unwrap_or_default());
        Ok(state)
    }

    pub fn shared_through(self, redis: Option<Redis>) -> Self {
        Self { shared: redis, ..self }
    }

    async fn peek(&self, space: &Space, key: &str, now: Time) -> Option<Fact> {
        let own = self.memory.peek(space, key);
        if let Some(redis) = &self.shared
            && let Ok(fact) = redis.fact(space, key, now).await
        {
            return fact;
        }
        match &self.base {
            Some(base) if own.is_none() => Box::pin(base.peek(space, key, now)).await,
            _ => own,
        }
    }

    /// A state that starts with the same facts, and keeps its changes to itself.
    pub fn overlay(self: &Arc<Self>) -> Self {
        Self { base: Some(self.clone()), ..Self::default() }
    }

    /// Carries out `operation`, in Redis if there is one that works, and otherwise in memory. [`Operation`] says what
    /// each answer means.
    async fn apply(&self, space: &Space, key: &str, operation: &Operation, now: Time) -> Option<String> {
        let key = bounded(key);
        if let Some(base) = &self.base
            && self.memory.peek(space, &key).is_none()
        {
            let fact = Box::pin(base.peek(space, &key, now)).await;
            self.memory.restore([(space.name.clone(), key.to_string(), fact)]);
        }
        if let Some(redis) = &self.shared
            && let Ok(answer) = Box::pin(self.apply_in(redis, space, &key, operation, now)).await
        {
            return answer;
        }
        self.memory.apply(space, &key, operation, now)
    }

    /// Carries out `operation` in Redis. After an error, the caller carries it out in memory instead. If Redis refuses
    /// a write, its fact is first copied to memory, so that the write starts from the shared value.
    async fn apply_in(
        &self,
        redis: &Redis,
        space: &Space,
        key: &str,
        operation: &Operation,
        now: Time,
    ) -> std::result::Result<Option<String>, Trouble> {
        let is_known_here = || self.memory.peek(space, key).is_some_and(|fact| fact.expires > now);
        if operation.only_reads() && redis.refuses_writes() && is_known_here() {
            return Ok(self.memory.apply(space, key, operation, now));
        }
        let answer = redis.apply(space, key, operation, now).await;
        if matches!(answer, Err(Trouble::NoWrites(_))) && !is_known_here() {
            self.memory.restore([(space.name.clone(), key.to_owned(), redis.fact(space, key, now).await?)]);
        }
        answer
    }

    pub async fn record(&self, changes: &[Pending], now: Time) {
        for Pending { space, key, operation } in changes {
            self.apply(space, key, operation, now).await;
        }
    }

    /// What `change` would answer after the `earlier` ones. Nothing changes.
    pub async fn foresee(&self, earlier: &[&Pending], change: &Pending, now: Time) -> Option<String> {
        let (space, key, trial) = (&change.space, bounded(&change.key), Memory::default());
        trial.restore([(space.name.clone(), key.to_string(), self.peek(space, &key, now).await)]);
        for other in earlier.iter().filter(|other| other.space == *space && other.key == change.key) {
            trial.apply(space, &key, &other.operation, now);
        }
        trial.apply(space, &key, &change.operation, now)
    }

    pub async fn get(&self, space: &Space, key: &str, now: Time) -> Option<String> {
        self.apply(space, key, &Operation::Get, now).await
    }

    pub async fn set(&self, space: &Space, key: &str, text: &str, lifetime: Duration, now: Time) {
        self.apply(space, key, &Operation::Set { text: text.into(), lifetime }, now).await;
    }

    /// Removes a fact, and returns the text that it had.
    pub async fn remove(&self, space: &Space, key: &str, now: Time) -> Option<String> {
        self.apply(space, key, &Operation::Remove, now).await
    }

    /// Adds `delta` to a fact, and returns the sum. A fact that is missing, or is not a number, counts as 0.
    pub async fn add(&self, space: &Space, key: &str, delta: i64, lifetime: Duration, now: Time) -> i64 {
        let sum = self.apply(space, key, &Operation::Add { delta, lifetime }, now).await;
        sum.and_then(|sum| sum.parse().ok()).unwrap_or(0)
    }

    pub async fn throttle(
        &self,
        space: &Space,
        key: &str,
        quota: Quota,
        count: Count,
        now: Time,
    ) -> Allowance {
        match self.apply(space, key, &Operation::Throttle { quota, count }, now).await {
            Some(_) => Allowance::Over,
            None => Allowance::Within,
        }
    }

    /// Records one attempt.
    pub async fn greylist(&self, space: &Space, key: &str, times: Greylisting, now: Time) -> Greylisted {
        match self.apply(space, key, &Operation::Greylist(times), now).await {
            Some(_) => Greylisted::Deferred,
            None => Greylisted::Passes,
        }
    }

    /// Counts one use, and says whether it is over the quota.
    pub async fn is_over(&self, space: &Space, key: &str, quota: Quota, now: Time) -> bool {
        self.throttle(space, key, quota, Count::Use, now).await == Allowance::Over
    }

    /// Lists the facts of a space. While Redis is down, it lists this node's own.
    pub async fn list(&self, space: &Space, now: Time) -> Vec<(String, Fact)> {
        self.try_list(space, now).await.unwrap_or_else(|_| self.memory.list(space, now))
    }

    pub async fn try_list(
        &self,
        space: &Space,
        now: Time,
    ) -> std::result::Result<Vec<(String, Fact)>, Trouble> {
        match &self.shared {
            Some(redis) => redis.facts(space, now).await,
            None => Ok(self.memory.list(space, now)),
        }
    }

    /// While a server is shutting down it posts its changes to the inbox, as a command does, since the next server may
    /// already be running.
    pub fn set_leaving(&self, is_leaving: bool) {
        self.is_leaving.store(is_leaving, Ordering::Relaxed);
    }

    /// For the server: saves what changed, and takes in what commands have left.
    pub async fn sync(&self) -> Result<()> {
        let _alone = self.syncing.lock().await;
        if self.is_leaving.load(Ordering::Relaxed) {
            return self.post().await;
        }
        self.write_changes(disk::save).await?;
        if let Some(database) = &self.disk
            && !database.read(disk::inbox).await?.is_empty()
        {
            let posted = database.write(disk::accept_inbox).await?;
            let (lines, posted): (Vec<_>, Vec<_>) =
                posted.into_iter().partition(|(space, ..)| &**space == disk::LOG);
            lines.iter().for_each(|(_, line, _)| tracing::info!("{line}"));
            self.memory.restore(posted);
        }
        Ok(())
    }

    /// For a command: leaves what it changed for the server, which may or may not be running.
    pub async fn post(&self) -> Result<()> {
        self.write_changes(disk::post).await
    }

    /// Writes the facts that have changed since the last write that succeeded.
    async fn write_changes(&self, write: fn(&mut dyn Sql, &[Change]) -> Result<()>) -> Result<()> {
        let changes: Arc<[Change]> = self.memory.take_unsaved().into();
        let Some(database) = &self.disk else { return Ok(()) };
        if changes.is_empty() {
            return Ok(());
        }
        let to_write = changes.clone();
        let written = database.write(move |sql| write(sql, &to_write)).await;
        written.inspect_err(|_| self.memory.keep_unsaved(&changes))
    }

    /// Leaves `line` for the server to write to its log, now or when it next starts. Commands use this because their
    /// standard error is not the server's log.
    pub async fn post_to_log(folder: &Path, line: String) -> Result<()> {
        let database = Database::open(&folder.join(FILE), &[&disk::SCHEMA])?;
        database.write(move |sql| disk::post(sql, &[(disk::LOG.into(), line, None)])).await
    }

    pub async fn drop_expired(&self) -> Result<()> {
        self.memory.drop_expired(Time::now());
        let Some(database) = &self.disk else { return Ok(()) };
        database.write(disk::drop_expired).await?;
        // The write-ahead log would keep the addresses in facts that have gone.
        database.tidy().await
    }
}

fn bounded(key: &str) -> Cow<'_, str> {
    if key.len() <= LONGEST_KEY { key.into() } else { digest(key).into() }
}

/// The key under which a client is counted. For IPv6 it is the /64, since one customer can use any address in that.
pub fn client_key(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("{}/64", std::net::Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64)),
    }
}

#[cfg(test)]
mod tests;
