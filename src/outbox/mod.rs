//! Sends copies and notices to the MTA's return ports, at least once.
//!
//! A copy leaves the spool only after the port has accepted it. After a 4xx or no answer the copy is tried again, at
//! growing intervals. A 5xx, or too many days of trying, moves it to held mail, and the postmaster is told.

mod dispatch;
pub mod folder_key;
pub mod notice;
pub mod report;
mod route;
pub mod seal;
mod shipment;
pub mod smtp;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::dispatch::{Dispatch, Sender};
use self::route::PortState;
pub use self::route::{Port, Route};
use self::seal::Seals;
use crate::database;
use crate::spool::{Attempt, Spool, StoredCopy};
use crate::system::clock::Time;

pub struct Outbox {
    spool: Spool,
    pub seals: Arc<Seals>,
    relay: PortState,
    notices: PortState,
}

impl Outbox {
    pub fn new(spool: Spool) -> Self {
        let seals = Arc::new(Seals::new(spool.clone()));
        Self { spool, seals, relay: PortState::default(), notices: PortState::default() }
    }

    fn state(&self, port: Port) -> &PortState {
        match port {
            Port::Relay => &self.relay,
            Port::Notices => &self.notices,
        }
    }

    pub fn relay_is_down(&self) -> bool {
        self.relay.is_down()
    }

    /// Says that there is new mail to send.
    pub fn wake(&self) {
        self.relay.wake.notify_one();
        self.notices.wake.notify_one();
    }

    /// Waits for new mail. Other processes queue mail too, so it never waits long.
    pub async fn idle(&self, port: Port) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.state(port).wake.notified()).await;
    }

    /// If the port was down, tests whether it is back, and if so makes everything in the outbox due at once.
    pub async fn probe(&self, route: Route<'_>) -> database::Result<()> {
        if self.state(route.port).is_down()
            && let Ok(client) = route.connect().await
        {
            client.quit().await;
            self.state(route.port).note_up(route);
            self.spool.hasten().await?;
        }
        Ok(())
    }

    /// Queues one report of all failures, once the oldest has waited for `outbox.report_after`.
    pub async fn report_failures(&self, route: Route<'_>) -> database::Result<()> {
        let now = Time::now();
        if let Some(failures) = self.spool.unreported(now - route.config.outbox.report_after.0).await? {
            let report = report::failure_report(route.site, &failures, now);
            self.spool.commit_report(failures, report, now).await?;
            self.wake();
        }
        Ok(())
    }

    /// Tries once each copy that is due now, on both ports.
    pub async fn send_all(&self, route: Route<'_>) -> database::Result<Vec<(StoredCopy, Attempt)>> {
        let (now, attempts) = (Time::now(), Mutex::new(Vec::new()));
        let due = || Some(now);
        let record = |copy, attempt| attempts.lock().push((copy, attempt));
        let (copies, notices) = tokio::join!(
            self.dispatch(route.to(Port::Relay), &due, &record),
            self.dispatch(route.to(Port::Notices), &due, &record)
        );
        copies.and(notices).map(|()| attempts.into_inner())
    }

    /// Sends to the route's port until no copy is due, or `goes_on` says no. Transactions under way are
    /// finished.
    pub async fn send_while(
        &self,
        route: Route<'_>,
        goes_on: impl Fn() -> bool + Sync,
    ) -> database::Result<()> {
        self.dispatch(route, &|| goes_on().then(Time::now), &|_, _| {}).await
    }

    async fn dispatch(
        &self,
        route: Route<'_>,
        due: &(dyn Fn() -> Option<Time> + Sync),
        record: &(dyn Fn(StoredCopy, Attempt) + Sync),
    ) -> database::Result<()> {
        let port = self.state(route.port);
        Dispatch::new(Sender { spool: &self.spool, seals: &self.seals, route, port, due, record }).run().await
    }
}
