//! The milter front end. It translates the protocol and decides nothing.
//!
//! indymilter supplies the codec. The loop around it is ours, since the crate's own drops
//! Sendmail's IPv6 clients, hangs on commands that it finds out of order, does not drain, and
//! writes each packet by itself.
//!
//! Whatever fails inside, the MTA is answered 451. A connection that breaks the protocol is
//! logged and closed, and the MTA then applies its own default.

mod changes;
mod connection;
mod listener;
mod log;
pub mod macros;
mod stream;
pub mod wire;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, watch};

use self::listener::Door;
pub use self::listener::Listener;
use crate::boxed::boxed;
use crate::metrics::METRICS;
use crate::service::Service;

/// `doctor` gives this sender to the return port. If that port calls us, it hears the reply.
pub const LOOP_PROBE: &str = "loop-probe@sievegate.invalid";
pub const LOOP_REPLY: &str = "This port calls sievegate";

/// Every lane wakes for each new connection, and one lane outruns any MTA.
const MAX_LANES: usize = 8;

/// A runtime with one worker. A message is mostly short waits for the MTA, and workers that share
/// a runtime spend those waking each other. Long work still moves to another thread.
fn lane() -> io::Result<Handle> {
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    // Connections to Redis or PostgreSQL that are opened here serve the rest of the process too.
    Ok(Box::leak(Box::new(runtime)).handle().clone())
}

/// Starts to serve. The future ends after `stop`, when the messages under way have finished.
pub fn serve(
    listener: Listener,
    service: Arc<Service>,
    stop: &watch::Receiver<bool>,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let most = service.policy().config.milter.max_connections.get().min(1 << 24);
    let places = Arc::new(Semaphore::new(most));
    let mut lanes = Vec::new();
    for _ in 0..Handle::current().metrics().num_workers().min(MAX_LANES) {
        let lane = lane()?;
        let _inside = lane.enter();
        lanes.push(tokio::spawn(admit(
            listener.door()?,
            listener.is_tcp(),
            places.clone(),
            service.clone(),
            stop.clone(),
        )));
    }
    Ok(async move {
        futures_util::future::join_all(lanes).await;
        drop(listener);
        drain(&places, most, &service).await;
    })
}

/// Takes connections for one lane, whichever it is first to find.
async fn admit(
    door: Door,
    is_tcp: bool,
    places: Arc<Semaphore>,
    service: Arc<Service>,
    stop: watch::Receiver<bool>,
) {
    let mut stopping = stop.clone();
    let admit_all = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            match door.accept().await {
                Ok(socket) => {
                    let (service, stop) = (service.clone(), stop.clone());
                    tokio::spawn(async move {
                        METRICS.connections.inc();
                        boxed(|| connection::serve(socket, is_tcp, &service, stop)).await;
                        METRICS.connections.dec();
                        drop(place);
                    });
                    // A lane with work in hand leaves the next connection to another.
                    tokio::task::yield_now().await;
                }
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    tokio::select! {
        () = admit_all => {}
        _ = stopping.changed() => {}
    }
}

async fn drain(places: &Semaphore, most: usize, service: &Service) {
    let limit = service.policy().config.milter.drain_timeout.0;
    if tokio::time::timeout(limit, places.acquire_many(most as u32)).await.is_err() {
        tracing::warn!(
            connections = most - places.available_permits(),
            "the drain timed out; their senders will try again"
        );
    }
}
