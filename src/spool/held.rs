//! Fetching, releasing and deleting retained and held copies.

use super::rows::{lock_message, remove};
use super::{CopyId, Spool, StoredCopy};
use crate::database::{Result, Sql, params};
use crate::smtp::address::Address;
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;
use crate::trace::Step;

/// Selects the copies that are retained or held.
const IS_AT_REST: &str = "state NOT IN ('outgoing', 'waiting', 'parked')";

impl Spool {
    pub async fn find(&self, id: &str) -> Result<Option<StoredCopy>> {
        let id = id.to_ascii_lowercase();
        let condition = "copies.id = $1 AND state <> 'parked'";
        self.database.read(move |sql| Ok(StoredCopy::select(sql, condition, params![&id])?.pop())).await
    }

    /// The retained or held copy of the same message that belongs to `owner`, if there is one.
    pub async fn sibling(&self, copy: &StoredCopy, owner: MailboxKey) -> Result<Option<StoredCopy>> {
        let mail = copy.mail.clone();
        let clause = format!("owner = $1 AND {IS_AT_REST} AND body = (SELECT body FROM mails WHERE id = $2)");
        self.database
            .read(move |sql| Ok(StoredCopy::select(sql, &clause, params![&owner, &mail])?.pop()))
            .await
    }

    pub async fn trace(&self, copy: &StoredCopy) -> Result<Vec<Step>> {
        let id = copy.id.clone();
        let row = self
            .database
            .read(move |sql| sql.query_one("SELECT trace FROM copies WHERE id = $1", params![&id]))
            .await?;
        let text = row.map(|mut row| row.text()).transpose()?.unwrap_or_default();
        Ok(serde_json::from_str(&text).unwrap_or_default())
    }

    /// Moves copies to the outbox, and gives back those that it moved. A copy is left out if it is gone, has changed
    /// since it was read, or is outgoing or waiting.
    pub async fn release(&self, copies: Vec<StoredCopy>, now: Time) -> Result<Vec<StoredCopy>> {
        let statement = format!(
            "UPDATE copies SET state = 'outgoing', queued = $1, due = 0, lease = 0, attempts = 0, failed = 0,
                               note = 'released'
             WHERE id = $2 AND state = $3 AND queued = $4 AND {IS_AT_REST}"
        );
        self.change_each(copies, move |sql, copy| {
            Ok(sql.execute(&statement, params![now, &copy.id, copy.state.name(), copy.queued])? > 0)
        })
        .await
    }

    /// Deletes copies, and gives back those that it deleted. A copy is left out if it is gone, has changed its state
    /// since it was read, or is waiting.
    pub async fn delete(&self, copies: Vec<StoredCopy>) -> Result<Vec<StoredCopy>> {
        let condition = "id = $1 AND state = $2 AND state <> 'waiting'";
        self.change_each(copies, |sql, copy| {
            Ok(remove(sql, condition, params![&copy.id, copy.state.name()])? > 0)
        })
        .await
    }

    /// Calls `change` for each copy in one transaction, and gives back those for which it returned true.
    async fn change_each(
        &self,
        copies: Vec<StoredCopy>,
        change: impl Fn(&mut dyn Sql, &StoredCopy) -> Result<bool> + Send + 'static,
    ) -> Result<Vec<StoredCopy>> {
        let write = move |sql: &mut dyn Sql| {
            let mut changed = Vec::new();
            for copy in copies {
                if change(sql, &copy)? {
                    changed.push(copy);
                }
            }
            Ok(changed)
        };
        self.write_to_free(write).await
    }

    /// Queues the same mail for someone else, and leaves the copy where it is. Gives the new id.
    pub async fn forward(&self, copy: &StoredCopy, to: &Address, now: Time) -> Result<Option<CopyId>> {
        let (id, mail, to, new) = (copy.id.clone(), copy.mail.clone(), to.clone(), CopyId::generate());
        let statement =
            "INSERT INTO copies SELECT $1, mail, 'outgoing', $2, sender, sender_key, $3, mail_parameters, '',
                             queue_id, received, $4, 0, 0, 0, rule, 'released', trace, kind, '', 0, origin, $2, 0, rule_name
                         FROM copies WHERE id = $5";
        let write = move |sql: &mut dyn Sql| {
            lock_message(sql, &mail)?;
            let added = sql.execute(statement, params![&new, &to.key(), to.spelling(), now, &id])?;
            Ok((added > 0).then_some(new))
        };
        self.database.write(write).await
    }

    /// Deletes the retained and held copies of `owner`, and the record of their digests. Gives the number of copies.
    pub async fn erase_owner(&self, owner: MailboxKey) -> Result<usize> {
        let write = move |sql: &mut dyn Sql| {
            sql.execute("DELETE FROM digests WHERE owner = $1", params![&owner])?;
            remove(sql, &format!("owner = $1 AND {IS_AT_REST}"), params![&owner])
        };
        self.write_to_free(write).await
    }

    /// Gives the retained and held copies of `old` to `new`, so that a release sends them to `address`. Gives their
    /// number. A notice that is held on its way to somebody else keeps its recipient.
    pub async fn rename_owner(&self, old: MailboxKey, new: MailboxKey, address: Address) -> Result<usize> {
        let write = move |sql: &mut dyn Sql| {
            let readdress = format!(
                "UPDATE copies SET recipient = $2, fallback = '' WHERE owner = $1 AND {IS_AT_REST} AND kind <> 'notice'"
            );
            sql.execute(&readdress, params![&old, address.spelling()])?;
            let digests = "INSERT INTO digests SELECT $2, covers, sent FROM digests WHERE owner = $1 ON CONFLICT DO NOTHING";
            sql.execute(digests, params![&old, &new])?;
            sql.execute("DELETE FROM digests WHERE owner = $1", params![&old])?;
            let hand_over =
                format!("UPDATE copies SET owner = $2, share = $2 WHERE owner = $1 AND {IS_AT_REST}");
            Ok(sql.execute(&hand_over, params![&old, &new])? as usize)
        };
        self.database.write(write).await
    }
}
