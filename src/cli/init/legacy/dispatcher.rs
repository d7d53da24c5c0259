//! Carries over dispatcher.cnf: the ports of channels and of ManageSieve, and the DNS lists.

use anyhow::Result;

use super::folder::Setting;
use super::import::{Import, section_of};
use crate::smtp::address::is_domain;
use crate::text::diagnostic::Location;

/// A `[SERVICE=NAME]` section, or the settings before the first, which have no name.
struct DispatcherService {
    name: String,
    at: Option<Location>,
    settings: Vec<Setting>,
}

impl DispatcherService {
    fn channel_setting(&self) -> Option<(&Setting, String)> {
        let setting = self.settings.iter().rfind(|setting| setting.is("PARAMETER"))?;
        Some((setting, setting.value.to_lowercase().strip_prefix("channel=")?.trim().to_owned()))
    }

    fn channel(&self) -> String {
        let usual = if self.is_managesieve() { "managesieve" } else { "tcp_local" };
        self.channel_setting().map_or(usual.into(), |(_, channel)| channel)
    }

    fn is_managesieve(&self) -> bool {
        let is_its_image =
            |setting: &Setting| setting.is("IMAGE") && setting.value.to_lowercase().contains("managesieve");
        self.name == "MANAGESIEVE" || self.settings.iter().any(is_its_image)
    }

    fn ports(&self) -> Option<(&Setting, Vec<u16>)> {
        let setting = self.settings.iter().rfind(|setting| setting.is("PORT"))?;
        Some((setting, setting.value.split(',').map(|port| port.trim().parse().ok()).collect::<Option<_>>()?))
    }
}

/// Gives the name of the channel that holds ManageSieve's settings.
pub fn carry_over(import: &mut Import) -> Result<String> {
    let mut services = vec![DispatcherService { name: String::new(), at: None, settings: Vec::new() }];
    for setting in import.source.settings("dispatcher.cnf")? {
        if setting.is("[SERVICE") {
            let name = setting.value.trim_end_matches(']').to_uppercase();
            services.push(DispatcherService { name, at: Some(setting.at), settings: Vec::new() });
        } else if let Some(service) = services.last_mut() {
            service.settings.push(setting);
        }
    }
    for service in &services {
        let mut carried = ports(import, service, &services);
        for setting in service.settings.iter().filter(|setting| setting.is("DNS_VERIFY_DOMAIN")) {
            block_list(import, service, setting);
            carried.push(&setting.at);
        }
        if carried.is_empty()
            && let Some(at) = &service.at
        {
            import.left.note(at, format!("the service {} is the new MTA's job", service.name));
        }
        for Setting { name, at, .. } in
            service.settings.iter().filter(|setting| !carried.contains(&&setting.at))
        {
            import
                .left
                .note(at, format!("{name} is about listening or running a server, and is not carried over"));
        }
    }
    Ok(services
        .iter()
        .find(|service| service.is_managesieve())
        .map_or("managesieve".into(), DispatcherService::channel))
}

/// Carries over a service's ports, and gives the lines that it has used.
fn ports<'a>(
    import: &mut Import,
    service: &'a DispatcherService,
    all: &[DispatcherService],
) -> Vec<&'a Location> {
    let Some((setting, ports)) = service.ports() else { return Vec::new() };
    let channel = service.channel();
    let shares_a_port = |other: &DispatcherService| {
        other.channel() != channel
            && other.ports().is_some_and(|(_, own)| own.iter().any(|port| ports.contains(port)))
    };
    if service.is_managesieve() {
        import.carry(&setting.at, "managesieve", "listen", format!("127.0.0.1:{}", ports[0]));
        let cause =
            format!("ManageSieve listens only on 127.0.0.1:{}; add [tls], and change `listen`", ports[0]);
        import.left.note(&setting.at, cause);
    } else if channel == "tcp_local" {
        return Vec::new();
    } else if all.iter().any(shares_a_port) {
        let cause = format!(
            "another channel has this port too; choose {channel} by its address, with `$S` in PORT_ACCESS"
        );
        import.left.note(&setting.at, cause);
    } else {
        import.append(&section_of(&channel), "ports", ports);
    }
    [&setting.at].into_iter().chain(service.channel_setting().map(|(setting, _)| &setting.at)).collect()
}

fn block_list(import: &mut Import, service: &DispatcherService, setting: &Setting) {
    let zone = setting.value.trim_end_matches('.');
    if !is_domain(zone) {
        import.left.note(&setting.at, format!("`{zone}` is not the name of a DNS list"));
    } else if service.channel() == "tcp_local" {
        import.append("protection", "rbl", [zone]);
        import.set("protection", "open_recipients", [""; 0]);
        import.left.note(
            &setting.at,
            format!(
                "{zone} is asked about strangers on every port, and no longer about your own hosts and logins"
            ),
        );
    } else {
        let cause = format!(
            "{zone} is not asked for this service alone; call dns_verify_domain_port from PORT_ACCESS"
        );
        import.left.note(&setting.at, cause);
    }
}
