//! Shares the copies that are due among several connections to one port.
//!
//! A recipient's copies are sent one after another, and a recipient whom the port is slow to answer is taken out of a
//! shared transaction. So one slow recipient occupies one connection, and holds up nobody else. The copies of one
//! sender, or of one user's script, occupy at most half of the connections. Users take turns, so one who has thousands
//! of copies waiting delays another by only a few.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::route::{PortState, Route};
use super::seal::Seals;
use super::shipment::{Ending, Shipment, Shipped, travel_together};
use super::smtp::Client;
use crate::database::Result;
use crate::message::Field;
use crate::smtp::address::Address;
use crate::smtp::site::MailboxKey;
use crate::spool::{Attempt, CopyId, LEASE, Spool, StoredCopy, Wanted};
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::escape::Escaped;
use crate::tracking::{self, Record};

const CONNECTIONS: usize = 8;
const BATCH: i64 = 200;
/// While this many transactions wait for a connection, we take from the spool only copies that go before them.
const MAX_WAITING: usize = 2000;
/// The most recipients in one transaction. RFC 5321 §4.5.3.1.8 requires every server to accept 100.
const RECIPIENTS: usize = 100;
/// How often the spool is asked for copies that other processes have queued.
const POLL: Duration = Duration::from_secs(1);
/// The port may have closed a connection that has been idle for longer.
const LONGEST_IDLE: Duration = Duration::from_secs(2);

/// Copies for one transaction. There is at least one.
type Group = Vec<StoredCopy>;

pub struct Sender<'a> {
    pub spool: &'a Spool,
    pub seals: &'a Seals,
    pub route: Route<'a>,
    pub port: &'a PortState,
    /// Copies that are due by this time are sent. `None` says to stop.
    pub due: &'a (dyn Fn() -> Option<Time> + Sync),
    /// Called with each copy after an attempt to send it.
    pub record: &'a (dyn Fn(StoredCopy, Attempt) + Sync),
}

pub struct Dispatch<'a> {
    sender: Sender<'a>,
    queue: Mutex<Queue>,
    /// Held by the lane that is looking for work, so that only one does. A lane sends over one connection at a time.
    turn: tokio::sync::Mutex<()>,
    lane_is_free: Notify,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Group>,
    busy: Vec<UnderWay>,
    slow: HashSet<MailboxKey>,
    leased: HashSet<CopyId>,
    idle: Vec<(Instant, Client)>,
    /// Whether the spool had nothing more for us when it was last asked.
    is_drained: bool,
    /// Whether copies may have been queued since we last looked for ones that go before those in `waiting`.
    has_news: bool,
    is_done: bool,
}

/// A transaction under way, described by its first copy.
struct UnderWay {
    owner: MailboxKey,
    share: MailboxKey,
    sender: Address,
}

impl Queue {
    /// Takes the first waiting group that may be sent now. On the way, slow recipients get groups of their own.
    fn start_one(&mut self) -> Option<Group> {
        loop {
            let index =
                self.waiting.iter().position(|group| self.is_mixed(group) || self.may_start(&group[0]))?;
            let mut group = self.waiting.remove(index)?;
            if !self.is_mixed(&group) {
                let StoredCopy { owner, share, envelope, .. } = &group[0];
                let sender = envelope.sender.clone();
                self.busy.push(UnderWay { owner: owner.clone(), share: share.clone(), sender });
                return Some(group);
            }
            let slow: Vec<_> = group.extract_if(.., |copy| self.slow.contains(&copy.owner)).collect();
            self.waiting.extend(slow.into_iter().map(|copy| vec![copy]));
            if !group.is_empty() {
                self.waiting.push_front(group);
            }
        }
    }

    fn may_start(&self, copy: &StoredCopy) -> bool {
        let of_sender = self.busy.iter().filter(|other| other.sender == copy.envelope.sender).count();
        let of_share = self.busy.iter().filter(|other| other.share == copy.share).count();
        of_sender.max(of_share) < CONNECTIONS / 2 && !self.busy.iter().any(|other| other.owner == copy.owner)
    }

    fn note_news(&mut self) {
        self.has_news = true;
        self.is_drained = false;
    }

