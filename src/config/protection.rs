//! The `[protection]` section.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::Deserialize;

use super::ListZone;
use super::rates::{Rate, Rates};
use super::sections::section;
use super::values::{Domain, FilePath, Network, Period, deserialize_from_text};
use crate::smtp::address::Address;
use crate::system::clock::HOUR;
use crate::text::named_enum;

section!(ProtectionSection {
    clients: Option<FilePath>,
    client_names: Vec<String>,
    lan_is_client: bool,
    domain_clients: BTreeMap<Domain, FilePath>,
    gateways: Vec<Network>,
    white_holes: Option<FilePath>,
    white_hole_names: Vec<String>,
    dnswl: Vec<DnsList>,
    blacklist: Option<FilePath>,
    blacklist_names: Vec<String>,
    rbl: Vec<DnsList>,
    /// A whole field, in which `^0` stands for the reason and `^1` for the address.
    blacklist_header: Option<String>,
    open_recipients: Vec<String> = vec!["postmaster".into(), "abuse".into()],

    relay: Who,
    relay_to_clients: RelayToClients,
    relay_barred: Vec<String>,
    routes: Vec<String>,
    logins: Who,
    mobile_barred: Vec<String>,
    read_then_send: Period = Period::seconds(0),

    sender_syntax: bool,
    sender_domain: bool,
    helo: bool,
    spf: bool,
    dmarc: bool,
    arc_sealers: Vec<Domain>,
    own_from: bool,
    protected_names: Vec<ProtectedName>,
    lookalike_domains: bool,
    reverse_connect: bool,
    reverse_connect_port: u16 = 25,
    reverse_connect_private: bool,
    reverse_connect_rate: Rates = Rates(vec![Rate { count: 60, period: Period(HOUR), counts_recipients: false }]),

    spam_traps: Vec<Address>,
    refused_recipients: Rates,
    block_time: Period = Period(HOUR),
    max_blocked: usize = 100_000,

    banned_headers: Vec<String>,
    banned_body_lines: Vec<String>,
    banned_attachments: Vec<String>,

    greylist: bool,
    greylist_passes: u32 = 5,
    client_rate: Rates,
    sender_rate: Rates,
    user_rate: Rates,
    domain_rate: Rates,

    action: BTreeMap<Check, Reaction>,
});

impl ProtectionSection {
    /// The meter that `greylist` takes its times from, if there is one.
    pub const GREYLIST_METER: &str = "greylist";

    pub fn uses_meter(&self, name: &str) -> bool {
        self.greylist && name == Self::GREYLIST_METER
    }

    pub fn guards_names(&self) -> bool {
        self.lookalike_domains || !self.protected_names.is_empty()
    }

    /// Whether a check can put a copy in the spool.
    pub fn may_hold(&self) -> bool {
        !self.banned_attachments.is_empty()
            || !self.gateways.is_empty()
            || self.action.values().any(|&reaction| reaction == Reaction::Hold)
    }

