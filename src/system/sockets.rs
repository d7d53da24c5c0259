//! Listening sockets: those that the process is given, and those that it binds.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use listenfd::ListenFd;
use socket2::{SockAddr, Socket};
use tokio::net::{TcpListener, lookup_host};

/// How long a process that has just been told to stop may take to close a socket.
const RELEASE_TIME: Duration = Duration::from_secs(2);

/// Sockets that already listen. Each is used only where the configuration names its address.
#[derive(Default)]
pub struct Inherited(Vec<Socket>);

impl Inherited {
    pub fn new(sockets: Vec<Socket>) -> Self {
        Self(sockets)
    }

    /// Takes the sockets that systemd has passed to this process, as sd_listen_fds(3) describes.
    pub fn from_systemd() -> io::Result<Self> {
        let mut given = ListenFd::from_env();
        let mut sockets = Vec::new();
        for index in 0..given.len() {
            match given.take_tcp_listener(index) {
                Ok(listener) => sockets.extend(listener.map(Socket::from)),
                Err(_) => sockets.extend(given.take_unix_listener(index)?.map(Socket::from)),
            }
        }
        Ok(Self(sockets))
    }

    pub fn take(&mut self, is_wanted: impl Fn(&SockAddr) -> bool) -> io::Result<Option<Socket>> {
        let has_address = |socket: &Socket| socket.local_addr().is_ok_and(|address| is_wanted(&address));
        let Some(index) = self.0.iter().position(has_address) else { return Ok(None) };
        let socket = self.0.remove(index);
        socket.set_nonblocking(true)?;
        Ok(Some(socket))
    }

    pub async fn take_tcp(&mut self, host_and_port: (&str, u16)) -> io::Result<Option<TcpListener>> {
        let wanted: Vec<SocketAddr> = lookup_host(host_and_port).await?.collect();
        let socket =
            self.take(|address| address.as_socket().is_some_and(|address| wanted.contains(&address)))?;
        socket.map(|socket| TcpListener::from_std(socket.into())).transpose()
    }

    pub fn take_unix(&mut self, path: &Path) -> io::Result<Option<Socket>> {
        let Ok(wanted) = path.canonicalize() else { return Ok(None) };
        self.take(|address| {
            address.as_pathname().is_some_and(|path| path.canonicalize().is_ok_and(|path| path == wanted))
        })
    }

    /// Closes the sockets that nobody has taken, and gives their addresses.
    pub fn close(self) -> Vec<String> {
        let name = |address: SockAddr| match address.as_socket() {
            Some(address) => Some(address.to_string()),
            None => Some(address.as_pathname()?.display().to_string()),
        };
        self.0.iter().filter_map(|socket| name(socket.local_addr().ok()?)).collect()
    }
}

/// Calls `bind`, and retries for up to [`RELEASE_TIME`] while the address is in use, since a process that is stopping
/// may still hold it.
pub async fn when_free<T, F: Future<Output = io::Result<T>>>(bind: impl Fn() -> F) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match bind().await {
            Err(error) if error.kind() == ErrorKind::AddrInUse && started.elapsed() < RELEASE_TIME => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            result => return result,
        }
    }
}

/// The file of a Unix socket that this process listens on.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    pub fn at(path: PathBuf) -> Option<Self> {
        Some(Self { inode: path.symlink_metadata().ok()?.ino(), path })
    }

    /// Removes the socket's file, unless another process has replaced it. Call this while the socket still listens,
    /// because a new process replaces the file as soon as nothing listens there.
    pub fn remove(self) {
        if self.path.symlink_metadata().is_ok_and(|file| file.ino() == self.inode) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
