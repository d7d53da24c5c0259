//! Postfix's SMTP ports, each with the settings and the milters that are in force there.

use std::net::IpAddr;
use std::path::Path;

use super::entrance::Entrance;
use super::postfix::{PostfixService, PostfixSettings, list_items};
use super::values::{Listen, Network};

/// For a Postfix before 3.6, which has no `known_tcp_ports`.
const USUAL_PORTS: &str = "smtp=25, smtps=submissions=465, submission=587";

#[derive(Clone, Copy)]
pub struct SmtpPort<'a> {
    postfix: &'a PostfixSettings,
    /// As in master.cf, such as `smtp` or `127.0.0.1:10026`.
    pub name: &'a str,
    listener: &'a PostfixService,
    /// The entry that has the settings. Behind postscreen, it is not the one that listens.
    pub smtpd: &'a PostfixService,
}

/// An item of `smtpd_milters`, such as `{ inet:localhost:8891, default_action=accept }`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ListedMilter<'a>(pub &'a str);

impl PostfixSettings {
    /// The milters that are listed for mail from the `sendmail` command.
    pub fn local_milters(&self) -> Vec<ListedMilter<'_>> {
        ListedMilter::list(self.local_setting("non_smtpd_milters"))
    }

    /// Whether both of main.cf's lists have a milter after the one at `listen`.
    pub fn has_milter_after(&self, listen: &Listen) -> bool {
        [ListedMilter::list(self.get("smtpd_milters")), self.local_milters()]
            .iter()
            .all(|milters| milters.iter().rev().skip(1).any(|milter| milter.is_at(listen)))
    }

    fn is_disabled(&self, service: &PostfixService) -> bool {
        let PostfixService { name, kind, .. } = service;
        let names = [kind.clone(), format!("{name}/{kind}"), format!("{name}.{kind}")];
        let mut items = self.domain_items("master_service_disable").into_iter();
        items.find(|item| names.contains(&item.text)).is_some_and(|item| !item.excludes)
    }

    pub fn smtp_ports(&self) -> Vec<SmtpPort<'_>> {
        let mut ports = Vec::new();
        for service in
            self.services.iter().filter(|service| service.kind == "inet" && !self.is_disabled(service))
        {
            let smtpd = match service.command.as_str() {
                "smtpd" => Some(service),
                "postscreen" => {
                    let name = self.setting_of(service, "smtpd_service_name");
                    self.services.iter().find(|other| other.name == name && other.kind == "pass")
                }
                _ => None,
            };
            if let Some(smtpd) = smtpd {
                ports.push(SmtpPort { postfix: self, name: &service.name, listener: service, smtpd });
            }
        }
        ports
    }

    /// The port where other sites' mail comes in: port 25, or else the first. A public port is preferred to one on
    /// loopback.
    pub fn main_port(&self) -> Option<SmtpPort<'_>> {
        let ports = self.smtp_ports().into_iter().filter(|port| !port.is_shipped());
        ports.min_by_key(|port| {
            (!matches!(port.name.rsplit(':').next(), Some("smtp" | "25")), port.is_on_loopback())
        })
    }

    /// Whether the return port, and any port by which a content filter hands mail back, leave it to
    /// local(8) to say which system users exist.
    pub fn loopback_ports_take_any_user(&self) -> bool {
        let takes_any_user = |port: SmtpPort<'_>| {
            port.setting("local_recipient_maps").is_empty() || port.has_option("no_unknown_recipient_checks")
        };
        let mut ports = self.smtp_ports().into_iter().filter(|port| port.is_on_loopback()).peekable();
        ports.peek().is_some() && ports.all(takes_any_user)
    }

    /// The content filter that other sites' mail meets. Empty if there is none.
    pub fn site_filter(&self) -> &str {
        self.main_port().map_or(self.get("content_filter"), |port| port.setting("content_filter"))
    }

    /// Whether Postfix listens on this port or sends to it, although nothing may be there just now.
    pub fn uses_port(&self, port: u16) -> bool {
        const USES: [&str; 4] =
            ["content_filter", "smtpd_proxy_filter", "smtpd_milters", "non_smtpd_milters"];
        let names_it = |value: &str| value.split([':', ',', ' ', '}']).any(|word| word.parse() == Ok(port));
        self.services.iter().any(|service| {
            let listens = service.kind == "inet" && self.port_number(&service.name) == Some(port);
            listens || USES.iter().any(|setting| names_it(self.setting_of(service, setting)))
        })
    }

    pub fn is_pipe(&self, transport: &str) -> bool {
        self.transport(transport).is_some_and(|service| service.command == "pipe")
    }

    /// The number in the name of an `inet` service.
    pub fn port_number(&self, service_name: &str) -> Option<u16> {
        let name = service_name.rsplit(':').next()?;
        let entries = self.get("known_tcp_ports").split(',').chain(USUAL_PORTS.split(','));
        let known = entries
            .filter_map(|entry| entry.rsplit_once('='))
            .find(|(names, _)| names.split('=').any(|known| known.trim() == name));
        known.map_or(name, |(_, number)| number.trim()).parse().ok()
    }
}

