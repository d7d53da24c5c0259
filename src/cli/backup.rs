//! `backup`: copies the spool as it is at one moment, whether or not the server runs.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::setup::load_config;
use crate::database::Database;
use crate::service::SPOOL_FILE;
use crate::spool::SCHEMA;
use crate::text::wording::count;

/// This command does not switch from root to the service user, so that it can write where backups are kept. If SQLite
/// makes side files for the spool, it gives them to the spool's owner.
pub fn run(config: &Path, file: &Path) -> Result<()> {
    let config = load_config(config)?;
    ensure!(config.postgres().is_none(), "a cluster's spool is in PostgreSQL; back it up with pg_dump");
    let spool = config.state_dir().join(SPOOL_FILE);
    spool.metadata().with_context(|| format!("cannot read the spool, {}", spool.display()))?;
    if let Ok(old) = file.metadata() {
        let name = file.display();
        let is_live = |other: &str| {
            let other = config.state_dir().join(other).metadata();
            other.is_ok_and(|other| (other.dev(), other.ino()) == (old.dev(), old.ino()))
        };
        ensure!(
            !is_live(SPOOL_FILE) && !is_live("state.db"),
            "{name} is in use by the server; name another file"
        );
        ensure!(
            old.is_file() && (old.len() == 0 || is_database(file)),
            "{name} exists, and is no backup; name another file"
        );
    }

    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let cannot_write = || format!("cannot write {}", file.display());
    let copy = tempfile::Builder::new()
        .prefix(".sievegate-backup")
        .tempfile_in(folder)
        .with_context(cannot_write)?;
    Database::copy_into(&spool, copy.path()).with_context(cannot_write)?;
    let copies =
        Database::peek(copy.path(), &SCHEMA, |sql| sql.query("SELECT COUNT(*) FROM copies", &[])?[0].int())?;
    copy.as_file().sync_all().with_context(cannot_write)?;
    copy.persist(file).with_context(cannot_write)?;
    File::open(folder)?.sync_all()?;
    Ok(say!("{} holds {}", file.display(), count(copies.unwrap_or(0) as usize, "message"))?)
}

fn is_database(file: &Path) -> bool {
    let mut start = [0; 16];
    File::open(file).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && &start == b"SQLite format 3\0"
}
