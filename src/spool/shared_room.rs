//! The reserve of a cluster's spool.
//!
//! PostgreSQL does not say how much of its disk is free, so the reserve is a table of filler. When a write finds the
//! disk full, the table is emptied. Until it can be filled again, only outgoing copies may use the room that this has made.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::copy::NewCopy;
use super::room::all_leave;
use super::rows::retained_bytes;
use crate::config::FilterDiscardSection;
use crate::database::{Database, Error, Result, Schema, Sql, params};

/// The table has no index and no long values, so emptying it needs no new page. Its pages are left nearly empty, which
/// keeps it small in a dump.
pub const SPARE_SCHEMA: Schema =
    Schema { name: "spare", steps: &["CREATE UNLOGGED TABLE spare (filler BIGINT) WITH (fillfactor = 10)"] };
const BYTES_FOR_A_ROW: u64 = 8192 / 22;
const DEFAULT_RESERVE: u64 = 16 << 20;
const LARGEST_RESERVE: u64 = 256 << 20;
/// An attempt to fill the table may fill the disk for a moment, so it is not made often.
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct SharedRoom {
    is_full: AtomicBool,
}

/// What the chore that refills the reserve remembers from one round to the next.
#[derive(Default)]
pub struct Refilling {
    last_attempt: Option<Instant>,
    /// The most retained mail that the full disk has held.
    retained_when_full: u64,
}

impl SharedRoom {
    /// Fails if `copies` would use the reserve and may not.
    pub fn check(&self, copies: &[NewCopy]) -> Result<()> {
        if self.is_full.load(Relaxed) && !all_leave(copies) {
            let why = "PostgreSQL's disk is full but for the reserve; make room, or lower `max_size` under [filter_discard]";
            return Err(Error::DiskFull(why.into()));
        }
        Ok(())
    }

    /// Call this after a write has found the disk full.
    pub(super) async fn give_up_spare(&self, database: &Database) {
        self.is_full.store(true, Relaxed);
        match database.write(|sql| sql.execute("TRUNCATE spare", &[])).await {
            Ok(_) => tracing::warn!("PostgreSQL's disk is full, so the reserve makes room for outgoing mail"),
            Err(error) => {
                tracing::error!(%error, "PostgreSQL's disk is full, and the reserve cannot be freed")
            }
        }
    }

    /// Fills the table if it is empty and there is room, and learns from that whether the disk is full.
    pub async fn refill(
        &self,
        database: &Database,
        settings: &FilterDiscardSection,
        known: &mut Refilling,
    ) -> Result<()> {
        let reserve = settings.reserve.map_or(DEFAULT_RESERVE, |size| size.0.min(LARGEST_RESERVE));
        if database.read(|sql| sql.query_one("SELECT filler FROM spare LIMIT 1", &[])).await?.is_some() {
            self.is_full.store(false, Relaxed);
            *known = Refilling::default();
            return Ok(());
        } else if known.last_attempt.is_some_and(|attempt| attempt.elapsed() < BETWEEN_ATTEMPTS) {
            return Ok(());
        }
        known.last_attempt = Some(Instant::now());
        let is_full = match database.write(move |sql| fill_if_twice_would_fit(sql, reserve)).await {
            Ok(()) => false,
            // PostgreSQL keeps the pages of deleted mail for new mail, so there can be room although no file can grow.
            Err(Error::DiskFull(_)) => {
                let retained = database.read(retained_bytes).await?;
                known.retained_when_full = known.retained_when_full.max(retained);
                retained + reserve > known.retained_when_full
            }
            Err(error) => return Err(error),
        };
        self.is_full.store(is_full, Relaxed);
        Ok(())
    }
}

fn fill_if_twice_would_fit(sql: &mut dyn Sql, reserve: u64) -> Result<()> {
    for bytes in [2 * reserve, reserve] {
        sql.execute("TRUNCATE spare", &[])?;
        let rows = (bytes / BYTES_FOR_A_ROW).max(1) as i64;
        sql.execute("INSERT INTO spare SELECT generate_series(1, $1)", params![rows])?;
    }
    Ok(())
}