impl<'a> SmtpPort<'a> {
    pub fn setting(self, name: &str) -> &'a str {
        self.postfix.setting_of(self.smtpd, name)
    }

    pub fn overrides(self, name: &str) -> bool {
        self.smtpd.overrides.contains_key(name)
    }

    pub fn has_option(self, option: &str) -> bool {
        self.entrance().has_option(option)
    }

    pub fn entrance(self) -> Entrance<'a> {
        self.postfix.entrance(self.smtpd)
    }

    /// Whether loopback may use XFORWARD on this port. The first item that covers loopback decides. Tables and host
    /// names other than `static:all` and `localhost` are not looked into.
    pub fn takes_xforward_from_loopback(self) -> bool {
        let covers_loopback = |item: &&str| match item.trim_start_matches('!') {
            "localhost" | "static:all" => true,
            network => network
                .parse::<Network>()
                .is_ok_and(|network| network.0.contains(&IpAddr::from([127, 0, 0, 1]))),
        };
        let items = list_items(self.setting("smtpd_authorized_xforward_hosts"));
        items.into_iter().find(covers_loopback).is_some_and(|item| !item.starts_with('!'))
    }

    /// Whether a proxy or an XCLIENT command can give Postfix another port number, which Postfix then reports to the
    /// milters.
    pub fn may_be_proxied(self) -> bool {
        let is_behind_postscreen = self.listener.command == "postscreen";
        let of_postscreen = self.postfix.setting_of(self.listener, "postscreen_upstream_proxy_protocol");
        !self.setting("smtpd_upstream_proxy_protocol").is_empty()
            || !self.setting("smtpd_authorized_xclient_hosts").is_empty()
            || (is_behind_postscreen && !of_postscreen.is_empty())
    }

    /// The name by which `postconf -P` knows one of this port's settings, such as `smtp/inet/smtpd_milters`.
    pub fn key(self, setting: &str) -> String {
        format!("{}/{setting}", self.smtpd.key())
    }

    pub fn number(self) -> Option<u16> {
        self.postfix.port_number(self.name)
    }

    /// `None` if it listens on all of `inet_interfaces`.
    pub fn host(self) -> Option<&'a str> {
        Some(self.name.rsplit_once(':')?.0.trim_matches(['[', ']']))
    }

    pub fn is_on_loopback(self) -> bool {
        self.host().is_some_and(|host| host.starts_with("127.") || host == "localhost" || host == "::1")
    }

    pub fn is_main(self) -> bool {
        self.postfix.main_port().is_some_and(|main| main.name == self.name)
    }

    /// Whether the port is one that sievegate's own master.cf entries add, in any release.
    pub fn is_shipped(self) -> bool {
        self.setting("syslog_name").starts_with("postfix/sievegate")
    }

    /// Whether it looks like the port at which a filter hands mail back by SMTP.
    pub fn is_way_back(self) -> bool {
        let has_filter = |port: SmtpPort<'_>| {
            let filter = port.setting("content_filter");
            !port.setting("smtpd_proxy_filter").is_empty()
                || !(filter.is_empty() || self.postfix.is_pipe(filter))
        };
        let others = || self.postfix.smtp_ports().into_iter().filter(|port| !port.is_shipped());
        let is_made_for_it = |port: SmtpPort<'_>| {
            port.follows_filter_recipe()
                || (port.is_on_loopback()
                    && ["receive_override_options", "smtpd_authorized_xforward_hosts"]
                        .iter()
                        .any(|sign| port.overrides(sign)))
        };
        // A port for webmail can have these settings too, so they count only if no other port looks made for a filter.
        let is_best_guess = self.is_on_loopback()
            && ["content_filter", "smtpd_milters"].iter().any(|sign| self.overrides(sign))
            && !others().any(|port| is_made_for_it(port) && !has_filter(port) && !port.is_main());
        let site_has_filter = self.postfix.smtp_ports().into_iter().any(has_filter);
        !self.is_main()
            && !has_filter(self)
            && (self.follows_filter_recipe() || (site_has_filter && (is_made_for_it(self) || is_best_guess)))
    }

    /// Whether the port has the settings that Postfix's FILTER_README gives the port to which a filter returns mail.
    /// They identify the port at any address, as for a filter in a container, and also where only a FILTER action
    /// chooses the filter.
    fn follows_filter_recipe(self) -> bool {
        self.overrides("content_filter") && self.has_option("no_unknown_recipient_checks")
    }

    /// The milters that it calls.
    pub fn milters(self) -> Vec<ListedMilter<'a>> {
        if self.has_option("no_milters") {
            Vec::new()
        } else {
            ListedMilter::list(self.setting("smtpd_milters"))
        }
    }
}

