//! Loads `[protection]` and the files that it names, and warns of settings that do nothing.

use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;

use super::address_list::AddressList;
use super::borrowed::OwnNames;
use super::lists::Lists;
use super::routes::Route;
use super::shared;
use crate::config::values::{FilePath, Period};
use crate::config::{
    Check, Config, MeterKind, MeterSection, ProtectionSection, Reaction, RelayToClients, Who,
};
use crate::dns::list::{LISTINGS, is_allowance};
use crate::message::header::is_field_name;
use crate::pattern::Wildcards;
use crate::smtp::site::{MailboxKey, Site};
use crate::state::Meter;
use crate::system::clock::DAY;
use crate::text::file::{Loader, TABLE_LIMIT};
use crate::text::names::unicode_domain;

pub struct Protection {
    pub settings: ProtectionSection,
    /// Whether anything at all is set.
    pub is_active: bool,
    pub(super) lists: Lists,
    pub(super) shared: Option<Lists>,
    pub(super) domain_clients: HashMap<String, AddressList>,
    pub(super) routes: Vec<Route>,
    pub(super) relay_barred: Wildcards,
    pub(super) mobile_barred: Wildcards,
    pub(super) banned_attachments: Wildcards,
    pub(super) traps: HashSet<MailboxKey>,
    pub(super) greylist: Option<Meter>,
    pub(super) own_names: OwnNames,
}

impl Protection {
    pub fn load(config: &Config, site: &Site, loader: &mut Loader) -> Self {
        let settings = &config.protection;
        let mut list = |path: Option<&FilePath>| {
            config
                .read(path, TABLE_LIMIT, loader)
                .map(|file| AddressList::parse(&file, &mut loader.report))
                .unwrap_or_default()
        };
        let lists = Lists::new(
            settings,
            [&settings.clients, &settings.white_holes, &settings.blacklist].map(|path| list(path.as_ref())),
        );
        let domain_clients = settings
            .domain_clients
            .iter()
            .map(|(domain, path)| (unicode_domain(&domain.0), list(Some(path))))
            .collect();
        let route = |text: &String| {
            let route = Route::parse(text, site)
                .map_err(|cause| config.place(&["protection", "routes"]).error(cause, "correct the route"));
            loader.report.take(route)
        };
        let times = config.meter.get(ProtectionSection::GREYLIST_METER).cloned().unwrap_or_default();
        let routes = settings
            .routes
            .iter()
            .filter(|text| !text.trim().is_empty() && !text.trim().starts_with(';'))
            .filter_map(route)
            .collect();
        let shared = shared::load(config, loader);
        let built_in_trap = (!settings.spam_traps.is_empty()).then(|| site.mailbox_named("spamtrap").key());
        let protection = Self {
            settings: settings.clone(),
            is_active: *settings != ProtectionSection::default() || shared.is_some(),
            lists,
            shared,
            domain_clients,
            routes,
            relay_barred: Wildcards::of_names(&settings.relay_barred),
            mobile_barred: Wildcards::of_names(&settings.mobile_barred),
            banned_attachments: Wildcards::new(
                settings.banned_attachments.iter().map(|name| name.trim().to_lowercase()),
            ),
            traps: (settings.spam_traps.iter().map(|trap| site.mailbox(trap).key()))
                .chain(built_in_trap)
                .collect(),
            greylist: settings.greylist.then(|| greylist_meter(times)),
            own_names: OwnNames::new(settings, site),
        };
        let is_field =
            |text: &String| text.split_once(':').is_some_and(|(name, _)| is_field_name(name.as_bytes()));
        if settings.blacklist_header.as_ref().is_some_and(|text| !is_field(text)) {
            let place = config.place(&["protection", "blacklist_header"]);
            loader.report.push(
                place.error("this is not a header field", "write it as \"X-Blacklisted: ^1 is in ^0\""),
            );
        }
        for (check, reaction) in &settings.action {
            if *reaction == Reaction::Suspend && *check != Check::Rate {
                let place = config.place(&["protection", "action", check.name()]);
                loader.report.push(
                    place.error("only `rate` can suspend a login", "write reject, hold, header or sieve"),
                );
            }
        }
        protection.lint(config, loader);
        protection
    }

