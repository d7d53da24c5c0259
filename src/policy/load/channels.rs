//! Works out the channel that mail comes from or goes to. Postfix and Sendmail have no channels of their own.

use crate::access::{Access, Tables};
use crate::config::{ChannelSection, Config};
use crate::pattern::Wildcards;
use crate::protection::Trust;
use crate::smtp::envelope::{Channel, Client};
use crate::smtp::site::Mailbox;
use crate::text::file::Loader;
use crate::trace::{Refusal, Trace};

const INTERNAL_IP: &str = "INTERNAL_IP";

pub struct Channels {
    declared: Vec<Declared>,
    /// The name of each table that chooses a channel, in the order in which they are asked.
    tables: Vec<(String, Channel)>,
}

struct Declared {
    channel: Channel,
    section: ChannelSection,
    domains: Wildcards,
}

impl Channels {
    pub fn load(config: &Config, access: &Access, loader: &mut Loader) -> Self {
        let tables = tables_in_order(config, access);
        lint(config, access, &tables, loader);
        let mut channels = Self { declared: Vec::new(), tables };
        for (channel, section) in &config.channel {
            let domains = Wildcards::of_names(&section.domains);
            channels.declared.push(Declared { channel: channel.clone(), section: section.clone(), domains });
        }
        channels.warn_of_wildcards(config, loader);
        channels
    }

    fn warn_of_wildcards(&self, config: &Config, loader: &mut Loader) {
        for domain in config.site.domains.iter().map(|domain| &*domain.0) {
            if let Some((channel, pattern)) = self.by_domain(domain)
                && pattern.contains('*')
                && !domain.contains('*')
                && *channel != Channel::Store
            {
                let cause =
                    format!("`{pattern}` covers your own {domain}, whose mail so goes out by this channel");
                let place = config.place(&["channel", channel.name(), "domains"]);
                loader.report.push(
                    place.warning(cause, "name it outright, here or in the `domains` of [channel.ims-ms]"),
                );
            }
        }
    }

    /// The channel for `domain`, with the pattern that matched. An exact name beats a wildcard, and a longer
    /// pattern beats a shorter one.
    fn by_domain(&self, domain: &str) -> Option<(&Channel, &str)> {
        let matching = self
            .declared
            .iter()
            .flat_map(|one| one.domains.covering(domain.as_bytes()).map(|pattern| (&one.channel, pattern)));
        matching.max_by_key(|(_, pattern)| (!pattern.contains('*'), pattern.len()))
    }

    pub fn destination(&self, mailbox: &Mailbox) -> Channel {
        match self.by_domain(&mailbox.domain) {
            Some((channel, _)) => channel.clone(),
            None if mailbox.is_local => Channel::Store,
            None => Channel::Internet,
        }
    }

    pub fn by_port(&self, client: &Client) -> Option<Channel> {
        let is_chosen = |section: &ChannelSection| {
            let has_port = |port: u16| section.ports.contains(&port);
            let has_name = |name: &str| section.daemon_names.iter().any(|own| own.eq_ignore_ascii_case(name));
            client.server_port.is_some_and(has_port)
                || client.port_behind_proxy.is_some_and(has_port)
                || client.daemon_name.as_deref().is_some_and(has_name)
        };
        self.declared.iter().find(|one| is_chosen(&one.section)).map(|one| one.channel.clone())
    }

    /// The channel of a client that arrives at `entrance`, which is `None` unless its port or PORT_ACCESS names one.
    pub async fn of_client(
        &self,
        entrance: Option<Channel>,
        tables: &mut Tables<'_>,
        trace: &mut Trace,
    ) -> Result<Option<Channel>, Refusal> {
        let section = self.section(entrance.as_ref().unwrap_or(&Channel::Internet));
        let may_switch = section.and_then(|section| section.switchchannel).unwrap_or(entrance.is_none());
        if !may_switch {
            return Ok(entrance);
        }
        Ok(match self.by_table(tables, trace).await? {
            // A client that a table puts on tcp_local stays on the channel at which it arrived.
            None | Some(Channel::Internet) if entrance.is_some() => entrance,
            chosen => chosen,
        })
    }

    /// The first channel whose table allows the client's IP address.
    async fn by_table(&self, tables: &mut Tables<'_>, trace: &mut Trace) -> Result<Option<Channel>, Refusal> {
        let Some(ip) = tables.callouts.client else { return Ok(None) };
        for (table, channel) in &self.tables {
            if tables.allows(table, &ip.to_string(), trace).await? {
                return Ok(Some(channel.clone()));
            }
        }
        Ok(None)
    }

