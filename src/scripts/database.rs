//! Scripts in the cluster's database. A user who has saved none there still has their files.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OnceCell};

use super::collection::Collection;
use crate::database::{Database, Error, Param, Schema, Sql, params};
use crate::smtp::site::Mailbox;
use crate::system::clock::{MINUTE, Time};
use crate::system::lookup::Lookup;
use crate::system::metrics::{LookupKind, lookup_failed};

pub const SCHEMA: Schema = Schema {
    name: "scripts",
    steps: &["CREATE TABLE shelves (owner TEXT PRIMARY KEY, active TEXT NOT NULL);
              CREATE TABLE scripts (owner TEXT NOT NULL, name TEXT NOT NULL, script BYTEA NOT NULL, PRIMARY KEY (owner, name))"],
};

/// How long mail waits for the database to say that a user who had no script there still has none.
const PATIENCE_WITHOUT_SCRIPT: Duration = Duration::from_millis(500);

/// How long a batch waits for the one before it, which may be on a connection that hangs.
const PATIENCE_WITH_BATCH: Duration = Duration::from_millis(50);
const OWNERS_IN_STATEMENT: usize = 1000;

/// This is static so that it outlasts a reload. A process belongs to only one cluster.
static SURVEY: Mutex<Survey> = Mutex::new(Survey { owners: None, listed: Time(0), is_down: false });

struct Survey {
    /// The users who had a collection when the database last answered. While it is down, only their mail is deferred.
    owners: Option<HashSet<String>>,
    listed: Time,
    /// The database has failed since the last survey, so it is not asked about anybody else.
    is_down: bool,
}

/// Records that `owner` has a collection, without waiting for the next survey.
fn note_owner(owner: &Mailbox) {
    if let Some(owners) = &mut SURVEY.lock().owners {
        owners.insert(owner.key().to_string());
    }
}

pub struct Shared {
    database: Database,
    /// The batch that has not been sent yet.
    next: Mutex<Arc<Batch>>,
    turn: AsyncMutex<()>,
}

/// The owners whose active scripts are read by one query. It starts after all of them have asked, so none gets an
/// older answer than a query of their own would give.
#[derive(Default)]
struct Batch {
    owners: Mutex<HashSet<String>>,
    scripts: OnceCell<Result<Scripts, Error>>,
}

/// Each owner's script. Its text is empty if the owner has a collection, but not that script.
type Scripts = HashMap<String, Vec<u8>>;

/// The scripts called `name`, or the active ones if that is empty.
fn scripts_of(sql: &mut dyn Sql, owners: &[String], name: &str) -> Result<Scripts, Error> {
    let mut scripts = Scripts::new();
    for owners in owners.chunks(OWNERS_IN_STATEMENT) {
        let placeholders: Vec<_> = (2..owners.len() + 2).map(|number| format!("${number}")).collect();
        let statement = format!(
            "SELECT shelves.owner, COALESCE((SELECT script FROM scripts WHERE scripts.owner = shelves.owner
                 AND name = COALESCE(NULLIF($1, ''), active)), ''::BYTEA) FROM shelves WHERE shelves.owner IN ({})",
            placeholders.join(", ")
        );
        let params: Vec<_> =
            [name].into_iter().chain(owners.iter().map(String::as_str)).map(Param::Text).collect();
        for mut row in sql.query(&statement, &params)? {
            scripts.insert(row.text()?, row.bytes()?);
        }
    }
    Ok(scripts)
}

fn load(sql: &mut dyn Sql, owner: &str) -> Result<Option<Collection>, Error> {
    let Some(mut row) = sql.query_one("SELECT active FROM shelves WHERE owner = $1", params![owner])? else {
        return Ok(None);
    };
    let mut collection = Collection::default();
    for mut row in sql.query("SELECT name, script FROM scripts WHERE owner = $1", params![owner])? {
        collection.scripts.insert(row.text()?, row.bytes()?);
    }
    collection.activate(Some(&row.text()?));
    Ok(Some(collection))
}

impl Shared {
    pub fn new(database: Database) -> Self {
        Self { database, next: Mutex::default(), turn: AsyncMutex::default() }
    }

