//! Carries over the rewrite rules that only choose a channel for a recipient's domain.

use std::collections::{BTreeMap, BTreeSet};

use super::channel_file::{ChannelBlock, ChannelFile, Keyword, Rule};
use super::import::{Import, section_of};
use crate::pattern::Wildcards;
use crate::smtp::address::is_domain;

/// The channels that deliver to the site's own users. They become one channel, and where their settings differ, the
/// earlier in this list wins.
pub const LOCAL: [&str; 7] = ["ims-ms", "tcp_lmtpcs", "l", "native", "msgstore", "popstore", "tcp_lmtpcn"];

pub fn is_local(block: &ChannelBlock) -> bool {
    LOCAL.contains(&&*block.name)
}

pub fn carry_over(import: &mut Import, file: &ChannelFile) {
    let mut domains = BTreeMap::<&str, Vec<String>>::new();
    let mut seen = BTreeSet::new();
    let route = |rule: &Rule| file.with_host(&rule.plain_route()?);
    let of_the_rest = file.rules.iter().find(|rule| rule.pattern == ".").and_then(route);
    let is_the_rest_usual = of_the_rest.is_none_or(|channel| channel.name == "tcp_local");
    for rule @ Rule { pattern, at, .. } in file.rules.iter().filter(|rule| file.switch_of(rule).is_none()) {
        let is_of_domain = is_domain(pattern.trim_start_matches('.')) && !pattern.ends_with("-daemon");
        if !is_of_domain && (pattern != "." || of_the_rest.is_none()) {
            import
                .left
                .note(at, format!("the rule for `{pattern}` rewrites or routes, which is the new MTA's job"));
        } else if !seen.insert(pattern) {
            import
                .left
                .note(at, format!("this is a second rule for `{pattern}`, and only the first is used"));
        } else if let Some(channel) = route(rule) {
            if channel.name == "tcp_local" && is_the_rest_usual && pattern.rfind('.') == Some(0) {
                // As a wildcard, a rule such as `.org` would also match the site's hosted domains.
                import.left.note(
                    at,
                    format!("`{pattern}` needs no rule, since other sites' mail goes to tcp_local"),
                );
            } else {
                let domain = match &**pattern {
                    "." => "*".into(),
                    _ if pattern.starts_with('.') => format!("*{pattern}"),
                    _ => pattern.clone(),
                };
                domains.entry(if is_local(channel) { "l" } else { &channel.name }).or_default().push(domain);
            }
        } else {
            import.left.note(at, format!(
                "the rule for `{pattern}` rewrites, which is the new MTA's job; add the domain to [site] or a channel, or a table that blocks relaying will refuse its mail"
            ));
        }
    }
    let local = domains.remove("l").unwrap_or_default();
    set_local_domains(import, file, local, &domains.values().flatten().cloned().collect::<Vec<_>>());
    for (channel, domains) in domains {
        import.set(&section_of(channel), "domains", domains);
    }
}

/// `routed` are the domains that rules send to a local channel, and `others` those of all other channels.
fn set_local_domains(import: &mut Import, file: &ChannelFile, routed: Vec<String>, others: &[String]) {
    let (subdomains, routed): (Vec<_>, Vec<_>) = routed.into_iter().partition(|name| name.starts_with('*'));
    let hosts = file.channel("l").into_iter().flat_map(|block| &block.hosts).map(|host| host.name.clone());
    let mut seen = BTreeSet::new();
    let all = routed.into_iter().chain(hosts.filter(|name| !others.contains(name)));
    let mut local: Vec<_> = all.filter(|name| is_domain(name) && seen.insert(name.clone())).collect();
    // The primary domain is the one that completes a recipient without a domain, if that is local.
    let keyword = ["tcp_local", "l"].into_iter().find_map(|name| {
        file.channel(name)?.last(&["defaulthost"]).filter(|keyword| keyword.name == "defaulthost")
    });
    if let Some(keyword) = keyword
        && let Some(host) = default_hosts(&keyword).pop()
    {
        local.sort_by_key(|name| *name != host);
        if !local.contains(&host) {
            import.left.note_first(keyword.at, format!(
                "no rewrite rule names {host} as local, so its mail counts as relayed; if it is a domain of yours in LDAP, put it first in `domains` under [site]"
            ));
        }
    }
    let wildcards = Wildcards::of_names(others);
    let covered: Vec<_> =
        local.iter().filter(|name| wildcards.find(name).is_some()).chain(&subdomains).collect();
    if !covered.is_empty() {
        import.set(&section_of("ims-ms"), "domains", covered);
    }
    import.set("site", "domains", local);
}

/// The arguments of `defaulthost`, in lower case. The first is for senders, and the last for recipients.
pub fn default_hosts(keyword: &Keyword<'_>) -> Vec<String> {
    // No keyword has a dot.
    let hosts = keyword.arguments().take(2).take_while(|word| word.contains('.') && is_domain(word));
    hosts.map(str::to_lowercase).collect()
}
