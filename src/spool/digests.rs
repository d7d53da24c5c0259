//! Finds the users who are due a digest of their discarded mail, and records how far each user's digests reach.

use super::copy::NewCopy;
use super::filter::BY_SITE;
use super::rows::insert;
use super::store::Spool;
use crate::database::{Result, Sql, params};
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;

/// Takes the place of an owner for the postmaster's digest of held mail. It has no `@`, so it is nobody's key.
const HELD_MAIL: &str = "held mail";

pub struct DueDigest {
    pub owner: MailboxKey,
    /// The owner's earlier digests cover all mail received up to this time.
    pub covered: Time,
}

impl Spool {
    /// Finds the owners with mail that the site discarded up to `until` and that no digest covers yet. An owner is due
    /// if their last digest, or else their first such mail, is no later than `waited_since`.
    pub async fn due_digests(&self, until: Time, waited_since: Time) -> Result<Vec<DueDigest>> {
        let statement = format!(
            "SELECT copies.owner, COALESCE(MAX(covers), 0) FROM copies LEFT JOIN digests ON digests.owner = copies.owner
             WHERE state = 'discarded' AND {BY_SITE} AND received > COALESCE(covers, 0) AND received <= $1
             GROUP BY copies.owner HAVING COALESCE(MAX(sent), MIN(received)) <= $2"
        );
        let rows = self.database.read(move |sql| sql.query(&statement, params![until, waited_since])).await?;
        rows.into_iter()
            .map(|mut row| {
                Ok(DueDigest { owner: MailboxKey::from_stored(row.text()?), covered: row.time()? })
            })
            .collect()
    }

    /// The postmaster's digest of held mail, if it is due. It is due if mail is held, and the last such digest or else the
    /// oldest held mail is no later than `waited_since`.
    pub async fn due_held_digest(&self, waited_since: Time) -> Result<Option<DueDigest>> {
        let read = move |sql: &mut dyn Sql| {
            let oldest = "SELECT received FROM copies WHERE state = 'held' ORDER BY id LIMIT 1";
            let Some(mut oldest) = sql.query_one(oldest, &[])? else { return Ok(None) };
            let covered =
                Time(sql.query_int("SELECT covers FROM digests WHERE owner = $1", params![HELD_MAIL])?);
            let is_due = covered.max(oldest.time()?) <= waited_since;
            Ok(is_due.then(|| DueDigest { owner: MailboxKey::from_stored(HELD_MAIL.into()), covered }))
        };
        self.database.read(read).await
    }

    /// Forgets the owners whose last digest was before `time`, and who have no discarded mail left.
    pub async fn forget_digests(&self, time: Time) -> Result<()> {
        let statement = "DELETE FROM digests WHERE sent < $1 AND owner <> $2
                         AND NOT EXISTS (SELECT 1 FROM copies WHERE owner = digests.owner AND state = 'discarded')";
        self.database.write(move |sql| sql.execute(statement, params![time, HELD_MAIL]).map(drop)).await
    }

    /// Records that the owner's mail is covered up to `until`, and queues `digest` if there is one. Does nothing if
    /// another node has already settled this digest.
    pub async fn settle_digest(
        &self,
        due: DueDigest,
        until: Time,
        digest: Option<NewCopy>,
        now: Time,
    ) -> Result<()> {
        let claim = "INSERT INTO digests VALUES ($1, $2, $3) ON CONFLICT (owner) DO UPDATE SET covers = $2, sent = $3 WHERE digests.covers = $4";
        let write = move |sql: &mut dyn Sql| {
            let is_ours = sql.execute(claim, params![&due.owner, until, now, due.covered])? > 0;
            if is_ours { insert(sql, digest.as_slice(), now) } else { Ok(()) }
        };
        self.database.write(write).await
    }
}
