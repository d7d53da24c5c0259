//! The Unix socket `control.sock` in the state folder. Only the service user and root can use it.
//!
//! A connection carries one request and one answer. Each is JSON, and ends when its sender closes its side.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::Uid;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::request::{Answer, Request};
use crate::service::Service;
use crate::system::sockets::SocketFile;

const NAME: &str = "control.sock";
const PATIENCE: Duration = Duration::from_secs(10);
const REQUEST_LIMIT: u64 = 64 << 10;
const ANSWER_LIMIT: u64 = 256 << 20;
const ACCEPT_RETRY: Duration = Duration::from_secs(1);

/// The server's answer, or why it refused, in words for the operator.
type Reply = Result<Answer, String>;

/// The server's side. Dropping it closes the socket and removes the file.
pub struct ControlSocket {
    file: Option<SocketFile>,
    _accepting: JoinSet<()>,
}

impl ControlSocket {
    /// The caller owns the state folder, so a socket that is there belongs to a server that has died or is leaving.
    pub fn open(service: Arc<Service>) -> io::Result<Self> {
        let path = service.stores.folder.join(NAME);
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(short_path(&File::open(&service.stores.folder)?))?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        let mut accepting = JoinSet::new();
        accepting.spawn(accept(listener, service));
        Ok(Self { file: SocketFile::at(path), _accepting: accepting })
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if let Some(file) = self.file.take() {
            file.remove();
        }
    }
}

/// The path of a socket can have only 107 bytes, so the folder is named by an open handle of it.
fn short_path(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd()).into()
}

async fn accept(listener: UnixListener, service: Arc<Service>) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        // Check the peer's uid too, because between `bind` and `chmod` the socket has whatever mode the umask gives.
        if stream.peer_cred().is_ok_and(|peer| [0, Uid::effective().as_raw()].contains(&peer.uid())) {
            tokio::spawn(timeout(PATIENCE, answer(stream, service.clone())));
        }
    }
}

async fn answer(mut stream: UnixStream, service: Arc<Service>) -> io::Result<()> {
    let request = receive(&mut stream, REQUEST_LIMIT).await?;
    let reply: Reply = carry_out(request, &service).await.map_err(|error| format!("{error:#}"));
    send(&mut stream, &reply).await
}

async fn carry_out(request: Request, service: &Service) -> anyhow::Result<Answer> {
    if let Request::ListTroubles = request {
        let of_spool = service.trouble_of_spool().await;
        let troubles = of_spool.into_iter().chain(service.health.lasting_troubles_of_stores()).collect();
        return Ok(Answer { troubles, ..Answer::default() });
    }
    let changes_state = request.changes_state();
    let answer = request.carry_out(&service.policy().config, &service.state).await?;
    // Save the state before answering, so that a crash of the server cannot undo a command that has reported success.
    if changes_state {
        service.state.sync().await?;
    }
    Ok(answer)
}

/// An error means that no server has answered. A server that does not know the request hangs up.
pub(super) async fn ask_the_server(state_folder: &Path, request: &Request) -> io::Result<Reply> {
    let exchange = async {
        let mut stream = UnixStream::connect(short_path(&File::open(state_folder)?)).await?;
        send(&mut stream, request).await?;
        receive(&mut stream, ANSWER_LIMIT).await
    };
    timeout(PATIENCE, exchange).await?
}

async fn send(stream: &mut UnixStream, value: &impl Serialize) -> io::Result<()> {
    stream.write_all(&serde_json::to_vec(value)?).await?;
    stream.shutdown().await
}

async fn receive<T: DeserializeOwned>(stream: &mut UnixStream, limit: u64) -> io::Result<T> {
    let mut bytes = Vec::new();
    stream.take(limit).read_to_end(&mut bytes).await?;
    Ok(serde_json::from_slice(&bytes)?)
}
