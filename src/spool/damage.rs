//! Rows that cannot be read. Their mail becomes held mail, and the postmaster's report names it.

use super::copy::{CopyKind, CopyState, DAMAGED};
use super::id::CopyId;
use super::store::Spool;
use crate::database::{Result, Sql, params};
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, METRICS, lookup_failed};

pub(super) fn set_aside(sql: &mut dyn Sql, id: &CopyId, now: Time) -> Result<()> {
    METRICS.damaged_rows.inc();
    lookup_failed(
        LookupKind::Spool,
        id.as_str(),
        "this copy's row is damaged, so it is set aside as held mail",
    );
    let statement = "UPDATE copies SET state = 'held', kind = 'copy', due = $1, lease = 0, failed = $2, note = $3 WHERE id = $4";
    sql.execute(statement, params![Time::NEVER, now, DAMAGED, id]).map(drop)
}

/// Deletes a ticket that cannot be read. Its waiting copies become held mail, since nobody can approve them now.
pub(super) fn set_ticket_aside(sql: &mut dyn Sql, ticket: &str, now: Time) -> Result<()> {
    let copies = "SELECT id FROM copies WHERE state = 'waiting' AND id IN (SELECT name FROM wait_keys WHERE ticket = $1)";
    for mut row in sql.query(copies, params![ticket])? {
        set_aside(sql, &CopyId(row.text()?), now)?;
    }
    sql.execute("DELETE FROM wait_keys WHERE ticket = $1", params![ticket])?;
    sql.execute("DELETE FROM waits WHERE id = $1", params![ticket]).map(drop)
}

impl Spool {
    /// Holds the copies whose state, kind or times are so damaged that they would never be listed or sent. SQLite sorts
    /// text after every number, so comparing with `Time::NEVER` finds a time that is not a number.
    pub async fn set_strays_aside(&self, now: Time) -> Result<()> {
        let states = CopyState::ALL.map(|state| format!("'{}'", state.name())).join(", ");
        let kinds = CopyKind::ALL.map(|kind| format!("'{}'", kind.name())).join(", ");
        let strays = format!(
            "SELECT id FROM copies WHERE state NOT IN ({states}) OR kind NOT IN ({kinds}) OR due > $1 OR lease > $1 LIMIT 1000"
        );
        for mut row in self.database.read(move |sql| sql.query(&strays, params![Time::NEVER])).await? {
            let id = CopyId(row.text()?);
            self.database.write(move |sql| set_aside(sql, &id, now)).await?;
        }
        Ok(())
    }
}
