//! Builds the envelope for a saved message. Whatever the caller does not give is taken from the message's header.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::config::values::deserialize_from_text;
use crate::message::received::Received;
use crate::message::{Message, addresses};
use crate::smtp::address::{Address, parse_ip};
use crate::smtp::envelope::{Channel, Client, MailFrom, Mta, Origin, Parameters, RcptTo};
use crate::spool;

/// The client's address if neither the caller nor the header gives one. It is reserved for examples (RFC 5737).
const STRANGER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const CLIENT_PORT: u16 = 49152;

/// A client's address, or `local` for the `sendmail` command.
#[derive(Clone, Copy, Debug)]
pub struct GivenClient(pub Origin);

deserialize_from_text!(GivenClient);

impl std::str::FromStr for GivenClient {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_ip(text) {
            Some(ip) => Ok(Self(Origin::Network(SocketAddr::new(ip, CLIENT_PORT)))),
            None if text == "local" => Ok(Self(Origin::Command)),
            None => Err(format!("`{text}` is neither an IP address nor `local`")),
        }
    }
}

/// The envelope as far as it was given. The rest is taken from the message's header.
#[derive(Clone, Debug, Default)]
pub struct Given {
    pub client: Option<GivenClient>,
    pub port: Option<u16>,
    pub helo: Option<String>,
    pub auth: Option<String>,
    pub tls: bool,
    pub mta: Mta,
    pub source_channel: Option<Channel>,
    /// `from` and each entry of `to` hold an address, which ESMTP parameters may follow.
    pub from: Option<String>,
    pub to: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Envelope {
    pub(super) client: Client,
    pub(super) source_channel: Option<Channel>,
    pub(super) helo: String,
    pub(super) mail: MailFrom,
    pub(super) recipients: Vec<RcptTo>,
}

/// Splits text such as `<a@b> NOTIFY=NEVER` into the path and its ESMTP parameters.
fn path_and_parameters(text: &str) -> (&[u8], Parameters) {
    match text.rsplit_once("> ") {
        Some((path, parameters)) => {
            (&text.as_bytes()[..=path.len()], Parameters::parse(parameters.split(' ')))
        }
        None => (text.as_bytes(), Parameters::default()),
    }
}

/// Takes `a@x, Bob <b@x>` as two recipients. One address, which may have parameters, stays as it is written.
pub fn split_recipients(text: &str) -> Vec<String> {
    let is_path = text.starts_with('<') && text.contains("> ");
    if is_path || !text.contains([',', ' ']) {
        return vec![text.into()];
    }
    let found = addresses::find_all(text);
    if found.is_empty() {
        return text.split(',').map(|name| name.trim().into()).collect();
    }
    found.iter().map(|address| address.text().into()).collect()
}

impl Given {
    /// Fills in a missing sender or missing recipients from the envelopes of a message's copies in the spool.
    pub fn fill_from(&mut self, stored: &[spool::Envelope]) {
        let path = |address: &Address| String::from_utf8_lossy(&address.path()).into_owned();
        if self.from.is_none() {
            self.from = stored.first().map(|envelope| path(&envelope.sender));
        }
        if self.to.is_empty() {
            self.to = stored.iter().map(|envelope| path(&envelope.recipient)).collect();
        }
    }

    /// Completes the envelope from the message's header. An error says what is missing.
    pub fn complete(&self, message: &Message) -> Result<Envelope, &'static str> {
        let recipients = self.recipients(message);
        if recipients.is_empty() {
            return Err("its header names no recipient");
        }
        let mut received = message.fields.iter().filter(|field| field.is("Received"));
        let hop = received.find_map(|field| match Received::parse(field) {
            Received::From(hop) if !hop.ip.is_loopback() => Some(hop),
            _ => None,
        });
        let origin = match self.client {
            Some(GivenClient(origin)) => origin,
            None => {
                Origin::Network(SocketAddr::new(hop.as_ref().map_or(STRANGER, |hop| hop.ip), CLIENT_PORT))
            }
        };
        let server_address = Some(Ipv4Addr::LOCALHOST.into());
        Ok(Envelope {
            client: Client {
                mta: self.mta,
                origin,
                server_address,
                server_port: self.port.or(Some(25)),
                ..Client::default()
            },
            helo: self.helo.clone().or(hop.map(|hop| hop.helo)).unwrap_or_else(|| "client.invalid".into()),
            source_channel: self.source_channel.clone(),
            mail: self.mail(message),
            recipients,
        })
    }

    fn mail(&self, message: &Message) -> MailFrom {
        let mut mail = MailFrom { login: self.auth.clone(), tls: self.tls, ..MailFrom::default() };
        if let Some((path, parameters)) = self.from.as_deref().map(path_and_parameters) {
            mail.sender = Address::from_path(path);
            mail.parameters = parameters;
        } else if let Some(field) = message.field("Return-Path") {
            mail.sender = Address::from_path(field.raw_value());
        } else {
            let authors = [addresses_in(message, &["Sender"]), addresses_in(message, &["From"])];
            mail.sender = authors.into_iter().flatten().next().unwrap_or_default();
        }
        mail
    }

    fn recipients(&self, message: &Message) -> Vec<RcptTo> {
        if !self.to.is_empty() {
            let given = self.to.iter().map(|text| path_and_parameters(text));
            return given.map(|(path, parameters)| RcptTo::new(path, parameters)).collect();
        }
        // Each delivery adds another X-Original-To or Delivered-To, and the first is the latest.
        for (names, most) in [
            (&["X-Original-To"][..], 1),
            (&["Envelope-To"], usize::MAX),
            (&["Delivered-To"], 1),
            (&["To", "Cc", "Bcc"], usize::MAX),
        ] {
            let found = addresses_in(message, names);
            if !found.is_empty() {
                return found.iter().take(most).map(RcptTo::to).collect();
            }
        }
        Vec::new()
    }
}

fn addresses_in(message: &Message, names: &[&str]) -> Vec<Address> {
    let fields = message.fields.iter().filter(|field| names.iter().any(|name| field.is(name)));
    fields.flat_map(|field| addresses::find_all(&field.unfolded())).collect()
}
