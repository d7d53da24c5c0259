//! `serve --take-over`: a running server gives its listening sockets to a new one.
//!
//! The two servers then share one queue of connections in the kernel, so none is refused or lost. The old server keeps
//! serving until the new one says that it is ready, and does not stop if that never happens.
//!
//! They meet at an abstract Unix socket that is named after the state folder. Such a socket has no
//! permissions, so each side deals only with a process of its own user.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use socket2::Socket;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use crate::config::Config;
use crate::system::sockets::{Inherited, when_free};
use crate::text::hex::digest;

/// How long the new server waits for the sockets, and how long the old one then waits for it to be ready. The new
/// server opens its stores during that second wait.
const PATIENCE: Duration = Duration::from_secs(60);
const MAX_SOCKETS: usize = 16;
const READY: u8 = b'r';

fn name(config: &Config) -> io::Result<String> {
    Ok(format!("sievegate/{}", digest(&config.state_dir().canonicalize()?.to_string_lossy())))
}

fn is_our_user(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == nix::unistd::geteuid().as_raw())
}

/// The old server's side.
pub struct Offer {
    listener: UnixListener,
    sockets: Vec<OwnedFd>,
}

impl Offer {
    pub async fn new(config: &Config, inherited: &mut Inherited, sockets: Vec<OwnedFd>) -> io::Result<Self> {
        let name = name(config)?;
        let listener = match inherited.take(|own| own.as_abstract_namespace() == Some(name.as_bytes()))? {
            Some(socket) => socket.into(),
            None => {
                let address = SocketAddr::from_abstract_name(&name)?;
                when_free(|| async { net::UnixListener::bind_addr(&address) }).await?
            }
        };
        listener.set_nonblocking(true)?;
        Ok(Self { listener: UnixListener::from_std(listener)?, sockets })
    }

    /// Waits for a new server to ask.
    pub async fn request(&self) -> UnixStream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) if is_our_user(&stream) => return stream,
                Ok(_) => {}
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    /// Succeeds once the new server is serving.
    pub async fn hand_to(&self, mut successor: UnixStream) -> Result<()> {
        let sockets: Vec<_> = self.sockets.iter().map(AsFd::as_fd).chain([self.listener.as_fd()]).collect();
        let send = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&sockets));
            Ok(sendmsg(&successor, &[IoSlice::new(b"s")], &mut control, SendFlags::NOSIGNAL)?)
        };
        successor.async_io(Interest::WRITABLE, send).await?;
        let answer = timeout(PATIENCE, successor.read_u8()).await.context("it took too long to start")?;
        ensure!(answer.is_ok_and(|answer| answer == READY), "it did not start");
        Ok(())
    }
}

/// The new server's side.
pub struct Predecessor(UnixStream);

impl Predecessor {
    /// `None` if no server with this state folder has sockets to give.
    pub async fn find(config: &Config) -> Result<Option<Self>> {
        let connect = || net::UnixStream::connect_addr(&SocketAddr::from_abstract_name(name(config)?)?);
        let stream = match connect() {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            stream => stream?,
        };
        stream.set_nonblocking(true)?;
        let stream = UnixStream::from_std(stream)?;
        ensure!(is_our_user(&stream), "it runs as another user; run this command as that user");
        Ok(Some(Self(stream)))
    }

    pub async fn sockets(&self) -> Result<Inherited> {
        let receive = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
            let mut sockets = Vec::new();
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(files) = message {
                    sockets.extend(files.map(Socket::from));
                }
            }
            Ok(sockets)
        };
        let sockets = timeout(PATIENCE, self.0.async_io(Interest::READABLE, receive)).await;
        Ok(Inherited::new(sockets.context("it does not answer")??))
    }

    /// Tells the old server to drain. An error is ignored, since it means that the old server has already gone.
    pub async fn dismiss(mut self) {
        let _ = self.0.write_u8(READY).await;
    }
}
