//! The small languages of configuration values: durations, sizes, sockets, networks.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{self, Deserialize, Deserializer, Visitor};

use crate::smtp::address::is_domain;

/// Lets types that implement `FromStr` be read from a TOML string or integer.
macro_rules! deserialize_from_text {
    ($($type:ty),+) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::config::values::from_text(deserializer)
            }
        }
    )+};
}
pub(crate) use deserialize_from_text;

deserialize_from_text!(Period, Size, Listen, HostPort, Network, Domain, DnsServer);

pub fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    deserializer: D,
) -> Result<T, D::Error> {
    struct Text<T>(std::marker::PhantomData<T>);

    impl<T: FromStr<Err = String>> Visitor<'_> for Text<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a string")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.trim().parse().map_err(E::custom)
        }

        fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
            self.visit_str(&number.to_string())
        }
    }

    deserializer.deserialize_any(Text(std::marker::PhantomData))
}

/// Adds up a quantity such as `1h30m`. `unit` gives the value of each suffix.
pub fn quantity(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.to_ascii_lowercase();
    let (mut rest, mut total) = (text.trim(), None::<u64>);
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let (suffix, after) = after.split_at(after.find(|c: char| c.is_ascii_digit()).unwrap_or(after.len()));
        let part = number.parse::<u64>().ok()?.checked_mul(unit(suffix.trim())?)?;
        (rest, total) = (after, Some(total.unwrap_or(0).checked_add(part)?));
    }
    total
}

pub(super) const NOT_A_PERIOD: &str = "is not a length of time such as 30s, 5m, 12h or 7d";

/// A length of time, such as `90s` or `1h30m`. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CENTURY: u64 = 100 * 365 * 86_400_000;
        let millis = |suffix: &str| match suffix {
            "ms" => Some(1),
            "" | "s" | "sec" | "second" | "seconds" => Some(1000),
            "m" | "min" | "minute" | "minutes" => Some(60_000),
            "h" | "hour" | "hours" => Some(3_600_000),
            "d" | "day" | "days" => Some(86_400_000),
            "w" | "week" | "weeks" => Some(7 * 86_400_000),
            _ => None,
        };
        match quantity(text, millis) {
            Some(millis) if millis <= CENTURY => Ok(Self(Duration::from_millis(millis))),
            _ => Err(format!("`{text}` {NOT_A_PERIOD}")),
        }
    }
}

/// In its largest whole unit, rounded down.
impl Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_secs() {
            0 if !self.0.is_zero() => write!(f, "{}ms", self.0.as_millis()),
            seconds @ ..120 => write!(f, "{seconds}s"),
            seconds @ ..7200 => write!(f, "{}m", seconds / 60),
            seconds @ ..172_800 => write!(f, "{}h", seconds / 3600),
            seconds => write!(f, "{}d", seconds / 86_400),
        }
    }
}

/// A number of bytes, such as `100MB`. The units are powers of 1,024, as in Sieve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = |suffix: &str| match suffix {
            "" | "b" => Some(1),
            "k" | "kb" | "kib" => Some(1 << 10),
            "m" | "mb" | "mib" => Some(1 << 20),
            "g" | "gb" | "gib" => Some(1 << 30),
            "t" | "tb" | "tib" => Some(1 << 40),
            _ => None,
        };
        quantity(text, bytes)
            .map(Self)
            .ok_or_else(|| format!("`{text}` is not a size such as 512KB or 100MB"))
    }
}

/// A host, by name or address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl HostPort {
    fn new(host: &str, port: &str) -> Option<Self> {
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let valid = is_domain(host) || host.parse::<IpAddr>().is_ok();
        valid.then_some(Self { host: host.into(), port: port.parse().ok()? })
    }

    pub fn pair(&self) -> (&str, u16) {
        (&self.host, self.port)
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }
}

impl FromStr for HostPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.rsplit_once(':')
            .and_then(|(host, port)| Self::new(host, port))
            .ok_or_else(|| format!("`{text}` is not a host and port such as 127.0.0.1:10026 or [::1]:10026"))
    }
}

