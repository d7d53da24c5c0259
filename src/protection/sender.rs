//! The checks at MAIL.

use std::fmt::Display;
use std::net::IpAddr;

use futures_util::future::{OptionFuture, join4};

use super::routes::{Routed, follow};
use super::spf::{self, Spf, SpfResult};
use super::{Class, Finding, Guard, Passage, Standing};
use crate::config::{Check, Who};
use crate::pattern::Wildcards;
use crate::smtp::address::{address_literal, is_domain};
use crate::smtp::envelope::MailFrom;
use crate::smtp::reply::{Cause, Reply};
use crate::system::lookup::Lookup;
use crate::text::diagnostic::Location;
use crate::trace::{Kind, Trace};

/// The most mail exchangers, and addresses of each, that one verification considers.
const MAX_HOSTS: usize = 3;

/// What the client's channel says of it.
#[derive(Clone, Copy)]
pub struct Trust {
    /// The client is one of the site's own.
    pub is_internal: bool,
    /// Its senders' domains are not looked up.
    pub any_sender_domain: bool,
}

/// What is known of the sender once the checks at MAIL have run.
#[derive(Debug, Default)]
pub struct Assessment {
    pub passage: Passage,
    pub standing: Standing,
    pub spf: Option<Spf>,
    pub findings: Vec<Finding>,
}

impl Assessment {
    pub fn explain(&self, client: impl Display, trace: &mut Trace) {
        trace.note(Kind::Check, self.standing.at.as_ref(), || format!("{client} is {}", self.standing));
        if let Some(spf) = &self.spf {
            trace.note(Kind::Check, None, || format!("SPF for {}: {}", spf.domain, spf.result.name()));
        }
    }

    /// The sender's domain, if SPF passed. The hosts that the domain authorizes then count as one client for
    /// greylisting and for `sender_rate`.
    pub fn pool(&self) -> Option<&str> {
        self.spf.as_ref().filter(|spf| spf.result == SpfResult::Pass).map(|spf| &*spf.domain)
    }

    /// Makes the host a white hole because the table entry `at` allows it. Only the findings of the `logins` and
    /// `route` checks remain. A trusted client is left as it is.
    pub fn spare(&mut self, at: Location) {
        if !self.standing.class.is_client() {
            self.standing = Standing::white_hole("a table allows it", Some(at));
            self.findings.retain(|finding| matches!(finding.check, Check::Logins | Check::Route));
        }
    }
}

fn dns_is_down(check: Check, name: &str) -> Finding {
    Finding::new(
        check,
        Reply::new(451, Cause::LOOKUP_FAILED, &format!("Cannot look up {name}, try again later")),
    )
}

