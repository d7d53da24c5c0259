//! `[filter_discard]` and `[outbox]`: how long the spool keeps mail, and how it sends it.

use std::time::Duration;

use serde::Deserialize;

use super::sections::{loopback, section};
use super::values::{Domain, HostPort, Period, Size};
use crate::system::clock::{DAY, MINUTE};

section!(FilterDiscardSection {
    retain: Period = Period(7 * DAY),
    retain_jettisoned: Option<Period>,
    max_size: Option<Size>,
    /// The disk space that copies must leave free. The default depends on the size of the disk.
    reserve: Option<Size>,
    digest: Option<Period>,
    /// Domains whose mail is passed on to another host, and whose users get digests too.
    digest_domains: Vec<Domain>,
    /// How often the postmaster is told what is held.
    held_digest: Option<Period>,
});

impl FilterDiscardSection {
    pub fn for_jettisoned(&self) -> Duration {
        self.retain_jettisoned.unwrap_or(self.retain).0
    }
}

section!(OutboxSection {
    relay: HostPort = loopback(10026),
    /// The return port for notices and other mail that is still to be signed. By default that mail goes to `relay` too.
    notice_relay: Option<HostPort>,
    dsn: DsnPolicy,
    retry: Period = Period::seconds(5),
    give_up_after: Period = Period(5 * DAY),
    report_after: Period = Period(5 * MINUTE),
    notices_per_hour: u32 = 100,
});

impl OutboxSection {
    /// The addresses of the return ports: the one for notices if it is set, and then the one for copies.
    pub fn return_ports(&self) -> impl Iterator<Item = &HostPort> {
        self.notice_relay.iter().chain([&self.relay])
    }
}

/// Who is told that some recipients rejected their message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DsnPolicy {
    #[default]
    Verified,
    Always,
    Never,
}

section!(TrackingSection { retain: Period = Period(30 * DAY), max_size: Size = Size(4 << 30) });