impl Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// The milter's socket, in Postfix's notation or Sendmail's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listen {
    Tcp(HostPort),
    Unix(FilePath),
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let tcp = |rest: &str| match rest.split_once('@') {
            Some((port, host)) => HostPort::new(host, port),
            None => rest.parse().ok(),
        };
        let listen = match text.split_once(':') {
            Some(("unix" | "local", path)) => (!path.is_empty()).then(|| Self::Unix(FilePath(path.into()))),
            Some(("inet" | "inet6", rest)) => tcp(rest).map(Self::Tcp),
            _ => tcp(text).map(Self::Tcp),
        };
        listen.ok_or_else(|| {
            format!("`{text}` is not a socket such as inet:127.0.0.1:8899 or unix:/run/milter")
        })
    }
}

/// A path as the file gives it. Only [`super::Config::path`] can turn it into one to open.
#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(transparent)]
pub struct FilePath(pub PathBuf);

/// One path, or a list of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FilePaths(pub Vec<FilePath>);

impl<'de> Deserialize<'de> for FilePaths {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(untagged, expecting = "this is neither a path nor a list of paths")]
        enum OneOrMore {
            One(FilePath),
            More(Vec<FilePath>),
        }
        Ok(Self(match OneOrMore::deserialize(deserializer)? {
            OneOrMore::One(path) => vec![path],
            OneOrMore::More(paths) => paths,
        }))
    }
}

/// Unix permissions, written in octal in a string.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permissions(pub u32);

impl<'de> Deserialize<'de> for Permissions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // A number is refused: nobody can tell whether 660 was meant as octal.
        match String::deserialize(deserializer).map(|text| u32::from_str_radix(&text, 8)) {
            Ok(Ok(mode)) if mode <= 0o777 => Ok(Self(mode)),
            _ => Err(de::Error::custom("this is not a mode in quotes, such as \"0660\"")),
        }
    }
}

/// An address, a CIDR block, or an address with a dotted mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = || match text.split_once('/') {
            None => Some(IpNet::from(text.parse::<IpAddr>().ok()?.to_canonical())),
            Some((ip, mask)) if mask.contains('.') => {
                IpNet::with_netmask(ip.parse().ok()?, mask.parse().ok()?).ok()
            }
            Some(_) => text.parse().ok(),
        };
        network()
            .map(Self)
            .ok_or_else(|| format!("`{text}` is not an address or a network such as 192.0.2.0/24"))
    }
}

pub fn in_networks(networks: &[Network], ip: IpAddr) -> bool {
    networks.iter().any(|network| network.0.contains(&ip))
}

/// A domain name in lower case, without a trailing dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Domain(pub String);

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim_end_matches('.').to_lowercase();
        is_domain(&name)
            .then_some(Self(name))
            .ok_or_else(|| format!("`{text}` is not a domain such as example.org"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DnsServer(pub SocketAddr);

impl FromStr for DnsServer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
        address
            .map(Self)
            .map_err(|_| format!("`{text}` is not an IP address with an optional port, such as 127.0.0.1:53"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn sockets_are_read_in_both_notations() {
        let tcp = |host: &str| Ok(Listen::Tcp(HostPort { host: host.into(), port: 8899 }));
        assert_eq!("inet:127.0.0.1:8899".parse(), tcp("127.0.0.1"));
        assert_eq!("inet:8899@localhost".parse(), tcp("localhost"));
        assert_eq!("inet6:8899@::1".parse(), tcp("::1"));
        assert_eq!("inet6:[::1]:8899".parse(), tcp("::1"));
        assert_eq!("local:a/b".parse(), Ok(Listen::Unix(FilePath("a/b".into()))));
        assert!("inet:8899".parse::<Listen>().is_err());
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn periods_add_up(days in 0_u64..999, minutes in 0_u64..999) {
            let expected = Period::seconds(days * 86_400 + minutes * 60);
            prop_assert_eq!(format!("{days}D {minutes} minutes").parse(), Ok(expected));
        }

        #[test]
        fn a_refusal_quotes_the_value(text in "[0-9a-z:@./ é-]{0,24}") {
            let errors = [
                text.parse::<Period>().err(),
                text.parse::<Size>().err(),
                text.parse::<Listen>().err(),
                text.parse::<Network>().err(),
            ];
            prop_assert!(errors.iter().flatten().all(|error| error.contains(&text)));
        }
    }
}
