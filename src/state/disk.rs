//! The database that keeps durable facts across a restart, and the inbox in which commands leave changes for the
//! server.

use super::memory::Change;
use crate::database::{Error, Result, Row, Schema, Sql, params};
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, lookup_failed};

pub const SCHEMA: Schema = Schema {
    name: "state",
    steps: &["CREATE TABLE facts (space TEXT NOT NULL, key TEXT NOT NULL, fact TEXT NOT NULL, expires BIGINT NOT NULL,
                                  PRIMARY KEY (space, key)) WITHOUT ROWID;
              CREATE TABLE inbox (space TEXT NOT NULL, key TEXT NOT NULL, fact TEXT NOT NULL)"],
};

/// A row of the inbox in this space has no fact. Its key is a line for the server's log.
pub const LOG: &str = "log";

/// Parses stored rows. A row that cannot be read is logged and left out, since only a count or a mark is lost.
fn changes(rows: Vec<Row>) -> Vec<Change> {
    let change = |mut row: Row| -> Result<Change> {
        let (space, key, fact) = (row.text()?, row.text()?, serde_json::from_str(&row.text()?));
        Ok((space.into(), key, fact.map_err(|error| Error::DamagedText(error.to_string()))?))
    };
    let note = |error: &_| lookup_failed(LookupKind::State, "a stored fact", error);
    rows.into_iter().filter_map(|row| change(row).inspect_err(note).ok()).collect()
}

/// Reads the saved facts that have not expired, and then the inbox, in the order in which to restore them.
pub fn load(sql: &mut dyn Sql) -> Result<Vec<Change>> {
    let saved = sql.query(
        "SELECT space, key, fact FROM facts WHERE expires > $1 ORDER BY expires",
        params![Time::now()],
    )?;
    Ok([changes(saved), inbox(sql)?].concat())
}

pub fn inbox(sql: &mut dyn Sql) -> Result<Vec<Change>> {
    sql.query("SELECT space, key, fact FROM inbox ORDER BY rowid", &[]).map(changes)
}

pub fn post(sql: &mut dyn Sql, changes: &[Change]) -> Result<()> {
    for (space, key, fact) in changes {
        let fact = serde_json::json!(fact).to_string();
        sql.execute("INSERT INTO inbox VALUES ($1, $2, $3)", params![&**space, key, &fact])?;
    }
    Ok(())
}

pub fn save(sql: &mut dyn Sql, changes: &[Change]) -> Result<()> {
    for (space, key, fact) in changes {
        match fact {
            Some(fact) => {
                let text = serde_json::json!(fact).to_string();
                sql.execute(
                    "REPLACE INTO facts VALUES ($1, $2, $3, $4)",
                    params![&**space, key, &text, fact.expires],
                )?
            }
            None => sql.execute("DELETE FROM facts WHERE space = $1 AND key = $2", params![&**space, key])?,
        };
    }
    Ok(())
}

/// Saves what is in the inbox, empties it, and gives what was there.
pub fn accept_inbox(sql: &mut dyn Sql) -> Result<Vec<Change>> {
    let posted = inbox(sql)?;
    save(sql, &posted)?;
    sql.execute("DELETE FROM inbox", &[])?;
    Ok(posted)
}

pub fn drop_expired(sql: &mut dyn Sql) -> Result<u64> {
    sql.execute("DELETE FROM facts WHERE expires <= $1", params![Time::now()])
}
