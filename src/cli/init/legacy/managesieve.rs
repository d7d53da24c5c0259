//! Carries over the channel that holds ManageSieve's settings, and its file of options. That channel carries no mail.

use anyhow::Result;

use super::channel_file::ChannelBlock;
use super::directory;
use super::import::{Import, period};
use crate::config::urls::names_directory;

const SECTION: &str = "managesieve";
/// The keywords that take a number, each with its key.
const NUMBERS: [(&str, &str); 6] = [
    ("scriptlimit", "max_scripts"),
    ("sievelimit", "script_size"),
    ("sizelimit", "total_size"),
    ("disconnectbadauthlimit", "max_bad_logins"),
    ("disconnectbadcommandlimit", "max_bad_commands"),
    ("disconnectcommandlimit", "max_commands"),
];
const LARGEST_SCRIPT: u32 = 1 << 20;

pub fn carry_over(import: &mut Import, block: &ChannelBlock) -> Result<()> {
    let at = &block.at;
    import.section(SECTION);
    let is_in_ldap = carry_over_storage(import, block);
    for (keyword, key) in NUMBERS {
        match block.take(&[keyword]).map(|value| (value, value.parse::<u32>())) {
            Some((_, Ok(size))) if key == "script_size" && size > LARGEST_SCRIPT => import.left.note(
                at,
                format!("{keyword} {size} is not carried over, since no script over 1 MiB compiles"),
            ),
            Some((_, Ok(number @ 1..))) => import.carry(at, SECTION, key, number),
            Some((value, _)) => import.left.note(at, format!("{keyword} {value} is no number above 0")),
            None => {}
        }
    }
    if let Some(keyword) = block.last(&["tlsserver", "maytlsserver", "musttlsserver"]) {
        let advice = match &*keyword.name {
            "musttlsserver" => "add [tls], and set require_tls = true under [managesieve]",
            _ => "STARTTLS is offered once there is a [tls] section, and other hosts must use it",
        };
        import.left.note(keyword.at, format!("{} needs a certificate: {advice}", keyword.name));
        keyword.mark_carried(0);
    }
    options(import, &block.name)?;
    if !is_in_ldap && import.get("sieve", "user").is_none() {
        import.left.note(at, "this channel names no place for the active script");
    }
    Ok(())
}

/// Carries over where the active script and the collection are stored. Gives whether the first is in LDAP.
fn carry_over_storage(import: &mut Import, block: &ChannelBlock) -> bool {
    let (at, active) = (&block.at, block.take(&["filter"]));
    let is_in_ldap = active.is_some_and(|url| directory::carry_url(import, at, url, "active_attribute"));
    if !is_in_ldap && let Some(url) = active {
        let path = import.users_path(at, url);
        import.carry(at, "sieve", "user", path);
    }
    match block.take(&["destinationfilter"]) {
        Some(url) if names_directory(url) != is_in_ldap => import.left.note(
            at,
            format!("{url} is not used, since a collection is kept in the same way as the active script"),
        ),
        Some(url) if !directory::carry_url(import, at, url, "collection_attribute") => {
            let path = import.users_path(at, url);
            let cause = format!(
                "each collection is the folder {path}; move a user's inactive scripts there, as NAME.sieve"
            );
            import.left.note(at, cause);
            import.carry(at, "sieve", "collection", path);
        }
        _ => {}
    }
    is_in_ldap
}

fn options(import: &mut Import, channel: &str) -> Result<()> {
    let mut settings = import.source.settings(&format!("{channel}_option"))?;
    settings.extend(import.source.settings(&format!("{channel}_options"))?);
    let (mut name, mut version) = (None, None);
    for setting in settings.iter().rev() {
        let (key, at) = (setting.name.to_lowercase(), &setting.at);
        match &*key {
            "custom_banner_string" if name.is_none() => name = Some(&*setting.value),
            "custom_version_string" if version.is_none() => version = Some(&*setting.value),
            "command_timeout" | "status_timeout" if let Some(time) = period(&setting.value, 's') => {
                import.carry(at, SECTION, &key, time)
            }
            _ => import.left.note(at, setting.no_counterpart()),
        }
    }
    if name.or(version).is_some() {
        let (name, version) = (name.unwrap_or("sievegate"), version.unwrap_or(env!("CARGO_PKG_VERSION")));
        import.set(SECTION, "banner", format!("{name} {version}"));
    }
    Ok(())
}
