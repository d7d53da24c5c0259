//! Asks a sender's own mail server whether it knows the address.

use std::fmt::Display;
use std::io;
use std::net::{IpAddr, SocketAddr};

use super::class::is_private;
use super::finding::Finding;
use super::guard::Guard;
use super::routes::{Routed, follow};
use crate::config::Check;
use crate::outbox::smtp::{Client, Response};
use crate::smtp::address::Address;
use crate::smtp::envelope::Parameters;
use crate::smtp::reply::{Cause, Reply};
use crate::state::{Space, client_key};
use crate::system::clock::{DAY, HOUR};
use crate::system::lookup::Lookup;
use crate::system::metrics::LookupKind;
use crate::text::names::ascii_domain;

/// The first step of a reverse connection.
pub enum Verification {
    Settled(Option<Finding>),
    /// The hosts to try, in order.
    Ask(Vec<(String, IpAddr)>),
}

/// Where each sender's answer is kept: the server's refusal, or the empty text if it knows the address.
fn verified() -> Space {
    Space::durable("verified", 100_000)
}

impl Guard<'_> {
    /// Decides whether to ask the sender's own server, and at which hosts. If the server cannot be asked, the mail
    /// passes.
    pub async fn plan_verification(&self, sender: &Address) -> Verification {
        let mailbox = self.site.mailbox(sender);
        if sender.is_null()
            || !matches!(
                follow(&self.protection.routes, self.site, &mailbox, true),
                Routed::Remote { is_known: false, .. }
            )
        {
            return Verification::Settled(None);
        } else if let Some(answer) = self.state.get(&verified(), &sender.key(), self.now).await {
            return Verification::Settled(unverified(&answer));
        }
        let rates = &self.settings().reverse_connect_rate;
        let Lookup::Found(mut hosts) = self.mail_addresses(&mailbox.domain).await else {
            return Verification::Settled(None);
        };
        hosts.retain(|&(_, ip)| self.settings().reverse_connect_private || is_public(ip));
        // The limit is kept for each host that would be called, because a forger can make up any number of
        // domains.
        match hosts.first() {
            Some(&(_, ip)) if !self.exceeds("verifications", rates, &client_key(ip)).await => {
                Verification::Ask(hosts)
            }
            _ => Verification::Settled(None),
        }
    }

    /// Asks one host whether it would take a bounce for `sender`. `Missing` means that it would.
    pub async fn verify_at(&self, ip: IpAddr, sender: &Address) -> Lookup<Finding> {
        let ask = async {
            let mut client = Client::connect(
                SocketAddr::new(ip, self.settings().reverse_connect_port),
                &self.site.hostname,
            )
            .await?;
            let response = ask_about(&mut client, sender).await;
            client.quit().await;
            response
        };
        let failed = |why: &dyn Display| Lookup::failed(LookupKind::ReverseConnect, &ip.to_string(), why);
        let response = match tokio::time::timeout_at(self.dns.deadline, ask).await {
            Ok(Ok(response)) => response,
            Ok(Err(error)) => return failed(&error),
            Err(_) => return failed(&"no answer before the deadline"),
        };
        let (text, lifetime) =
            if response.is_positive() { (String::new(), DAY) } else { (response.to_string(), HOUR) };
        let finding = unverified(&text);
        self.state.set(&verified(), &sender.key(), &text, lifetime, self.now).await;
        finding.into()
    }
}

/// Sends MAIL and RCPT for `sender`, and returns the answer to RCPT. A refusal that is not about the mailbox is an
/// error.
async fn ask_about(client: &mut Client, sender: &Address) -> io::Result<Response> {
    let needs_utf8 = !sender.local().is_ascii();
    if needs_utf8 && !client.offers("SMTPUTF8") {
        return Err(io::Error::other("it does not offer SMTPUTF8, which this address needs"));
    }
    let parameters = Parameters::parse(needs_utf8.then_some("SMTPUTF8"));
    let mut response = client.mail(&Address::default(), &parameters).await?;
    if response.is_positive() {
        let address = Address::new(sender.local(), &ascii_domain(sender.domain()));
        response = client.rcpt(&address, &Parameters::default()).await?;
        if response.is_positive() || is_about_the_mailbox(&response.to_string()) {
            return Ok(response);
        }
    }
    Err(io::Error::other(format!("it would not say: {response}")))
}

/// Most servers save their refusal of a client, its HELO name or the null sender for RCPT. So a refusal
/// counts only if its status (RFC 3463), or else its words, say that there is no such mailbox.
fn is_about_the_mailbox(reply: &str) -> bool {
    const NO_MAILBOX: [&str; 11] = [
        "no such",
        "unknown user",
        "user unknown",
        "unknown recipient",
        "recipient unknown",
        "not exist",
        "unrouteable",
        "mailbox unavailable",
        "mailbox not found",
        "user not found",
        "invalid recipient",
    ];
    const ABOUT_US: [&str; 8] = ["helo", "client", "block", "listed", "spam", "reverse", "sender", "relay"];
    let reply = reply.to_ascii_lowercase();
    let words: Vec<_> = reply.split_whitespace().filter(|word| !word.contains('@')).collect();
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| words.join(" ").contains(phrase));
    match words[..] {
        [code, ..] if !code.starts_with('5') => false,
        [_, "5.1.1" | "5.1.6" | "5.1.10" | "5.2.1", ..] => true,
        [_, "5.4.1", ..] => says(&["recipient address rejected"]),
        _ => says(&NO_MAILBOX) && !says(&ABOUT_US),
    }
}

fn unverified(answer: &str) -> Option<Finding> {
    if answer.is_empty() {
        return None;
    }
    let text = format!("The sender's own server refuses that address: {answer}");
    Some(Finding::new(Check::ReverseConnect, Reply::new(550, Cause::BAD_SENDER_SYNTAX, &text)))
}

fn is_public(ip: IpAddr) -> bool {
    !is_private(ip)
        && match ip {
            // These are not public either: "this network", loopback, carrier NAT, benchmarking, multicast and
            // reserved addresses.
            IpAddr::V4(ip) => !matches!(
                ip.octets(),
                [0 | 127 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            ),
            // Global unicast, less the tunnels that wrap an IPv4 address.
            IpAddr::V6(ip) => {
                matches!(ip.segments(), [0x2000..0x4000, ..])
                    && !matches!(ip.segments(), [0x2002, ..] | [0x2001, 0, ..])
            }
        }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_public_addresses_are_ever_called() {
        for ip in [
            "127.0.0.1",
            "10.0.0.1",
            "169.254.0.1",
            "100.64.0.1",
            "0.0.0.0",
            "224.0.0.1",
            "::1",
            "fd00::1",
            "2002:a00:1::",
        ] {
            assert!(!super::is_public(ip.parse().unwrap()), "{ip}");
        }
        assert!(["192.0.2.1", "2001:db8::1"].iter().all(|ip| super::is_public(ip.parse().unwrap())));
    }
}
