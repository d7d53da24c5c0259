//! The spool's tables, and reading mail back from them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::Notify;

use super::copy::{CopyState, NewCopy, StoredCopy};
use super::id::{MailId, new_id};
use super::room::{Promise, Room};
use super::shared_room::SharedRoom;
use super::splices::{self, SHARED_HEADER_PIECE};
use crate::config::FilterDiscardSection;
use crate::database::{Database, Error, Result, Schema, Sql, params};
use crate::message::Splice;
use crate::system::clock::Time;

pub const SCHEMA: Schema = Schema {
    name: "spool",
    steps: &["CREATE TABLE bodies (id TEXT NOT NULL, piece BIGINT NOT NULL, bytes BYTEA NOT NULL, PRIMARY KEY (id, piece));
              CREATE TABLE mails (id TEXT PRIMARY KEY, body TEXT NOT NULL, pieces BIGINT NOT NULL, size BIGINT NOT NULL,
                  subject TEXT NOT NULL, head BYTEA NOT NULL, tail BYTEA NOT NULL);
              CREATE INDEX mails_by_body ON mails (body);
              CREATE TABLE copies (id TEXT PRIMARY KEY, mail TEXT NOT NULL, state TEXT NOT NULL, owner TEXT NOT NULL,
                  sender BYTEA NOT NULL, sender_key TEXT NOT NULL, recipient BYTEA NOT NULL,
                  mail_parameters TEXT NOT NULL, rcpt_parameters TEXT NOT NULL, queue_id TEXT NOT NULL,
                  received BIGINT NOT NULL, queued BIGINT NOT NULL, due BIGINT NOT NULL, lease BIGINT NOT NULL,
                  attempts BIGINT NOT NULL, rule TEXT NOT NULL, note TEXT NOT NULL, trace TEXT NOT NULL);
              CREATE INDEX copies_by_due ON copies (state, due);
              CREATE INDEX copies_by_owner ON copies (owner);
              CREATE INDEX copies_by_mail ON copies (mail)",
             "CREATE TABLE waits (id TEXT PRIMARY KEY, due BIGINT NOT NULL, content TEXT NOT NULL);
              CREATE INDEX waits_by_due ON waits (due);
              CREATE TABLE wait_keys (name TEXT NOT NULL, ticket TEXT NOT NULL, PRIMARY KEY (name, ticket));
              CREATE INDEX wait_keys_by_ticket ON wait_keys (ticket)",
             // `failed` is when the outbox gave up on a copy, until that has been reported.
             "ALTER TABLE copies ADD COLUMN kind TEXT NOT NULL DEFAULT 'copy';
              ALTER TABLE copies ADD COLUMN fallback TEXT NOT NULL DEFAULT '';
              ALTER TABLE copies ADD COLUMN failed BIGINT NOT NULL DEFAULT 0;
              CREATE INDEX copies_by_failure ON copies (failed) WHERE failed > 0;
              CREATE TABLE secrets (name TEXT PRIMARY KEY, secret TEXT NOT NULL)",
             "DROP INDEX copies_by_owner;
              CREATE INDEX copies_by_owner ON copies (owner, id);
              CREATE INDEX copies_by_state ON copies (state, id)",
             // A mail's `words` are empty until it has been read for searches.
             "ALTER TABLE mails ADD COLUMN author TEXT NOT NULL DEFAULT '';
              ALTER TABLE mails ADD COLUMN author_words TEXT NOT NULL DEFAULT '';
              ALTER TABLE mails ADD COLUMN words TEXT NOT NULL DEFAULT '';
              CREATE INDEX mails_unread ON mails (id) WHERE words = '';
              CREATE TABLE digests (owner TEXT PRIMARY KEY, covers BIGINT NOT NULL, sent BIGINT NOT NULL)",
             "ALTER TABLE copies ADD COLUMN origin TEXT NOT NULL DEFAULT '';
              UPDATE copies SET origin = 'local' WHERE kind IN ('notice', 'report')",
             // The outbox sends the lowest `turn` first. The copies of one `share` get rising turns.
             "ALTER TABLE copies ADD COLUMN share TEXT NOT NULL DEFAULT '';
              ALTER TABLE copies ADD COLUMN turn BIGINT NOT NULL DEFAULT 0;
              UPDATE copies SET share = owner WHERE state = 'outgoing';
              CREATE INDEX outgoing_by_turn ON copies (turn) WHERE state = 'outgoing';
              CREATE INDEX outgoing_by_share ON copies (share, turn) WHERE state = 'outgoing';
              ALTER TABLE mails ADD COLUMN splices TEXT NOT NULL DEFAULT ''",
             "ALTER TABLE copies ADD COLUMN rule_name TEXT NOT NULL DEFAULT ''"],
};

