//! Checks that sievegate and Postfix agree on the site's domains, the subaddress delimiter and names without a domain.

use std::collections::BTreeSet;

use super::findings::{Findings, Level};
use crate::cli::host::mta::Mta;
use crate::config::Folders;
use crate::directory::postfix::Postfix;
use crate::policy::Policy;
use crate::scripts::template::Template;
use crate::smtp::address::Address;
use crate::smtp::site::{DomainClass, Site};
use crate::system::lookup::Lookup;
use crate::text::names::unicode_domain;

pub async fn examine(mta: Mta<'_>, findings: &mut Findings) {
    let site = mta.config.to_site();
    domains(mta, &site, &Postfix::new(mta.postfix.clone()), findings).await;
    delimiter(mta, findings);
    if mta.config.postfix.is_some() {
        return;
    }
    let cure = ask_postfix(mta);
    findings.advise(
        "site.postfix",
        format!("it is not set, so Postfix's domains and alias tables are not asked; {cure}"),
    );
    if !mta.postfix.is_on("enable_original_recipient") {
        findings.fail(
            "enable_original_recipient",
            format!("it is off, so Postfix can drop a recipient that a milter adds; turn it on, or {cure}"),
        );
    }
}

fn ask_postfix(mta: Mta<'_>) -> String {
    format!("set postfix = \"{}\" under [site]", mta.postfix.folder.display())
}

async fn domains(mta: Mta<'_>, site: &Site, postfix: &Postfix, findings: &mut Findings) {
    const SUBJECT: &str = "site.domains";
    let named = mta.postfix.named_domains();
    let theirs: BTreeSet<&str> = named.iter().map(|(domain, _)| domain.as_str()).collect();
    let theirs = theirs.into_iter().collect::<Vec<_>>().join(", ");
    let mut known = Vec::new();
    for domain in mta.config.site.domains.iter().map(|domain| domain.0.as_str()) {
        match postfix.class_of(domain).await {
            Lookup::Found(_) => known.push(domain),
            Lookup::CouldNotTell(why) => findings.unknown(SUBJECT, format!("cannot ask Postfix about {domain}: {why}")),
            Lookup::Missing => findings.fail(
                SUBJECT,
                format!("Postfix takes no mail for {domain}; under [site], list only its domains, such as: {theirs}, or any in its tables"),
            ),
        }
    }
    if !known.is_empty() {
        findings.ok(SUBJECT, format!("Postfix takes mail for {}", known.join(", ")));
    }

    let is_unknown = |domain: &str| !site.mailbox(&Address::new("postmaster", domain)).is_local;
    let hosted = named
        .iter()
        .filter(|(domain, class)| *class != DomainClass::Relayed && !domain.starts_with("localhost"));
    let missing: BTreeSet<&str> =
        hosted.map(|(domain, _)| domain.as_str()).filter(|domain| is_unknown(domain)).collect();
    if missing.is_empty() {
        return;
    }
    let template = mta.config.sieve.user.as_deref().and_then(|source| Template::parse(source).ok());
    let (level, effect) = match template {
        Some(template) if !template.uses_domain() => (Level::Fail, "whose users' scripts do not run"),
        _ => (Level::Advice, "which sievegate takes for another site"),
    };
    let missing = missing.into_iter().collect::<Vec<_>>().join(", ");
    findings.add(
        level,
        SUBJECT,
        format!("Postfix also delivers for {missing}, {effect}; list it, or {}", ask_postfix(mta)),
    );
}

fn delimiter(mta: Mta<'_>, findings: &mut Findings) {
    const SUBJECT: &str = "recipient_delimiter";
    let (config, theirs) = (mta.config, mta.postfix.get(SUBJECT));
    let of_channels = config.channel.values().filter_map(|channel| channel.fileinto.as_ref());
    let of_site =
        if config.sieve.folders == Folders::Subaddress { config.sieve.fileinto.as_ref() } else { None };
    let mut written =
        of_site.into_iter().chain(of_channels).filter_map(|template| written_delimiter(template));
    if let Some(delimiter) = written.find(|&delimiter| !theirs.contains(delimiter)) {
        let cure = format!("add {delimiter} to it, or change `fileinto` under [sieve]");
        return findings.fail(SUBJECT, format!("it is `{theirs}`; filed mail would bounce, so {cure}"));
    }
    let ours = &config.site.subaddress_delimiter;
    if config.postfix.is_some() || ours.chars().collect::<BTreeSet<_>>() == theirs.chars().collect() {
        return findings.ok(SUBJECT, if theirs.is_empty() { "there is none" } else { theirs });
    }
    // If Postfix has no delimiter, it refuses the addresses that we would misread, so the mismatch is only advice.
    let level = if theirs.is_empty() { Level::Advice } else { Level::Fail };
    let text = format!(
        "it is `{theirs}` and ours is `{ours}`, so a subaddress can skip a user's script; \
         set subaddress_delimiter = \"{theirs}\", or {}",
        ask_postfix(mta)
    );
    findings.add(level, SUBJECT, text);
}

/// The character between the user and the folder in a template such as `$U+$S@$D`.
fn written_delimiter(template: &str) -> Option<char> {
    let template = template.to_ascii_uppercase();
    let after_user = template.split_once("$U").or_else(|| template.split_once("$M"))?.1;
    after_user.chars().next().filter(|first| !matches!(first, '$' | '@'))
}

/// Checks the names in `site.aliases` that have no domain. sievegate puts them in the primary domain, and Postfix may
/// put them in another.
pub fn examine_bare_names(mta: Mta<'_>, policy: &Policy, findings: &mut Findings) {
    const SUBJECT: &str = "site.aliases";
    if mta.config.postfix.is_some() || mta.config.site.aliases.0.is_empty() {
        return;
    }
    let host_domains = mta.postfix.host_domains();
    let [primary, origin] = [&policy.site.primary, mta.postfix.get("myorigin")].map(unicode_domain);
    let is_hosts = host_domains.contains(&primary);
    // virtual(5) applies a bare key to `myorigin` too, and aliases(5) does not.
    let applies = |is_virtual: bool| is_hosts || (is_virtual && primary == origin);
    let cure = format!("write whole addresses, or {}", ask_postfix(mta));
    let failures = findings.failures();
    if let Some((key, alias)) =
        policy.aliases.bare_keys().find(|(_, alias)| !applies(alias.passes_subaddress))
    {
        let text = format!(
            "Postfix does not apply `{key}` ({}) to {primary}, which is not in mydestination; {cure}",
            alias.at
        );
        findings.fail(SUBJECT, text);
    }
    let is_same_domain = primary == origin || (is_hosts && host_domains.contains(&origin));
    if !is_same_domain && let Some(alias) = policy.aliases.with_bare_target() {
        let text = format!(
            "Postfix adds its myorigin, {origin}, to a target at {}, where we add {primary}; {cure}",
            alias.at
        );
        findings.fail(SUBJECT, text);
    }
    if findings.failures() == failures {
        findings.ok(SUBJECT, "Postfix reads names without a domain as sievegate does");
    }
}
