//! Carries over the keywords of the channels that carry mail, and reports all other words of their blocks.

use anyhow::Result;

use super::channel_file::{ChannelBlock, ChannelFile};
use super::directory;
use super::import::{Import, section_of};
use super::routes::{LOCAL, default_hosts, is_local};
use super::tables::chooses_channel;

const SASL: [&str; 6] = ["maysasl", "maysaslserver", "mustsasl", "mustsaslserver", "sasl", "saslserver"];
const USE_LIMITS: &str = "set such a limit with `$S` in FROM_ACCESS";
const USE_SWITCH: &str = "change the channel with `$~` in FROM_ACCESS";
/// Keywords that bear on which mail is taken and have no key here, each with its number of arguments and what to do.
const WITH_ADVICE: [(&str, usize, &str); 7] = [
    ("sourceblocklimit", 1, USE_LIMITS),
    ("recipientlimit", 1, USE_LIMITS),
    ("recipientcutoff", 1, USE_LIMITS),
    ("tlsswitchchannel", 1, USE_SWITCH),
    ("userswitchchannel", 0, USE_SWITCH),
    ("remotehost", 0, "only `defaulthost` completes a sender without a domain"),
    ("mustsaslserver", 0, "have the new MTA ask for a login, or test `$:A` in FROM_ACCESS"),
];

/// `special` names the channels that only hold settings.
pub fn carry_over(import: &mut Import, file: &ChannelFile, special: &[&str]) -> Result<()> {
    let mut blocks: Vec<_> = file.channels.iter().filter(|block| !special.contains(&&*block.name)).collect();
    blocks.sort_by_key(|block| LOCAL.iter().position(|name| *name == block.name).unwrap_or(LOCAL.len()));
    let mut sources = Vec::new();
    for block in blocks {
        let (name, section) = (&*block.name, section_of(&block.name));
        if name == "tcp_submit" {
            import.section(&section).entry("ports".into()).or_insert([587].into());
        }
        let is_source = is_source(import, file, name);
        if !is_source
            && !is_local(block)
            && !name.starts_with("tcp_")
            && !import.sections.contains_key(&section)
        {
            import
                .left
                .note(&block.at, format!("no mail passes through {name} here, so the channel is left out"));
            continue;
        }
        if is_source {
            import.section(&section);
            sources.push(block);
            logins(import, file, block);
            senders(import, block);
        } else if !is_local(block) {
            import.section(&section);
            import.left.note(
                &block.at,
                format!("no mail comes from {name} until [{section}] has `ports` or a `table`"),
            );
        }
        filters(import, block)?;
    }
    sender_domains(import, &sources);
    Ok(())
}

fn has_ports_or_table(import: &Import, channel: &str) -> bool {
    ["ports", "table"].iter().any(|key| import.get(&section_of(channel), key).is_some())
}

fn is_source(import: &Import, file: &ChannelFile, name: &str) -> bool {
    let switches_here = |block: &ChannelBlock| {
        let keyword = block.last(&["saslswitchchannel"]);
        keyword
            .and_then(|keyword| keyword.arguments().next())
            .is_some_and(|other| other.eq_ignore_ascii_case(name))
    };
    ["l", "tcp_local", "tcp_intranet", "tcp_auth"].contains(&name)
        || has_ports_or_table(import, name)
        || file.channels.iter().any(switches_here)
        || chooses_channel(import, name)
}

fn logins(import: &mut Import, file: &ChannelFile, block: &ChannelBlock) {
    let (section, at) = (section_of(&block.name), &block.at);
    // A client that a table has moved here logs in as on tcp_local, unless this channel has keywords for that.
    let is_silent = block.last(&SASL).is_none() && block.last(&["saslswitchchannel"]).is_none();
    let is_moved_to = import.get(&section, "table").is_some() && import.get(&section, "ports").is_none();
    let entrance = if is_silent && is_moved_to { file.channel("tcp_local").unwrap_or(block) } else { block };
    let takes_logins = entrance.name == "tcp_submit"
        || entrance.last(&SASL).is_some_and(|keyword| !keyword.name.starts_with("no"));
    match entrance.take(&["saslswitchchannel"]).map(str::to_lowercase) {
        Some(other) => {
            import.section(&section_of(&other));
            import.carry(at, &section, "login_channel", other);
        }
        None if takes_logins && block.name != "tcp_auth" => import.carry(at, &section, "keeps_logins", true),
        None => {}
    }
    match block.take(&["authrewrite"]).map(|value| (value, value.parse::<u8>())) {
        None | Some((_, Ok(0))) => {}
        Some((_, Ok(number @ (1 | 2)))) => import.carry(at, &section, "authrewrite", number),
        Some((value, _)) => {
            let cause = format!(
                "authrewrite {value} is not carried over; only 1 and 2 are, and `own_from` under [protection] checks From"
            );
            import.left.note(at, cause);
        }
    }
}