#[derive(Clone)]
pub struct Spool {
    pub(super) database: Database,
    /// `None` for a cluster's spool, which has `shared_room` instead.
    pub room: Option<Arc<Room>>,
    pub shared_room: Arc<SharedRoom>,
    pub(super) growth: Arc<Growth>,
}

/// The bytes of the retained copies that this process has committed since the spool was last measured.
#[derive(Default)]
pub(super) struct Growth {
    pub bytes: AtomicU64,
    pub signal: Notify,
}

/// A stored mail without its body, which is read in pieces.
#[derive(Debug)]
pub struct StoredMail {
    pub head: Vec<u8>,
    pub tail: Vec<u8>,
    body: String,
    pieces: i64,
}

impl StoredMail {
    pub(super) fn read(sql: &mut dyn Sql, id: &MailId) -> Result<Self> {
        let statement = "SELECT head, tail, body, pieces, splices FROM mails WHERE id = $1";
        let mut row = sql.query_one(statement, params![id])?.ok_or(Error::Gone)?;
        let mut mail = Self { head: row.bytes()?, tail: row.bytes()?, body: row.text()?, pieces: row.int()? };
        let splices = splices::parse(&row.text()?)?;
        if !splices.is_empty() {
            let shared = piece_of_body(sql, &mail.body, SHARED_HEADER_PIECE)?;
            mail.head = Splice::join(&mail.head, &shared, &splices).ok_or(Error::DamagedRow)?;
        }
        Ok(mail)
    }

    pub(super) fn bytes(self, sql: &mut dyn Sql, limit: usize) -> Result<Vec<u8>> {
        let mut bytes = self.head;
        for number in 1..=self.pieces {
            if bytes.len() >= limit {
                return Ok(bytes);
            }
            bytes.extend(piece_of_body(sql, &self.body, number)?);
        }
        bytes.extend(self.tail);
        Ok(bytes)
    }
}

/// Reads one piece of a body. If the body has been deleted meanwhile, this fails, so a mail is never cut short.
fn piece_of_body(sql: &mut dyn Sql, body: &str, number: i64) -> Result<Vec<u8>> {
    sql.query_one("SELECT bytes FROM bodies WHERE id = $1 AND piece = $2", params![body, number])?
        .ok_or(Error::Gone)?
        .bytes()
}

#[derive(Debug, Default)]
pub struct Totals {
    pub copies: Vec<(CopyState, i64)>,
    pub bytes: i64,
    pub oldest_outgoing: Option<Time>,
}

impl Spool {
    pub fn new(database: Database, room: Option<Room>) -> Self {
        Self { database, room: room.map(Arc::new), shared_room: Arc::default(), growth: Arc::default() }
    }

    pub(super) fn grow(&self, bytes: u64) {
        self.growth.bytes.fetch_add(bytes, Relaxed);
        self.growth.signal.notify_one();
    }

