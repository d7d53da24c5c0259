//! Moves the embedded spool of a machine that joins a cluster.

use anyhow::{Context, Result, ensure};

use super::schemas::SCHEMAS;
use super::stores::SPOOL_FILE;
use crate::config::Config;
use crate::database::{self, Database, Sql, Value, params};

/// Copies every row of the embedded spool to the database of the cluster, then sets the file aside. Gives the number
/// of copies that were moved. It can be run again after a failure.
pub async fn take_in_embedded(cluster: &Database, config: &Config) -> Result<u64> {
    let path = config.state_dir().join(SPOOL_FILE);
    ensure!(path.exists(), "there is no {}, so there is nothing to move", path.display());
    let mut source =
        Database::take_over(&path, SCHEMAS).context("stop the server that uses the embedded spool")?;
    // Logins are not moved, because in the cluster the same account name may belong to someone else.
    let tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT IN ('formats', 'account_tokens') ORDER BY rowid";
    let mut moved = 0;
    for mut row in source.query(tables, &[])? {
        let (table, mut last) = (row.text()?, 0);
        // Other nodes delete a message with its last copy, so all copies must appear at once.
        let size = if table == "copies" { i64::MAX } else { 100 };
        loop {
            let page = format!("SELECT rowid, * FROM {table} WHERE rowid > $1 ORDER BY rowid LIMIT {size}");
            let mut rows = Vec::new();
            for mut row in source.query(&page, params![last])? {
                last = row.int()?;
                rows.push(row.rest());
            }
            let Some(width) = rows.first().map(Vec::len) else { break };
            let placeholders: Vec<_> = (1..=width).map(|number| format!("${number}")).collect();
            let insert =
                format!("INSERT INTO {table} VALUES ({}) ON CONFLICT DO NOTHING", placeholders.join(", "));
            let write = move |sql: &mut dyn Sql| {
                let each = |row: &Vec<Value>| sql.execute(&insert, &Value::as_params(row));
                rows.iter().map(each).sum::<database::Result<u64>>()
            };
            let inserted = cluster.write(write).await?;
            if table == "copies" {
                moved += inserted;
            }
        }
    }
    drop(source);
    std::fs::rename(&path, path.with_extension("db.moved"))?;
    Ok(moved)
}