    /// Refreshes `owners`. The list is read again when the count has changed, and once a minute in case one user has
    /// taken the place of another who was erased.
    pub async fn survey(&self) -> Result<(), Error> {
        let mut known = SURVEY.lock().owners.as_ref().map(|owners| owners.len() as i64);
        if SURVEY.lock().listed + MINUTE < Time::now() {
            known = None;
        }
        let read = move |sql: &mut dyn Sql| {
            let count =
                sql.query_one("SELECT COUNT(*) FROM shelves", &[])?.map(|mut row| row.int()).transpose()?;
            (count != known).then(|| sql.query("SELECT owner FROM shelves", &[])).transpose()
        };
        let rows = self.database.read(read).await?;
        let mut survey = SURVEY.lock();
        survey.is_down = false;
        if let Some(rows) = rows {
            survey.listed = Time::now();
            survey.owners = Some(rows.into_iter().filter_map(|mut row| row.text().ok()).collect());
        }
        Ok(())
    }

    async fn read(&self, owners: Vec<String>, name: String) -> Result<Scripts, Error> {
        self.database.read(move |sql| scripts_of(sql, &owners, &name)).await
    }

    /// Every local recipient needs this, so those who ask while a query is under way share the next one.
    async fn active_script(&self, owner: &str) -> Result<Option<Vec<u8>>, Error> {
        let batch = {
            let next = self.next.lock();
            next.owners.lock().insert(owner.into());
            next.clone()
        };
        let send = async || {
            let _turn = tokio::time::timeout(PATIENCE_WITH_BATCH, self.turn.lock()).await;
            *self.next.lock() = Arc::default();
            let owners = batch.owners.lock().iter().cloned().collect();
            self.read(owners, String::new()).await
        };
        let scripts = batch.scripts.get_or_init(send).await;
        Ok(scripts.as_ref().map_err(Error::clone)?.get(owner).cloned())
    }

    pub(super) async fn script(&self, owner: &Mailbox, name: Option<&str>) -> Lookup<Option<Vec<u8>>> {
        let key = owner.key();
        let had_none = SURVEY.lock().owners.as_ref().is_some_and(|owners| !owners.contains(key.as_str()));
        if had_none && SURVEY.lock().is_down {
            return Lookup::Missing;
        }
        let reading = async {
            match name {
                Some(name) => Ok(self.read(vec![key.to_string()], name.into()).await?.into_values().next()),
                None => self.active_script(key.as_str()).await,
            }
        };
        let result = if had_none {
            tokio::time::timeout(PATIENCE_WITHOUT_SCRIPT, reading).await.unwrap_or(Err(Error::TimedOut))
        } else {
            reading.await
        };
        match result {
            Ok(None) => Lookup::Missing,
            Ok(Some(script)) => {
                note_owner(owner);
                Lookup::Found(Some(script).filter(|script| !script.is_empty()))
            }
            Err(error) if had_none => {
                SURVEY.lock().is_down = true;
                lookup_failed(LookupKind::Script, "mail goes on for users who had no script there", error);
                Lookup::Missing
            }
            Err(error) => Lookup::failed(LookupKind::Script, owner.key().as_str(), error),
        }
    }

    pub(super) async fn load(&self, owner: &Mailbox) -> Result<Option<Collection>, Error> {
        let key = owner.key();
        self.database.read(move |sql| load(sql, key.as_str())).await
    }

    pub(super) async fn erase(&self, owner: &Mailbox) -> Result<(), Error> {
        let owner = owner.key();
        let write = move |sql: &mut dyn Sql| {
            sql.execute("DELETE FROM shelves WHERE owner = $1", params![&owner])?;
            sql.execute("DELETE FROM scripts WHERE owner = $1", params![&owner]).map(drop)
        };
        self.database.write(write).await
    }

    pub(super) async fn save(&self, owner: &Mailbox, old: Collection, new: Collection) -> Result<(), Error> {
        note_owner(owner);
        let owner = owner.key();
        let write = move |sql: &mut dyn Sql| {
            let is_first = sql
                .execute("INSERT INTO shelves VALUES ($1, '') ON CONFLICT DO NOTHING", params![&owner])?
                > 0;
            sql.lock("SELECT active FROM shelves WHERE owner = $1", params![&owner])?;
            if !is_first && load(sql, owner.as_str())? != Some(old) {
                return Err(Error::Conflict);
            }
            sql.execute(
                "UPDATE shelves SET active = $2 WHERE owner = $1",
                params![&owner, new.active().unwrap_or_default()],
            )?;
            sql.execute("DELETE FROM scripts WHERE owner = $1", params![&owner])?;
            for (name, text) in &new.scripts {
                sql.execute("INSERT INTO scripts VALUES ($1, $2, $3)", params![&owner, name, &**text])?;
            }
            Ok(())
        };
        self.database.write(write).await
    }
}
