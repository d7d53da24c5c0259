//! The rates of messages or recipients for a client, a login, a sender and a domain.

use super::finding::Finding;
use super::guard::Guard;
use super::recipient::Arrival;
use crate::config::{Check, ProtectionSection, Rate, Rates};
use crate::smtp::reply::{Cause, Reply};
use crate::smtp::site::MailboxKey;
use crate::state::{Allowance, Count, Quota, Space, State, client_key};
use crate::system::clock::Time;
use crate::text::named_enum;

named_enum! {
    /// Whom a rate is counted for.
    #[derive(Clone, Copy, PartialEq, Eq)]
    enum Party {
        Client = "client",
        User = "user",
        Sender = "sender",
        Domain = "domain",
    }
}

impl Party {
    fn counters(self, settings: &ProtectionSection) -> Vec<Counter> {
        let rates = match self {
            Self::Client => &settings.client_rate,
            Self::User => &settings.user_rate,
            Self::Sender => &settings.sender_rate,
            Self::Domain => &settings.domain_rate,
        };
        Counter::all(&format!("rate.{}", self.name()), rates)
    }
}

/// One rate, and where its counts are kept.
struct Counter {
    rate: Rate,
    space: Space,
}

impl Counter {
    /// If a setting has several rates, each one's space is named after the rate, so that reordering them loses no count.
    fn all(name: &str, Rates(rates): &Rates) -> Vec<Self> {
        let counter = |&rate: &Rate| {
            let name =
                if rates.len() == 1 { name.into() } else { format!("{name}.{rate}").replace(' ', "-") };
            Self { rate, space: Space::new(&name, 100_000, rate.period.0) }
        };
        rates.iter().map(counter).collect()
    }
}

/// A rate that a message is over.
pub struct Excess {
    pub finding: Finding,
    /// The key and its rate, such as `user_rate = "100/1h"`.
    pub limit: String,
    /// The login that has used the quota up by itself. A domain's quota has none, since any of its logins may be the
    /// first to find it spent.
    pub culprit: Option<MailboxKey>,
}

impl Guard<'_> {
    /// Counts a recipient against the rate limits. Call this after all other checks, so that deferred attempts use no
    /// quota. A limit on messages counts only the message's first recipient, for which `is_first` is true.
    pub async fn rates(&self, arrival: Arrival<'_>, is_first: bool) -> Option<Excess> {
        let login = arrival.mail.login.as_ref().map(|login| self.site.mailbox_named(login));
        let mut counts = Vec::new();
        for party in Party::ALL {
            for counter in party.counters(self.settings()) {
                if !is_first && !counter.rate.counts_recipients {
                    continue;
                }
                let key = match party {
                    Party::Client => arrival.is_suspect().then(|| client_key(arrival.ip)),
                    Party::User => login.as_ref().map(|login| login.key().to_string()),
                    Party::Sender => Some(self.sender_key(arrival, login.as_ref().map(|login| login.key()))),
                    Party::Domain => login.as_ref().map(|login| login.domain.clone()),
                };
                counts.extend(key.map(|key| (party, counter, key)));
            }
        }
        let mut over = None;
        for (index, (_, counter, key)) in counts.iter().enumerate() {
            if self.count(counter, key, Count::Use).await == Allowance::Over {
                over = Some(index);
                break;
            }
        }
        let over = over?;
        let (party, Counter { rate, .. }, _) = &counts[over];
        // An attempt that one rate refuses does not count against the others.
        if self.settings().reaction(Check::Rate).refuses() {
            for (_, counter, key) in &counts[..over] {
                self.count(counter, key, Count::GiveBack).await;
            }
        }
        let what = if rate.counts_recipients { "recipients" } else { "messages" };
        let text = format!("Too many {what} from this {}, try again later", party.name());
        Some(Excess {
            finding: Finding::new(Check::Rate, Reply::new(450, Cause::NOT_AUTHORIZED, &text)),
            limit: format!("{}_rate = \"{rate}\"", party.name()),
            culprit: if *party == Party::Domain { None } else { login.map(|login| login.key()) },
        })
    }

    /// Counts one use of `key` against each of the `rates`, and says whether it is over any of them.
    pub(super) async fn exceeds(&self, name: &str, rates: &Rates, key: &str) -> bool {
        for counter in Counter::all(name, rates) {
            if self.count(&counter, key, Count::Use).await == Allowance::Over {
                return true;
            }
        }
        false
    }

    async fn count(&self, Counter { rate, space }: &Counter, key: &str, count: Count) -> Allowance {
        self.state.throttle(space, key, Quota::even(rate.count, rate.period.0), count, self.now).await
    }

    /// The key under which a sender's rate is counted. Anyone can give any sender address, so each party that could be
    /// forging the address gets a separate quota.
    fn sender_key(&self, arrival: Arrival<'_>, login: Option<MailboxKey>) -> String {
        let (sender, client) = (&arrival.mail.sender, client_key(arrival.ip));
        let sender = if sender.is_null() { "<>".into() } else { self.site.mailbox(sender).key().to_string() };
        match login {
            Some(login) if login.as_str() == sender => sender,
            Some(login) => format!("{sender} login {login}"),
            None if arrival.mail.sender.is_null() => format!("{sender}{client}"),
            None if !arrival.is_stranger() => format!("{sender} inside"),
            None if arrival.assessment.pool().is_some() => format!("{sender} spf"),
            None => format!("{sender} {client}"),
        }
    }
}

/// Gives a login its whole quotas back.
pub(super) async fn forget(settings: &ProtectionSection, state: &State, login: &MailboxKey, now: Time) {
    for Counter { space, .. } in Party::User.counters(settings) {
        state.remove(&space, login.as_str(), now).await;
    }
    let ending = format!(" login {login}");
    for Counter { space, .. } in Party::Sender.counters(settings) {
        for (key, _) in state.list(&space, now).await {
            if key == login.as_str() || key.ends_with(&ending) {
                state.remove(&space, &key, now).await;
            }
        }
    }
}
