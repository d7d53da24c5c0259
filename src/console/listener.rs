//! The console's connections: bounded in number and in time, and with TLS where it is set up.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::extract::connect_info::Connected;
use axum::serve::IncomingStream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::config::tls::Stream;
use crate::service::Service;

const MAX_CONNECTIONS: usize = 500;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long a connection may last after it began, or after our last answer.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub peer: IpAddr,
    pub local: IpAddr,
    pub has_tls: bool,
}

impl Connected<IncomingStream<'_, Listener>> for Ends {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        *stream.remote_addr()
    }
}

pub struct Connection {
    stream: Box<dyn Stream>,
    deadline: Pin<Box<Sleep>>,
    _permit: OwnedSemaphorePermit,
}

pub struct Listener(mpsc::Receiver<(Connection, Ends)>);

async fn open(
    tcp: TcpStream,
    service: &Service,
    permit: OwnedSemaphorePermit,
) -> io::Result<(Connection, Ends)> {
    let policy = service.policy();
    let wants_tls = policy.config.console.as_ref().is_none_or(|console| console.tls);
    let tls = if wants_tls { policy.tls.clone() } else { None };
    let [peer, local] = [tcp.peer_addr()?, tcp.local_addr()?].map(|end| end.ip().to_canonical());
    let ends = Ends { peer, local, has_tls: tls.is_some() };
    tcp.set_nodelay(true)?;
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(timeout(HANDSHAKE, TlsAcceptor::from(tls).accept(tcp)).await??),
        None => Box::new(tcp),
    };
    Ok((Connection { stream, deadline: Box::pin(sleep(PATIENCE)), _permit: permit }, ends))
}

impl Listener {
    /// Each handshake has its own task, so that a slow one holds up no other.
    pub fn new(listener: TcpListener, service: Arc<Service>) -> Self {
        let ((opened, receiver), permits) = (mpsc::channel(16), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        tokio::spawn(async move {
            while let Ok(permit) = permits.clone().acquire_owned().await {
                let accepted = tokio::select! {
                    accepted = listener.accept() => accepted,
                    () = opened.closed() => return,
                };
                let Ok((tcp, _)) = accepted else {
                    sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let (opened, service) = (opened.clone(), service.clone());
                tokio::spawn(async move { opened.send(open(tcp, &service, permit).await.ok()?).await.ok() });
            }
        });
        Self(receiver)
    }
}

impl axum::serve::Listener for Listener {
    type Io = Connection;
    type Addr = Ends;

    async fn accept(&mut self) -> (Connection, Ends) {
        match self.0.recv().await {
            Some(accepted) => accepted,
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<Ends> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

impl Connection {
    fn check_time(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        if self.deadline.as_mut().poll(context).is_ready() {
            Err(io::ErrorKind::TimedOut.into())
        } else {
            Ok(())
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_time(context)?;
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_time(context)?;
        let written = std::task::ready!(Pin::new(&mut self.stream).poll_write(context, bytes));
        self.deadline.as_mut().reset(Instant::now() + PATIENCE);
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
