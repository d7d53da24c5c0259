//! Writes, merges and expires blocks of records.

use std::time::Duration;

use super::packing::{pack, unpack};
use super::record::Record;
use super::{filter, queue};
use crate::database::{Database, Error, Result, Schema, Sql, params};
use crate::system::clock::Time;
use crate::system::metrics::METRICS;
use crate::text::hex::random_token;

pub const SCHEMA: Schema = Schema {
    name: "tracking",
    steps: &[
        "CREATE TABLE track_blocks (id TEXT PRIMARY KEY, oldest BIGINT NOT NULL, newest BIGINT NOT NULL,
                  loose BIGINT NOT NULL, size BIGINT NOT NULL, filter BYTEA NOT NULL);
              CREATE INDEX track_blocks_by_age ON track_blocks (newest, id, size);
              CREATE INDEX track_blocks_loose ON track_blocks (loose) WHERE loose > 0;
              CREATE TABLE track_texts (id TEXT PRIMARY KEY, words BYTEA NOT NULL, records BYTEA NOT NULL)",
        // Format 2 allows compressed texts, and its filters also have runs of three bytes. This step empties the older
        // filters, and an empty filter matches every search.
        "UPDATE track_blocks SET filter = SUBSTR(filter, 1, 0) WHERE loose = 0",
    ],
};

/// The number of records in a full block. A batch of fewer than half as many is stored as a *loose* block, without a
/// filter, until there are enough loose records to merge.
const BLOCK: usize = 1000;

#[derive(Clone)]
pub struct Tracking(pub Database);

/// `words` and `records` have a line for each record.
struct Block {
    oldest: Time,
    newest: Time,
    words: String,
    records: Vec<u8>,
}

impl Block {
    const EMPTY: Self =
        Self { oldest: Time::NEVER, newest: Time(0), words: String::new(), records: Vec::new() };

    fn of(records: &[Record]) -> Result<Self> {
        let mut block = Self::EMPTY;
        for record in records {
            (block.oldest, block.newest) = (block.oldest.min(record.time), block.newest.max(record.time));
            record.write_words(&mut block.words);
            serde_json::to_writer(&mut block.records, record)
                .map_err(|error| Error::Internal(error.to_string()))?;
            block.records.push(b'\n');
        }
        Ok(block)
    }

    /// Stores the block. `loose` is its number of records if it is still to be merged, or 0 for a full block.
    fn insert(&self, sql: &mut dyn Sql, loose: usize) -> Result<()> {
        let (id, filter) = (random_token(), if loose == 0 { filter::of(&self.words) } else { Vec::new() });
        let (words, records) = (pack(self.words.as_bytes()), pack(&self.records));
        let size = (200 + filter.len() + words.len() + records.len()) as i64;
        sql.execute(
            "INSERT INTO track_blocks VALUES ($1, $2, $3, $4, $5, $6)",
            params![&id, self.oldest, self.newest, loose as i64, size, &*filter],
        )?;
        sql.execute("INSERT INTO track_texts VALUES ($1, $2, $3)", params![&id, &*words, &*records]).map(drop)
    }
}

pub(super) fn insert_records(sql: &mut dyn Sql, records: &[Record]) -> Result<()> {
    for records in records.chunks(BLOCK) {
        Block::of(records)?.insert(sql, if records.len() < BLOCK / 2 { records.len() } else { 0 })?;
    }
    Ok(())
}

/// Merges the loose blocks into one, once they hold enough records. If two nodes do this at once, each loose block is
/// merged by the node that deletes it.
fn merge_loose(sql: &mut dyn Sql) -> Result<()> {
    let loose = sql
        .query_int("SELECT CAST(COALESCE(SUM(loose), 0) AS BIGINT) FROM track_blocks WHERE loose > 0", &[])?;
    if loose < BLOCK as i64 {
        return Ok(());
    }
    let mut merged = Block::EMPTY;
    for mut row in sql.query("DELETE FROM track_blocks WHERE loose > 0 RETURNING id, oldest, newest", &[])? {
        let texts = sql.query_one(
            "DELETE FROM track_texts WHERE id = $1 RETURNING words, records",
            params![&row.text()?],
        )?;
        let Some(mut texts) = texts else { continue };
        let (Ok(words), Ok(records)) = (texts.bytes().and_then(unpack), texts.bytes().and_then(unpack))
        else {
            METRICS.damaged_rows.inc();
            tracing::warn!("a damaged block of records is dropped");
            continue;
        };
        (merged.oldest, merged.newest) = (merged.oldest.min(row.time()?), merged.newest.max(row.time()?));
        merged.words += &String::from_utf8_lossy(&words);
        merged.records.extend(records);
    }
    if merged.words.is_empty() { Ok(()) } else { merged.insert(sql, 0) }
}

impl Tracking {
    /// Writes the queued records. After an error they go back into the queue.
    pub async fn save(&self) -> Result<()> {
        let records = std::sync::Arc::new(queue::take());
        if records.is_empty() {
            return Ok(());
        }
        let batch = records.clone();
        let write = move |sql: &mut dyn Sql| {
            insert_records(sql, &batch)?;
            merge_loose(sql)
        };
        self.0.write(write).await.inspect_err(|_| queue::put(records.iter().cloned()))
    }

    /// Deletes a batch of the oldest blocks, while they are older than `retain` or all blocks together exceed
    /// `max_size`. Returns whether it deleted any.
    pub async fn expire(&self, retain: Duration, max_size: u64, now: Time) -> Result<bool> {
        let write = move |sql: &mut dyn Sql| {
            let total =
                sql.query_int("SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM track_blocks", &[])?;
            let mut excess = total.saturating_sub_unsigned(max_size);
            let mut has_deleted = false;
            for mut row in
                sql.query("SELECT id, newest, size FROM track_blocks ORDER BY newest LIMIT 100", &[])?
            {
                let id = row.text()?;
                if row.time()? >= now - retain && excess <= 0 {
                    break;
                }
                sql.execute("DELETE FROM track_blocks WHERE id = $1", params![&id])?;
                sql.execute("DELETE FROM track_texts WHERE id = $1", params![&id])?;
                excess -= row.int()?;
                has_deleted = true;
            }
            Ok(has_deleted)
        };
        self.0.write(write).await
    }
}