    pub fn section(&self, channel: &Channel) -> Option<&ChannelSection> {
        self.declared.iter().find(|one| one.channel == *channel).map(|one| &one.section)
    }

    /// The channel that a client of `channel` has once it has logged in.
    pub fn after_login(&self, channel: &Channel) -> Channel {
        match self.section(channel) {
            Some(ChannelSection { login_channel: Some(other), .. }) => other.clone(),
            Some(ChannelSection { keeps_logins: true, .. }) => channel.clone(),
            _ => Channel::Authenticated,
        }
    }

    /// Which checks a client is spared because of its channel. `None` stands for tcp_local.
    pub fn trust(&self, channel: Option<&Channel>) -> Trust {
        let section = self.section(channel.unwrap_or(&Channel::Internet));
        Trust {
            is_internal: channel.is_some_and(|channel| self.is_internal(channel)),
            any_sender_domain: section.is_some_and(|section| section.any_sender_domain),
        }
    }

    /// Whether mail from this channel is the site's own.
    pub fn is_internal(&self, channel: &Channel) -> bool {
        let declared = self.section(channel).and_then(|section| section.internal);
        declared.unwrap_or(matches!(channel, Channel::Command | Channel::Intranet))
    }
}

/// The tables that choose a channel: those in `access.table_order`, and then the others by their channels' names.
/// INTERNAL_IP chooses tcp_intranet, unless a channel has it or `table_order` leaves it out.
fn tables_in_order(config: &Config, access: &Access) -> Vec<(String, Channel)> {
    let mut tables = Vec::new();
    for (channel, section) in &config.channel {
        tables.extend(section.table.0.iter().map(|name| (name.clone(), channel.clone())));
    }
    let order = config.access.table_order.as_ref();
    let index_of = |name: &str| order?.0.iter().position(|listed| listed == name);
    if access.mappings.table(INTERNAL_IP).is_some()
        && tables.iter().all(|(name, _)| name != INTERNAL_IP)
        && (order.is_none() || index_of(INTERNAL_IP).is_some())
    {
        tables.insert(0, (INTERNAL_IP.into(), Channel::Intranet));
    }
    tables.sort_by_key(|(name, _)| index_of(name).unwrap_or(usize::MAX));
    tables
}

/// Names the settings of channels that cannot take effect.
fn lint(config: &Config, access: &Access, tables: &[(String, Channel)], loader: &mut Loader) {
    let flow = access.flow(config, &mut loader.report);
    for listed in config.access.table_order.iter().flat_map(|order| &order.0) {
        if tables.iter().all(|(name, _)| name != listed) {
            let cause = format!("{listed} chooses no channel");
            let cure = "make it a channel's `table`, or take it out of this list";
            loader.report.push(config.place(&["access", "table_order"]).warning(cause, cure));
        }
    }
    for (channel, section) in &config.channel {
        let mut warn = |key, cause: &str, cure| {
            loader.report.push(config.place(&["channel", channel.name(), key]).warning(cause, cure))
        };
        if section.table.0.iter().any(|name| access.mappings.table(name).is_none()) {
            warn("table", "the mappings file has no such table", "add the table, or correct the name");
        }
        if section.any_sender_domain && !config.protection.sender_domain {
            warn("any_sender_domain", "`sender_domain` under [protection] is not on", "remove this line");
        }
        match &section.login_channel {
            Some(other @ Channel::Named(_)) if !config.channel.contains_key(other) => {
                warn("login_channel", "there is no such channel", "add its section, or correct the name")
            }
            Some(_) if section.keeps_logins => {
                warn("keeps_logins", "logins move to `login_channel` all the same", "remove one of the two")
            }
            _ => {}
        }
        for (key, is_set) in [
            ("source_filter", section.source_filter.is_some()),
            ("login_channel", section.login_channel.is_some()),
            ("switchchannel", section.switchchannel.is_some()),
            ("authrewrite", section.authrewrite.is_some()),
            ("default_host", section.default_host.is_some()),
        ] {
            if is_set && !flow.comes_from(channel) {
                let cure = "choose it by `ports`, `daemon_names`, `table`, `login_channel` or a table's flag";
                warn(key, "no mail comes in by this channel", cure);
            }
        }
        for (key, is_set) in [
            ("destination_filter", section.destination_filter.is_some()),
            ("filter", section.filter.is_some()),
            ("fileinto", section.fileinto.is_some()),
        ] {
            if is_set && !flow.goes_to(channel) {
                warn(key, "no mail goes out by this channel", "give it `domains`");
            }
        }
    }
}
