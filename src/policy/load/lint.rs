//! Reports the settings for the site, logins and clusters that cannot take effect.

use super::scripts::Scripts;
use crate::config::urls::names_directory;
use crate::config::{Config, Dialect, PasswordCheck, SiteSection};
use crate::scripts::Collections;
use crate::scripts::template::Template;
use crate::smtp::site::Site;
use crate::text::diagnostic::Report;

/// Warns of settings for aliases and subaddress delimiters that are ignored, because Postfix's configuration or
/// the virtusertable is used instead.
pub fn site(config: &Config, report: &mut Report) {
    let site = &config.site;
    let mut warn = |is_so: bool, key: &[&str], cause: &str| {
        report.extend(is_so.then(|| config.place(key).warning(cause, "remove this line")));
    };
    let has_ldap_aliases = config.ldap.as_ref().is_some_and(|ldap| ldap.alias_filter.is_some());
    let Some(postfix) = &config.postfix else {
        let cause = "with a virtusertable, aliases come from files alone";
        return warn(site.virtusertable.is_some() && has_ldap_aliases, &["ldap", "alias_filter"], cause);
    };
    let cause = "with `postfix` under [site], aliases come from Postfix's own tables";
    warn(!site.aliases.0.is_empty(), &["site", "aliases"], cause);
    warn(site.virtusertable.is_some(), &["site", "virtusertable"], cause);
    warn(has_ldap_aliases, &["ldap", "alias_filter"], cause);
    let usual =
        [postfix.get("recipient_delimiter"), &SiteSection::default().subaddress_delimiter].map(str::to_owned);
    let cause = "with `postfix` under [site], the delimiters are Postfix's `recipient_delimiter`";
    warn(!usual.contains(&site.subaddress_delimiter), &["site", "subaddress_delimiter"], cause);
    if config.sieve.fileinto.is_some() && postfix.get("recipient_delimiter").is_empty() {
        report.push(config.place(&["sieve", "fileinto"]).warning(
            "Postfix knows no subaddresses, so mail that is filed by one goes to the inbox",
            "run postconf recipient_delimiter=+",
        ));
    }
}

/// Warns of meters that nothing uses. `names` are the meters that no table calls, which a system script may still use.
pub fn unused_meters(config: &Config, names: &[String], scripts: &Scripts, report: &mut Report) {
    for name in names {
        if !scripts.system_scripts().any(|script| script.may_use_meter(name)) {
            let place = config.place(&["meter", name]);
            report.push(place.warning("no callout uses this meter", "call it from a table, or remove it"));
        }
    }
}

/// Warns of templates for script paths that would give several people the same file.
pub fn shared_scripts(config: &Config, site: &Site, report: &mut Report) {
    const DOVECOTS: &str = "this is Dovecot's notation, which is taken letter for letter";
    let sieve = &config.sieve;
    let mut templates =
        vec![(vec!["sieve", "user"], &sieve.user), (vec!["sieve", "collection"], &sieve.collection)];
    templates.extend(
        config.channel.iter().map(|(channel, own)| (vec!["channel", channel.name(), "filter"], &own.filter)),
    );
    for (key, source) in templates {
        let Some(source) = source else { continue };
        let Ok(template) = Template::parse(source) else { continue };
        let (cause, cure) = if source.contains('*') && !names_directory(source) {
            (
                "`*` is taken letter for letter; in Messaging Server it expands a group".into(),
                "name the file without it".into(),
            )
        } else if !template.uses_user() {
            let cure = in_our_notation(source).unwrap_or("put `$U@$D` in it".into());
            ("all users share this one path, so none of them can save a script".to_owned(), cure)
        } else if let Some(cure) = in_our_notation(source) {
            (DOVECOTS.into(), cure)
        } else if config.ldap.is_some()
            && config.access.dialect == Some(Dialect::Oracle)
            && source.to_uppercase().contains("$M")
        {
            (
                "`$M` is the user's part of the address here, and not their uid".into(),
                "write `$U` if the two are the same; or else `$E`, with spare_attributes = [\"uid\"] under [ldap]".into(),
            )
        } else if users_can_save_scripts(config)
            && key[0] == "sieve"
            && !template.tells_domains_apart(site)
            && site.may_have_namesakes()
        {
            let cause = format!(
                "namesakes in your domains share one script, and only the one in {} can save it",
                site.primary
            );
            (cause, "put `$D` in the path, and rename the files".into())
        } else {
            continue;
        };
        report.push(config.place(&key).warning(cause, cure));
    }
    for (key, source) in [("domain", &sieve.domain), ("household", &sieve.household)] {
        if let Some(cure) = source.as_deref().and_then(in_our_notation) {
            report.push(config.place(&["sieve", key]).warning(DOVECOTS, cure));
        }
    }
}