impl Guard<'_> {
    pub(super) fn is_barred(&self, barred: &Wildcards, login: &str) -> bool {
        let account = self.site.mailbox_named(login);
        [account.key().to_string(), account.domain, login.to_lowercase()]
            .iter()
            .any(|name| barred.find(name).is_some())
    }

    /// Whether `login` may be used from an address, by the address lists alone.
    pub fn may_log_in(&self, ip: IpAddr, login: &str) -> bool {
        (self.settings().logins == Who::Anyone && !self.is_barred(&self.protection.mobile_barred, login))
            || self.client_entry(ip).is_some()
    }

    pub async fn assess(&self, ip: IpAddr, helo: &str, mail: &MailFrom, trust: Trust) -> Assessment {
        let (settings, sender) = (self.settings(), &mail.sender);
        let mailbox = self.site.mailbox(sender);
        let routed = (!sender.is_null()).then(|| follow(&self.protection.routes, self.site, &mailbox, true));
        // A gateway that logs in sends as that user, like any other client.
        let passage =
            if mail.login.is_none() && self.is_gateway(ip) { Passage::FromGateway } else { Passage::Direct };
        let is_stranger = mail.login.is_none()
            && !trust.is_internal
            && passage == Passage::Direct
            && self.client_entry(ip).is_none();
        let is_foreign = matches!(routed, Some(Routed::Remote { is_known: false, .. }));
        let (standing, helo_fault, domain_fault, spf) = join4(
            self.classify(ip, if sender.is_null() { "" } else { &mailbox.domain }),
            OptionFuture::from((is_stranger && settings.helo).then(|| Box::pin(self.helo(helo)))),
            OptionFuture::from(
                (is_stranger && is_foreign && settings.sender_domain && !trust.any_sender_domain)
                    .then(|| Box::pin(self.sender_domain(sender.domain()))),
            ),
            OptionFuture::from(
                (is_stranger && settings.spf)
                    .then(|| Box::pin(spf::evaluate(self.dns, ip, sender, helo, &self.site.hostname))),
            ),
        )
        .await;
        let mut findings = Vec::new();
        if let Some(login) = &mail.login
            && standing.class != Class::Trusted
            && !self.may_log_in(ip, login)
        {
            findings.push(Finding::new(
                Check::Logins,
                Reply::refuse("This account may not be used from your address"),
            ));
        }
        if settings.sender_syntax
            && !sender.is_null()
            && !(sender.is_well_formed() && (mailbox.is_local || sender.domain().contains(['.', '['])))
        {
            findings.push(Finding::new(
                Check::SenderSyntax,
                Reply::new(553, Cause::BAD_SENDER_SYNTAX, "The sender's address is malformed"),
            ));
        }
        if routed == Some(Routed::Error) {
            findings
                .push(Finding::new(Check::Route, Reply::refuse("Mail from this address is not accepted")));
        }
        let spf = if standing.class.is_client() { None } else { spf };
        if standing.class.is_client() || standing.may_forward {
            return Assessment { passage, standing, spf, findings };
        }
        findings.extend(helo_fault.flatten());
        findings.extend(domain_fault.flatten());
        if let Some(Spf { result, domain, .. }) = &spf
            && let Some(check) = result.check()
        {
            // RFC 7372 §3.2
            let (code, cause) = match result {
                SpfResult::Temperror => (451, Cause::SPF_ERROR),
                SpfResult::Permerror => (550, Cause::SPF_ERROR),
                _ => (550, Cause::SPF_FAILED),
            };
            findings.push(Finding::new(
                check,
                Reply::new(code, cause, &format!("SPF {} for {domain} from {ip}", result.name())),
            ));
        }
        Assessment { passage, standing, spf, findings }
    }

    async fn helo(&self, helo: &str) -> Option<Finding> {
        let name = helo.trim_end_matches('.');
        let refuse = |text| Some(Finding::new(Check::Helo, Reply::refuse(text)));
        if address_literal(helo).is_some() {
            return None;
        } else if !is_domain(name) || !name.contains('.') || name.parse::<IpAddr>().is_ok() {
            return refuse("The HELO name is not a full host name");
        }
        match self.mail_hosts(name).await {
            Lookup::Found(_) => None,
            Lookup::Missing => refuse("The HELO name is not in DNS"),
            Lookup::CouldNotTell(_) => Some(dns_is_down(Check::Helo, "the HELO name")),
        }
    }

    /// A domain's mail exchangers, or itself if it has only an address (RFC 5321 §5.1).
    pub(super) async fn mail_hosts(&self, domain: &str) -> Lookup<Vec<String>> {
        match self.dns.mail_exchangers(domain).await {
            Lookup::Missing => self.dns.addresses(domain).await.map(|_| vec![domain.into()]),
            other => other,
        }
    }

    pub(super) async fn mail_addresses(&self, domain: &str) -> Lookup<Vec<(String, IpAddr)>> {
        let hosts = match self.mail_hosts(domain).await {
            Lookup::Found(hosts) => hosts,
            Lookup::Missing => return Lookup::Missing,
            Lookup::CouldNotTell(why) => return Lookup::CouldNotTell(why),
        };
        let mut found = Vec::new();
        for host in hosts.into_iter().take(MAX_HOSTS) {
            match self.dns.addresses(&host).await {
                Lookup::Found(addresses) => found.extend(
                    addresses.into_iter().take(MAX_HOSTS).map(|ip| (host.clone(), ip.to_canonical())),
                ),
                Lookup::Missing => {}
                Lookup::CouldNotTell(why) => return Lookup::CouldNotTell(why),
            }
        }
        Lookup::Found(found)
    }

    async fn sender_domain(&self, domain: &str) -> Option<Finding> {
        let refuse = |cause, text| Some(Finding::new(Check::SenderDomain, Reply::new(550, cause, text)));
        match self.mail_hosts(domain).await {
            // RFC 7505 §4.2
            Lookup::Found(hosts) if hosts.iter().all(String::is_empty) => {
                refuse(Cause::NULL_MX, "The sender's domain accepts no mail")
            }
            Lookup::Missing if address_literal(domain).is_none() => {
                refuse(Cause::BAD_SENDER_DOMAIN, "The sender's domain does not exist")
            }
            Lookup::CouldNotTell(_) => Some(dns_is_down(Check::SenderDomain, "the sender's domain")),
            _ => None,
        }
    }
}
