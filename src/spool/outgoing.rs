//! The outbox's queue. A process holds a lease on each copy that it is sending, so that no other process sends the copy
//! too. If the process dies, the lease runs out and another process takes over.

use std::time::Duration;

use super::damage::set_aside;
use super::rows::remove;
use super::{CopyId, CopyKind, Spool, StoredCopy};
use crate::database::{Result, Sql, Value, params};
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;

pub const LEASE: Duration = Duration::from_secs(15);

/// What came of trying to send a copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attempt {
    Sent,
    Retry { at: Time, why: String },
    Hold { why: String },
}

/// Which copies to take from the outbox.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub kinds: &'a [CopyKind],
    /// The copies of these owners are not taken.
    pub busy: &'a [MailboxKey],
    pub due_by: Time,
    pub last_turn: i64,
    pub limit: i64,
}

impl Spool {
    /// Leases the wanted copies that have the earliest turns.
    pub async fn claim(&self, wanted: Wanted<'_>, now: Time) -> Result<Vec<StoredCopy>> {
        let Wanted { kinds, busy, due_by, last_turn, limit } = wanted;
        if kinds.is_empty() {
            return Ok(Vec::new());
        }
        let kinds: Vec<_> = kinds.iter().map(|kind| format!("'{}'", kind.name())).collect();
        let not_busy: String = (0..busy.len()).map(|index| format!(" AND owner <> ${}", index + 6)).collect();
        let ready =
            format!("due <= $1 AND lease <= $2 AND turn <= $5 AND kind IN ({}){not_busy}", kinds.join(", "));
        let numbers = [due_by.0, now.0, (now + LEASE).0, limit, last_turn].map(Value::Int);
        let values: Vec<_> =
            numbers.into_iter().chain(busy.iter().map(|owner| Value::Text(owner.to_string()))).collect();
        let next =
            format!("SELECT id FROM copies WHERE state = 'outgoing' AND {ready} ORDER BY turn LIMIT $4");
        // The outbox is usually empty. A read finds that out without the disk sync that a write costs.
        let (any, same_values) = (next.clone(), values.clone());
        if self.database.read(move |sql| sql.query(&any, &Value::as_params(&same_values))).await?.is_empty() {
            return Ok(Vec::new());
        }
        let write = move |sql: &mut dyn Sql| {
            let claim = format!(
                "UPDATE copies SET lease = $3 WHERE id IN ({next}) AND state || '' = 'outgoing' AND {ready} RETURNING id"
            );
            let mut copies = Vec::new();
            for mut row in sql.query(&claim, &Value::as_params(&values))? {
                let Ok(id) = row.text() else { continue };
                match StoredCopy::select(sql, "copies.id = $1", params![&id])?.pop() {
                    Some(copy) if copy.is_damaged => set_aside(sql, &copy.id, now)?,
                    copy => copies.extend(copy),
                }
            }
            copies.sort_by(|a, b| (&a.mail, &a.id).cmp(&(&b.mail, &b.id)));
            Ok(copies)
        };
        self.write_to_free(write).await
    }

    /// Sets the end of the lease on each of these copies, unless the copy has been settled in the meantime.
    pub async fn lease_until(&self, ids: Vec<CopyId>, end: Time) -> Result<()> {
        let statement = "UPDATE copies SET lease = $1 WHERE id = $2 AND lease > 0";
        self.database
            .write(move |sql| {
                ids.iter().try_for_each(|id| sql.execute(statement, params![end, id]).map(drop))
            })
            .await
    }

    /// Makes everything in the outbox due at once.
    pub async fn hasten(&self) -> Result<u64> {
        self.database
            .write(|sql| sql.execute("UPDATE copies SET due = 0 WHERE state = 'outgoing'", &[]))
            .await
    }

    pub async fn settle(&self, attempts: Vec<(CopyId, Attempt)>) -> Result<()> {
        let write = move |sql: &mut dyn Sql| {
            for (id, attempt) in &attempts {
                let (state, due, why) = match attempt {
                    Attempt::Sent => {
                        remove(sql, "id = $1", params![id])?;
                        continue;
                    }
                    Attempt::Retry { at, why } => ("outgoing", *at, why),
                    Attempt::Hold { why } => {
                        let to_report = "UPDATE copies SET failed = $1 WHERE id = $2 AND kind <> 'report'";
                        sql.execute(to_report, params![Time::now(), id])?;
                        ("held", Time::NEVER, why)
                    }
                };
                let statement = "UPDATE copies SET state = $1, due = $2, note = $3, lease = 0, attempts = attempts + 1 WHERE id = $4";
                sql.execute(statement, params![state, due, why, id])?;
            }
            Ok(())
        };
        self.write_to_free(write).await
    }
}