    /// Runs a write that leads to deletions. Such a write must work on a full disk, so it may use the spare file's
    /// space.
    pub(super) async fn write_to_free<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if let Some(room) = &self.room {
            room.give_up_spare_if_full();
        }
        self.write(work).await
    }

    /// Runs a write. If that finds a cluster's disk full, room is made for the next attempt.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let written = self.database.write(work).await;
        if self.room.is_none() && matches!(written, Err(Error::DiskFull(_))) {
            Box::pin(self.shared_room.give_up_spare(&self.database)).await;
        }
        written
    }

    /// Sets aside room for `copies` until the result is dropped, or fails if they would cut into the reserve. With no
    /// copies, this tests whether a small one could be retained.
    pub fn promise_room(
        &self,
        copies: &[NewCopy],
        settings: &FilterDiscardSection,
    ) -> Result<Option<Promise<'_>>> {
        match &self.room {
            Some(room) => room.promise(copies, settings).map(Some),
            None => self.shared_room.check(copies).map(|()| None),
        }
    }

    /// Whether the free space on the disk of an embedded spool is under twice the reserve. Nothing but mail should be
    /// written then.
    pub fn is_short_of_room(&self, settings: &FilterDiscardSection) -> bool {
        self.room.as_ref().is_some_and(|room| room.is_short(settings))
    }

    /// Gives back the space of deleted mail, and leaves none of its text.
    pub async fn tidy(&self) -> Result<()> {
        self.database.tidy().await?;
        if let Some(room) = &self.room {
            room.take_spare();
        }
        Ok(())
    }

    pub async fn mail(&self, copy: &StoredCopy) -> Result<StoredMail> {
        let id = copy.mail.clone();
        self.database.read(move |sql| StoredMail::read(sql, &id)).await
    }

    /// Piece `number` of the whole mail, counted from 0; `None` after the last.
    pub async fn piece(&self, mail: &StoredMail, number: i64) -> Result<Option<Vec<u8>>> {
        if number == 0 {
            return Ok(Some(mail.head.clone()));
        } else if number > mail.pieces {
            return Ok((number == mail.pieces + 1).then(|| mail.tail.clone()));
        }
        let body = mail.body.clone();
        self.database.read(move |sql| piece_of_body(sql, &body, number)).await.map(Some)
    }

    /// The mail's bytes, up to about `limit`.
    pub async fn bytes(&self, copy: &StoredCopy, limit: usize) -> Result<Vec<u8>> {
        let id = copy.mail.clone();
        self.database.read(move |sql| StoredMail::read(sql, &id)?.bytes(sql, limit)).await
    }

    /// Returns the secret of this name. If there is none yet, `fresh` is stored as the secret.
    pub async fn secret(&self, name: &'static str, fresh: String) -> Result<String> {
        let write = move |sql: &mut dyn Sql| {
            sql.execute("INSERT INTO secrets VALUES ($1, $2) ON CONFLICT DO NOTHING", params![name, &fresh])?;
            sql.query_one("SELECT secret FROM secrets WHERE name = $1", params![name])?
                .ok_or(Error::Gone)?
                .text()
        };
        self.database.write(write).await
    }

    /// Tests that the spool can be written, by inserting a row and deleting it again.
    pub async fn probe(&self) -> Result<()> {
        let write = |sql: &mut dyn Sql| {
            let id = new_id();
            sql.execute("INSERT INTO bodies VALUES ($1, 1, $2)", params![&id, &[0_u8; 4096][..]])?;
            sql.execute("DELETE FROM bodies WHERE id = $1", params![&id]).map(drop)
        };
        self.database.write(write).await
    }

    pub async fn counts(&self) -> Result<Vec<(CopyState, i64)>> {
        self.database.read(counts).await
    }

    pub async fn totals(&self) -> Result<Totals> {
        let read = |sql: &mut dyn Sql| {
            let copies = counts(sql)?;
            let sizes = "SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM (SELECT MAX(size) AS size FROM mails GROUP BY body) AS each_body";
            let bytes = sql.query_int(sizes, &[])?;
            let oldest = sql.query_one(
                "SELECT queued FROM copies WHERE state = 'outgoing' ORDER BY queued LIMIT 1",
                &[],
            )?;
            Ok(Totals { copies, bytes, oldest_outgoing: oldest.and_then(|mut row| row.time().ok()) })
        };
        self.database.read(read).await
    }
}

fn counts(sql: &mut dyn Sql) -> Result<Vec<(CopyState, i64)>> {
    let rows = sql.query("SELECT state, COUNT(*) FROM copies GROUP BY state", &[])?;
    Ok(rows
        .into_iter()
        .filter_map(|mut row| Some((row.text().ok()?.parse().ok()?, row.int().ok()?)))
        .collect())
}
