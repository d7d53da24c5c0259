//! Carries over `switchchannel`, and the rewrite rules that choose a channel by the client's address.

use super::channel_file::{ChannelBlock, ChannelFile};
use super::import::{Import, section_of};
use super::tables::chooses_channel;

const KEYWORDS: [&str; 2] = ["switchchannel", "allowswitchchannel"];

/// Call this after the dispatcher's ports have been carried over, since it reads them.
pub fn carry_over(import: &mut Import, file: &ChannelFile) {
    let mut any_switches = file.channel("tcp_local").is_none();
    for block in &file.channels {
        any_switches |= leave(import, block);
    }
    let mut order: Vec<String> = Vec::new();
    for rule in &file.rules {
        let Some((table, target)) = file.switch_of(rule) else { continue };
        let (table, name) = (table.to_ascii_uppercase(), &target.name);
        if order.contains(&table) {
            import
                .left
                .note(&rule.at, format!("this is a second rule for {table}, and only the first is used"));
            continue;
        }
        let entering = target.last(&KEYWORDS).filter(|keyword| keyword.name != "switchchannel");
        if let Some(keyword) = &entering {
            keyword.mark_carried(0);
        }
        if !any_switches || entering.is_some_and(|keyword| keyword.name == "noswitchchannel") {
            let cause =
                format!("no client moves to {name} by {table}, since the keywords forbid that switch");
            import.left.note(&rule.at, cause);
            // The rule still keeps its clients from the rules after it.
            import.append(&section_of("tcp_local"), "table", [&*table]);
        } else {
            import.left.note(&rule.at, format!(
                "a milter cannot allow relaying; if the clients in {table} are to relay, add them to the new MTA's own networks"
            ));
            let section = section_of(name);
            import.append(&section, "table", [&*table]);
            if table == "INTERNAL_IP" && name != "tcp_local" {
                import.set(&section, "internal", true);
            }
            import.section(&section).entry("internal".into()).or_insert(false.into());
        }
        order.push(table);
    }
    import.set("access", "table_order", order);
}

/// Gives whether clients arrive at this channel, and may leave it for the one that a table gives them.
fn leave(import: &mut Import, block: &ChannelBlock) -> bool {
    let (name, section) = (&*block.name, section_of(&block.name));
    let is_usual = name == "tcp_local";
    let is_entrance =
        name == "tcp_submit" || import.get(&section, "ports").is_some() || chooses_channel(import, name);
    match block.last(&KEYWORDS) {
        None if is_usual => {
            let cause = "tcp_local lacks `switchchannel`, and tables choose its clients' channels all the same; to stop that, set switchchannel = false under [channel.tcp_local]";
            import.left.note(&block.at, cause);
            true
        }
        Some(keyword) if is_usual || (is_entrance && keyword.name == "switchchannel") => {
            if !is_usual {
                import.left.note_first(keyword.at, format!(
                    "a client that no table lists stays on {name}, where the old MTA may have moved it to tcp_local; see that the entries that block relaying name {name} too"
                ));
            }
            keyword.mark_carried(0);
            import.set(&section, "switchchannel", keyword.name == "switchchannel");
            keyword.name == "switchchannel"
        }
        _ => false,
    }
}