/// If `source` uses Dovecot's notation, such as `%u`, returns advice on how to write the path in our notation.
fn in_our_notation(source: &str) -> Option<String> {
    const FORMS: [(&str, &str); 12] = [
        ("%{user | username}", "$U"),
        ("%{user | domain}", "$D"),
        ("%{user}", "$U@$D"),
        ("%{home}", "$~"),
        ("%Lu", "$U@$D"),
        ("%Ln", "$U"),
        ("%Ld", "$D"),
        ("%u", "$U@$D"),
        ("%n", "$U"),
        ("%d", "$D"),
        ("%h", "$~"),
        ("%{domain}", "$D"),
    ];
    let ours = FORMS.iter().fold(source.to_owned(), |text, (theirs, ours)| text.replace(theirs, ours));
    let ours = if ours.starts_with("~/") { format!("${ours}") } else { ours };
    (ours != source).then(|| format!("write \"{ours}\""))
}

fn users_can_save_scripts(config: &Config) -> bool {
    config.managesieve.is_some() || config.console.is_some()
}

/// Whether `url` is an HTTP or HTTPS address without a path.
fn is_site_address(url: &str) -> bool {
    let Some(host) = url.strip_prefix("http://").or(url.strip_prefix("https://")) else { return false };
    !host.is_empty() && !host.trim_end_matches('/').contains(['/', ' ', '\n', '\r'])
}

pub fn users_and_cluster(config: &Config, collections: &Collections, report: &mut Report) {
    let (accounts, has_tls) = (&config.accounts, config.tls.is_some());
    let mut error = |is_so: bool, key: &[&str], cause: &str, cure: &str| {
        report.extend(is_so.then(|| config.place(key).error(cause, cure)));
    };
    let lacks_ldap = accounts.check_with == PasswordCheck::Ldap && config.ldap.is_none();
    error(lacks_ldap, &["accounts", "check_with"], "there is no directory to ask", "add an [ldap] section");
    error(accounts.min_length < 6, &["accounts", "min_length"], "this is below 6", "raise it");
    error(accounts.max_failures == 0, &["accounts", "max_failures"], "this locks everyone out", "raise it");
    if let Some(section) = &config.managesieve {
        error(
            !collections.can_store(),
            &["managesieve"],
            "there is nowhere to keep scripts",
            "set `user` under [sieve]",
        );
        let needs_tls = section.require_tls || !section.listen.is_loopback();
        error(
            needs_tls && !has_tls,
            &["managesieve"],
            "logins here need TLS",
            "set `certificate` and `key` under [tls]",
        );
        error(
            section.script_size.0 > 1 << 20,
            &["managesieve", "script_size"],
            "no script over 1 MiB compiles",
            "lower it",
        );
    }
    if let Some(section) = &config.console {
        let is_exposed =
            !(section.listen.is_loopback() || (has_tls && section.tls)) && section.proxies.is_empty();
        let cure = "set `certificate` and `key` under [tls], or name the TLS proxy in `proxies`";
        error(is_exposed, &["console", "listen"], "passwords would cross the network in the clear", cure);
        error(
            !section.url.as_deref().is_none_or(is_site_address),
            &["console", "url"],
            "this is not a site's address",
            "write it as https://mail.example.org",
        );
    }
    let has_url = config.console_url().is_some();
    error(
        config.filter_discard.digest.is_some() && !has_url,
        &["filter_discard", "digest"],
        "a digest's links lead to the console",
        "set `url` under [console]",
    );
    if let Some(section) = &config.cluster {
        error(
            section.redis.is_none() && !section.sentinels.is_empty(),
            &["cluster", "sentinels"],
            "no master is named",
            "set redis = \"redis://MASTER-NAME/\"",
        );
        error(
            section.redis.is_none() && section.postgres.is_none(),
            &["cluster"],
            "nothing is shared",
            "set `redis` and `postgres`",
        );
    }
    let mut warn = |key: &[&str], cause, cure| report.push(config.place(key).warning(cause, cure));
    if has_tls
        && config.console.as_ref().is_some_and(|console| console.tls && console.proxies.is_empty())
        && config.console_url().is_some_and(|url| url.starts_with("http://"))
    {
        let cause = "with [tls] the console speaks HTTPS, so links that start with http:// do not open";
        warn(&["console", "url"], cause, "write https://, or set tls = false under [console]");
    }
    for (channel, section) in &config.channel {
        if users_can_save_scripts(config) && section.filter.is_some() {
            let cause = "on this channel, the scripts that users save are not run";
            warn(&["channel", channel.name(), "filter"], cause, "use `user` under [sieve]");
        }
    }
    if has_tls && config.managesieve.is_none() && !config.console.as_ref().is_some_and(|console| console.tls)
    {
        warn(&["tls"], "nothing uses this certificate", "add [managesieve] or [console]");
    }
}
