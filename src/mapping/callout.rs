//! The names of the built-in callouts. What they do is the caller's business.

use super::error::Unsupported;
use crate::text::diagnostic::suggest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Routine {
    Dns(DnsRoutine),
    /// conn_throttle's `throttle`, and `throttle_p` which penalizes.
    Connections {
        penalize: bool,
    },
    Meter(MeterRoutine),
    /// check_memcache, which does the same as MeterMaid with the settings among its arguments.
    Cache(MeterRoutine),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DnsRoutine {
    Verify(Sought),
    Domain,
    DomainPort,
    DomainWarn,
}

/// The records whose existence is verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sought {
    AddressOrMx,
    Ipv4,
    Ipv6,
    Ptr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MeterRoutine {
    Throttle,
    Query,
    Greylisting,
    Store,
    Fetch,
    Remove,
    Adjust,
    Test,
    AdjustAndTest,
}

/// Each image, routine and what it takes. Square brackets mark what may be left out.
const ROUTINES: &[(&str, &str, &str, Routine)] = &[
    ("dns_verify", "dns_verify", "name|if-found|if-missing[|if-error]", verify(Sought::AddressOrMx)),
    ("dns_verify", "dns_verify_ipv4", "name|if-found|if-missing[|if-error]", verify(Sought::Ipv4)),
    ("dns_verify", "dns_verify_ipv6", "name|if-found|if-missing[|if-error]", verify(Sought::Ipv6)),
    ("dns_verify", "dns_verify_ptr", "ip|if-found|if-missing[|if-error]", verify(Sought::Ptr)),
    ("dns_verify", "dns_verify_domain", "ip,zone[,text]", Routine::Dns(DnsRoutine::Domain)),
    ("dns_verify", "dns_verify_domain_port", "ip,zone[,text]", Routine::Dns(DnsRoutine::DomainPort)),
    ("dns_verify", "dns_verify_domain_warn", "ip,zone[,text[,header]]", Routine::Dns(DnsRoutine::DomainWarn)),
    ("conn_throttle", "throttle", "ip,max", Routine::Connections { penalize: false }),
    ("conn_throttle", "throttle_p", "ip,max", Routine::Connections { penalize: true }),
    ("check_metermaid", "throttle", "table,key", Routine::Meter(MeterRoutine::Throttle)),
    ("check_metermaid", "query", "table,key", Routine::Meter(MeterRoutine::Query)),
    ("check_metermaid", "greylisting", "table,key", Routine::Meter(MeterRoutine::Greylisting)),
    ("check_metermaid", "store", "table,key,value", Routine::Meter(MeterRoutine::Store)),
    ("check_metermaid", "fetch", "table,key", Routine::Meter(MeterRoutine::Fetch)),
    ("check_metermaid", "remove", "table,key", Routine::Meter(MeterRoutine::Remove)),
    ("check_metermaid", "adjust", "table,key,delta", Routine::Meter(MeterRoutine::Adjust)),
    ("check_metermaid", "test", "table,key,comparison", Routine::Meter(MeterRoutine::Test)),
    (
        "check_metermaid",
        "adjust_and_test",
        "table,key,delta,comparison",
        Routine::Meter(MeterRoutine::AdjustAndTest),
    ),
    ("check_memcache", "throttle", "flags,host,key,quota,seconds", Routine::Cache(MeterRoutine::Throttle)),
    ("check_memcache", "store", "flags,host,key,value[,seconds]", Routine::Cache(MeterRoutine::Store)),
    ("check_memcache", "fetch", "flags,host,key", Routine::Cache(MeterRoutine::Fetch)),
    ("check_memcache", "remove", "flags,host,key", Routine::Cache(MeterRoutine::Remove)),
    ("check_memcache", "adjust", "flags,host,key,delta[,seconds]", Routine::Cache(MeterRoutine::Adjust)),
    ("check_memcache", "test", "flags,host,key,comparison", Routine::Cache(MeterRoutine::Test)),
    (
        "check_memcache",
        "adjust_and_test",
        "flags,host,key,delta,comparison",
        Routine::Cache(MeterRoutine::AdjustAndTest),
    ),
];

const fn verify(sought: Sought) -> Routine {
    Routine::Dns(DnsRoutine::Verify(sought))
}

impl Routine {
    /// Finds a built-in routine. Letter case is ignored, as are the image's folder, prefix and extension.
    pub(super) fn find(image: &str, routine: &str) -> Result<Self, Unsupported> {
        let (image, routine) = (image.to_ascii_lowercase(), routine.to_ascii_lowercase());
        let file = image.rsplit(['/', '\\', ':']).next().unwrap_or_default();
        let base = file.split('.').next().unwrap_or_default();
        let of_image = ROUTINES.iter().filter(|(name, ..)| base.ends_with(name));
        match of_image.clone().find(|(_, name, ..)| *name == routine) {
            Some(&(.., found)) => Ok(found),
            None if of_image.clone().next().is_some() => Err(Unsupported {
                cause: format!("{base} has no routine `{routine}`"),
                cure: suggest(&routine, of_image.map(|row| row.1)),
            }),
            None => Err(Unsupported {
                cause: format!("the callout `{base}` is not built in, and no library is loaded"),
                cure: suggest(base, ["dns_verify", "conn_throttle", "check_metermaid", "check_memcache"]),
            }),
        }
    }

    fn row(self) -> (&'static str, &'static str) {
        ROUTINES.iter().find(|row| row.3 == self).map_or(("", ""), |row| (row.1, row.2))
    }

    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub fn usage(self) -> &'static str {
        self.row().1
    }

    pub fn separator(self) -> char {
        if matches!(self, Self::Dns(DnsRoutine::Verify(_))) { '|' } else { ',' }
    }

    /// The fewest and the most arguments.
    pub fn arity(self) -> (usize, usize) {
        let count = |usage: &str| usage.split(self.separator()).count();
        (count(self.usage().split('[').next().unwrap_or_default()), count(self.usage()))
    }
}
