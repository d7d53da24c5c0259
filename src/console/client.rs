//! Finds out from where a request comes.

use std::net::{IpAddr, Ipv4Addr};

use axum::http::HeaderMap;

use super::listener::Ends;
use crate::config::ConsoleSection;
use crate::config::values::in_networks;
use crate::smtp::address::parse_ip;

/// Stands for a client whose address is not known. Only a subnet of all addresses covers it.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

#[derive(Clone, Copy)]
pub struct Client {
    pub address: IpAddr,
    /// Whether a browser on this machine has made the request. One that a proxy has passed on never counts.
    pub is_this_machine: bool,
}

impl Client {
    /// X-Forwarded-For is believed only from a configured proxy.
    pub fn of(ends: Ends, headers: &HeaderMap, settings: &ConsoleSection) -> Self {
        let is_proxy = |ip| in_networks(&settings.proxies, ip);
        let is_own = |ip: IpAddr| ip.is_loopback() || ip == ends.local;
        let proxies_fields = ["x-forwarded-for", "forwarded", "x-real-ip", "via"];
        if !is_proxy(ends.peer) && !proxies_fields.iter().any(|name| headers.contains_key(*name)) {
            return Self { address: ends.peer, is_this_machine: is_own(ends.peer) };
        }
        let fields = headers.get_all("x-forwarded-for");
        let mut hops = fields.iter().flat_map(|value| value.to_str().unwrap_or("?").split(',')).rev();
        let mut address = ends.peer;
        while is_proxy(address)
            && let Some(hop) = hops.next()
        {
            address = parse_ip(hop.trim()).map_or(UNKNOWN, |ip| ip.to_canonical());
        }
        // If the last hop is this machine, it is one more proxy, and its address says nothing about the real client.
        Self { address: if is_own(address) { UNKNOWN } else { address }, is_this_machine: false }
    }
}