    pub fn reaction(&self, check: Check) -> Reaction {
        self.action.get(&check).copied().unwrap_or(match check {
            Check::SpfNone
            | Check::SpfNeutral
            | Check::SpfSoftfail
            | Check::SpfPermerror
            | Check::SpfTemperror => Reaction::Sieve,
            _ if check.is_of_dmarc() => Reaction::Sieve,
            Check::UnlistedArchive => Reaction::Hold,
            _ => Reaction::Reject,
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Who {
    #[default]
    Anyone,
    Clients,
}

/// Whether a stranger may send to a domain whose mail exchanger is a client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RelayToClients {
    #[default]
    No,
    Simple,
    Any,
}

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Check {
        Logins = "logins",
        SenderSyntax = "sender_syntax",
        Route = "route",
        Helo = "helo",
        SenderDomain = "sender_domain",
        SpfFail = "spf_fail",
        SpfSoftfail = "spf_softfail",
        SpfNeutral = "spf_neutral",
        SpfNone = "spf_none",
        SpfPermerror = "spf_permerror",
        SpfTemperror = "spf_temperror",
        DmarcFail = "dmarc_fail",
        DmarcQuarantine = "dmarc_quarantine",
        DmarcReject = "dmarc_reject",
        DmarcNone = "dmarc_none",
        DmarcTemperror = "dmarc_temperror",
        DmarcPermerror = "dmarc_permerror",
        ReverseConnect = "reverse_connect",
        SpamTrap = "spam_trap",
        Blacklist = "blacklist",
        Relay = "relay",
        Greylist = "greylist",
        Rate = "rate",
        Banned = "banned",
        BannedAttachments = "banned_attachments",
        UnlistedArchive = "unlisted_archive",
        OwnFrom = "own_from",
        Impersonation = "impersonation",
        Lookalike = "lookalike",
    }
}

impl Check {
    pub fn is_of_dmarc(self) -> bool {
        (Self::DmarcFail..=Self::DmarcPermerror).contains(&self)
    }
}

/// What happens when a check fires. Sieve's `environment` test sees the finding for every reaction but `Reject`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reaction {
    Reject,
    Hold,
    Header,
    Sieve,
    /// Only for `rate`. It suspends a login, and acts like `Reject` on anyone else.
    Suspend,
}

impl Reaction {
    pub fn refuses(self) -> bool {
        matches!(self, Self::Reject | Self::Suspend)
    }
}

deserialize_from_text!(ProtectedName, DnsList);

/// A person's name with an address that may use it, such as `Ann Lee <ann@example.org>`.
#[derive(Clone, Debug, PartialEq)]
pub struct ProtectedName {
    pub name: String,
    pub address: Address,
}

impl FromStr for ProtectedName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bad = || format!("`{text}` is not one name with its address, such as Ann Lee <ann@example.org>");
        let (name, address) =
            text.strip_suffix('>').and_then(|text| text.rsplit_once('<')).ok_or_else(bad)?;
        let name = name.trim().trim_matches('"');
        let address: Address = address.parse().map_err(|_| bad())?;
        if !name.contains(char::is_alphanumeric) || name.contains('<') || address.domain().is_empty() {
            return Err(bad());
        }
        Ok(Self { name: name.into(), address })
    }
}

impl Display for ProtectedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} <{}>", self.name, self.address)
    }
}

/// A zone, and after `=` the answers that count, such as `bl.example.net=127.0.0.2-127.0.0.9`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DnsList {
    pub zone: ListZone,
    /// Empty for any listing.
    pub codes: Vec<RangeInclusive<Ipv4Addr>>,
}

impl FromStr for DnsList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (zone, codes) = text.split_once('=').unwrap_or((text, ""));
        // A zone with a `${NAME}` in it is checked later, once the secret has been filled in.
        if !zone.contains("${") && zone.trim().parse::<Domain>().is_err() {
            return Err(format!("`{}` is not a domain such as example.org", ListZone::new(zone.trim())));
        }
        Ok(Self {
            zone: ListZone::new(zone.trim()),
            codes: codes.split_terminator(',').map(code_range).collect::<Result<_, _>>()?,
        })
    }
}

/// Parses one answer of a DNS list, or a range of them.
fn code_range(text: &str) -> Result<RangeInclusive<Ipv4Addr>, String> {
    let is_listing = |code: Ipv4Addr| matches!(code.octets(), [127, 0 | 1, ..]);
    let (low, high) = text.split_once('-').unwrap_or((text, text));
    match (low.trim().parse(), high.trim().parse()) {
        (Ok(low), Ok(high)) if is_listing(low) && is_listing(high) && low <= high => Ok(low..=high),
        _ => Err(format!("`{text}` is not an answer, or a range of them, from 127.0.0.2 to 127.1.255.255")),
    }
}
