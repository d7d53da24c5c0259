//! The checks at RCPT.

use std::net::IpAddr;

use super::class::is_this_host;
use super::routes::{Routed, follow};
use super::{Assessment, Class, Finding, Guard, Passage, Standing};
use crate::config::{Check, Reaction, RelayToClients, Who};
use crate::message::Field;
use crate::smtp::address::Address;
use crate::smtp::envelope::MailFrom;
use crate::smtp::reply::{Cause, Reply};
use crate::smtp::site::Mailbox;
use crate::state::client_key;
use crate::system::lookup::Lookup;
use crate::text::escape::clip;

/// A message on its way in over the network.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    /// The client's address and HELO name. Behind a gateway they are those that its Received field gives.
    pub ip: IpAddr,
    pub helo: &'a str,
    pub mail: &'a MailFrom,
    pub assessment: &'a Assessment,
    /// Whether the message came in on one of the site's internal channels, whatever the client's class.
    pub is_internal: bool,
}

impl Arrival<'_> {
    pub(super) fn is_stranger(&self) -> bool {
        self.mail.login.is_none() && !self.is_internal && !self.assessment.standing.class.is_client()
    }

    pub(super) fn is_from_this_host(&self) -> bool {
        is_this_host(self.ip) && self.assessment.passage != Passage::Hidden
    }

    /// Whether temporary blocks, greylisting and `client_rate` apply to the client.
    pub(super) fn is_suspect(&self) -> bool {
        self.is_stranger() && !self.ip.is_loopback() && self.assessment.standing.class != Class::WhiteHole
    }
}

impl Guard<'_> {
    /// The finding for a stranger's host that is blacklisted, or blocked for a time.
    pub fn blacklist(&self, arrival: Arrival<'_>, mailbox: &Mailbox) -> Option<Finding> {
        if !arrival.is_stranger() || self.is_open(mailbox) {
            return None;
        }
        let ip = arrival.ip;
        let Standing { class, reason, at, zone, text, .. } = &arrival.assessment.standing;
        let (reply, listing) = match class {
            Class::Blacklisted => {
                let words = text.as_ref().map(|text| format!(": {}", clip(text, 200))).unwrap_or_default();
                let reply = Reply::refuse(&format!("Your address {ip} is blacklisted ({reason}){words}"));
                (reply, zone.as_deref().unwrap_or(reason))
            }
            Class::TempBlocked => (
                Reply::new(450, Cause::NOT_AUTHORIZED, &format!("Your address {ip} is blocked for a time")),
                "",
            ),
            _ => return None,
        };
        let pattern = self.settings().blacklist_header.as_ref().and_then(|field| field.split_once(':'));
        let field = pattern.map(|(name, value)| {
            Field::text(name, &value.replace("^1", &ip.to_string()).replace("^0", listing))
        });
        Some(Finding { at: at.clone(), field, ..Finding::new(Check::Blacklist, reply) })
    }

    fn route(&self, given: &Address, mailbox: &Mailbox) -> Routed {
        follow(&self.protection.routes, self.site, mailbox, given.is_simple())
    }

    /// Whether `open_recipients` names this mailbox.
    pub(super) fn is_open(&self, mailbox: &Mailbox) -> bool {
        mailbox.is_local
            && self.settings().open_recipients.iter().any(|name| {
                name.eq_ignore_ascii_case(&mailbox.user) || name.eq_ignore_ascii_case(mailbox.key().as_str())
            })
    }

    /// Checks whether one of the addresses that a recipient's mail reaches is a spam trap. A finding applies to the whole
    /// message. If the check is set to reject, a suspect client is also blocked for a time.
    pub async fn spam_trap(&self, arrival: Arrival<'_>, reached: &[Mailbox]) -> Option<Finding> {
        let is_trap = |mailbox: &Mailbox| {
            self.protection.traps.contains(&mailbox.key())
                || self.route(&mailbox.address, mailbox) == Routed::Trap
        };
        if !reached.iter().any(is_trap) {
            return None;
        }
        if arrival.is_suspect() && self.settings().reaction(Check::SpamTrap) == Reaction::Reject {
            self.block(arrival.ip, "mail to a spam trap").await;
        }
        Some(Finding::new(Check::SpamTrap, Reply::refuse("Message refused")))
    }

    /// Counts a recipient that was refused for good, and blocks a client that has had too many.
    pub async fn count_refusal(&self, arrival: Arrival<'_>) {
        let rates = &self.settings().refused_recipients;
        if arrival.is_suspect() && self.exceeds("rate.refused", rates, &client_key(arrival.ip)).await {
            self.block(arrival.ip, "too many refused recipients").await;
        }
    }

    /// Runs the blacklist, route and relay checks on a recipient, before the access tables see it.
    pub async fn recipient(&self, arrival: Arrival<'_>, given: &Address, mailbox: &Mailbox) -> Vec<Finding> {
        let mut findings = Vec::from_iter(self.blacklist(arrival, mailbox));
        match self.route(given, mailbox) {
            Routed::Error => findings.push(Finding::new(
                Check::Route,
                Reply::new(550, Cause::BAD_MAILBOX, "Mail for this address is not accepted"),
            )),
            Routed::Remote { domain, may_relay: false, .. } => {
                findings.extend(self.relay(arrival, given, &domain).await)
            }
            _ => {}
        }
        findings
    }

    async fn relay(&self, arrival: Arrival<'_>, given: &Address, domain: &str) -> Option<Finding> {
        let settings = self.settings();
        let may_relay = match &arrival.mail.login {
            _ if arrival.assessment.standing.class.is_client() => true,
            Some(login) => !self.is_barred(&self.protection.relay_barred, login),
            None => settings.relay == Who::Anyone || arrival.is_internal,
        };
        if may_relay || self.site.relays_for(domain) {
            return None;
        }
        let refuse = |reply| Some(Finding::new(Check::Relay, reply));
        if settings.relay_to_clients == RelayToClients::Any
            || (settings.relay_to_clients == RelayToClients::Simple && given.is_simple())
        {
            // Every exchanger must be a client. Otherwise anyone could get us to relay by naming a client as
            // their backup MX.
            match self.mail_addresses(domain).await {
                Lookup::Found(hosts)
                    if !hosts.is_empty() && hosts.iter().all(|&(_, ip)| self.client_entry(ip).is_some()) =>
                {
                    return None;
                }
                Lookup::CouldNotTell(_) => {
                    return refuse(Reply::new(
                        451,
                        Cause::LOOKUP_FAILED,
                        "Cannot look up the recipient's domain, try again later",
                    ));
                }
                _ => {}
            }
        }
        let is_ours = !arrival.mail.sender.is_null() && self.site.mailbox(&arrival.mail.sender).is_local;
        if is_ours && arrival.mail.login.is_none() && !settings.read_then_send.0.is_zero() {
            let text = "Relaying denied, authenticate first or check your mailbox";
            return refuse(Reply::new(450, Cause::NOT_AUTHORIZED, text));
        }
        refuse(Reply::refuse("Relaying denied"))
    }
}
