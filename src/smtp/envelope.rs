//! What the MTA says about a client, a sender and a recipient.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::smtp::address::{Address, address_literal};
use crate::text::file::lenient_text;

/// A channel's name, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Deserialize)]
#[serde(from = "String")]
pub enum Channel {
    /// `l`: the `sendmail` command.
    Command,
    Authenticated,
    Intranet,
    Internet,
    /// `ims-ms`: the site's own mailboxes.
    Store,
    Named(Arc<str>),
}

impl Channel {
    pub const BUILT_IN: [Self; 5] =
        [Self::Command, Self::Authenticated, Self::Intranet, Self::Internet, Self::Store];

    pub fn name(&self) -> &str {
        match self {
            Self::Command => "l",
            Self::Authenticated => "tcp_auth",
            Self::Intranet => "tcp_intranet",
            Self::Internet => "tcp_local",
            Self::Store => "ims-ms",
            Self::Named(name) => name,
        }
    }
}

impl From<&str> for Channel {
    fn from(name: &str) -> Self {
        let name = name.to_ascii_lowercase();
        let built_in = Self::BUILT_IN.into_iter().find(|channel| channel.name() == name);
        built_in.unwrap_or_else(|| Self::Named(name.into()))
    }
}

impl From<String> for Channel {
    fn from(name: String) -> Self {
        Self::from(&*name)
    }
}

impl Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    Network(SocketAddr),
    /// The `sendmail` command.
    Command,
    /// An address family that the MTA does not describe.
    #[default]
    Unknown,
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(address) => address.ip().fmt(f),
            Self::Command => f.write_str("local"),
            Self::Unknown => f.write_str("unknown"),
        }
    }
}

/// The MTA that the client is talking to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mta {
    Postfix,
    Sendmail,
    /// There is no MTA, or it does not say which it is.
    #[default]
    Unknown,
}

impl std::str::FromStr for Mta {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match &*name.to_ascii_lowercase() {
            "postfix" => Ok(Self::Postfix),
            "sendmail" => Ok(Self::Sendmail),
            _ => Err(format!("`{name}` is neither `postfix` nor `sendmail`")),
        }
    }
}

/// The milter macro in which a Postfix port tells us its own number. `sievegate connect` sets it up.
pub const PORT_MACRO: &str = "sievegate_port";

#[derive(Clone, Debug, Default)]
pub struct Client {
    pub mta: Mta,
    pub origin: Origin,
    /// The name that the MTA confirmed for the client.
    pub name: Option<String>,
    pub server_address: Option<IpAddr>,
    /// The port to which the client connected. Behind a proxy, that is the proxy's.
    pub server_port: Option<u16>,
    /// The MTA's own port, if it is behind a proxy and has the macro [`PORT_MACRO`].
    pub port_behind_proxy: Option<u16>,
    /// The MTA's own name.
    pub server_name: Option<String>,
    pub daemon_name: Option<String>,
}

impl Client {
    pub fn ip(&self) -> Option<IpAddr> {
        match self.origin {
            Origin::Network(address) => Some(address.ip()),
            Origin::Command | Origin::Unknown => None,
        }
    }

    /// The port whose settings the MTA applies to this client.
    pub fn mta_port(&self) -> Option<u16> {
        self.port_behind_proxy.or(self.server_port)
    }

    /// Whether `domain` is the name or address at which the client reached the MTA.
    pub fn reached(&self, domain: &str) -> bool {
        self.server_name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(domain))
            || address_literal(domain).is_some_and(|ip| Some(ip) == self.server_address)
    }
}

/// A MAIL command, and the state of the SMTP session when it came.
#[derive(Clone, Debug, Default)]
pub struct MailFrom {
    pub sender: Address,
    pub parameters: Parameters,
    /// The SMTP AUTH login.
    pub login: Option<String>,
    pub tls: bool,
    /// Whether the client said EHLO and not HELO. Only Sendmail reports this.
    pub extended: Option<bool>,
}

/// Where the MTA says that it will take a recipient, before it has applied its aliases.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Resolved {
    /// Sendmail's mailer or Postfix's transport, such as `local`.
    pub mailer: String,
    pub host: String,
    /// In lower case.
    pub address: String,
}

