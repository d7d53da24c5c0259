//! The embedded database. Writes that wait together share one transaction and one sync.

use std::fs::OpenOptions;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OpenFlags, Statement};
use tokio::sync::oneshot;

use super::work::{Output, Work};
use super::{Error, Param, Result, Row, Schema, Sql, Value};
use crate::system::disk::Disk;

/// The most writes that share one transaction.
const GROUP: usize = 256;
const IDLE_READERS: usize = 3;
const PAGE: u64 = 4096;
const BUSY: Duration = Duration::from_secs(20);

type Job = (Work, oneshot::Sender<Result<Output>>);

pub struct Sqlite {
    pub(super) path: PathBuf,
    jobs: mpsc::Sender<Job>,
    /// The idle read connections. Each read has its own, so a long one, such as a count of all copies, delays no other.
    readers: Mutex<Vec<Connection>>,
}

/// The paths and inodes of the database and its log, as they were opened. If either file is removed or replaced, SQLite
/// would go on writing to the old one, and those writes would be lost at the next start.
struct OpenFiles(Vec<(PathBuf, u64)>);

impl OpenFiles {
    fn of(path: &Path) -> Result<Self> {
        let mut log = path.canonicalize()?.into_os_string();
        log.push("-wal");
        let with_inode = |path: &Path| path.metadata().map(|file| (path.to_owned(), file.ino()));
        Ok(Self(vec![with_inode(path)?, with_inode(log.as_ref())?]))
    }

    fn check(&self) -> Result<()> {
        for (path, inode) in &self.0 {
            if !path.metadata().is_ok_and(|now| now.ino() == *inode) {
                return Err(Error::Removed(path.clone()));
            }
        }
        Ok(())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::DiskFull(error.to_string()),
            _ => Self::Sqlite(error.to_string()),
        }
    }
}

impl Sqlite {
    pub fn open(path: &Path, schemas: &[&Schema]) -> Result<Self> {
        if !path.exists() {
            // The file holds people's mail, so only its owner may read it. SQLite gives its side files the
            // same mode.
            OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
        }
        let mut writer = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        if path.metadata()?.len() == 0 {
            writer.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
        }
        // What is in the log will need room in the file, so on a small disk the log is kept short.
        let log_pages = (Disk::of(path)?.size / 32 / PAGE).clamp(16, 768);
        writer.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;
             PRAGMA wal_autocheckpoint = {log_pages}; PRAGMA journal_size_limit = {};",
            2 * log_pages * PAGE
        ))?;
        transaction(&mut writer, "BEGIN IMMEDIATE", |sql| {
            schemas.iter().try_for_each(|schema| schema.migrate(sql))
        })?;
        let readers = Mutex::new(vec![connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?]);
        let files = OpenFiles::of(path)?;
        let (jobs, queue) = mpsc::channel();
        std::thread::Builder::new()
            .name("sqlite".into())
            .spawn(move || commit_in_groups(writer, &files, &queue))?;
        Ok(Self { path: path.into(), jobs, readers })
    }

    pub fn read<T>(&self, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        let idle = self.readers.lock().pop();
        let mut reader = idle.map_or_else(|| connect(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY), Ok)?;
        let result = transaction(&mut reader, "BEGIN", work);
        let mut readers = self.readers.lock();
        if readers.len() < IDLE_READERS {
            readers.push(reader);
        }
        result
    }

    pub async fn write(&self, work: Work) -> Result<Output> {
        let (done, result) = oneshot::channel();
        self.jobs.send((work, done)).map_err(|_| Error::WriterStopped)?;
        result.await.map_err(|_| Error::WriterStopped)?
    }
}