fn senders(import: &mut Import, block: &ChannelBlock) {
    if let Some(keyword) = block.last(&["defaulthost"]) {
        let hosts = default_hosts(&keyword);
        if keyword.name == "nodefaulthost" {
            keyword.mark_carried(0);
        } else if let Some((of_senders, of_recipients)) = hosts.first().zip(hosts.last()) {
            import.carry(&block.at, &section_of(&block.name), "default_host", of_senders);
            let is_primary =
                import.get("site", "domains").is_some_and(|domains| domains[0] == **of_recipients);
            if !is_primary && !keyword.is_carried() {
                import.left.note(keyword.at, format!(
                    "a recipient without a domain gets the first of `domains` under [site], and not {of_recipients}"
                ));
            }
            keyword.mark_carried(hosts.len());
        }
    }
    for (name, arguments, advice) in WITH_ADVICE {
        if let Some(keyword) =
            block.last(&[name]).filter(|keyword| keyword.name == name && !keyword.is_carried())
        {
            let words: Vec<_> = [name].into_iter().chain(keyword.arguments().take(arguments)).collect();
            import.left.note(keyword.at, format!("{} is not carried over; {advice}", words.join(" ")));
            keyword.mark_carried(arguments);
        }
    }
}

/// Turns `sender_domain` on if a channel of strangers has `mailfromdnsverify`, and spares those that lack it.
fn sender_domains(import: &mut Import, sources: &[&ChannelBlock]) {
    let mut spared = Vec::new();
    for block in sources {
        let (name, section) = (&*block.name, section_of(&block.name));
        let is_chosen = has_ports_or_table(import, name);
        let is_internal = match import.get(&section, "internal") {
            Some(value) => *value == true,
            None => ["l", "tcp_intranet"].contains(&name),
        };
        let has_strangers =
            !is_internal && (name == "tcp_local" || is_chosen || chooses_channel(import, name));
        let keyword = block.last(&["mailfromdnsverify"]);
        if let Some(keyword) = &keyword {
            keyword.mark_carried(0);
        }
        if keyword.is_none_or(|keyword| keyword.name != "mailfromdnsverify") {
            if has_strangers {
                spared.push(section);
            }
            continue;
        }
        if has_strangers {
            import.set("protection", "sender_domain", true);
        }
        if !has_strangers || import.get(&section, "keeps_logins").is_some() {
            import.left.note(&block.at, format!(
                "mailfromdnsverify does not hold for logins and your own hosts on {name}; call dns_verify from FROM_ACCESS for them"
            ));
        }
    }
    if import.get("protection", "sender_domain").is_some() {
        spared.iter().for_each(|section| import.set(section, "any_sender_domain", true));
    }
}

fn filters(import: &mut Import, block: &ChannelBlock) -> Result<()> {
    let (name, at) = (&block.name, &block.at);
    let (source, destination) = (section_of(name), section_of(if is_local(block) { "ims-ms" } else { name }));
    for (section, key, keywords) in [
        (&source, "source_filter", &["sourcefilter"][..]),
        (&destination, "destination_filter", &["destinationfilter", "channelfilter"]),
    ] {
        let Some(url) = block.take(keywords) else { continue };
        match import.copy(url)? {
            Some(copy) => import.carry(at, section, key, copy),
            None => import.left.note(at, format!("there is no file {url}, so {name} has no {key}")),
        }
    }
    if let Some(url) = block.take(&["filter"])
        && !directory::carry_url(import, at, url, "active_attribute")
    {
        let path = import.users_path(at, url);
        // `sieve.user` is where ManageSieve saves. If mail is filtered by other files, the channel names them.
        let is_saved_elsewhere = import.sections.contains_key("managesieve")
            && import.get("sieve", "user").is_some_and(|saved| *saved != *path);
        if is_local(block) && !is_saved_elsewhere {
            import.carry(at, "sieve", "user", path);
        } else {
            import.carry(at, &destination, "filter", path);
        }
    }
    if let Some(template) = block.take(&["fileinto"]) {
        // Drop a prefix such as `@$4O:`, which is a source route for LMTP.
        let template = template.rsplit(':').next();
        import.carry(at, if is_local(block) { "sieve" } else { &destination }, "fileinto", template);
    }
    Ok(())
}

/// Reports whatever in the blocks has not been carried over.
pub fn report_the_rest(import: &mut Import, file: &ChannelFile) {
    for line in file.keyword_lines.iter().filter(|line| !line.left_over().is_empty()) {
        let whose = if line.name == "defaults" { "`defaults`" } else { &line.name };
        let words = line.left_over().join(" ");
        import.left.note(&line.at, format!("these keywords of {whose} are the new MTA's job: {words}"));
    }
    for at in &file.strays {
        import.left.note(at, "this line belongs to no channel; put an empty line before it");
    }
    for block in &file.channels {
        for (index, host) in block.hosts.iter().enumerate() {
            if !host.alias.is_empty() {
                let cause = format!("rewriting {} to {} is the new MTA's job", host.name, host.alias);
                import.left.note(&host.at, cause);
            }
            if index > 0 && block.name != "l" {
                let (name, channel) = (&host.name, &block.name);
                import.left.note(
                    &host.at,
                    format!("mail for {name} goes to {channel} only if its `domains` have it"),
                );
            }
        }
    }
}
