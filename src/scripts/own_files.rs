//! Confines a user's scripts to that user's own files and folders. A script must be a regular file that lies within
//! them once all symbolic links are resolved.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use crate::text::file::{read_all, replace};

/// The files and folders that belong to one user, because a path template derives their names from the user's.
#[derive(Debug, Default)]
pub struct OwnFiles(pub(super) Vec<Root>);

#[derive(Debug)]
pub enum Root {
    Home(PathBuf),
    Named(PathBuf),
}

/// The kind of error for a file that is there, and cannot be a script.
pub const NO_SCRIPT: ErrorKind = ErrorKind::InvalidData;

/// The folders above a root are the operator's, so links among them are followed. The root itself may
/// be a link only to a folder of the same name, as when it has been moved to another disk.
fn real_root(root: &Root) -> Option<PathBuf> {
    match root {
        Root::Home(home) => home.canonicalize().ok(),
        Root::Named(path) => match path.canonicalize() {
            Ok(real) if real.is_dir() && real.file_name() == path.file_name() => Some(real),
            _ => Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)),
        },
    }
}

/// Returns a path to an open file that stays valid even if someone changes a link. Without /proc it returns `path`.
fn handle(file: &File, path: &Path) -> PathBuf {
    let handle = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    if handle.exists() { handle } else { path.into() }
}

/// Opens a file for reading without blocking, which a plain open of a FIFO would do.
fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).custom_flags((OFlag::O_NONBLOCK | OFlag::O_NOCTTY).bits()).open(path)
}

/// Reads a regular file. If `own` is given, the file must be among those files.
pub fn read(path: &Path, limit: u64, own: Option<&OwnFiles>) -> io::Result<Vec<u8>> {
    crate::system::faults::strike("a script's file")?;
    let check_kind = |metadata: std::fs::Metadata| match metadata.file_type() {
        kind if kind.is_file() => Ok(()),
        kind if kind.is_dir() => Err(io::Error::from(ErrorKind::IsADirectory)),
        _ => Err(io::Error::new(NO_SCRIPT, "it is not a regular file")),
    };
    // Check before opening too, so that no device is opened, and so that a link to somebody else's unreadable file
    // counts as no script and does not defer mail.
    check_kind(path.metadata()?)?;
    if let Some(own) = own {
        own.check(&path.canonicalize()?)?;
    }
    let file = open(path)?;
    check_kind(file.metadata()?)?;
    if let Some(own) = own {
        own.check_open(&file, path)?;
    }
    read_all(file, limit)
}

impl OwnFiles {
    fn check(&self, real: &Path) -> io::Result<()> {
        if self.0.iter().filter_map(real_root).any(|root| real.starts_with(root)) {
            return Ok(());
        }
        Err(io::Error::new(NO_SCRIPT, "a link leads out of its owner's own files"))
    }

    fn check_open(&self, file: &File, path: &Path) -> io::Result<()> {
        let handle = handle(file, path);
        let real = if handle == path { path.canonicalize()? } else { handle.read_link()? };
        // Linux appends " (deleted)" to the name of an open file that has just been replaced.
        let real = real.to_string_lossy();
        self.check(Path::new(real.trim_end_matches(" (deleted)")))
    }

    /// Calls `change` on `path`, and creates its folder if need be. A folder of the user's is first opened and checked,
    /// so that swapping a link cannot redirect the change to another folder.
    fn in_folder_of(&self, path: &Path, change: &dyn Fn(&Path) -> io::Result<()>) -> io::Result<()> {
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(ErrorKind::InvalidInput.into());
        };
        let is_root = |path: &Path| self.0.iter().any(|root| matches!(root, Root::Named(own) if own == path));
        let is_within = |(Root::Home(root) | Root::Named(root)): &Root| folder.starts_with(root);
        if is_root(path) || !self.0.iter().any(is_within) {
            std::fs::create_dir_all(folder)?;
            return change(path);
        }
        if matches!(folder.symlink_metadata(), Err(error) if error.kind() == ErrorKind::NotFound) {
            self.in_folder_of(folder, &|path| std::fs::create_dir_all(path))?;
        }
        let opened = open(folder)?;
        self.check_open(&opened, folder)?;
        change(&handle(&opened, folder).join(name))
    }

    /// Replaces or removes a file. A link of that name is replaced, and not followed.
    pub(super) fn replace(&self, path: &Path, content: Option<&[u8]>) -> io::Result<()> {
        if content.is_none() && path.symlink_metadata().is_err() {
            return Ok(());
        }
        self.in_folder_of(path, &|path| replace(path, content))
    }

    /// Makes `path` a link to `target`, in one step.
    pub(super) fn link(&self, path: &Path, target: &Path) -> io::Result<()> {
        let target = match path.parent().and_then(|folder| target.strip_prefix(folder).ok()) {
            Some(relative) => relative.into(),
            None => std::path::absolute(target)?,
        };
        self.in_folder_of(path, &|path| {
            let folder = path.parent().unwrap_or(Path::new("."));
            let link =
                tempfile::Builder::new().make_in(folder, |name| std::os::unix::fs::symlink(&target, name))?;
            link.persist(path)?;
            File::open(folder)?.sync_all()
        })
    }
}
