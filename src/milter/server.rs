//! Accepts the MTA's connections, and counts them so that a stop can wait for them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use super::exchange::{self, Phase};
use super::listener::Listener;
use crate::service::Service;
use crate::system::metrics::METRICS;

pub struct Server {
    accepting: Option<JoinHandle<()>>,
    phase: watch::Sender<Phase>,
    /// The number of open connections.
    open: watch::Sender<usize>,
}

/// Counts a connection for as long as it lives.
struct Counted(watch::Sender<usize>);

impl Counted {
    fn new(open: &watch::Sender<usize>) -> Self {
        METRICS.connections.inc();
        open.send_modify(|count| *count += 1);
        Self(open.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        METRICS.connections.dec();
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Server {
    pub fn start(listener: Listener, service: Arc<Service>) -> Self {
        let (phase, open) = (watch::Sender::new(Phase::Serving), watch::Sender::new(0));
        let accepting = tokio::spawn(accept(listener, service, phase.subscribe(), open.clone()));
        Self { accepting: Some(accepting), phase, open }
    }

    /// Closes our end of the socket. If another process has it too, connections wait there.
    pub async fn stop_accepting(&mut self) {
        if let Some(accepting) = self.accepting.take() {
            accepting.abort();
            let _ = accepting.await;
        }
    }

    /// Waits for a moment at which no connection is open.
    pub async fn wait_until_quiet(&self, deadline: Instant) {
        let _ = timeout_at(deadline, self.open.subscribe().wait_for(|&count| count == 0)).await;
    }

    /// Ends the connections as `phase` says, and gives up on those that are left at the deadline.
    pub async fn finish(mut self, phase: Phase, deadline: Instant) {
        self.stop_accepting().await;
        self.phase.send_replace(phase);
        self.wait_until_quiet(deadline).await;
        let connections = *self.open.borrow();
        if connections > 0 {
            tracing::warn!(connections, "the drain timed out; their senders will try again");
        }
    }
}

async fn accept(
    listener: Listener,
    service: Arc<Service>,
    phase: watch::Receiver<Phase>,
    open: watch::Sender<usize>,
) {
    let permits = Arc::new(Semaphore::new(service.policy().config.milter.max_connections.get().min(1 << 24)));
    loop {
        let permit = permits.clone().acquire_owned().await;
        match listener.accept().await {
            Ok(stream) => {
                let (service, phase, counted) = (service.clone(), phase.clone(), Counted::new(&open));
                tokio::spawn(async move {
                    exchange::serve(stream, &service, phase).await;
                    drop((counted, permit));
                });
            }
            Err(error) => {
                tracing::error!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
