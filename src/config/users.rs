//! The sections for people who log in: `[accounts]`, `[managesieve]`, `[console]` and `[tls]`.

use std::net::IpAddr;
use std::str::FromStr;

use serde::Deserialize;

use super::sections::{loopback, section};
use super::values::{FilePath, HostPort, Network, Period, Size, deserialize_from_text};
use crate::system::clock::{DAY, MINUTE};

section!(AccountsSection {
    check_with: PasswordCheck,
    dovecot_socket: FilePath = FilePath("/run/dovecot/auth-client".into()),
    min_length: usize = 10,
    complexity: bool = true,
    max_age: Option<Period>,
    max_failures: u32 = 5,
    lock_time: Period = Period(5 * MINUTE),
    /// How long the record of who did what is kept.
    audit_retain: Period = Period(400 * DAY),
});

/// Who checks the password of a name that has no account of ours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PasswordCheck {
    #[default]
    Local,
    Ldap,
    Dovecot,
}

section!(TlsSection { certificate: Option<FilePath>, key: Option<FilePath> });

section!(ManageSieveSection {
    listen: HostPort = loopback(4190),
    banner: String = concat!("sievegate ", env!("CARGO_PKG_VERSION")).into(),
    require_tls: bool,
    max_scripts: usize = 32,
    script_size: Size = Size(1 << 20),
    total_size: Size = Size(4 << 20),
    max_bad_logins: u32 = 3,
    max_bad_commands: u32 = 10,
    max_commands: u32 = 10_000,
    max_connections: usize = 500,
    /// RFC 5804 §1.2 asks for at least 30 minutes after a login.
    command_timeout: Period = Period(30 * MINUTE),
    status_timeout: Period = Period(MINUTE),
});

section!(ConsoleSection {
    listen: HostPort = loopback(8898),
    tls: bool = true,
    url: Option<String>,
    concurrent_logins: bool = true,
    idle_timeout: Period = Period(90 * MINUTE),
    proxies: Vec<Network>,
    allow: AllowSection,
    scanners: Vec<SubnetRule>,
    frame_ancestors: Vec<FrameAncestor>,
});

section!(
    /// An area with no rules is open to all.
    AllowSection { admin: Vec<SubnetRule>, user: Vec<SubnetRule>, confirmation: Vec<SubnetRule> }
);

deserialize_from_text!(SubnetRule, FrameAncestor);

/// `192.0.2.0/24`, or `target:198.51.100.1,allowed:192.0.2.0/24` for one of the server's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SubnetRule {
    target: Option<IpAddr>,
    network: Network,
}

impl FromStr for SubnetRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some(rest) = text.strip_prefix("target:") else {
            return Ok(Self { target: None, network: text.parse()? });
        };
        let bad = || format!("`{text}` is not a rule such as target:198.51.100.1,allowed:192.0.2.0/24");
        let (target, network) = rest.split_once(',').ok_or_else(bad)?;
        let network = ["allowed:", "matched:"].iter().find_map(|word| network.trim().strip_prefix(word));
        let target = match target.trim() {
            "*" => None,
            address => Some(address.parse().map_err(|_| bad())?),
        };
        Ok(Self { target, network: network.ok_or_else(bad)?.trim().parse()? })
    }
}

impl SubnetRule {
    /// Whether `client` is in the rules for `target`, or else in those for every target. `None` if
    /// there are neither.
    pub fn covers(rules: &[Self], target: IpAddr, client: IpAddr) -> Option<bool> {
        [Some(target), None].into_iter().find_map(|target| {
            let own = rules.iter().filter(|rule| rule.target == target);
            own.map(|rule| rule.network.0.contains(&client)).reduce(|a, b| a || b)
        })
    }
}

/// A source for the `frame-ancestors` directive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FrameAncestor(pub String);

impl FromStr for FrameAncestor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_site =
            text.contains("://") && text.chars().all(|c| c.is_ascii_alphanumeric() || ":/.-*".contains(c));
        if text == "all" || is_site {
            Ok(Self(text.into()))
        } else {
            Err(format!("`{text}` is not a site such as https://*.example.org"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_that_has_logged_in_may_be_idle_for_half_an_hour() {
        assert!(ManageSieveSection::default().command_timeout.0 >= 30 * MINUTE);
    }
}