    fn lint(&self, config: &Config, loader: &mut Loader) {
        let settings = &self.settings;
        // The cluster's lists count like the node's own.
        let in_any = |has: fn(&Lists) -> bool| has(&self.lists) || self.shared.as_ref().is_some_and(has);
        let mut warn = |key: &[&str], cause: &str, cure: &str| {
            loader.report.push(config.place(&[&["protection"], key].concat()).warning(cause, cure))
        };
        if settings.relay == Who::Clients && config.site.domains.is_empty() {
            warn(
                &["relay"],
                "no domain is local, so all mail from strangers counts as relayed",
                "set `domains` under [site]",
            );
        }
        if settings.relay_to_clients != RelayToClients::No && settings.relay == Who::Anyone {
            warn(
                &["relay_to_clients"],
                "this does nothing while anyone may relay",
                "set relay = \"clients\"",
            );
        }
        if settings.logins == Who::Clients
            && !in_any(|lists| !lists.clients.is_empty() || !lists.client_names.is_empty())
            && !settings.lan_is_client
        {
            warn(&["logins"], "there are no clients, so every login is refused", "set `clients`");
        }
        if let Some(field) = &settings.blacklist_header
            && settings.reaction(Check::Blacklist) != Reaction::Header
        {
            warn(
                &["blacklist_header"],
                &format!("`{field}` is never added"),
                "set blacklist = \"header\" under [protection.action]",
            );
        }
        if settings.reaction(Check::Rate) == Reaction::Suspend
            && settings.user_rate.is_empty()
            && settings.sender_rate.is_empty()
        {
            warn(
                &["action", "rate"],
                "nobody is suspended, since no rate counts a single login",
                "set `user_rate`",
            );
        }
        if settings.lookalike_domains && config.site.domains.is_empty() && config.postfix.is_none() {
            warn(
                &["lookalike_domains"],
                "no domain is ours, so none can look like one",
                "set `domains` under [site]",
            );
        }
        if settings.gateways.iter().any(|network| network.0.prefix_len() == 0) {
            warn(
                &["gateways"],
                "every host is a gateway, so no client is ever judged",
                "list only your own hosts",
            );
        }
        if !settings.gateways.is_empty() && config.filter_discard.retain.0.is_zero() {
            let cause = "a gateway is told of no refusal and nothing is retained, so refused mail is lost";
            warn(&["gateways"], cause, "set `retain` under [filter_discard]");
        }
        if !settings.arc_sealers.is_empty() && !settings.dmarc {
            warn(&["arc_sealers"], "no chain is verified while DMARC is off", "set dmarc = true");
        }
        for pattern in &settings.banned_attachments {
            if let Some((cause, cure)) = slip_in_file_pattern(pattern.trim()) {
                warn(&["banned_attachments"], &format!("`{pattern}` {cause}"), cure);
            }
        }
        for (key, zones) in [("rbl", &settings.rbl), ("dnswl", &settings.dnswl)] {
            let counts = |code| if key == "rbl" { LISTINGS.contains(code) } else { is_allowance(code) };
            for range in zones.iter().flat_map(|list| &list.codes) {
                if !counts(range.start()) && range.end() <= range.start().max(&Ipv4Addr::LOCALHOST) {
                    let cause =
                        format!("the answer {} never matches, since it reports an error", range.start());
                    warn(&[key], &cause, "name the answers that mean a listing, from 127.0.0.2 on");
                }
            }
        }
        for &check in settings.action.keys() {
            let is_on = match check {
                Check::Logins => settings.logins == Who::Clients || !self.mobile_barred.is_empty(),
                Check::SenderSyntax => settings.sender_syntax,
                Check::Route => !self.routes.is_empty(),
                Check::Helo => settings.helo,
                Check::SenderDomain => settings.sender_domain,
                Check::ReverseConnect => settings.reverse_connect,
                Check::SpamTrap => !self.traps.is_empty() || !self.routes.is_empty(),
                Check::Blacklist => {
                    settings.blacklist.is_some()
                        || in_any(|lists| !lists.blacklist.is_empty() || lists.uses_dns())
                        || self.blocks_clients()
                }
                Check::Relay => settings.relay == Who::Clients || !self.relay_barred.is_empty(),
                Check::Greylist => settings.greylist,
                Check::Rate => {
                    [&settings.client_rate, &settings.sender_rate, &settings.user_rate, &settings.domain_rate]
                        .iter()
                        .any(|rates| !rates.is_empty())
                }
                Check::OwnFrom => settings.own_from,
                Check::Impersonation => !settings.protected_names.is_empty(),
                Check::Lookalike => settings.lookalike_domains,
                Check::Banned => {
                    in_any(|lists| !lists.banned_headers.is_empty() || !lists.banned_body_lines.is_empty())
                }
                Check::BannedAttachments | Check::UnlistedArchive => !settings.banned_attachments.is_empty(),
                Check::DmarcFail
                | Check::DmarcQuarantine
                | Check::DmarcReject
                | Check::DmarcNone
                | Check::DmarcTemperror
                | Check::DmarcPermerror => settings.dmarc,
                Check::SpfFail
                | Check::SpfSoftfail
                | Check::SpfNeutral
                | Check::SpfNone
                | Check::SpfPermerror
                | Check::SpfTemperror => settings.spf,
            };
            if !is_on {
                warn(
                    &["action", check.name()],
                    "this check is not turned on",
                    "turn it on under [protection], or remove this line",
                );
            }
        }
    }

