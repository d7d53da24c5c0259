//! The lists that all nodes of a cluster share.

use anyhow::{Result, ensure};

use super::audit::{Act, Actor, Audit};
use crate::database::{self, Database, Sql, params};
use crate::policy::Policy;
use crate::protection::shared::{SharedList, copy_path, copy_text};
use crate::scripts::Remote;
use crate::smtp::site::MailboxKey;
use crate::text::escape::Escaped;

#[derive(Clone, Copy)]
pub struct SharedLists<'a>(pub &'a Database);

impl SharedLists<'_> {
    pub async fn all(self) -> database::Result<Vec<(SharedList, String)>> {
        let rows =
            self.0.read(|sql| sql.query("SELECT list, entry FROM shared_lists ORDER BY list, entry", &[]));
        let entry = |mut row: database::Row| {
            Ok((row.text()?.parse().map_err(database::Error::DamagedText)?, row.text()?))
        };
        rows.await?.into_iter().map(entry).collect()
    }

    pub async fn set(self, list: SharedList, entry: &str, is_listed: bool, actor: &Actor) -> Result<()> {
        list.check(entry).map_err(anyhow::Error::msg)?;
        let statement = if is_listed {
            "INSERT INTO shared_lists VALUES ($1, $2) ON CONFLICT DO NOTHING"
        } else {
            "DELETE FROM shared_lists WHERE list = $1 AND entry = $2"
        };
        let text = entry.to_owned();
        let write = move |sql: &mut dyn Sql| {
            sql.execute("UPDATE shared_lists_serial SET serial = serial + 1", &[])?;
            sql.execute(statement, params![list.name(), &text])
        };
        ensure!(self.0.write(write).await? > 0 || is_listed, "{} has no such entry", list.name());
        tracing::info!(list = list.name(), entry = %Escaped(entry), is_listed, by = %actor, "a cluster-wide list changed");
        let detail = format!(
            "{} {entry} in the cluster's {}",
            if is_listed { "listed" } else { "unlisted" },
            list.name()
        );
        Audit(self.0).record(actor, Act::Block, &MailboxKey::default(), &detail).await;
        Ok(())
    }

    /// Brings this node's copy of the lists up to date, and says whether it changed.
    pub(super) async fn fetch(self, policy: &Policy, known: &mut Option<i64>) -> Result<bool> {
        if let Some(Remote::Shared(scripts)) = &policy.scripts.library.collections.remote {
            scripts.survey().await?;
        }
        let serial = |sql: &mut dyn Sql| {
            sql.query_one("SELECT serial FROM shared_lists_serial", &[])?.map(|mut row| row.int()).transpose()
        };
        let serial = self.0.read(serial).await?;
        if serial == *known {
            return Ok(false);
        }
        let (path, text) = (copy_path(&policy.config), copy_text(&self.all().await?));
        let has_changed = std::fs::read_to_string(&path).unwrap_or_else(|_| copy_text(&[])) != text;
        if has_changed {
            crate::system::blocking::run(|| crate::text::file::replace(&path, Some(text.as_bytes())))?;
        }
        *known = serial;
        Ok(has_changed)
    }
}
