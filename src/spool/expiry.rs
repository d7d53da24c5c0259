//! Deletes retained copies: when their time is up, and early when they take more than `max_size`.
//!
//! Both kinds of deletion work in batches, so that new mail can be stored in between, and free the disk space after
//! each batch.

use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::Relaxed;

use super::clock::Reading;
use super::id::CopyId;
use super::rows::{IS_RETAINED, OWN_SIZE, remove, retained_bytes};
use super::store::Spool;
use crate::database::{Error, Result, Sql, params};
use crate::system::metrics::METRICS;
use crate::text::escape::Escaped;

const BATCH: i64 = 400;
/// The most owners that one call of `trim` considers. It takes those whose retained copies use the most space.
const HOLDERS: i64 = 10_000;

/// As [`IS_RETAINED`], but written so that the database uses the index on `state`.
const IS_RETAINED_BY_INDEX: &str = "state IN ('discarded', 'jettisoned', 'rejected')";

/// An owner of retained copies. Holders sort by the space that their copies use.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Holder {
    bytes: i64,
    owner: String,
    /// The owner's copies up to this id are already deleted, or are not retained copies.
    done_up_to: String,
}

/// A copy that was deleted before its time, to keep within `max_size`.
struct Evicted {
    id: String,
    owner: String,
    /// The bytes that deleting the copy freed.
    bytes: i64,
}

impl Spool {
    /// Deletes the retained copies whose time is up, and gives their number. All copies are first judged by the time
    /// without the clock's jump. Then those that came after the jump are judged by the clock's own time.
    pub async fn expire(&self, clock: Reading) -> Result<usize> {
        let (mut total, mut size) = (0, BATCH);
        let mut first_id = CopyId::default();
        let mut time = clock.old_time();
        loop {
            let batch = format!(
                "{IS_RETAINED} AND id IN (SELECT id FROM copies WHERE {IS_RETAINED_BY_INDEX} AND due <= $1 AND id || '' >= $2 LIMIT $3)"
            );
            let any = format!("SELECT id FROM copies WHERE {batch}");
            let (after, from) = (first_id.clone(), first_id.clone());
            // Check with a read first. Unlike a write, a read costs no disk sync and works on a full disk.
            if self.database.read(move |sql| sql.query(&any, params![time, &after, 1])).await?.is_empty() {
                if time == clock.now {
                    return Ok(total);
                }
                (first_id, time) = (CopyId::first_at(clock.jumped), clock.now);
                continue;
            }
            match self.write_to_free(move |sql| remove(sql, &batch, params![time, &from, size])).await {
                Ok(count) => total += count,
                Err(Error::DiskFull(_)) if size > 1 => size /= 4,
                Err(error) => return Err(error),
            }
            self.database.shrink().await?;
        }
    }

    /// Waits until retained copies of this many bytes have been committed since the last [`Self::trim`].
    pub async fn has_grown_by(&self, bytes: u64) {
        while self.growth.bytes.load(Relaxed) <= bytes {
            self.growth.signal.notified().await;
        }
    }

    /// Brings the retained copies under `cap`, and returns how many bytes they may grow by before the next call.
    ///
    /// Measuring reads every copy, so a trim frees an extra twentieth of the cap to put off the next one.
    pub async fn trim(&self, cap: u64) -> Result<u64> {
        let step = cap / 20;
        self.growth.bytes.store(0, Relaxed);
        let size = self.database.read(retained_bytes).await?;
        if size <= cap {
            return Ok(step.min(cap - size));
        }
        let mut excess = (size - (cap - step)) as i64;
        let mut holders = self.database.read(largest_holders).await?;
        // If the list of holders was cut off, an owner who is not on it may hold up to this many bytes.
        let least =
            holders.iter().map(|holder| holder.bytes).min().filter(|_| holders.len() as i64 == HOLDERS);
        while excess > 0 && holders.peek().is_some_and(|largest| Some(largest.bytes) >= least) {
            let evicted;
            (holders, evicted) = self.write_to_free(move |sql| evict(sql, holders, excess)).await?;
            for Evicted { id, owner, bytes } in evicted {
                tracing::warn!(id, owner = %Escaped(owner), "a retained copy is deleted early, for `max_size`");
                METRICS.evictions.inc();
                excess -= bytes;
            }
            self.database.shrink().await?;
        }
        if excess > 0 && least.is_some() {
            self.grow(excess as u64);
            return Ok(0);
        }
        Ok(step)
    }
}

fn largest_holders(sql: &mut dyn Sql) -> Result<BinaryHeap<Holder>> {
    let statement = format!(
        "SELECT CAST(SUM(size + {OWN_SIZE}) AS BIGINT) AS bytes, owner FROM copies JOIN mails ON mails.id = mail
         WHERE {IS_RETAINED} GROUP BY owner ORDER BY bytes DESC LIMIT $1"
    );
    let mut holders = BinaryHeap::new();
    for mut row in sql.query(&statement, params![HOLDERS])? {
        if let (Ok(bytes), Ok(owner)) = (row.int(), row.text()) {
            holders.push(Holder { bytes, owner, done_up_to: String::new() });
        }
    }
    Ok(holders)
}

/// Deletes one batch, each time the oldest copy of whoever then holds the most.
fn evict(
    sql: &mut dyn Sql,
    mut holders: BinaryHeap<Holder>,
    mut excess: i64,
) -> Result<(BinaryHeap<Holder>, Vec<Evicted>)> {
    let oldest = format!(
        "SELECT copies.id, mail, CAST(size AS BIGINT), CAST({OWN_SIZE} AS BIGINT) FROM copies JOIN mails ON mails.id = mail
         WHERE owner = $1 AND copies.id > $2 AND {IS_RETAINED} ORDER BY copies.id LIMIT 1"
    );
    let sibling = format!("SELECT id FROM copies WHERE mail = $1 AND {IS_RETAINED} LIMIT 1");
    let mut evicted = Vec::new();
    while excess > 0
        && (evicted.len() as i64) < BATCH / 4
        && let Some(Holder { bytes: held, owner, done_up_to }) = holders.pop()
    {
        let Some(mut row) = sql.query_one(&oldest, params![&owner, &done_up_to])? else { continue };
        let (id, mail, size, own_size) = (row.text()?, row.text()?, row.int()?, row.int()?);
        if remove(sql, &format!("id = $1 AND {IS_RETAINED}"), params![&id])? > 0 {
            let is_shared = sql.query_one(&sibling, params![&mail])?.is_some();
            let bytes = own_size + if is_shared { 0 } else { size };
            excess -= bytes;
            evicted.push(Evicted { id: id.clone(), owner: owner.clone(), bytes });
        }
        holders.push(Holder { bytes: held - size - own_size, owner, done_up_to: id });
    }
    Ok((holders, evicted))
}
