//! Carries over the MTA's options in option.dat, and MeterMaid's tables in msg.conf.

use anyhow::Result;

use super::channel_file::ChannelBlock;
use super::directory;
use super::folder::Setting;
use super::import::{Import, period};
use crate::cli::init::report::toml_value;
use crate::config::RecipientTables;

/// The bit of LOG_CONNECTION that gives PORT_ACCESS's output a place for application information.
const APPLICATION_INFO: u32 = 16;
/// The value of RETURN_ENVELOPE that means `mailfromdnsverify` on every channel.
const VERIFY_SENDERS: u32 = 8;
/// The prefixes of the options that add fields to probes.
const PROBE_OPTIONS: [&str; 4] = ["include_", "access_orcpt", "access_counts", "access_auth"];
const USUAL_BLOCK: u64 = 1024;

/// `discards` is the channel filter_discard, if there is one.
pub fn carry_over(import: &mut Import, discards: Option<&ChannelBlock>) -> Result<()> {
    let options = read(import, "option.dat")?;
    for setting in &options {
        if !directory::carry_setting(import, setting) && option(import, setting, &options).is_none() {
            let (name, cause) = (setting.name.to_lowercase(), setting.no_counterpart());
            if PROBE_OPTIONS.iter().any(|start| name.starts_with(start)) && setting.number() != Some(0) {
                import.left.note_first(&setting.at, format!(
                    "{cause}; if it adds a field to a table's probe, take that field out of the table's patterns, or they never match"
                ));
            } else {
                import.left.note(&setting.at, cause);
            }
        }
    }
    retention(import, &options, discards);
    for setting in read(import, "msg.conf")? {
        if !directory::carry_setting(import, &setting) && meter(import, &setting).is_none() {
            import.left.note(&setting.at, setting.no_counterpart());
        }
    }
    Ok(())
}

/// A file's settings. Of several with one name, the last counts and the others are reported.
fn read(import: &mut Import, file: &str) -> Result<Vec<Setting>> {
    let mut settings: Vec<Setting> = Vec::new();
    for setting in import.source.settings(file)? {
        for earlier in settings.extract_if(.., |earlier| earlier.is(&setting.name)) {
            import
                .left
                .note(earlier.at, format!("{} is set again further on, and that line counts", earlier.name));
        }
        settings.push(setting);
    }
    Ok(settings)
}

fn number_of(options: &[Setting], name: &str) -> Option<u32> {
    options.iter().find(|setting| setting.is(name))?.number()
}

/// `None` if the option is not carried over.
fn option(import: &mut Import, setting: &Setting, all: &[Setting]) -> Option<()> {
    let name = setting.name.to_lowercase();
    match (&*name, setting.number()?) {
        ("access_orcpt" | "access_counts", bits @ 0..32) => {
            // The lowest bit stands for all four tables, and each of the next for one.
            let is_set = |(bit, _): &(usize, &str)| bits & (1 | 2 << bit) != 0;
            let tables =
                RecipientTables::NAMES.into_iter().enumerate().filter(is_set).map(|(_, table)| table);
            import.set("access", name.trim_start_matches("access_"), tables.collect::<Vec<_>>());
        }
        ("use_auth_return" | "use_canonical_return" | "use_orig_return", switch @ (0 | 1)) => {
            import.set("access", &name, switch == 1)
        }
        ("log_connection", bits) if bits & APPLICATION_INFO != 0 => {
            import.set("access", "port_application_info", true);
            if bits != APPLICATION_INFO {
                import.left.note(&setting.at, "the other bits of this option are about the new MTA's log");
            }
        }
        ("sieve_redirect_add_resent", switch @ (0 | 1)) => {
            import.set("sieve", "redirect_resent", switch == 1)
        }
        ("max_forwards", count) => import.set("sieve", "max_redirects", count),
        ("subaddress_char", code @ 33..=126) => {
            import.set("site", "subaddress_delimiter", char::from_u32(code)?)
        }
        ("return_envelope", VERIFY_SENDERS) => {
            import.set("protection", "sender_domain", true);
            for section in import.sections.values_mut() {
                section.remove("any_sender_domain");
            }
            let cause = "the senders' domains of logins and of your own hosts are not looked up; call dns_verify from FROM_ACCESS for them";
            import.left.note(&setting.at, cause);
        }
        ("block_limit", blocks @ 1..) => {
            let block = number_of(all, "block_size").map_or(USUAL_BLOCK, u64::from);
            import.set("limits", "message_size", u64::from(blocks) * block);
        }
        // `retention` reads these.
        ("filter_discard" | "filter_jettison", 1 | 2) => {}
        _ => return None,
    }
    Some(())
}

/// For FILTER_DISCARD and FILTER_JETTISON, 1 deletes mail at once. 2 keeps it until the last time of `notices` on the
/// channel filter_discard.
fn retention(import: &mut Import, options: &[Setting], channel: Option<&ChannelBlock>) {
    let notices = channel.and_then(|channel| channel.last(&["notices"]));
    let times = notices.iter().flat_map(|keyword| keyword.arguments());
    let times: Vec<_> = times.map_while(|time| period(time.trim_end_matches(','), 'd')).collect();
    for (name, key) in [("filter_discard", "retain"), ("filter_jettison", "retain_jettisoned")] {
        match (number_of(options, name), notices.as_ref().zip(times.last())) {
            (Some(1), _) => import.set("filter_discard", key, "0s"),
            (Some(2), Some((keyword, last))) => {
                import.set("filter_discard", key, last);
                keyword.mark_carried(times.len());
            }
            (Some(2), None) => import.set("filter_discard", key, "7d"),
            _ => {}
        }
    }
    if import.get("filter_discard", "retain").is_none() {
        import.left.note(
            "Discarded mail",
            "it is no longer deleted at once, but retained for a week; see `retain` under [filter_discard]",
        );
    }
}

/// `None` if the setting is not carried over.
fn meter(import: &mut Import, setting: &Setting) -> Option<()> {
    let (name, value) = (setting.name.to_lowercase(), setting.value.to_lowercase());
    let (table, key) = name.strip_prefix("metermaid.table.")?.rsplit_once('.')?;
    let section = format!("meter.{}", toml_value(table));
    import.section(&section);
    match key {
        "options" => {
            let options = value.split([',', ' ']).filter(|option| !option.is_empty());
            let (known, others): (Vec<_>, Vec<_>) =
                options.partition(|option| ["penalize", "nocase"].contains(option));
            known.into_iter().for_each(|option| import.set(&section, option, true));
            return others.is_empty().then_some(());
        }
        "type" => import.set(&section, key, value),
        "quota" | "max_entries" => import.set(&section, key, value.parse::<u32>().ok()?),
        "quota_time" | "block_time" | "resubmit_time" | "inactivity_time" => {
            import.set(&section, key, period(&value, 's')?)
        }
        "data_type" | "value_type" => import
            .left
            .note(&setting.at, format!("{} is not needed, since a meter takes any text", setting.name)),
        _ => return None,
    }
    Some(())
}
