//! The embedded database as a file: giving its free space back, and copying it while it is in use.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::OpenFlags;

use super::sqlite::{Sqlite, connect};
use super::work::{erased, restored};
use super::{Error, Result, Sql};
use crate::system::disk::Disk;

/// Each page that moves goes through the log, so a step must fit on a disk that is nearly full.
const PAGES_IN_A_STEP: i64 = 128;
/// Rebuilding a file keeps all writes waiting, so a file with more bytes in use than this is not rebuilt.
const LARGEST_REBUILD: u64 = 256 << 20;
/// The value of `PRAGMA auto_vacuum` in a file that can shrink.
const INCREMENTAL: i64 = 2;

struct Pages {
    used_bytes: u64,
    free: i64,
    can_shrink: bool,
}

fn pages(sql: &mut dyn Sql) -> Result<Pages> {
    let mut pragma = |name: &str| sql.query_one(&format!("PRAGMA {name}"), &[])?.ok_or(Error::Gone)?.int();
    let free = pragma("freelist_count")?;
    let used_bytes = ((pragma("page_count")? - free) * pragma("page_size")?) as u64;
    Ok(Pages { used_bytes, free, can_shrink: pragma("auto_vacuum")? == INCREMENTAL })
}

impl Sqlite {
    /// Cuts the free pages off the file. Finding one takes time in proportion to their number, so call
    /// this after each batch of deletions.
    pub(super) async fn shrink(self: &Arc<Self>) -> Result<()> {
        let mut left = self.off_thread(|this| this.read(pages)).await?;
        // Other deletions may go on meanwhile, and are left to the next call.
        for _ in 0..=left.free / PAGES_IN_A_STEP {
            if left.free == 0 || !left.can_shrink {
                break;
            }
            let step = |sql: &mut dyn Sql| {
                sql.query(&format!("PRAGMA incremental_vacuum({PAGES_IN_A_STEP})"), &[])?;
                pages(sql)
            };
            left = restored(self.write(erased(step)).await?)?;
        }
        Ok(())
    }

    /// Leaves nothing of what was deleted, in the file or in its log.
    pub(super) async fn tidy(self: &Arc<Self>) -> Result<()> {
        self.shrink().await?;
        self.off_thread(|this| {
            let mut connection = connect(&this.path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            // A file that was created without `auto_vacuum` cannot shrink until it has been rebuilt once.
            let Pages { used_bytes, can_shrink, .. } = pages(&mut connection)?;
            if !can_shrink && used_bytes <= LARGEST_REBUILD && Disk::of(&this.path)?.free > 3 * used_bytes {
                connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")?;
            }
            // The checkpoint blocks writes while it waits for a reader, such as a backup, so it gives up quickly. The
            // next call tries again.
            connection.busy_timeout(Duration::from_millis(100))?;
            connection.query("PRAGMA wal_checkpoint(TRUNCATE)", &[]).map(drop)
        })
        .await
    }

    pub(super) async fn off_thread<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        let done = tokio::task::spawn_blocking(move || work(&this));
        done.await.map_err(|error| Error::Internal(error.to_string()))?
    }
}

/// Writes the database as it is at one moment into `copy`, which must be empty.
pub fn copy_into(path: &Path, copy: &Path) -> Result<()> {
    let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // If the original lacks `auto_vacuum`, setting it here leaves the original as it is, and lets the copy shrink.
    let auto_vacuum: i64 = connection.query_row("PRAGMA auto_vacuum", [], |row| row.get(0))?;
    if auto_vacuum != INCREMENTAL {
        connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
    }
    let name = copy.to_str().ok_or_else(|| Error::Io(format!("{} is not UTF-8", copy.display())))?;
    connection.execute("VACUUM INTO ?1", [name])?;
    Ok(())
}
