//! The two return ports, and what an answer from one means for a copy.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::Notify;

use super::smtp::{Client, Response};
use crate::config::Config;
use crate::config::values::HostPort;
use crate::smtp::site::Site;
use crate::spool::{Attempt, CopyKind, StoredCopy};
use crate::system::clock::{MINUTE, Time};

const LONGEST_WAIT: Duration = MINUTE.saturating_mul(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// `outbox.relay`, which signs nothing.
    Relay,
    /// `outbox.notice_relay`, which calls the site's signer.
    Notices,
}

/// The state of one port. Each port has its own connections, so that mail for one never waits for the other.
#[derive(Default)]
pub(super) struct PortState {
    is_down: AtomicBool,
    /// Says that there is new mail.
    pub wake: Notify,
}

impl PortState {
    pub fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    pub fn note_down(&self, route: Route<'_>, error: &io::Error) {
        let was_down = self.is_down.swap(true, Ordering::Relaxed);
        if !was_down {
            tracing::warn!(relay = %route.address(), %error, "the relay is down");
        }
    }

    pub fn note_up(&self, route: Route<'_>) {
        let was_down = self.is_down.swap(false, Ordering::Relaxed);
        if was_down {
            tracing::info!(relay = %route.address(), "the relay is back");
        }
    }
}

/// One port, with the settings of the moment, which a reload may change.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub config: &'a Config,
    pub site: &'a Site,
    pub port: Port,
}

impl<'a> Route<'a> {
    pub fn to(self, port: Port) -> Self {
        Self { port, ..self }
    }

    pub fn address(self) -> &'a HostPort {
        match (self.port, &self.config.outbox.notice_relay) {
            (Port::Notices, Some(address)) => address,
            _ => &self.config.outbox.relay,
        }
    }

    /// The kinds of copy that are sent to this port.
    pub fn kinds(self) -> &'static [CopyKind] {
        match (self.port, &self.config.outbox.notice_relay) {
            (Port::Relay, None) => &CopyKind::ALL,
            (Port::Relay, Some(_)) => &[CopyKind::Copy],
            (Port::Notices, None) => &[],
            (Port::Notices, Some(_)) => &[CopyKind::Unsigned, CopyKind::Notice, CopyKind::Report],
        }
    }

    pub async fn connect(self) -> io::Result<Client> {
        Client::connect(self.address().pair(), &self.site.hostname).await
    }

    pub(super) fn attempt(self, copy: &StoredCopy, result: Result<&Response, &io::Error>) -> Attempt {
        let (now, relay, settings) = (Time::now(), self.address(), &self.config.outbox);
        let why = match result {
            Ok(response) if response.is_positive() => return Attempt::Sent,
            Ok(response) => format!("the relay {relay} answered {response}"),
            Err(error) => format!("cannot send through the relay {relay}: {error}"),
        };
        if result.is_ok_and(Response::is_permanent) || now.since(copy.queued) >= settings.give_up_after.0 {
            return Attempt::Hold { why };
        }
        let wait = settings.retry.0.saturating_mul(1 << copy.attempts.clamp(0, 20));
        Attempt::Retry { at: now + wait.clamp(Duration::from_millis(100), LONGEST_WAIT), why }
    }
}