impl<'a> ListedMilter<'a> {
    pub fn list(value: &'a str) -> Vec<Self> {
        list_items(value).into_iter().map(Self).collect()
    }

    fn has_name_or_port(self, names: &[&str], ports: &[&str]) -> bool {
        let socket = self.socket().to_lowercase();
        names.iter().any(|name| socket.contains(name)) || ports.iter().any(|port| socket.ends_with(port))
    }

    /// Guesses whether the milter signs mail, by the names and ports that OpenDKIM, dkimpy and Rspamd usually have.
    pub fn looks_like_a_signer(self) -> bool {
        self.has_name_or_port(&["dkim", "rspamd"], &[":8891", ":11332"])
    }

    /// Guesses whether the milter scans for spam, by the names and ports that Rspamd and the milters of SpamAssassin
    /// and amavis usually have.
    pub fn looks_like_a_scanner(self) -> bool {
        self.has_name_or_port(&["spam", "amavis"], &[":11332"])
    }

    fn inside(self) -> &'a str {
        self.0.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(self.0)
    }

    pub fn socket(self) -> &'a str {
        list_items(self.inside()).first().copied().unwrap_or_default()
    }

    /// A setting of this milter's own, such as `default_action`.
    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let attributes = list_items(self.inside()).into_iter().skip(1);
        let pairs = attributes.filter_map(|item| Self(item).inside().split_once('='));
        pairs.filter(|(own, _)| own.trim() == name).map(|(_, value)| value.trim()).next_back()
    }

    /// Whether this milter is the one at `listen`. For a Unix socket only the file's name is compared, because the path
    /// differs between the two sides of a chroot.
    pub fn is_at(self, listen: &Listen) -> bool {
        match (listen, self.socket().split_once(':')) {
            (Listen::Tcp(ours), Some(("inet", address))) => address
                .rsplit_once(':')
                .is_some_and(|(host, port)| port.parse() == Ok(ours.port) && may_reach(host, &ours.host)),
            (Listen::Unix(ours), Some(("unix" | "local", path))) => {
                Path::new(path).file_name() == ours.0.file_name()
            }
            _ => false,
        }
    }

    /// Whether Postfix refuses it, as it does `default_action = accept` without braces of its own.
    pub fn is_malformed(self) -> bool {
        let mut attributes = list_items(self.inside()).into_iter().skip(1);
        attributes
            .any(|item| Self(item).inside().split_once('=').is_none_or(|(name, _)| name.trim().is_empty()))
    }
}

/// Whether a connection to `host` could reach a socket at `listening`. Names are not resolved, so only two different IP
/// addresses rule it out.
fn may_reach(host: &str, listening: &str) -> bool {
    match [host, listening].map(|host| host.trim_matches(['[', ']']).parse::<IpAddr>()) {
        [Ok(host), Ok(listening)] => host == listening || listening.is_unspecified(),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_milter_gives_back_its_socket_and_attribute(
            port in 1..u16::MAX,
            action in "[a-z]{1,8}",
            gap in "[, ]{1,2}",
            has_braces: bool,
        ) {
            let attribute = if has_braces { format!("{{ default_action = {action} }}") } else { format!("default_action={action}") };
            let value = format!("unix:a/b{gap}{{ inet:localhost:{port}{gap}protocol=6{gap}{attribute} }}");
            let [first, second] = ListedMilter::list(&value)[..] else { panic!("{value}") };
            let listen = format!("inet:127.0.0.1:{port}").parse().unwrap();
            prop_assert_eq!((first.is_at(&listen), first.attribute("default_action")), (false, None));
            prop_assert_eq!((second.is_at(&listen), second.attribute("default_action")), (true, Some(&*action)));
        }
    }
}
