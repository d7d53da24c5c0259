//! Turns Postfix's and Sendmail's access tables into mapping entries.
//!
//! Those MTAs look keys up from the most specific to the least, wherever they stand in the file.
//! A mapping table takes the first match, so the entries are sorted.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::smtp::address::{is_domain, parse_ip};
use crate::smtp::reply::{Reply, Status};
use crate::text::diagnostic::Report;
use crate::text::file::TextFile;
use crate::trace::AccessTable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Postfix's access(5). The `Subject` says whether its keys are clients, HELO names, senders or recipients.
    Postfix(Subject),
    Cidr,
    Sendmail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Client,
    Helo,
    Sender,
    Recipient,
}

/// Converts an access table to the text of a mappings file, and warns of each line that it cannot convert.
pub fn import(file: &TextFile, format: Format, report: &mut Report) -> String {
    let mut tables = BTreeMap::<&str, Vec<Converted>>::new();
    let mut conditions = 0_usize;
    for (_, line, text) in file.folded_lines() {
        let (key, action) =
            text.split_once(char::is_whitespace).map_or((&*text, ""), |(key, action)| (key, action.trim()));
        conditions += usize::from(format == Format::Cidr && key == "if");
        let entries = if conditions > 0 {
            Err("`if` blocks have no counterpart".into())
        } else {
            convert(format, key, action)
        };
        conditions = conditions.saturating_sub(usize::from(key == "endif"));
        match entries {
            Ok(entries) => {
                for entry in entries {
                    tables.entry(entry.table.name()).or_default().push(entry);
                }
            }
            Err(cause) => report.push(
                file.place_of(line)
                    .warning(format!("not converted: {cause}"), "leave this line with the MTA"),
            ),
        }
    }
    let mut text = String::new();
    for (name, mut entries) in tables {
        entries.sort_by_key(|entry| entry.order);
        text += &format!("{name}\n\n");
        text.extend(entries.iter().map(|entry| format!("  {}\n", entry.text)));
        text += "\n";
    }
    text
}

/// One mapping entry.
struct Converted {
    table: AccessTable,
    /// Entries are sorted by their subject, and then with the most specific key first.
    order: (Subject, i64),
    text: String,
}

fn convert(format: Format, key: &str, action: &str) -> Result<Vec<Converted>, String> {
    let (subject, key) = match (format, key.split_once(':')) {
        (Format::Postfix(subject), _) => (subject, key),
        (Format::Cidr, _) => (Subject::Client, key),
        (Format::Sendmail, Some((tag, rest))) if !tag.eq_ignore_ascii_case("IPv6") => {
            match &*tag.to_ascii_lowercase() {
                "connect" => (Subject::Client, rest),
                "from" => (Subject::Sender, rest),
                "to" => (Subject::Recipient, rest),
                _ => return Err(format!("`{tag}:` entries are Sendmail's own business")),
            }
        }
        (Format::Sendmail, _) => {
            (if network(key).is_some() { Subject::Client } else { Subject::Sender }, key)
        }
    };
    let mut entries = Vec::new();
    let (template, is_refusal) = template(action, format)?;
    // PORT_ACCESS can only allow or refuse a client. Other actions, such as discard and hold, go into FROM_ACCESS.
    let at_connect = subject == Subject::Client && (is_refusal || template == "$Y");
    let is_undecided = ["DUNNO", "SKIP"].iter().any(|word| action.eq_ignore_ascii_case(word));
    let template = if at_connect && is_refusal {
        port_refusal(action, format)
    } else if at_connect && !is_undecided {
        "$Y$W".into()
    } else {
        template
    };
    for (rank, pattern) in patterns(subject, key)? {
        let order = (subject, if format == Format::Cidr { 0 } else { -rank });
        let (table, probe) = match subject {
            Subject::Client if at_connect => (AccessTable::Port, format!("TCP|*|*|{pattern}|*")),
            Subject::Client => (AccessTable::From, format!("TCP|*|*|{pattern}|*|SMTP*|MAIL|*|*|*")),
            Subject::Helo => (AccessTable::From, format!("*|SMTP/{pattern}|MAIL|*|*|*")),
            Subject::Sender => (AccessTable::From, format!("*|MAIL|*|{pattern}|*")),
            Subject::Recipient => (AccessTable::OrigSend, format!("*|*|*|{pattern}")),
        };
        entries.push(Converted { table, order, text: format!("{probe}  {template}") });
    }
    Ok(entries)
}

fn quote(text: &str, special: &str) -> String {
    let quote = |c: char| match c {
        '|' => "?".into(),
        _ if c.is_whitespace() => "$ ".into(),
        _ if special.contains(c) => format!("${c}"),
        _ => c.to_string(),
    };
    text.trim_end_matches('\\').chars().map(quote).collect()
}

