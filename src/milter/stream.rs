//! The bytes of one connection.
//!
//! tokio's own streams also wait for room to write, so they wake a thread each time the MTA reads
//! an answer. This one waits for room only when there is none.

use std::io::{self, ErrorKind, Read, Write};

use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::wire::Inbox;

#[expect(deprecated, reason = "it is unsound only for a type that does not own its descriptor")]
pub fn watch(socket: Socket, interest: Interest) -> io::Result<AsyncFd<Socket>> {
    AsyncFd::with_interest(socket, interest)
}

pub struct Stream {
    socket: AsyncFd<Socket>,
    is_tcp: bool,
}

impl Stream {
    /// The MTA's first packet has usually come already, so it is read without a wait.
    pub fn open(socket: Socket, is_tcp: bool, inbox: &mut Inbox) -> io::Result<Self> {
        if is_tcp {
            socket.set_tcp_nodelay(true)?;
        }
        // An error or the end will show again.
        let count = (&socket).read(inbox.room()).unwrap_or(0);
        inbox.filled(count);
        Ok(Self { socket: watch(socket, Interest::READABLE)?, is_tcp })
    }

    /// Gives 0 at the end. Nothing is lost if it is cancelled.
    pub async fn read(&self, inbox: &mut Inbox) -> io::Result<usize> {
        loop {
            let mut ready = std::future::poll_fn(|context| self.socket.poll_read_ready(context)).await?;
            let room = inbox.room();
            let Ok(count) = ready.try_io(|socket| socket.get_ref().read(room)) else { continue };
            let count = count?;
            // A short read has emptied the socket, which spares a call to find that out.
            if count < room.len() {
                ready.clear_ready();
            }
            inbox.filled(count);
            return Ok(count);
        }
    }

    pub async fn write(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.socket.get_ref().write(bytes) {
                Ok(count) => bytes = &bytes[count..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let twin = watch(self.socket.get_ref().try_clone()?, Interest::WRITABLE)?;
                    twin.writable().await?.retain_ready();
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The MTA holds back its next packet until the last is acknowledged. With no reply to carry
    /// the acknowledgement, the kernel would sit on it for 40 ms.
    pub fn acknowledge(&self) {
        if self.is_tcp {
            #[cfg(target_os = "linux")]
            let _ = self.socket.get_ref().set_tcp_quickack(true);
        }
    }
}
