//! Keeps rules in the database, and their scripts in the state folder.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::choices::{Change, Rules};
use crate::config::Config;
use crate::database::{self, Database, Error, Sql, params};
use crate::policy::{Policy, rules_file};
use crate::service::audit::{Act, Actor, Audit};
use crate::smtp::site::MailboxKey;
use crate::system::blocking;
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, METRICS, lookup_failed};
use crate::text::file::replace;

const DAMAGED: &str = "this user's row in the table `rules` is damaged, so their rules stay as they were last \
                       written out; restore the row from a backup, or delete it";
/// The owner of a row that is touched whenever another row is deleted. Other nodes follow only the rows that change, and
/// would otherwise not notice.
const AFTER_A_DELETION: &str = "";
const SAVE: &str =
    "INSERT INTO rules VALUES ($1, $2, $3) ON CONFLICT (owner) DO UPDATE SET changed = $2, content = $3";

fn parse(text: &str) -> database::Result<Rules> {
    serde_json::from_str(text).map_err(|error| Error::DamagedText(error.to_string()))
}

fn read(sql: &mut dyn Sql, owner: &MailboxKey) -> database::Result<Rules> {
    let row = sql.query_one("SELECT content FROM rules WHERE owner = $1", params![owner])?;
    row.map_or_else(|| Ok(Rules::default()), |mut row| parse(&row.text()?))
}

pub fn erase_in(sql: &mut dyn Sql, owner: &MailboxKey) -> database::Result<()> {
    if sql.execute("DELETE FROM rules WHERE owner = $1", params![owner])? > 0 {
        sql.execute(SAVE, params![AFTER_A_DELETION, Time::now(), "{}"])?;
    }
    Ok(())
}

pub fn rename_in(sql: &mut dyn Sql, old: &MailboxKey, new: &MailboxKey) -> database::Result<()> {
    if let Some(mut row) = sql.query_one("SELECT content FROM rules WHERE owner = $1", params![old])? {
        sql.execute(SAVE, params![new, Time::now(), &row.text()?])?;
    }
    erase_in(sql, old)
}

fn write_if_changed(path: &Path, script: Option<&str>) -> std::io::Result<()> {
    if fs::read_to_string(path).ok().as_deref() == script {
        Ok(())
    } else {
        replace(path, script.map(str::as_bytes))
    }
}

fn write_files(policy: &Policy, path: &Path, owner: &MailboxKey, rules: &Rules) -> std::io::Result<()> {
    if let (Some(domain), Some(script)) = (owner.whole_domain(), &rules.domain_script)
        && let Some(path) = policy.scripts.domain_file(&policy.config, &policy.site, domain)
        && let Err(error) = write_if_changed(&path, Some(script))
    {
        lookup_failed(
            LookupKind::Script,
            &path.to_string_lossy(),
            format!("cannot write this domain's script: {error}"),
        );
    }
    write_if_changed(path, rules.script().as_deref())
}

#[derive(Clone, Copy)]
pub struct RuleStore<'a>(pub &'a Database);

impl RuleStore<'_> {
    pub async fn of(self, owner: MailboxKey) -> database::Result<Rules> {
        self.0.read(move |sql| read(sql, &owner)).await
    }

    /// Makes a change, and says in a sentence what it did.
    pub async fn change(
        self,
        config: &Config,
        owner: MailboxKey,
        change: Change,
        actor: &Actor,
    ) -> Result<String> {
        let key = owner.clone();
        let write = move |sql: &mut dyn Sql| {
            sql.lock("SELECT owner FROM rules WHERE owner = $1", params![&key])?;
            let mut rules = read(sql, &key)?;
            let done = match rules.apply(change) {
                Ok(done) => done,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let content =
                serde_json::to_string(&rules).map_err(|error| Error::Internal(error.to_string()))?;
            sql.execute(SAVE, params![&key, Time::now(), &content])?;
            Ok(Ok((rules, done)))
        };
        let (rules, done) = self.0.write(write).await??;
        Audit(self.0).record(actor, Act::Rules, &owner, &done).await;
        if let Some(folder) = config.rules_folder() {
            blocking::run(|| write_if_changed(&rules_file(&folder, &owner), rules.script().as_deref()))
                .context("the rule is saved, but not yet in use")?;
        }
        Ok(done)
    }

    /// Writes the scripts of the users whose rules have changed since `since`. Without `since`, it writes every user's
    /// script, and removes the files of users who have no rules in the database. A user whose row is damaged keeps
    /// the script that they have.
    pub async fn write_scripts(self, policy: &Policy, since: Option<Time>) -> Result<()> {
        let Some(folder) = policy.config.rules_folder() else { return Ok(()) };
        let read = move |sql: &mut dyn Sql| {
            let deletion = "SELECT owner FROM rules WHERE owner = $1 AND changed >= $2";
            let since = match since {
                Some(time) if sql.query_one(deletion, params![AFTER_A_DELETION, time])?.is_none() => time,
                _ => Time(0),
            };
            let rows = sql.query("SELECT owner, content FROM rules WHERE changed >= $1", params![since])?;
            Ok((rows, since == Time(0)))
        };
        let (rows, has_every_row) = self.0.read(read).await?;
        blocking::run(|| {
            let (mut known, mut written) = (HashSet::new(), Ok(()));
            for mut row in rows {
                let owner = MailboxKey::from_stored(row.text().unwrap_or_default());
                let path = rules_file(&folder, &owner);
                match row.text().and_then(|text| parse(&text)) {
                    Ok(rules) => written = written.and(write_files(policy, &path, &owner, &rules)),
                    Err(error) => {
                        METRICS.damaged_rows.inc();
                        lookup_failed(LookupKind::Script, owner.as_str(), format!("{DAMAGED}: {error}"))
                    }
                }
                known.insert(path);
            }
            written?;
            if has_every_row {
                let files = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
                let is_script = |path: &Path| path.extension().is_some_and(|extension| extension == "sieve");
                for path in files.filter(|path| is_script(path) && !known.contains(path)) {
                    replace(&path, None)?;
                }
            }
            Ok(())
        })
    }
}