    /// The turn of the first group that waits, if the spool may have new copies that should go before it.
    fn turn_to_overtake(&mut self) -> Option<i64> {
        let had_news = std::mem::take(&mut self.has_news);
        if !had_news || self.waiting.len() >= 2 * MAX_WAITING {
            return None;
        }
        Some(self.waiting.front()?[0].turn)
    }

    /// Whether the group has several recipients, of whom at least one is slow.
    fn is_mixed(&self, group: &Group) -> bool {
        group.len() > 1 && group.iter().any(|copy| self.slow.contains(&copy.owner))
    }

    fn end_one(&mut self, owner: &MailboxKey) {
        self.busy.retain(|other| other.owner != *owner);
        // The spool may have more copies for this recipient, since `claim` skips recipients who are busy.
        if !self.waiting.iter().any(|group| group[0].owner == *owner) {
            self.is_drained = false;
        }
    }

    fn connection(&mut self) -> Option<Client> {
        self.idle.retain(|(since, _)| since.elapsed() < LONGEST_IDLE);
        self.idle.pop().map(|(_, client)| client)
    }
}

impl<'a> Dispatch<'a> {
    pub fn new(sender: Sender<'a>) -> Self {
        Self { sender, queue: Mutex::default(), turn: Default::default(), lane_is_free: Notify::new() }
    }

    pub async fn run(self) -> Result<()> {
        let results = tokio::select! {
            results = join_all((0..CONNECTIONS).map(|_| self.lane())) => results,
            never = self.keep_leases() => never,
        };
        let Queue { waiting, idle, .. } = self.queue.into_inner();
        join_all(idle.into_iter().map(|(_, client)| client.quit())).await;
        if !waiting.is_empty() {
            let untried = waiting.into_iter().flatten().map(|copy| copy.id).collect();
            self.sender.spool.lease_until(untried, Time(0)).await?;
        }
        results.into_iter().collect()
    }

    async fn keep_leases<Never>(&self) -> Never {
        loop {
            tokio::time::sleep(LEASE / 3).await;
            let ids = self.queue.lock().leased.iter().cloned().collect();
            // A lease that lapses costs at most a duplicate, so sending goes on.
            if let Err(error) = self.sender.spool.lease_until(ids, Time::now() + LEASE).await {
                lookup_failed(LookupKind::Spool, "the leases of copies that are being sent", error);
            }
        }
    }

    async fn lane(&self) -> Result<()> {
        while let Some(group) = self.next_group().await? {
            let owner = group[0].owner.clone();
            let idle = self.queue.lock().connection();
            let link = match idle {
                Some(client) => Ok(client),
                None => self.sender.route.connect().await,
            };
            let result = match link {
                Ok(client) => self.send(group, client).await,
                Err(error) => {
                    let Some(all) = self.give_back(group) else { return Ok(()) };
                    self.defer(all, &error).await
                }
            };
            let mut queue = self.queue.lock();
            queue.end_one(&owner);
            queue.is_done |= result.is_err();
            self.lane_is_free.notify_one();
            result?;
        }
        Ok(())
    }

    /// Waits for the next group that may be sent. `None` when everything is sent, or it is time to stop.
    async fn next_group(&self) -> Result<Option<Group>> {
        let _turn = self.turn.lock().await;
        loop {
            let Some(due) = (self.sender.due)() else { return Ok(None) };
            if self.sender.port.wake.notified().now_or_never().is_some() {
                self.queue.lock().note_news();
            }
            let last_turn = self.queue.lock().turn_to_overtake();
            if let Some(last_turn) = last_turn {
                self.claim(due, &[], last_turn).await?;
            }
            let (is_drained, busy) = {
                let mut queue = self.queue.lock();
                queue.is_done |= queue.is_drained && queue.busy.is_empty() && queue.waiting.is_empty();
                if queue.is_done {
                    return Ok(None);
                } else if let Some(group) = queue.start_one() {
                    return Ok(Some(group));
                }
                let busy: Vec<_> = queue.busy.iter().map(|other| other.owner.clone()).collect();
                (queue.waiting.len() >= MAX_WAITING || std::mem::replace(&mut queue.is_drained, true), busy)
            };
            if is_drained {
                tokio::select! {
                    () = self.lane_is_free.notified() => {}
                    _ = tokio::time::timeout(POLL, self.sender.port.wake.notified()) => self.queue.lock().note_news(),
                }
            } else {
                self.claim(due, &busy, i64::MAX).await?;
            }
        }
    }