pub fn peek<T>(path: &Path, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<Option<T>> {
    if !path.try_exists()? {
        return Ok(None);
    }
    transaction(&mut connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?, "BEGIN", work).map(Some)
}

pub fn take_over(path: &Path, schemas: &[&Schema]) -> Result<Connection> {
    let mut connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(Duration::ZERO)?;
    // SQLite leaves WAL mode only if no other connection is open, so this fails if the file is in use.
    connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE;")?;
    transaction(&mut connection, "BEGIN EXCLUSIVE", |sql| {
        schemas.iter().try_for_each(|schema| schema.migrate(sql))
    })?;
    Ok(connection)
}

pub(super) fn connect(path: &Path, flags: OpenFlags) -> Result<Connection> {
    let connection = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_timeout(BUSY)?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}

fn commit_in_groups(mut connection: Connection, files: &OpenFiles, queue: &mpsc::Receiver<Job>) {
    while let Ok(first) = queue.recv() {
        let mut waiting = Vec::new();
        let mut group = [first].into_iter().chain(queue.try_iter()).take(GROUP).map(|(work, done)| {
            waiting.push(done);
            work
        });
        let result = transaction(&mut connection, "BEGIN IMMEDIATE", |sql| {
            group.by_ref().map(|work| on_its_own(sql, work)).collect::<Result<Vec<_>>>()
        });
        // If the transaction never began, no job was taken from the queue. Take them now, so that each gets
        // the error.
        if result.is_err() {
            group.for_each(drop);
        }
        match files.check().and(result) {
            Ok(results) => {
                waiting.into_iter().zip(results).for_each(|(done, result)| drop(done.send(result)))
            }
            Err(error) => waiting.into_iter().for_each(|done| drop(done.send(Err(error.clone())))),
        }
    }
}

/// Runs one write of a group inside a savepoint, so that its failure undoes only that write. The outer error says that
/// SQLite has given up the whole transaction, as it may on a full disk.
fn on_its_own(sql: &mut dyn Sql, work: Work) -> Result<Result<Output>> {
    sql.execute("SAVEPOINT work", &[])?;
    let result = without_panic(|| work(sql));
    if let Err(error) = &result {
        sql.execute("ROLLBACK TO work", &[]).map_err(|_| error.clone())?;
    }
    sql.execute("RELEASE work", &[])?;
    Ok(result)
}

fn without_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::Internal("internal error".into())))
}

fn transaction<T>(
    connection: &mut Connection,
    begin: &str,
    work: impl FnOnce(&mut dyn Sql) -> Result<T>,
) -> Result<T> {
    Sql::execute(connection, begin, &[])?;
    let result = without_panic(|| work(connection));
    let result = result.and_then(|output| Sql::execute(connection, "COMMIT", &[]).map(|_| output));
    if !connection.is_autocommit() {
        connection.execute_batch("ROLLBACK")?;
    }
    result
}

/// SQLite numbers the parameters in the order in which they first appear, so each is found by the `n` in its `$n`.
fn bind(statement: &mut Statement<'_>, params: &[Param<'_>]) -> Result<()> {
    for index in 1..=statement.parameter_count() {
        let number = statement.parameter_name(index).and_then(|name| name[1..].parse::<usize>().ok());
        match *number.and_then(|number| params.get(number - 1)).ok_or(Error::DamagedRow)? {
            Param::Int(number) => statement.raw_bind_parameter(index, number),
            Param::Text(text) => statement.raw_bind_parameter(index, text),
            Param::Bytes(bytes) => statement.raw_bind_parameter(index, bytes),
        }?;
    }
    Ok(())
}

impl Sql for Connection {
    fn execute(&mut self, statement: &str, params: &[Param<'_>]) -> Result<u64> {
        let mut statement = self.prepare_cached(statement)?;
        bind(&mut statement, params)?;
        Ok(statement.raw_execute()? as u64)
    }

    fn query(&mut self, statement: &str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        let mut statement = self.prepare_cached(statement)?;
        bind(&mut statement, params)?;
        let columns = statement.column_count();
        let (mut found, mut rows) = (statement.raw_query(), Vec::new());
        while let Some(row) = found.next()? {
            let value = |column| match row.get_ref(column)? {
                ValueRef::Integer(number) => Ok(Value::Int(number)),
                ValueRef::Text(text) => Ok(Value::Text(String::from_utf8_lossy(text).into())),
                ValueRef::Blob(bytes) => Ok(Value::Bytes(bytes.into())),
                ValueRef::Null | ValueRef::Real(_) => Ok(Value::Other),
            };
            rows.push(Row((0..columns).map(value).collect::<Result<Vec<_>>>()?.into_iter()));
        }
        Ok(rows)
    }
}
