//! What the MTA tells us beside its commands.

use std::ffi::CString;
use std::net::SocketAddr;

use indymilter::MacroStage;

use crate::smtp::address::{Address, parse_ip};
use crate::smtp::envelope::{Client, MailFrom, Mta, Origin, Parameters, Resolved};
use crate::text::file::lenient_text;

/// The macros that we ask for at each stage. A request replaces the MTA's own list for that stage.
pub const REQUESTS: &[(MacroStage, &str)] = &[
    (MacroStage::Connect, "j v {daemon_name} {daemon_addr} {daemon_port} {sievegate_port}"),
    (MacroStage::Mail, "i r {auth_authen} {tls_version}"),
    (MacroStage::Rcpt, "i {rcpt_mailer} {rcpt_host} {rcpt_addr}"),
    (MacroStage::Eoh, "i {quarantine}"),
    (MacroStage::Eom, "i {quarantine}"),
];

#[derive(Debug, Default)]
pub struct Macros {
    client: Client,
    version: String,
    pub queue_id: String,
    /// Why Sendmail has put the message in quarantine.
    pub quarantine: Option<String>,
    protocol: String,
    login: Option<String>,
    tls: bool,
    resolved: Resolved,
}

impl Macros {
    pub fn update(&mut self, command: u8, pairs: &[u8]) {
        if command == b'M' {
            self.queue_id.clear();
            self.login = None;
        }
        let mut strings = pairs.split(|&byte| byte == 0);
        while let (Some(name), Some(value)) = (strings.next(), strings.next()) {
            let value = || lenient_text(value).into_owned();
            let unless_empty = || Some(value()).filter(|value| !value.is_empty());
            match name.strip_prefix(b"{").and_then(|name| name.strip_suffix(b"}")).unwrap_or(name) {
                b"j" => self.client.server_name = unless_empty(),
                b"v" => self.version = value(),
                b"daemon_name" => self.client.daemon_name = unless_empty(),
                b"daemon_addr" => self.client.server_address = parse_ip(&value()),
                b"daemon_port" => self.client.server_port = value().parse().ok(),
                b"sievegate_port" => self.client.port_behind_proxy = value().parse().ok(),
                b"i" => self.queue_id = value(),
                b"quarantine" => self.quarantine = unless_empty(),
                b"r" => self.protocol = value(),
                b"auth_authen" => self.login = unless_empty(),
                b"tls_version" => self.tls = unless_empty().is_some(),
                b"rcpt_mailer" => self.resolved.mailer = value(),
                b"rcpt_host" => self.resolved.host = value(),
                b"rcpt_addr" => self.resolved.address = value().to_lowercase(),
                _ => {}
            }
        }
    }

    /// Tells the MTAs apart by the macro `v`. Sendmail gives a bare version number, and Postfix puts its name first.
    pub fn mta(&self) -> Mta {
        match self.version.chars().next() {
            None => Mta::Unknown,
            Some('0'..='9') => Mta::Sendmail,
            Some(_) => Mta::Postfix,
        }
    }

    pub fn client(&self, name: String, address: Option<SocketAddr>) -> Client {
        let origin = match address {
            // Postfix shows mail from the `sendmail` command as a loopback client on server port 0.
            Some(address) if self.client.server_port == Some(0) && address.ip().is_loopback() => {
                Origin::Command
            }
            Some(address) => Origin::Network(address),
            None => Origin::Unknown,
        };
        Client {
            mta: self.mta(),
            origin,
            name: Some(name).filter(|name| !name.starts_with('[') && name != "unknown"),
            ..self.client.clone()
        }
    }

    pub fn mail(&mut self, arguments: &[CString]) -> MailFrom {
        let (path, parameters) = path_and_parameters(arguments);
        MailFrom {
            sender: Address::from_path(path),
            parameters,
            login: self.login.take(),
            tls: self.tls,
            extended: (!self.protocol.is_empty()).then(|| self.protocol != "SMTP"),
        }
    }

    /// What the MTA has said of the next recipient. One that it refuses has the mailer `error`, and the
    /// status as its host.
    pub fn take_resolved(&mut self) -> Option<Resolved> {
        let resolved = std::mem::take(&mut self.resolved);
        if resolved.mailer.is_empty() { None } else { Some(resolved) }
    }
}

pub fn path_and_parameters(arguments: &[CString]) -> (&[u8], Parameters) {
    let mut arguments = arguments.iter().map(|argument| argument.as_bytes());
    (arguments.next().unwrap_or_default(), Parameters::parse(arguments))
}