/// Parses a network in a form such as `192.0.2`, `192.0.2.0/24`, `[2001:db8::]/32` or `IPv6:2001:db8`.
fn network(key: &str) -> Option<IpNet> {
    let key = key.replace(['[', ']'], "");
    let key = key.strip_prefix("IPv6:").or(key.strip_prefix("ipv6:")).unwrap_or(&key);
    let groups = key.split([':', '.']).count();
    let front = |address: String, bits: usize| {
        IpNet::new(address.parse::<IpAddr>().ok()?, u8::try_from(groups * bits).ok()?).ok()
    };
    (key.parse().ok().or_else(|| parse_ip(key).map(IpNet::from)))
        .or_else(|| front(format!("{key}{}", ".0".repeat(4_usize.saturating_sub(groups))), 8))
        .or_else(|| if key.contains(':') { front(format!("{key}::"), 16) } else { None })
}

/// Each pattern that the key stands for, with how specific it is.
fn patterns(subject: Subject, key: &str) -> Result<Vec<(i64, String)>, String> {
    let literal = |text: &str| quote(text, "$*%");
    if subject == Subject::Client {
        let network = network(key).ok_or(
            "no probe holds the client's name, or a negation; `init --from postfix:FOLDER` takes both",
        )?;
        return Ok(vec![(
            network.prefix_len().into(),
            if network.addr().is_ipv4() { format!("$({network})") } else { format!("${{{network}}}") },
        )]);
    }
    let any_user = if subject == Subject::Helo { "" } else { "*@" };
    let labels = 2 * key.split('.').count() as i64;
    Ok(match key.split_once('@') {
        _ if key == "<>" => vec![(1000, String::new())],
        Some((user, "")) => vec![(0, format!("{}@*", literal(user)))],
        Some(_) if key.contains('+') => vec![(1001, literal(key))],
        Some((user, domain)) if subject == Subject::Sender => {
            vec![(1000, literal(key)), (1000, format!("{}+*@{}", literal(user), literal(domain)))]
        }
        Some(_) => vec![(1000, literal(key))],
        None if !is_domain(key.trim_start_matches('.')) => {
            return Err(format!("`{key}` is no address or domain"));
        }
        None if key.starts_with('.') => vec![(labels - 2, format!("{any_user}*{key}"))],
        None => vec![(labels + 1, format!("{any_user}{key}")), (labels, format!("{any_user}*.{key}"))],
    })
}

fn word_and_text(action: &str) -> (&str, &str) {
    action.split_once([' ', '\t', ':']).map_or((action, ""), |(word, text)| (word, text.trim()))
}

/// The reply that an action asks for, if it is a refusal.
fn refusal(action: &str, format: Format) -> Option<Reply> {
    let action = if format == Format::Sendmail { action.replace('"', "") } else { action.to_owned() };
    let (word, text) = word_and_text(&action);
    match (&*word.to_ascii_uppercase(), text.split_once(':')) {
        ("REJECT", _) => Reply::from_coded_text(&format!("554 {text}")),
        ("DEFER", _) => Reply::from_coded_text(&format!("450 {text}")),
        ("ERROR", Some((status, rest))) if status.parse::<Status>().is_ok() => {
            let reply = Reply::from_coded_text(rest).unwrap_or_else(|| Reply::refuse(rest));
            Some(Reply::with_status(reply.code(), status.parse().ok()?, &reply.text()))
        }
        ("ERROR", _) => Reply::from_coded_text(text).or_else(|| Some(Reply::refuse(text))),
        _ if text.is_empty() => None,
        _ => Reply::from_coded_text(&action),
    }
}

fn port_refusal(action: &str, format: Format) -> String {
    format!("$N{}", quote(&refusal(action, format).map(|reply| reply.to_string()).unwrap_or_default(), "$"))
}

/// Converts an action to a mapping template, and also says whether it is a refusal.
fn template(action: &str, format: Format) -> Result<(String, bool), String> {
    if let Some(reply) = refusal(action, format) {
        let closes = if reply.closes_connection() { "$*" } else { "" };
        return Ok((format!("$N{closes}$X{}|{}", reply.status(), quote(&reply.text(), "$")), true));
    }
    let (word, text) = word_and_text(action);
    let text = quote(text, "$");
    let template = match &*word.to_ascii_uppercase() {
        "OK" | "PERMIT" | "DUNNO" | "SKIP" => "$Y".into(),
        // All digits mean OK to Postfix.
        _ if !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit()) => "$Y".into(),
        "DISCARD" => "$Z".into(),
        "HOLD" | "QUARANTINE" => "$H".into(),
        "PREPEND" => format!("$A{text}"),
        "BCC" => format!("$M{text}"),
        "WARN" | "INFO" => format!("$<{text}"),
        "RELAY" => return Err("a milter cannot grant relaying".into()),
        "" => return Err("the line has no action".into()),
        _ => return Err(format!("`{word}` has no counterpart")),
    };
    Ok((template, false))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::mapping::Mappings;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn what_is_imported_always_loads(
            text in r"((From:|Connect:)?([a1.:@$*|<>\\/+]{1,8}|10\.1|a\.test) +(OK|REJECT|ERROR:|450|PREPEND|HOLD) ?[a$|\\: Y]{0,8}\n){1,4}",
            format in prop::sample::select(vec![Format::Cidr, Format::Sendmail, Format::Postfix(Subject::Sender), Format::Postfix(Subject::Helo)]),
        ) {
            let imported = import(&TextFile::new("access", text), format, &mut Report::default());
            prop_assert_eq!(Mappings::from_text(&imported, "").1.to_string(), "");
        }
    }
}