    async fn claim(&self, due_by: Time, busy: &[MailboxKey], last_turn: i64) -> Result<()> {
        let wanted = Wanted { kinds: self.sender.route.kinds(), busy, due_by, last_turn, limit: BATCH };
        let claimed = self.sender.spool.claim(wanted, Time::now()).await;
        let mut queue = self.queue.lock();
        let copies = claimed.inspect_err(|_| queue.is_done = true)?;
        queue.is_drained &= copies.is_empty();
        // After a jump of the clock our own leases seem to have lapsed, so skip the copies that we already have.
        let copies: Vec<_> = copies.into_iter().filter(|copy| queue.leased.insert(copy.id.clone())).collect();
        let groups = copies.chunk_by(travel_together).flat_map(|group| group.chunks(RECIPIENTS));
        queue.waiting.extend(groups.map(<[_]>::to_vec));
        queue.waiting.make_contiguous().sort_by_key(|group| group[0].turn);
        Ok(())
    }

    /// Puts a group back after a failure to connect. While other transactions are under way, the port may only be at
    /// its connection limit, so the group is left to their lanes and this returns `None`. Otherwise the port is down,
    /// and this returns all waiting groups for the caller to defer.
    fn give_back(&self, group: Group) -> Option<VecDeque<Group>> {
        let mut queue = self.queue.lock();
        let owner = group[0].owner.clone();
        queue.waiting.push_front(group);
        if queue.busy.len() == 1 {
            return Some(std::mem::take(&mut queue.waiting));
        }
        queue.end_one(&owner);
        None
    }

    async fn defer(&self, groups: VecDeque<Group>, error: &io::Error) -> Result<()> {
        let Sender { spool, route, port, .. } = self.sender;
        port.note_down(route, error);
        let copies: Vec<_> = groups.into_iter().flatten().collect();
        let results = Shipment::new(spool, route, &copies).results(Err(error));
        self.settle(copies, results).await
    }

    async fn send(&self, group: Group, client: Client) -> Result<()> {
        let Sender { spool, route, port, .. } = self.sender;
        port.note_up(route);
        match Shipment::new(spool, route, &group).send(client, self.seal().await?).await {
            Ending::Done { results, client } => {
                self.queue.lock().idle.extend(client.map(|client| (Instant::now(), client)));
                self.settle(group, results).await
            }
            Ending::SlowRecipient(owner) => {
                let mut queue = self.queue.lock();
                queue.slow.insert(owner);
                queue.waiting.push_front(group);
                Ok(())
            }
        }
    }

    async fn settle(&self, copies: Vec<StoredCopy>, results: Vec<Shipped>) -> Result<()> {
        let mut attempts = Vec::new();
        for (copy, shipped) in copies.into_iter().zip(results) {
            log(&copy, &shipped);
            self.queue.lock().leased.remove(&copy.id);
            attempts.push((copy.id.clone(), shipped.attempt.clone()));
            (self.sender.record)(copy, shipped.attempt);
        }
        self.sender.spool.settle(attempts).await
    }

    async fn seal(&self) -> Result<Option<Field>> {
        let route = self.sender.route;
        if !route.config.reinjection.covers(route.address().port) {
            return Ok(None);
        }
        Ok(Some(self.sender.seals.key().await?.seal(Time::now())))
    }
}

fn log(copy: &StoredCopy, Shipped { to: recipient, attempt }: &Shipped) {
    let (id, queue_id, sender) = (copy.id.as_str(), Escaped(&copy.queue_id), &copy.envelope.sender);
    tracking::note(|| match attempt {
        Attempt::Sent => Record { detail: Record::destination(recipient), ..copy.record("sent") },
        Attempt::Retry { why, .. } => Record { detail: why.clone(), ..copy.record("retry") },
        Attempt::Hold { why } => Record { detail: why.clone(), ..copy.record("failed") },
    });
    match attempt {
        Attempt::Sent => tracing::info!(id, %queue_id, %sender, %recipient, "outbox: sent"),
        Attempt::Retry { why, .. } => {
            tracing::warn!(id, %queue_id, %sender, %recipient, why, "outbox: deferred")
        }
        Attempt::Hold { why } => {
            tracing::error!(id, %queue_id, %sender, %recipient, why, "outbox: moved to held mail")
        }
    }
}
