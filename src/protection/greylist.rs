//! Greylisting, modelled on postgrey.

use std::net::IpAddr;

use super::finding::Finding;
use super::guard::Guard;
use super::recipient::Arrival;
use crate::config::Check;
use crate::smtp::reply::{Cause, Reply};
use crate::smtp::sender_tags;
use crate::smtp::site::Mailbox;
use crate::state::{Greylisted, Meter, Quota, Space, client_key};
use crate::system::clock::HOUR;

/// The network that a client is greylisted by, because a large sender may retry from another host of its network.
fn network(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => format!("{}/24", std::net::Ipv4Addr::from_bits(ip.to_bits() & !0xFF)),
        IpAddr::V6(_) => client_key(ip),
    }
}

impl Guard<'_> {
    pub async fn greylist(&self, arrival: Arrival<'_>, mailbox: &Mailbox) -> Option<Finding> {
        let meter = self.protection.greylist.as_ref()?;
        if !arrival.is_suspect() || self.is_open(mailbox) {
            return None;
        }
        let capacity = meter.settings.max_entries.get() as usize;
        let (hosts, host) = (Space::durable("greylist-hosts", capacity), client_key(arrival.ip));
        let stored = self.state.get(&hosts, &host, self.now).await;
        let passes: u32 = stored.and_then(|count| count.parse().ok()).unwrap_or(0);
        let needed = self.settings().greylist_passes;
        let is_proven = needed > 0 && passes >= needed;

        let sender = &arrival.mail.sender;
        let pool = arrival.assessment.pool().map(|domain| format!("spf:{domain}"));
        let client = pool.clone().unwrap_or_else(|| network(arrival.ip));
        let key = format!("{client}|{}|{}", sender_tags::folded(sender), mailbox.key());
        // Release 0.1.0 stored its entries under the exact address and sender.
        let old_key = format!("{}|{}|{}", pool.as_ref().unwrap_or(&host), sender.key(), mailbox.key());
        if !is_proven && !self.has_waited(meter, &key, &old_key).await {
            let reply = Reply::new(450, Cause::NOT_AUTHORIZED, "Greylisted, try again in a few minutes");
            return Some(Finding::new(Check::Greylist, reply));
        }
        // Each combination of network, sender and recipient adds at most one pass an hour to the host's count.
        let counted = Space::new("greylist-counted", capacity, HOUR);
        let counted_key = if is_proven { &host } else { &key };
        if needed > 0 && !self.state.is_over(&counted, counted_key, Quota::even(1, HOUR), self.now).await {
            // A proven host's count is only kept alive.
            let added = if is_proven { 0 } else { 1 };
            self.state.add(&hosts, &host, added, meter.greylisting().inactivity, self.now).await;
        }
        None
    }

    /// Records this attempt, and returns whether the sender has waited long enough under either key.
    async fn has_waited(&self, meter: &Meter, key: &str, old_key: &str) -> bool {
        let attempt = async |key| {
            self.state.greylist(&meter.space, key, meter.greylisting(), self.now).await == Greylisted::Passes
        };
        attempt(key).await
            || (self.state.get(&meter.space, old_key, self.now).await.is_some() && attempt(old_key).await)
    }
}
