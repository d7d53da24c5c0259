//! The bytes of one connection.
//!
//! tokio's own streams also wait for room to write, so they wake a thread each time the MTA reads
//! an answer. This one waits for room only when there is none.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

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
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.wait_to_write().await,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn wait_to_write(&self) {
        match self.socket.get_ref().try_clone().and_then(|twin| watch(twin, Interest::WRITABLE)) {
            Ok(twin) => drop(twin.writable().await),
            // Running out of descriptors must not cut short the answer to a message that is stored.
            Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
        }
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
