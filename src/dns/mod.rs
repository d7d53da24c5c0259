//! DNS look-ups. They are cached, run under one deadline, and end as found, missing or failed.

pub mod list;
mod record;
mod servers;
mod zone;

use std::net::IpAddr;

use hickory_resolver::proto::rr::{Name, RecordType};
use tokio::time::Instant;

use self::record::{Record, reverse_name};
use self::servers::Servers;
pub use self::zone::Zone;
use crate::config::DnsSection;
use crate::system::lookup::Lookup;
use crate::system::metrics::LookupKind;

pub enum Dns {
    Live(Servers),
    /// Answers written in a policy test.
    Fixed(Zone),
    /// There is no resolver, for this reason.
    Broken(String),
}

impl Dns {
    pub fn new(section: &DnsSection) -> Self {
        Servers::new(section).map_or_else(Self::Broken, Self::Live)
    }

    pub fn until(&self, deadline: Instant) -> Resolver<'_> {
        Resolver { dns: self, deadline }
    }
}

/// Asks on behalf of one SMTP stage. Past the deadline only the cache answers.
#[derive(Clone, Copy)]
pub struct Resolver<'a> {
    dns: &'a Dns,
    pub deadline: Instant,
}

impl Resolver<'_> {
    pub async fn ipv4(self, name: &str) -> Lookup<Vec<IpAddr>> {
        self.ask(name, RecordType::A, address).await
    }

    pub async fn ipv6(self, name: &str) -> Lookup<Vec<IpAddr>> {
        self.ask(name, RecordType::AAAA, address).await
    }

    /// The name's addresses in the same family as `ip`.
    pub async fn addresses_like(self, ip: IpAddr, name: &str) -> Lookup<Vec<IpAddr>> {
        if ip.is_ipv4() { self.ipv4(name).await } else { self.ipv6(name).await }
    }

    /// IPv4 addresses, or if there are none IPv6.
    pub async fn addresses(self, name: &str) -> Lookup<Vec<IpAddr>> {
        match self.ipv4(name).await {
            Lookup::Missing => self.ipv6(name).await,
            other => other,
        }
    }

    /// Best first. A null MX (RFC 7505) gives the empty name.
    pub async fn mail_exchangers(self, name: &str) -> Lookup<Vec<String>> {
        let pick =
            |record| if let Record::Mx(preference, host) = record { Some((preference, host)) } else { None };
        self.ask(name, RecordType::MX, pick).await.map(|mut hosts| {
            hosts.sort();
            hosts.into_iter().map(|(_, host)| host).collect()
        })
    }

    pub async fn texts(self, name: &str) -> Lookup<Vec<String>> {
        let pick = |record| if let Record::Text(text) = record { Some(text) } else { None };
        self.ask(name, RecordType::TXT, pick).await
    }

    pub async fn names_of(self, ip: IpAddr) -> Lookup<Vec<String>> {
        let pick = |record| if let Record::Ptr(name) = record { Some(name) } else { None };
        self.ask(&reverse_name(ip), RecordType::PTR, pick).await
    }

    /// `Missing` only if the name does not exist at all, and not if it merely has no address.
    pub async fn exists(self, name: &str) -> Lookup<()> {
        let denial = |record| (record == Record::NoSuchName).then_some(());
        match self.ask(name, RecordType::A, denial).await {
            Lookup::Found(_) => Lookup::Missing,
            Lookup::Missing => Lookup::Found(()),
            Lookup::CouldNotTell(why) => Lookup::CouldNotTell(why),
        }
    }

    async fn ask<T>(self, name: &str, kind: RecordType, pick: fn(Record) -> Option<T>) -> Lookup<Vec<T>> {
        match self.records(name, kind).await {
            Ok(records) => {
                let found: Vec<_> = records.into_iter().filter_map(pick).collect();
                if found.is_empty() { Lookup::Missing } else { Lookup::Found(found) }
            }
            Err(why) => Lookup::failed(LookupKind::Dns, name.trim_end_matches('.'), why),
        }
    }

    /// Looks up the records of a name. A failure is not logged here, but left to the caller.
    async fn records(self, name: &str, kind: RecordType) -> Result<Vec<Record>, String> {
        let name = name.trim_end_matches('.');
        match self.dns {
            Dns::Live(servers) => {
                crate::system::faults::strike("DNS").map_err(|error| error.to_string())?;
                let Some(name) = absolute(name) else { return Ok(vec![Record::NoSuchName]) };
                let answer = tokio::time::timeout_at(self.deadline, Box::pin(servers.ask(&name, kind))).await;
                answer.unwrap_or_else(|_| Err("no answer before the deadline".into()))
            }
            Dns::Fixed(zone) => zone.records(name, kind),
            Dns::Broken(why) => Err(why.clone()),
        }
    }
}

/// Makes an absolute DNS name. A label may hold any byte, because SPF puts local parts into names. `None` if no such
/// name can exist.
fn absolute(name: &str) -> Option<Name> {
    if !name.is_ascii()
        && let Ok(international) = Name::from_utf8(format!("{name}."))
    {
        return Some(international);
    }
    Name::from_labels(name.split('.').map(str::as_bytes)).ok()
}

fn address(record: Record) -> Option<IpAddr> {
    if let Record::Address(ip) = record { Some(ip) } else { None }
}