    pub fn uses_dns(&self) -> bool {
        let ProtectionSection { spf, helo, sender_domain, reverse_connect, relay_to_clients, dmarc, .. } =
            self.settings;
        self.lists.uses_dns()
            || self.shared.as_ref().is_some_and(Lists::uses_dns)
            || spf
            || dmarc
            || helo
            || sender_domain
            || reverse_connect
            || relay_to_clients != RelayToClients::No
    }

    pub fn has_traps(&self) -> bool {
        !self.traps.is_empty() || self.routes.iter().any(Route::is_trap)
    }

    pub fn blocks_clients(&self) -> bool {
        !self.traps.is_empty() || !self.routes.is_empty() || !self.settings.refused_recipients.is_empty()
    }
}

/// Makes the meter for greylisting. Times that the operator has not set take postgrey's defaults.
fn greylist_meter(given: MeterSection) -> Meter {
    let settings = MeterSection {
        kind: MeterKind::Greylisting,
        resubmit_time: given.resubmit_time.or(Some(Period(2 * DAY))),
        inactivity_time: given.inactivity_time.or(Some(Period(35 * DAY))),
        ..given
    };
    Meter::new("protection", &settings)
}

fn slip_in_file_pattern(pattern: &str) -> Option<(&'static str, &'static str)> {
    if pattern.contains(['?', '[', '{', '|', '$', '^', ','])
        || pattern.matches("*.").count() > 1 && pattern.contains(' ')
    {
        Some((
            "is taken letter by letter, since `*` is the only wildcard",
            "write one pattern for each kind of file",
        ))
    } else if pattern.contains(['/', '\\']) || pattern.ends_with('.') {
        Some((
            "matches nothing, since names have no folders and no dot at the end",
            "write a pattern such as \"*.exe\"",
        ))
    } else if !pattern.contains('*') && pattern.rfind('.').is_none_or(|dot| dot == 0) {
        Some(("matches only a file of exactly that name", "write a pattern such as \"*.exe\""))
    } else {
        None
    }
}
