//! Makes `[ldap]` from the options and the URLs that concern the directory.

use serde_json::Value;

use super::folder::Setting;
use super::import::Import;
use crate::config::urls::names_directory;
use crate::text::diagnostic::Location;

const SECTION: &str = "ldap";
pub const SECRET_FILE: &str = "ldap.secret";
/// Each key, with its names in option.dat and msg.conf. `host`, `port` and `ssl` end up in `url`.
const KEYS: [(&str, &[&str]); 13] = [
    ("host", &["ldap_host", "local.ugldaphost"]),
    ("port", &["ldap_port", "local.ugldapport"]),
    ("ssl", &["local.ugldapusessl"]),
    ("base", &["ldap_user_root", "local.ugldapbasedn"]),
    ("bind_dn", &["ldap_username", "local.ugldapbinddn"]),
    ("password", &["ldap_password", "local.ugldapbindcred"]),
    ("domain_root", &["ldap_domain_root", "service.dcroot"]),
    ("active_attribute", &["ldap_filter"]),
    ("domain_attribute", &["ldap_domain_attr_filter"]),
    ("parental_controls", &["ldap_parental_controls"]),
    ("filter_reference", &["ldap_filter_reference"]),
    ("household_filter", &["ldap_hoh_filter"]),
    ("household_owner", &["ldap_hoh_owner"]),
];
const USER_FILTER: &str = "(|(mail=$A)(mailAlternateAddress=$A)(mailEquivalentAddress=$A))";

/// Gives whether the setting is one for the directory.
pub fn carry_setting(import: &mut Import, setting: &Setting) -> bool {
    let name = setting.name.to_lowercase();
    if let Some(Ok(number @ 1..=18)) = name.strip_prefix("ldap_spare_").map(str::parse::<usize>) {
        let spares = import.get(SECTION, "spare_attributes").and_then(Value::as_array);
        let mut spares = spares.cloned().unwrap_or_default();
        spares.resize(spares.len().max(number), "".into());
        spares[number - 1] = setting.value.clone().into();
        import.set(SECTION, "spare_attributes", spares);
    } else if let Some((key, _)) = KEYS.iter().find(|(_, names)| names.contains(&&*name)) {
        import.carry(&setting.at, SECTION, key, &setting.value);
    } else {
        return false;
    }
    true
}

/// Gives whether a URL names scripts in the directory. Its attribute, if it has one, becomes the value of `key`.
pub fn carry_url(import: &mut Import, at: &Location, url: &str, key: &str) -> bool {
    if !names_directory(url) {
        return false;
    }
    import.set(SECTION, "scripts", true);
    if let Some(attribute) = url.split('?').nth(1) {
        import.carry(at, SECTION, key, attribute);
    }
    true
}

/// Completes the section, or moves its lines to the report if the server is not known. Gives the password, which
/// belongs in [`SECRET_FILE`].
pub fn finish(import: &mut Import) -> Option<String> {
    let mut take = |key| Some(import.sections.get_mut(SECTION)?.remove(key)?.as_str()?.to_owned());
    let (hosts, port, ssl, password) = (take("host"), take("port"), take("ssl"), take("password"));
    let is_ssl = ssl.is_some_and(|value| ["1", "yes", "true", "on"].contains(&&*value.to_lowercase()));
    let scheme = if is_ssl { "ldaps" } else { "ldap" };
    let url = |host: &str| match &port {
        Some(port) if !host.contains(':') => format!("{scheme}://{host}:{port}"),
        _ => format!("{scheme}://{host}"),
    };
    if hosts.is_some() || port.is_some() || is_ssl {
        let urls: Vec<_> = hosts.as_deref().unwrap_or("HOST").split_whitespace().map(url).collect();
        import.set(SECTION, "url", urls);
    }
    if hosts.is_none() || import.get(SECTION, "base").is_none() {
        let cause = "users' and domains' scripts, hosted domains and groups are not read; complete `domains` under [site], and add [ldap] with `url` and `base`";
        import.left.note("LDAP", cause);
        if password.is_some() {
            import.left.note("LDAP", "the password is not copied; write it as `password` under [ldap]");
        }
        import.postpone(SECTION, "LDAP");
        return None;
    }
    import.left.note("LDAP", "hosted domains and groups are not read; complete `domains` under [site], and set `alias_filter` under [ldap]");
    let has_no_files = import.get("sieve", "user").is_none();
    import.section(SECTION).entry("scripts".into()).or_insert(has_no_files.into());
    import.set(SECTION, "user_filter", USER_FILTER);
    import.set("sieve", "domain", "ldap:");
    if import.sections.contains_key("managesieve") {
        import.set("accounts", "check_with", "ldap");
    }
    if password.is_some() {
        import.set("secrets", "ldap", SECRET_FILE);
        import.set(SECTION, "password", "${ldap}");
    }
    password
}
