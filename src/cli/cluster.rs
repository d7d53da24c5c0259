//! The `cluster` command, which edits the cluster-wide lists and moves a node's spool into PostgreSQL.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::Subcommand;

use super::examples::examples;
use super::output::{Form, print_json};
use super::setup::{become_owner, load_config};
use crate::protection::shared::SharedList;
use crate::service::{Stores, take_in_embedded};

#[derive(Subcommand)]
pub enum Cluster {
    /// Show the cluster-wide lists
    #[command(after_help = examples(&["cluster list"]))]
    List,
    /// Add an entry to a cluster-wide list, which is named like its key under [protection]
    #[command(after_help = examples(&["cluster add blacklist 203.0.113.0/24"]))]
    Add {
        /// One of clients, white_holes, blacklist, client_names, white_hole_names, blacklist_names, dnswl, rbl,
        /// banned_headers and banned_body_lines
        list: SharedList,
        /// One line of that list, of up to 1,000 bytes
        entry: String,
    },
    /// Remove an entry from a cluster-wide list
    #[command(after_help = examples(&["cluster remove banned_headers 'X-Mailer: Bulk*'"]))]
    Remove {
        /// One of clients, white_holes, blacklist, client_names, white_hole_names, blacklist_names, dnswl, rbl,
        /// banned_headers and banned_body_lines
        list: SharedList,
        /// One line of that list, of up to 1,000 bytes
        entry: String,
    },
    /// Move this node's embedded spool and accounts into PostgreSQL
    ///
    /// Stop the node and add [cluster] first. spool.db is then renamed to spool.db.moved. After a failure, run it again.
    /// Counters and logins are not moved, nor is an account whose name the cluster already has.
    #[command(after_help = examples(&["cluster migrate"]))]
    Migrate,
}

pub async fn run(config: &Path, command: Cluster, form: Form) -> Result<()> {
    let config = load_config(config)?;
    ensure!(config.postgres().is_some(), "this node is in no cluster; set `postgres` under [cluster]");
    let actor = become_owner(&config)?;
    let stores = Stores::open(&config)?;
    match command {
        Cluster::List if form == Form::Json => {
            let all = stores.shared_lists().all().await?;
            let shown =
                all.iter().map(|(list, entry)| serde_json::json!({ "list": list.name(), "entry": entry }));
            print_json(&shown.collect::<Vec<_>>())?
        }
        Cluster::List => {
            for (list, entry) in stores.shared_lists().all().await? {
                say!("{} {entry}", list.name())?;
            }
        }
        Cluster::Add { list, entry } => stores.shared_lists().set(list, &entry, true, &actor).await?,
        Cluster::Remove { list, entry } => stores.shared_lists().set(list, &entry, false, &actor).await?,
        Cluster::Migrate => say!("copies moved: {}", take_in_embedded(&stores.database, &config).await?)?,
    }
    Ok(())
}