impl Resolved {
    /// Whether it goes to the delivery agent that applies aliases(5).
    pub fn is_for_local_agent(&self) -> bool {
        self.mailer == "local"
    }
}

#[derive(Clone, Debug, Default)]
pub struct RcptTo {
    /// The recipient exactly as the MTA gave it. A request to remove the recipient must use these same bytes.
    pub given: Box<[u8]>,
    pub address: Address,
    pub parameters: Parameters,
    pub resolved: Option<Resolved>,
}

impl RcptTo {
    pub fn new(given: &[u8], parameters: Parameters) -> Self {
        Self { given: given.into(), address: Address::from_path(given), parameters, resolved: None }
    }

    /// Makes a recipient without ESMTP parameters, for an address that did not come from a RCPT command.
    pub fn to(address: &Address) -> Self {
        Self::new(&address.path(), Parameters::default())
    }

    pub fn original(&self) -> Option<String> {
        self.parameters.original_recipient()
    }

    /// Whether NOTIFY names `condition` (RFC 3461 §4.1); `None` without NOTIFY.
    pub fn notifies(&self, condition: &str) -> Option<bool> {
        let value = self.parameters.get("NOTIFY")?;
        Some(value.split(',').any(|item| item.eq_ignore_ascii_case(condition)))
    }
}

/// ESMTP parameters. Each is printable ASCII without spaces, so it can go back into a command.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Parameters(Vec<(String, String)>);

impl Parameters {
    /// The address in ORCPT (RFC 3461 §4.2), without its type.
    pub fn original_recipient(&self) -> Option<String> {
        Some(self.decoded("ORCPT")?.split_once(';')?.1.to_owned())
    }

    /// Sets ORCPT, unless it is set or the address is not ASCII.
    pub fn name_original_recipient(&mut self, address: &Address) {
        let given = address.spelling();
        if self.get("ORCPT").is_none() && given.is_ascii() {
            self.set("ORCPT", &format!("rfc822;{}", xtext(given)));
        }
    }

    pub fn parse<T: AsRef<[u8]>>(words: impl IntoIterator<Item = T>) -> Self {
        let parameter = |word: T| {
            let word = str::from_utf8(word.as_ref()).ok()?;
            let (name, value) = word.split_once('=').unwrap_or((word, ""));
            let valid = !name.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic());
            valid.then(|| (name.to_ascii_uppercase(), value.to_owned()))
        };
        Self(words.into_iter().filter_map(parameter).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(other, _)| other == name).map(|(_, value)| &**value)
    }

    /// The value with its xtext decoded (RFC 3461 §4).
    pub fn decoded(&self, name: &str) -> Option<String> {
        let as_url = self.get(name)?.replace('%', "%25").replace('+', "%");
        let bytes: Vec<u8> = percent_encoding::percent_decode_str(&as_url).collect();
        Some(lenient_text(&bytes).replace(char::is_control, " "))
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.0.retain(|(other, _)| other != name);
        self.0.extend(Self::parse([format!("{name}={value}")]).0);
    }

    pub fn only(&self, names: &[&str]) -> Self {
        Self(self.0.iter().filter(|(name, _)| names.contains(&&**name)).cloned().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (name, value)) in self.0.iter().enumerate() {
            let gap = if index == 0 { "" } else { " " };
            write!(f, "{gap}{name}{}{value}", if value.is_empty() { "" } else { "=" })?;
        }
        Ok(())
    }
}

/// Encodes a parameter's value (RFC 3461 §4).
pub fn xtext(bytes: &[u8]) -> String {
    let encode = |&byte: &u8| match byte {
        b'!'..=b'~' if byte != b'+' && byte != b'=' => char::from(byte).to_string(),
        _ => format!("+{byte:02X}"),
    };
    bytes.iter().map(encode).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn parameters_survive_being_written_and_read(value in "[ -~é]{1,30}") {
            let mut parameters = Parameters::parse(["smtputf8", "BAD=a\r\nDATA"]);
            parameters.set("ENVID", &xtext(value.as_bytes()));
            let again = Parameters::parse(parameters.to_string().split(' '));
            prop_assert_eq!(again.decoded("ENVID"), Some(value));
            prop_assert_eq!((again.get("SMTPUTF8"), again.get("BAD")), (Some(""), None));
        }
    }
}
